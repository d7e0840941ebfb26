"""From the groups that a scan kept to the verdict and the significant patterns."""

import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import MAX_COLUMNS, NO_CELL, Entries, Membership
from gpufair.patterns.families import GroupFamily
from gpufair.patterns.packing import Groups, PackedGroups, pack, unpack
from gpufair.runtime.array_records import array_record
from gpufair.runtime.memory import check_memory
from gpufair.scan.p_values import critical_value, p_values
from gpufair.scan.records import Findings, Patterns

PACKED_FROM = 1 << 23  # memberships
BYTES_A_MEMBERSHIP, BYTES_A_PATTERN = 3, 400  # for the result files and what is held to make them


@array_record
class Candidates:
    """Groups of one zoning, with their ratios under the observed labels."""

    zoning: int
    groups: Groups
    ratios: NDArray[np.float64]
    scores: NDArray[np.float64]
    cells: NDArray[np.int64] | None = None  # their patterns, where already known


class KeptCandidates:
    """Those of a scan, from any of its threads. Once they are many they are packed, and the memory is watched."""

    def __init__(self) -> None:
        self.parts: list[Candidates] = []
        self._memberships = self._patterns = 0
        self._lock = threading.Lock()

    def add(self, found: Candidates, family: GroupFamily) -> None:
        groups = unpack(found.groups)
        with self._lock:
            before, self._memberships = self._memberships, self._memberships + len(groups.members)
            self._patterns += len(groups)
        if before // PACKED_FROM < self._memberships // PACKED_FROM:
            check_room(self._memberships, self._patterns)
        if self._memberships >= PACKED_FROM:
            cells = family.shared_cells(groups) if found.cells is None else found.cells
            found = replace(found, groups=pack(groups), cells=cells)
        self.parts.append(found)


def check_room(memberships: int, patterns: int) -> None:
    """For what the findings will still need, once their groups are held."""
    check_memory(
        BYTES_A_MEMBERSHIP * memberships + BYTES_A_PATTERN * patterns,
        f"The bias is so broad that its {patterns:,} or more significant patterns",
        "The verdict is likely to be unfair. Test fewer groups, with fewer --resolutions, --shifts or --top-cells or "
        "a larger --min-people.",
    )


def worth_listing(
    family: GroupFamily, block: Membership, entries: Entries, scores: NDArray[np.float64], among: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Those of these entries that `conclude` may list: all, or the best of each first cell, with its ties."""
    if family.lists_every_pattern or not len(among):
        return among
    first_cells = np.unique(family.shared_cells(block)[entries.rows[among], 0], return_inverse=True)[1]
    rivals = np.unique(first_cells * MAX_COLUMNS + entries.columns[among], return_inverse=True)[1]
    best = np.zeros(len(among))
    np.maximum.at(best, rivals, scores[among])
    return among[scores[among] == best[rivals]]


def conclude(
    places: Sequence[GroupFamily], candidates: Sequence[Candidates], null_maxima: NDArray[np.float64], alpha: float
) -> Findings:
    candidates = _deciding(candidates, null_maxima, alpha)
    ratios = np.concatenate([np.empty(0), *(part.ratios for part in candidates)])
    scores = np.concatenate([np.empty(0), *(part.scores for part in candidates)])
    zoning = np.repeat([part.zoning for part in candidates], [len(part.ratios) for part in candidates]).astype(np.int32)
    cells = _patterns_of(places, candidates)
    order = np.lexsort((*cells.T[::-1], zoning, -scores))  # a full order, whichever thread came first
    order = order[_is_listed(places, zoning[order], cells[order, 0])]
    p_of_order = p_values(scores[order], null_maxima)
    significant = int(np.count_nonzero(p_of_order <= alpha))

    packed = None
    if (memberships := sum(int(part.groups.sizes.sum()) for part in candidates)) >= PACKED_FROM:
        check_room(memberships, significant)
        packed = PackedGroups.stack([pack(part.groups) for part in candidates])

    def patterns(rows: NDArray[np.int64]) -> Patterns:
        groups = packed.take(rows) if packed else Membership.stack([unpack(part.groups) for part in candidates], rows)
        return Patterns(zoning[rows], cells[rows], groups, ratios[rows], scores[rows])

    statistic = float(scores.max(initial=0.0))
    return Findings(
        statistic=statistic,
        p_value=float(p_values(statistic, null_maxima)),
        critical_value=critical_value(null_maxima, alpha),
        null_maxima=null_maxima,
        significant=patterns(order[:significant]),
        p_values=p_of_order[:significant],
        strongest=patterns(order[:1]),
    )


def _deciding(candidates: Sequence[Candidates], null_maxima: NDArray[np.float64], alpha: float) -> Sequence[Candidates]:
    """If nothing is significant only the strongest matters, and of many ties, those in the first zoning."""
    best = [(-float(part.scores.max(initial=0.0)), part.zoning) for part in candidates]
    if not best or p_values(-(strongest := min(best))[0], null_maxima) <= alpha:
        return candidates
    return [part for part, own in zip(candidates, best, strict=True) if own == strongest]


def _patterns_of(places: Sequence[GroupFamily], candidates: Sequence[Candidates]) -> NDArray[np.int64]:
    parts = [
        places[one.zoning].shared_cells(unpack(one.groups)) if one.cells is None else one.cells for one in candidates
    ]
    cells = np.full((sum(map(len, parts)), max((part.shape[1] for part in parts), default=1)), NO_CELL)
    first = 0
    for part in parts:
        cells[first : first + len(part), : part.shape[1]] = part
        first += len(part)
    return cells


def _is_listed(
    places: Sequence[GroupFamily], zoning: NDArray[np.int32], first_cell: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Given strongest first. Some families list only the best pattern of each first cell."""
    listed = np.array([one.lists_every_pattern for one in places])[zoning]
    rows = np.flatnonzero(~listed)
    listed[rows[np.unique(np.column_stack((zoning[rows], first_cell[rows])), axis=0, return_index=True)[1]]] = True
    return listed
