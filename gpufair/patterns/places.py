"""Everyone's top cells in one zoning, numbered for the miner."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import (
    GRIDS_AT_ONCE,
    NO_CELL,
    Backend,
    GridRankingStops,
    LoadedStops,
    Membership,
    NumberedCells,
    NumberingStops,
)
from gpufair.compute.hashing import empty_buckets, row_of
from gpufair.compute.kernels import kernel
from gpufair.patterns.families import Bonus, GroupFamily, Miner, Share
from gpufair.patterns.mining import mine
from gpufair.patterns.stored import StoredGroups, in_bands
from gpufair.runtime.array_records import array_record
from gpufair.runtime.log import RunLog
from gpufair.runtime.memory import check_memory
from gpufair.runtime.threads import thread_map
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning


@array_record
class Places(NumberedCells):
    """The paper's `GroupFamily`: everyone whose top cells hold a set of cells."""

    stored: StoredGroups | None = None
    size_bonus: Bonus = None  # under the thorough search

    lists_every_pattern = True
    pairs_two_sets = False

    @cached_property
    def top(self) -> NDArray[np.int32]:
        """(people, top_cells): ascending cell numbers, padded with len(keys)."""
        return np.asarray(self.table, np.int32)

    @property
    def people(self) -> int:
        return len(self.table)

    @property
    def source(self) -> object:
        return self

    def mine(self, smallest: Callable[[], int], below: int | None, share: Share) -> Iterator[Membership]:
        return mine(self, smallest, below=below, share=share)

    def mine_to_keep(self, smallest: int) -> Iterator[Membership]:
        return in_bands(mine(self, smallest))

    def mine_with(self, miner: Miner) -> None:
        miner.mine_top_cells(self)

    def joined_with(self, following: GroupFamily) -> None:
        return None

    def bonus(self, groups: Membership) -> Bonus:
        return self.size_bonus

    def with_stored(self, stored: StoredGroups) -> "Places":
        return replace(self, stored=stored)

    def for_worker(self) -> "Places":
        return replace(self, table=np.asarray(self.table).astype(np.min_scalar_type(len(self.keys))), stored=None)

    def of_people(self, people: NDArray[np.int64]) -> "Places":
        """Only these people, given as ascending positions."""
        if len(people) == self.people:
            return self
        return number_cells(np.append(self.keys, NO_CELL)[self.top[people]], 0 if self.stops_outside == 0 else None)

    def in_order(self, people: NDArray[np.int64]) -> "Places":
        """Everyone, numbered anew. Stored groups are left behind."""
        return replace(self, table=self.table.take(people, axis=0), stored=None)

    def shared_cells(self, groups: Membership) -> NDArray[np.int64]:
        """The largest pattern of each group: ascending keys, padded with NO_CELL."""
        last = np.iinfo(np.int64).max
        if isinstance(self.table, np.ndarray) and len(groups.members) < self.people // 4:  # so `top` need not be made
            top = self.table.take(groups.members, axis=0).astype(np.int32, copy=False)
            members = np.arange(len(top), dtype=np.int32)
        else:
            top, members = np.ascontiguousarray(self.top), groups.members
        shared = top[members[groups.offsets[:-1]]]
        _drop_unshared(top, groups.offsets, members, len(self.keys), shared)
        keys = np.sort(np.append(self.keys, last)[shared], axis=1)
        return np.where(keys == last, NO_CELL, keys)


def top_cell_families(families: Iterable[GroupFamily]) -> list[Places]:
    """For what is defined on the paper's groups, whichever search is made."""
    return [family for family in families if isinstance(family, Places)]


def find_places(
    stops: Stops, zonings: Sequence[Zoning], backend: Backend, top_cells: int, threads: int, log: RunLog
) -> list[Places]:
    check_memory(
        stops.people * top_cells * (4 * len(zonings) + min(16 * threads + 8 * GRIDS_AT_ONCE, 16 * len(zonings))),
        f"The top cells of {stops.people:,} people in {len(zonings):,} zonings",
        "Give fewer --resolutions, --shifts or --top-cells.",
    )
    places = []
    with log.stage("top cells", len(zonings)) as advance:
        loaded = backend.load_stops(stops.arrays)
        for are_grids, alike in groupby(zonings, lambda zoning: zoning.grid is not None):
            if are_grids and isinstance(loaded, GridRankingStops):
                ranked = _rank_grids(loaded, list(alike), stops.people, top_cells, threads)
            else:
                ranked = thread_map(lambda zoning: _rank(loaded, zoning, top_cells), list(alike), threads)
            for found in ranked:
                places.append(found)
                advance(1)
    return places


def _rank_grids(
    stops: GridRankingStops, grids: Sequence[Zoning], people: int, count: int, threads: int
) -> Iterator[Places]:
    cells = np.empty((min(len(grids), GRIDS_AT_ONCE), people, count), np.int64)
    for first in range(0, len(grids), GRIDS_AT_ONCE):
        batch = grids[first : first + GRIDS_AT_ONCE]
        stops.rank_grids(batch, cells[: len(batch)])
        yield from thread_map(number_cells, cells[: len(batch)], threads)


def _rank(stops: LoadedStops, zoning: Zoning, count: int) -> Places:
    if isinstance(stops, NumberingStops):
        found = stops.numbered_cells(zoning, count)
        return Places(found.keys, found.table, found.stops_outside, found.most_people)
    ranking = stops.top_cells(zoning, count)
    return number_cells(ranking.cells, ranking.stops_outside)


def number_cells(cells: NDArray[np.int64], stops_outside: int | None = 0) -> Places:
    """From each person's cell keys, padded with NO_CELL."""
    top = np.empty(cells.shape, np.int32)
    keys, people = list_cells(cells.reshape(-1), top.reshape(-1))
    rows = np.flatnonzero(people)
    rows = rows[np.lexsort((keys[rows], people[rows]))]
    numbers = np.full(len(keys), len(rows), np.int32)
    numbers[rows] = np.arange(len(rows))
    _renumber(top, numbers, np.empty(cells.shape[1], np.int32))
    return Places(keys[rows], top, stops_outside, int(people.max()))


def list_cells(cells: NDArray[np.int64], rows: NDArray[np.int32]) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """The distinct cells and how often each occurs. Fills in each cell's row among them: 0, uncounted, for NO_CELL."""
    room = (1 << 13) - 1
    while True:
        keys, counts = np.full(room + 2, NO_CELL, np.int64), np.zeros(room + 2, np.int32)
        if used := _list_cells(cells, empty_buckets(room), keys, counts, rows):
            counts[0] = 0
            return keys[:used], counts[:used]
        room = 8 * room + 7


@kernel
def _list_cells(cells: NDArray, buckets: NDArray, keys: NDArray, counts: NDArray, rows: NDArray) -> int:
    """Gives the number of rows, or 0 if the table is too small."""
    first = free = np.uint32(1)
    for at in range(len(cells)):
        row = row_of(cells[at], buckets, keys, first, free)
        counts[row] += 1
        rows[at] = row
        if row == free:
            free = np.uint32(free + 1)
            if free == len(keys):
                return 0
    return int(np.int64(free))


@kernel
def _renumber(top: NDArray, numbers: NDArray, row: NDArray) -> None:
    """Replace listed cells by their numbers, and sort each row. Counting smaller values has no branch to mispredict."""
    for person in range(len(top)):
        for position in range(len(row)):
            row[position] = numbers[np.uint32(top[person, position])]
            top[person, position] = numbers[0]  # the padding
        for position in range(len(row)):
            smaller = 0
            for other in range(len(row)):
                smaller += row[other] < row[position]
            top[person, np.uint32(smaller)] = row[position]


@kernel
def _drop_unshared(top: NDArray, offsets: NDArray, members: NDArray, padding: int, shared: NDArray) -> None:
    for group in range(len(shared)):
        for position in range(shared.shape[1]):
            for at in range(offsets[group], offsets[group + 1]):
                found = False
                for other in range(top.shape[1]):
                    found |= top[members[at], other] == shared[group, position]
                if not found:
                    shared[group, position] = padding
                    break
