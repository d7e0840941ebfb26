"""Recomputing samples of the device's work on the CPU. A difference ends the run; it never becomes a result."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpufair.compute.backend import (
    NO_CELL,
    Backend,
    BitLabels,
    BlockScorer,
    CellRule,
    Entries,
    Labels,
    Limits,
    Membership,
    StopArrays,
    StopPositions,
)
from gpufair.compute.kernels import kernel
from gpufair.compute.vectors import prefetch
from gpufair.gpu.device import USE_THE_CPU
from gpufair.runtime.errors import GpufairError
from gpufair.zonings.discs import Discs

SAMPLED_STOPS = 2048  # for each zoning
SAMPLED_PEOPLE = 64  # for each zoning
SAMPLED_ROWS = 4  # for each chunk of a block, whether or not the device reported anything in them
SAMPLED_ENTRIES = 16  # for each chunk, among those reported
TERMS_PER_ROW = 1 << 16  # a row with more members times columns is recomputed in only some of its columns
LOOK_AHEAD = 24  # members between a prefetch and its use
SLACK = 1e-5  # by which the device's ratios may differ from the CPU's, as in kernels/screening.cu


class GpuMismatch(GpufairError):
    """Raised with what was checked. The sentence is made late, as a cluster rebuilds an error from its arguments."""

    def __str__(self) -> str:
        if self.args[0].endswith(USE_THE_CPU):  # the whole sentence, put back by a caller that has reworded it
            return str(self.args[0])
        return f"The GPU's answer for {self.args[0]} failed its check, so there is no result. {USE_THE_CPU}"


def require_equal(found: ArrayLike, expected: ArrayLike, what: str) -> None:
    if not np.array_equal(found, expected):
        raise GpuMismatch(what)


def below(scores: Any) -> Any:
    """Lower than the same scores can be under the other side's rounding."""
    return scores * (1 - SLACK) - SLACK


def sample(total: int, most: int, seed: int) -> NDArray[np.int64]:
    if total <= most:
        return np.arange(total)
    return np.sort(np.random.default_rng(seed).choice(total, most, replace=False))


def sample_people(stops: StopPositions, with_stops: NDArray[np.int64], rule: CellRule | Discs) -> NDArray[np.int64]:
    """Seeding by a cell varies the sample between zonings, and keeps a run repeatable."""
    seed = int(rule.locate(stops.x_m[:1], stops.y_m[:1]).sum()) % 2**32
    return with_stops[sample(len(with_stops), SAMPLED_PEOPLE, seed)]


def check_ranking(
    reference: Backend, stops: StopArrays, rule: CellRule, people: NDArray[np.int64], ranked: NDArray[np.int64]
) -> None:
    if not len(people):
        return
    spans = [np.arange(stops.offsets[person], stops.offsets[person + 1]) for person in people]
    rows = np.concatenate(spans)
    columns = (stops.x_m, stops.y_m, stops.first_day, stops.last_day, stops.duration_us)
    theirs = StopArrays(np.cumsum([0, *map(len, spans)]), *(column[rows] for column in columns))  # type: ignore[arg-type]
    require_equal(ranked, reference.load_stops(theirs).top_cells(rule, ranked.shape[1]).cells, "a person's top cells")


def check_numbering(
    keys: NDArray[np.int64], holders: NDArray[np.int32], ranked: NDArray[np.int64], top: NDArray[np.int32]
) -> None:
    """`ranked` and `top` are the rows of some people, as keys and as numbers."""
    what, more = "the numbering of cells", np.diff(holders)
    in_order = np.all((more > 0) | ((more == 0) & (np.diff(keys) > 0))) and np.all(np.diff(top) >= 0)
    if not (in_order and np.all((top >= 0) & (top <= len(keys))) and np.all(holders > 0)):
        raise GpuMismatch(what)
    require_equal(np.sort(np.append(keys, NO_CELL)[top]), np.sort(ranked), what)


def check_entries(
    labels: Labels, block: Membership, limits: Limits, scorer: BlockScorer | None, rows: range, entries: Entries
) -> None:
    """`entries` is all that the device reported for these rows of the block."""
    in_range = (entries.rows >= rows.start) & (entries.rows < rows.stop)
    if not np.all(in_range & (entries.columns >= 0) & (entries.columns < labels.columns)):
        raise GpuMismatch("the position of a count")
    seed = int(block.offsets[rows.stop])
    some = sample(len(entries.rows), SAMPLED_ENTRIES, seed)
    require_equal(entries.sums[some], entry_sums(labels, block, entries.rows[some], entries.columns[some]), "a count")
    for row in rows.start + sample(len(rows), SAMPLED_ROWS, seed):
        columns = np.union1d([0], sample(labels.columns, TERMS_PER_ROW // len(block.row(row)), seed + row))
        sums = entry_sums(labels, block, np.full(len(columns), row), columns)
        notable = ((sums <= limits.low[row]) | (sums >= limits.high[row])).any(axis=1)
        reported = np.flatnonzero(entries.rows == row)
        _, compared, among = np.intersect1d(columns, entries.columns[reported], return_indices=True)
        require_equal(entries.sums[reported[among]], sums[compared], "a count")
        if not notable[compared].all() or len(np.unique(entries.columns[reported])) < len(reported):
            raise GpuMismatch("which counts matter")
        notable[compared] = False
        if joint := limits.joint:
            terms = joint.terms[np.arange(sums.shape[1]), sums] - joint.slopes[row] * sums
            notable &= terms.sum(axis=1) >= joint.least[row] + SLACK
        if notable.any() and not _are_beaten(row, columns[notable], sums[notable], scorer, entries):
            raise GpuMismatch("which counts matter")


def _are_beaten(
    row: int, columns: NDArray[np.int64], sums: NDArray[np.int64], scorer: BlockScorer | None, entries: Entries
) -> bool:
    """Whether the device was right to leave out these notable entries of a row."""
    if scorer is None or columns[0] == 0:
        return False
    best = np.full(max(columns.max(), entries.columns.max(initial=0)) + 1, -np.inf)
    np.maximum.at(best, entries.columns, scorer.scores(np, entries.rows, entries.sums))
    return bool(np.all(scorer.scores(np, np.full(len(columns), row), sums) <= best[columns]))


def entry_sums(
    labels: Labels, groups: Membership, rows: NDArray[np.int64], columns: NDArray[np.int64]
) -> NDArray[np.int64]:
    """(entries, channels), by the CPU."""
    sums = np.zeros((len(rows), len(labels.bits) if isinstance(labels, BitLabels) else 1), np.int64)
    if isinstance(labels, BitLabels):
        order = np.argsort(rows)
        counts = np.zeros(sums.shape[::-1], np.int64)
        _count_bits(labels.bits, groups.offsets, groups.members, rows[order], columns[order], counts)
        sums[order] = counts.T
    else:
        _add_values(labels.values, labels.order, groups.offsets, groups.members, rows, columns, sums)
    return sums


@kernel
def _count_bits(
    bits: NDArray, offsets: NDArray, members: NDArray, rows: NDArray, columns: NDArray, counts: NDArray
) -> None:
    """Rows ascend. A member's labels are fetched once for all of a row's columns."""
    first = 0
    while first < len(rows):
        row, last = rows[first], first + 1
        while last < len(rows) and rows[last] == row:
            last += 1
        for channel in range(len(bits)):
            for at in range(offsets[row], offsets[row + 1]):
                ahead = members[np.uint64(min(at + LOOK_AHEAD, len(members) - 1))]
                prefetch(bits, (channel * bits.shape[1] + ahead) * bits.shape[2] + (columns[first] >> 6))
                person = np.uint32(members[np.uint64(at)])
                for entry in range(np.uint64(first), np.uint64(last)):
                    word = np.int64(bits[channel, person, np.uint64(columns[entry] >> 6)])
                    counts[channel, entry] += word >> (columns[entry] & 63) & 1
        first = last


@kernel
def _add_values(
    values: NDArray, order: NDArray, offsets: NDArray, members: NDArray, rows: NDArray, columns: NDArray, sums: NDArray
) -> None:
    for entry in range(len(rows)):
        for at in range(offsets[rows[entry]], offsets[rows[entry] + 1]):
            sums[entry, 0] += values[order[columns[entry], members[at]]]
