"""Mining once for the many scans of a study."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.patterns.combinations import SearchedPlaces, VisitedPlaces, mine_combinations
from gpufair.patterns.mining import mine
from gpufair.patterns.packing import unpack
from gpufair.patterns.stored import StoredGroups, band_of, in_bands
from gpufair.runtime.array_records import array_record
from gpufair.runtime.log import RunLog
from gpufair.runtime.memory import available_bytes
from gpufair.runtime.threads import thread_map

POOL_MEMBERS = 1 << 19
ROW_BYTES = 40  # two offsets and a pattern


@array_record
class Pool:
    """Groups of any zonings that have one bonus, for work that need not know a group's pattern."""

    groups: Membership
    bonus: NDArray[np.float64] | None
    largest: int  # people in a group


@dataclass(frozen=True)
class KeptGroups:
    places: list[SearchedPlaces]  # with their groups stored
    pools: list[Pool]  # the same groups, in the same memory


def keep_groups(
    places: Sequence[SearchedPlaces], smallest: int, threads: int, log: RunLog, *, pooled: bool = True
) -> KeptGroups | None:
    """Every group of at least `smallest` people, or None if they would fill more than half of the free memory."""
    room_bytes, lock = available_bytes() / 2, threading.Lock()

    def blocks_of(one: SearchedPlaces) -> list[Membership]:
        nonlocal room_bytes
        blocks = []
        for block in _blocks(one, smallest):
            with lock:
                room_bytes -= block.members.nbytes + ROW_BYTES * len(block)
            if room_bytes < 0:
                break
            blocks.append(block)
        return blocks

    mined = []
    with log.stage("mining", len(places)) as advance:
        for blocks in thread_map(blocks_of, places, threads):
            if room_bytes < 0:
                return None
            mined.append(blocks)
            advance(1)
    pools = list(_pool(places, mined)) if pooled else []
    stored = [replace(one, stored=StoredGroups(smallest, own)) for one, own in zip(places, mined, strict=True)]
    return KeptGroups(stored, pools)


def _blocks(places: SearchedPlaces, smallest: int) -> Iterator[Membership]:
    if places.stored and places.stored.smallest == smallest:
        return map(unpack, places.stored.blocks)
    if isinstance(places, VisitedPlaces):  # whose blocks do not last
        return (block.take(np.arange(len(block))) for block in mine_combinations(places))
    return in_bands(mine(places, smallest))


def _pool(places: Sequence[SearchedPlaces], mined: list[list[Membership]]) -> Iterator[Pool]:
    """Join blocks of one kind, and leave views of the joined blocks in `mined`."""
    kinds: dict[tuple[bytes | None, int], list[tuple[int, int]]] = defaultdict(list)
    for zoning, blocks in enumerate(mined):
        for position, block in enumerate(blocks):
            bonus = places[zoning].bonus(block)
            kinds[None if bonus is None else bonus.tobytes(), band_of(len(block.row(0)))].append((zoning, position))
    for waiting in kinds.values():
        ends = np.cumsum([len(mined[zoning][position].members) for zoning, position in waiting])
        for part in np.split(np.array(waiting), 1 + np.flatnonzero(np.diff(ends // POOL_MEMBERS))):
            groups, first = Membership.stack([mined[zoning][position] for zoning, position in part]), 0
            for zoning, position in part:
                block = mined[zoning][position]
                view = groups.between(first, first := first + len(block))
                mined[zoning][position] = replace(block, members=view.members)
            yield Pool(groups, places[zoning].bonus(block), int(groups.sizes.max()))
