"""The groups of the thorough search: everyone who has visited each of a few cells.

This is the miner's step, which deals a pattern's members to its extensions by higher cells, on rows of any length. It
stops at a few cells, and so takes no closure: a closure could need more cells than a pattern may have. A cell that
does not narrow a group does not extend it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.compute.kernels import kernel
from gpufair.compute.vectors import prefetch, store_eight
from gpufair.patterns.families import WHOLE, Bonus, GroupFamily, Miner, Share
from gpufair.patterns.mining import BLOCK_MEMBERS, BLOCK_ROWS, LINE_MEMBERS
from gpufair.patterns.stored import StoredGroups
from gpufair.patterns.visits import PADDING, VisitCounts, row_ranges
from gpufair.runtime.array_records import array_record

ZEROS, STEPS = np.zeros(8, np.uint32), np.arange(1, 9, dtype=np.uint32)
LOOK_AHEAD = 24  # members between a prefetch and its use


@array_record
class Combinations(Membership):
    """Groups with their patterns, which all have the same number of cells."""

    cells: NDArray[np.int64]  # (groups, cells): keys, the least visited first

    def between(self, first: int, last: int) -> "Combinations":
        rows = super().between(first, last)
        return Combinations(rows.offsets, rows.members, self.cells[first:last])

    def take(self, rows: NDArray[np.integer]) -> "Combinations":
        taken = super().take(rows)
        return Combinations(taken.offsets, taken.members, self.cells[rows])


@array_record
class VisitedPlaces:
    """The thorough search's `GroupFamily`: everyone who reaches one level of visits in each of a few cells."""

    visits: VisitCounts  # shared by the levels of a zoning
    level: int
    most_cells: tuple[int, ...]  # with which a person takes part in sets of 1, 2, ... cells
    smallest_group: int
    split: int = 0  # if above 0, the only patterns are pairs of a cell numbered below it and one that is not
    bonuses: NDArray[np.float64] | None = None  # (cells of a pattern - 1, bands of size)
    stored: StoredGroups | None = None  # where a study keeps them

    lists_every_pattern = False  # one bias makes a host of combinations significant

    @property
    def people(self) -> int:
        return self.visits.people

    @property
    def source(self) -> object:
        return self.visits

    def searches(self) -> Iterator[tuple[int, range]]:
        """Each bound on a person's cells, with the numbers of cells in the patterns that are mined under it."""
        lengths = range(2 if self.split else 1, len(self.most_cells) + 1)
        for most_cells, alike in groupby(lengths, lambda length: self.most_cells[length - 1]):
            own = list(alike)
            yield most_cells, range(own[0], own[-1] + 1)

    def mine(self, smallest: Callable[[], int], below: int | None, share: Share) -> Iterator[Combinations]:
        least = max(self.smallest_group, smallest())
        if below is not None and below <= least:
            return
        for block in mine_combinations(replace(self, smallest_group=least), share):
            yield block if below is None else block.take(np.flatnonzero(block.sizes < below))

    def mine_to_keep(self, smallest: int) -> Iterator[Combinations]:
        return (block.take(np.arange(len(block))) for block in self.mine(lambda: smallest, None, WHOLE))

    def mine_with(self, miner: Miner) -> None:
        miner.mine_visits(self)

    def shared_cells(self, groups: Membership) -> NDArray[np.int64]:
        assert isinstance(groups, Combinations)
        return groups.cells

    def bonus(self, groups: Membership) -> Bonus:
        return None if self.bonuses is None else self.bonuses[self.shared_cells(groups).shape[1] - 1]

    def with_stored(self, stored: StoredGroups) -> "VisitedPlaces":
        return replace(self, stored=stored)

    def for_worker(self) -> "VisitedPlaces":
        return replace(self, stored=None)


SearchedPlaces = GroupFamily


def mine_combinations(places: VisitedPlaces, share: Share = WHOLE) -> Iterator[Combinations]:
    """A block lasts only until the next is asked for. `share` is (i, n) for the first cells i, i + n, i + 2n, ..."""
    for most_cells, sizes in places.searches():
        visits = places.visits.select(places.level, most_cells)
        yield from _Search(visits, sizes, places.smallest_group, places.split, share).run()


class _Search:
    """A member is a person and the row of `visits` at which their cells above the pattern's last begin."""

    def __init__(self, visits: VisitCounts, sizes: range, smallest_group: int, split: int, share: Share) -> None:
        self._visits, self._sizes, self._smallest_group = visits, sizes, smallest_group
        self._offsets, self._split, self._share = visits.offsets.astype(np.uint32), split, share
        cells, slots = len(visits.keys), int(visits.offsets[-1])
        self._scratch = (
            np.zeros(cells, np.uint32),
            np.empty(cells + 1, np.uint32),
            *np.empty((3, slots + PADDING), np.uint32),
        )
        # For each later depth, with room for the extensions of any one pattern. Only what is used is ever touched.
        self._rows = np.zeros((sizes[-1] - 1, 3, BLOCK_ROWS + cells + 1), np.int64)
        self._members = np.empty((sizes[-1] - 1, 2, BLOCK_MEMBERS + slots + PADDING), np.uint32)

    def run(self) -> Iterator[Combinations]:
        """Everyone is dealt to their first cells straight from the rows, which need no list."""
        visits, counts = self._visits, np.zeros(len(self._visits.keys), np.uint32)
        _count_cells(visits.cells[: visits.offsets[-1]], counts, self._scratch[1])
        firsts = np.arange(self._share[0], self._split or len(counts), self._share[1])
        firsts = firsts[(self._smallest_group <= counts[firsts]) & (counts[firsts] < visits.people)]
        if not len(firsts):
            return
        offsets = np.append(0, np.cumsum(counts[firsts], dtype=np.int64))
        places, dealt = np.zeros_like(counts), np.empty((1 + offsets[-1], 2), np.uint32)
        places[firsts] = 1 + offsets[:-1]
        _deal_everyone(self._offsets, visits.cells, self._split, places, dealt)
        for first, last in row_ranges(offsets, BLOCK_MEMBERS):
            members, later = dealt[1 + offsets[first] : 1 + offsets[last]].T.copy()
            own_offsets = offsets[first : last + 1] - offsets[first]
            yield from self._with_extensions(own_offsets, members, later, visits.keys[firsts[first:last], None])

    def _with_extensions(
        self,
        offsets: NDArray[np.int64],
        members: NDArray[np.uint32],
        later: NDArray[np.uint32],
        cells: NDArray[np.int64],
    ) -> Iterator[Combinations]:
        depth, parent = cells.shape[1], 0
        if depth in self._sizes:
            yield Combinations(offsets, members.view(np.int32), cells)
        if depth == self._sizes[-1]:
            return
        deeper = depth + 1 < self._sizes[-1]
        (new_offsets, parents, added), (new_members, new_later) = self._rows[depth - 1], self._members[depth - 1]
        while parent < len(cells):
            parent, rows = _extend(
                *(self._offsets, self._visits.cells, self._smallest_group, deeper),
                *(parent, offsets, members, later),
                *self._scratch,
                *(new_offsets, parents, added, new_members, new_later),
            )
            if rows:
                patterns = np.column_stack((cells[parents[:rows]], self._visits.keys[added[:rows]]))
                used = slice(1, 1 + new_offsets[rows])
                yield from self._with_extensions(new_offsets[: rows + 1], new_members[used], new_later[used], patterns)


@kernel
def _deal_everyone(person_offsets: NDArray, person_cells: NDArray, split: int, places: NDArray, dealt: NDArray) -> None:
    """`places` has the next place for each cell's members, or 0 for a cell that begins no pattern.

    A member's two numbers lie together, as the time goes on finding each cell's place in memory.
    """
    last_row = int(np.int64(person_offsets[-1])) - 1
    for person in range(len(person_offsets) - 1):
        first, last = np.int64(person_offsets[person]), np.int64(person_offsets[person + 1])
        after_split = first
        while after_split < last and person_cells[np.uint64(after_split)] < split:
            after_split += 1
        for row in range(first, after_split if split else last):
            ahead = person_cells[np.uint64(min(row + LOOK_AHEAD, last_row))]
            prefetch(dealt, 2 * places[ahead] + LINE_MEMBERS // 2)
            cell = person_cells[np.uint64(row)]
            place = places[cell]
            dealt[place, 0], dealt[place, 1] = person, max(row + 1, after_split)
            places[cell] = place + np.uint32(place != 0)


@kernel
def _extend(
    person_offsets: NDArray,
    person_cells: NDArray,
    smallest: int,
    deeper: bool,
    parent: int,
    offsets: NDArray,
    members: NDArray,
    later: NDArray,
    counts: NDArray,
    touched: NDArray,
    slot_cells: NDArray,
    slot_people: NDArray,
    slot_later: NDArray,
    new_offsets: NDArray,
    parents: NDArray,
    added: NDArray,
    new_members: NDArray,
    new_later: NDArray,
) -> tuple[int, int]:
    """Extend patterns from `parent` on until a block is full. Returns the next parent and the rows written.

    The new members start at place 1. Those of extensions that are not kept go to place 0, which beats a branch.
    """
    rows = 0
    most_rows, most_members = len(new_offsets) - len(counts), len(new_members) - len(slot_cells)
    while parent < len(offsets) - 1 and rows < most_rows and new_offsets[rows] < most_members:
        start, end = offsets[parent], offsets[parent + 1]
        listed = 0
        for at in range(np.uint64(start), np.uint64(end)):
            ahead = np.uint64(min(int(np.int64(at)) + LOOK_AHEAD, len(later) - 1))
            prefetch(person_cells, later[ahead])
            prefetch(person_cells, later[ahead] + LINE_MEMBERS)
            prefetch(person_offsets, members[ahead] + 1)
            person, row = members[at], np.int64(later[at])
            last = np.int64(person_offsets[np.uint32(person + 1)])
            while True:  # eight at a time, as a loop over each member's own few would end unpredictably
                store_eight(slot_cells, listed, person_cells, row, 0)
                store_eight(slot_people, listed, ZEROS, 0, person)
                if deeper:
                    store_eight(slot_later, listed, STEPS, 0, row)
                listed += min(int(last - row), 8)
                row += 8
                if row >= last:
                    break
        distinct = _count_cells(slot_cells[:listed], counts, touched)

        # Each count becomes the next place for that extension's members, or 0 if there is no such extension.
        first_row = rows
        for cell in touched[:distinct]:
            count = counts[cell]
            counts[cell] = 0
            if smallest <= count < end - start:
                counts[cell] = 1 + new_offsets[rows]
                new_offsets[rows + 1], parents[rows], added[rows] = new_offsets[rows] + count, parent, cell
                rows += 1
        if rows > first_row:
            for slot in range(np.uint64(listed)):
                cell = slot_cells[slot]
                place = counts[cell]
                prefetch(new_members, place + LINE_MEMBERS)  # the extensions are too many for the processor to follow
                new_members[place] = slot_people[slot]
                if deeper:
                    prefetch(new_later, place + LINE_MEMBERS)
                    new_later[place] = slot_later[slot]
                counts[cell] = place + np.uint32(place != 0)
        for new_row in range(first_row, rows):
            counts[added[new_row]] = 0
        parent += 1
    return parent, rows


@kernel
def _count_cells(cells: NDArray, counts: NDArray, touched: NDArray) -> np.uint32:
    """Count each cell, list those that occur in `touched`, and say how many they are."""
    distinct = np.uint32(0)
    if len(cells) > len(counts):  # then a walk over all cells is cheaper than noting which are met
        for at in range(len(cells)):
            counts[cells[at]] += 1
        for number in range(len(counts)):
            touched[distinct] = number
            distinct = np.uint32(distinct + (counts[number] != 0))
    else:
        for at in range(len(cells)):
            cell = cells[at]
            count = counts[cell]
            counts[cell], touched[distinct] = count + 1, cell
            distinct = np.uint32(distinct + (count == 0))
    return distinct
