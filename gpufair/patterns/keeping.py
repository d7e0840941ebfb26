"""Mining once for the many scans of a study."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpufair.compute.backend import Membership
from gpufair.patterns.families import Bonus, GroupFamily
from gpufair.patterns.packing import unpack
from gpufair.patterns.stored import StoredGroups, band_of
from gpufair.runtime.array_records import array_record
from gpufair.runtime.log import RunLog
from gpufair.runtime.memory import available_bytes
from gpufair.runtime.threads import thread_map

JOINED_MEMBERS = 1 << 19
ROW_BYTES = 40  # two offsets and a pattern


@array_record
class JoinedGroups:
    """Groups of any zonings that have one bonus, for work that need not know a group's pattern."""

    groups: Membership
    bonus: Bonus
    largest: int  # people in a group


@dataclass(frozen=True)
class KeptGroups:
    places: list[GroupFamily]  # with their groups stored
    joined: list[JoinedGroups]  # the same groups, in the same memory


def keep_groups(
    places: Sequence[GroupFamily], smallest: int, threads: int, log: RunLog, *, join: bool = True
) -> KeptGroups | None:
    """Every group of at least `smallest` people, or None if they would fill more than half of the free memory."""
    room_bytes, lock = available_bytes() / 2, threading.Lock()

    def blocks_of(one: GroupFamily) -> list[Membership]:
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
    joined = list(_join(places, mined)) if join else []
    stored = [one.with_stored(StoredGroups(smallest, own)) for one, own in zip(places, mined, strict=True)]
    return KeptGroups(stored, joined)


def _blocks(places: GroupFamily, smallest: int) -> Iterator[Membership]:
    if places.stored and places.stored.smallest == smallest:
        return map(unpack, places.stored.blocks)
    return places.mine_to_keep(smallest)


def _join(places: Sequence[GroupFamily], mined: list[list[Membership]]) -> Iterator[JoinedGroups]:
    """Join blocks of one kind, and leave views of the joined blocks in `mined`."""
    kinds: dict[tuple[bytes | None, int], list[tuple[int, int]]] = defaultdict(list)
    for zoning, blocks in enumerate(mined):
        for position, block in enumerate(blocks):
            bonus = places[zoning].bonus(block)
            kinds[None if bonus is None else bonus.tobytes(), band_of(len(block.row(0)))].append((zoning, position))
    for waiting in kinds.values():
        ends = np.cumsum([len(mined[zoning][position].members) for zoning, position in waiting])
        for part in np.split(np.array(waiting), 1 + np.flatnonzero(np.diff(ends // JOINED_MEMBERS))):
            groups, first = Membership.stack([mined[zoning][position] for zoning, position in part]), 0
            for zoning, position in part:
                block = mined[zoning][position]
                view = groups.between(first, first := first + len(block))
                mined[zoning][position] = replace(block, members=view.members)
            yield JoinedGroups(groups, places[zoning].bonus(block), int(groups.sizes.max()))
