"""How often each person stops in each cell or disc, with the bounds that keep the thorough search's work in hand."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import LoadedPoints, StopPositions, take_rows
from gpufair.compute.hashing import empty_buckets, row_of
from gpufair.compute.kernels import kernel
from gpufair.patterns.places import list_cells
from gpufair.patterns.twins import LEVEL_BITS, find_twins
from gpufair.runtime.array_records import array_record
from gpufair.zonings.discs import LARGER, MOST_DISCS, Discs
from gpufair.zonings.zoning import Zoning

SMALLEST_GROUP = 16  # people; smaller groups are legion, and could show only an extreme gap
# The numbers of stops that may be asked for. A visit's level is the position of the highest that it reaches.
LEAST_STOPS = np.array([1, 2, 3, *(5 << doublings for doublings in range(28))])
NEW_LEVEL_SHARE = 0.9  # a level that keeps more of the visits of the last one tested would repeat its groups
# The work in one zoning, for each person. Small data is given as much as LEAST_PEOPLE would be.
CELLS_A_PERSON, SETS_A_PERSON, LEAST_PEOPLE = 200, 3000, 5000
CHUNK_STOPS = 1 << 15  # which stay in the cache
CELL_BITS = 28  # of a visit in one word. Rows are counted in 32 bits, and a cell has 16 or more
PADDING = 8  # the miner reads eight cells at a time


@array_record
class VisitCounts:
    """Person i has rows offsets[i]:offsets[i + 1]. Cells are numbered from the least to the most visited.

    A back end's subclass may keep `cells` and `levels` elsewhere until they are read, so planning uses only methods.
    """

    keys: NDArray[np.int64]  # by cell number
    offsets: NDArray[np.int64]
    cells: NDArray[np.uint32]  # ascending within a person, and followed by PADDING
    levels: NDArray[np.uint8]

    @property
    def people(self) -> int:
        return len(self.offsets) - 1

    @property
    def nbytes(self) -> int:
        return 5 * int(self.offsets[-1])

    def people_by_cells(self) -> NDArray[np.int64]:
        """(levels, most cells + 1): how many people have exactly so many cells at that level or above."""
        held = np.zeros((int(self.levels.max()) + 1, self.people), np.int32)
        _count_levels(self.offsets, self.levels, held)
        return np.stack([np.bincount(own, minlength=held[0].max() + 1) for own in held])

    def bounded(self, most_cells: int) -> "VisitCounts":
        """As `select` at the lowest level, in no more memory than it needs."""
        kept = self.select(0, most_cells)
        return self if kept is self else VisitCounts(kept.keys, kept.offsets, kept.cells.copy(), kept.levels.copy())

    def beside(self, most_cells: int, other: "VisitCounts", other_most_cells: int, mark: int) -> "VisitCounts":
        """Both, each within its bound and all at the lowest level. The other's cells come last, with marked keys."""
        first, second = self.select(0, most_cells), other.select(0, other_most_cells)
        offsets = first.offsets + second.offsets
        cells = np.zeros(offsets[-1] + PADDING, np.uint32)
        _join_rows(first.offsets, first.cells, second.offsets, second.cells, len(first.keys), cells)
        keys = np.concatenate((first.keys, second.keys | mark))
        return VisitCounts(keys, offsets, cells, np.zeros(offsets[-1], np.uint8))

    def in_order(self, people: NDArray[np.int64]) -> "VisitCounts":
        offsets, (cells, levels) = take_rows(self.offsets, people, self.cells, self.levels)
        return VisitCounts(self.keys, offsets, np.append(cells, np.zeros(PADDING, np.uint32)), levels)

    def select(self, level: int, most_cells: int) -> "VisitCounts":
        """The visits that reach a level. Whoever has too many keeps the highest levels, then the most visited cells."""
        if not level and np.diff(self.offsets).max() <= most_cells:
            return self
        offsets = np.zeros_like(self.offsets)
        cells, levels = (np.empty(self.offsets[-1] + PADDING, dtype) for dtype in (np.uint32, np.uint8))
        by_level = np.empty(len(LEAST_STOPS), np.int64)
        _select(self.offsets, self.cells, self.levels, level, most_cells, by_level, offsets, cells, levels)
        return VisitCounts(self.keys, offsets, cells[: offsets[-1] + PADDING], levels[: offsets[-1]])


@array_record
class VisitPlan:
    """What is tested in one zoning."""

    visits: VisitCounts
    levels: tuple[int, ...]
    most_cells: tuple[int, ...]  # with which a person takes part in sets of 1, 2, ... cells
    bounded_people: NDArray[np.bool_]  # who has more cells than that


@array_record
class CountedVisits:
    """All that the thorough search works out for one kind of visit before it sees a prediction."""

    order: NDArray[np.int64]  # the people, as the visits number them
    plans: Sequence[VisitPlan | None]  # by tiling
    sample: NDArray[np.int64]  # the groups that calibrate it, counted by class

    def in_order(self, order: NDArray[np.int64]) -> "CountedVisits":
        if np.array_equal(order, self.order):
            return self
        people = np.argsort(self.order)[order]

        def renumbered(plan: VisitPlan) -> VisitPlan:
            return replace(plan, visits=plan.visits.in_order(people), bounded_people=plan.bounded_people[people])

        return CountedVisits(order, [plan and renumbered(plan) for plan in self.plans], self.sample)


PreparedVisits = Mapping[str, Callable[[], CountedVisits]]  # an index's, under a digest of all that they depend on


def plan_visits(
    points: StopPositions | LoadedPoints,
    regions: Zoning | Discs,
    largest_set: int,
    smallest_group: int,
    *,
    every_level: bool = True,
) -> VisitPlan | None:
    """None if no cell has enough visitors."""
    if isinstance(points, StopPositions):
        visits = _number_cells(*count_stops(points, regions), smallest_group)
    else:
        visits = points.count_visits(regions, smallest_group)
    if not len(visits.keys):
        return None
    people_by_cells = visits.people_by_cells()
    reaching = people_by_cells @ np.arange(people_by_cells.shape[1])  # visits at each level or above
    levels = [0]
    for level in range(1, len(reaching) if every_level else 1):
        is_new = reaching[level] <= NEW_LEVEL_SHARE * reaching[levels[-1]]
        if is_new and people_by_cells[level, 1:].sum() >= smallest_group:
            levels.append(level)

    shares, tested = max(visits.people, LEAST_PEOPLE), people_by_cells[levels].sum(axis=0)
    # Single regions cost no more than their counting did, so they need no bound.
    most_visits = CELLS_A_PERSON * shares if largest_set > 1 else int(reaching[0])
    most_cells = [_most_cells(people_by_cells[0], 1, most_visits)]
    for size in range(2, largest_set + 1):
        most_cells.append(min(most_cells[-1], _most_cells(tested, size, SETS_A_PERSON * shares)))
    bounded_people = np.diff(visits.offsets) > most_cells[-1]
    return VisitPlan(visits.bounded(most_cells[0]), tuple(levels), tuple(most_cells), bounded_people)


def side_by_side(first: VisitPlan, second: VisitPlan) -> VisitCounts:
    """The visits to discs of two radii, or of two kinds, each within its bound. The second's keys are marked."""
    return first.visits.beside(first.most_cells[-1], second.visits, second.most_cells[-1], LARGER)


def _most_cells(people_by_cells: NDArray[np.int64], size: int, most_sets: int) -> int:
    """The highest bound on a person's cells under which all of them make at most so many sets of a size."""
    with_more = np.cumsum(people_by_cells[:0:-1])[::-1]  # than 0, 1, 2, ... cells
    new_sets = np.ones(len(with_more))  # that one more cell makes with those before it
    for taken in range(size - 1):
        new_sets = new_sets * (np.arange(len(with_more)) - taken) / (taken + 1)
    return int(np.count_nonzero(np.cumsum(with_more * new_sets) <= most_sets))


def count_stops(
    stops: StopPositions, regions: Zoning | Discs
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.uint8]]:
    """Offsets by person, and the key and level of each cell that they stop in."""
    level_of = np.searchsorted(LEAST_STOPS, np.arange(np.diff(stops.offsets).max() + 1), "right").astype(np.uint8) - 1
    counts, keys, levels = [np.zeros(1, np.int64)], [], []
    for first, last in row_ranges(stops.offsets, CHUNK_STOPS):
        rows = slice(stops.offsets[first], stops.offsets[last])
        cells = regions.locate(stops.x_m[rows], stops.y_m[rows])
        offsets, cells, times = _merge_repeats(stops.offsets[first : last + 1] - rows.start, cells, np.ones_like(cells))
        if isinstance(regions, Discs):
            discs = regions.cover(cells).reshape(-1)
            offsets, cells, times = _merge_repeats(offsets * MOST_DISCS, discs, times.repeat(MOST_DISCS))
        counts.append(np.diff(offsets))
        keys.append(cells.copy())
        levels.append(level_of[times])
    return np.cumsum(np.concatenate(counts)), np.concatenate(keys), np.concatenate(levels)


def row_ranges(offsets: NDArray[np.int64], entries: int) -> Iterator[tuple[int, int]]:
    """The first and the end of each run of rows that have about so many entries."""
    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], entries))
    return pairwise(sorted({0, *cuts.tolist(), len(offsets) - 1}))


def _merge_repeats(
    offsets: NDArray[np.int64], cells: NDArray[np.int64], times: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    """Each person's distinct cells, with their times added up."""
    buckets = empty_buckets(int(np.diff(offsets).max()))
    new_offsets, (keys, totals) = np.zeros_like(offsets), np.empty((2, len(cells) + 2), np.int64)
    _add_times(offsets, cells, times, buckets, new_offsets, keys, totals)
    used = slice(1, 1 + new_offsets[-1])
    return new_offsets, keys[used], totals[used]


def _number_cells(
    offsets: NDArray[np.int64], cells: NDArray[np.int64], levels: NDArray[np.uint8], smallest_group: int
) -> VisitCounts:
    """Without cells that have too few visitors. Of cells with the very same visits, the lowest key stands for all."""
    listed = np.empty(len(cells), np.int32)
    keys, visitors = list_cells(cells, listed)
    frequent = np.flatnonzero(visitors >= smallest_group)
    frequent = frequent[np.lexsort((keys[frequent], visitors[frequent]))]
    twins = find_twins(offsets, listed, levels, visitors, frequent)
    kept = frequent[twins[frequent] == frequent]
    numbers = np.full(len(keys), -1)
    numbers[kept] = np.arange(len(kept))
    kept_offsets, kept_cells = np.zeros_like(offsets), np.zeros(visitors[kept].sum() + PADDING, np.uint32)
    kept_levels = np.empty(len(kept_cells) - PADDING, np.uint8)
    for first, last in row_ranges(offsets, CHUNK_STOPS):
        visits = np.empty(offsets[last] - offsets[first], np.int64)
        visits = visits[: _list_kept(offsets, first, last, listed, levels, numbers, kept_offsets, visits)]
        visits.sort()
        rows = slice(kept_offsets[first], kept_offsets[last])
        kept_cells[rows] = (visits >> LEVEL_BITS) & ((1 << CELL_BITS) - 1)
        kept_levels[rows] = visits & ((1 << LEVEL_BITS) - 1)
    return VisitCounts(keys[kept], kept_offsets, kept_cells, kept_levels)


@kernel
def _count_levels(offsets: NDArray, levels: NDArray, held: NDArray) -> None:
    for person in range(len(offsets) - 1):
        for at in range(np.uint64(offsets[person]), np.uint64(offsets[person + 1])):
            held[levels[at], person] += 1
        for level in range(len(held) - 1, 0, -1):
            held[level - 1, person] += held[level, person]


@kernel
def _join_rows(
    offsets: NDArray, cells: NDArray, other_offsets: NDArray, other_cells: NDArray, first_other: int, joined: NDArray
) -> None:
    for person in range(len(offsets) - 1):
        for at in range(offsets[person], offsets[person + 1]):
            joined[np.uint64(at + other_offsets[person])] = cells[np.uint64(at)]
        for at in range(other_offsets[person], other_offsets[person + 1]):
            joined[np.uint64(at + offsets[person + 1])] = other_cells[np.uint64(at)] + first_other


@kernel
def _list_kept(
    offsets: NDArray,
    first: int,
    last: int,
    cells: NDArray,
    levels: NDArray,
    numbers: NDArray,
    kept_offsets: NDArray,
    visits: NDArray,
) -> int:
    """These people's visits to the cells that have a number, as words that sort by person and then by cell."""
    listed = 0
    for person in range(first, last):
        for at in range(np.uint64(offsets[person]), np.uint64(offsets[person + 1])):
            number = numbers[np.uint32(cells[at])]
            visits[np.uint64(listed)] = ((((person - first) << CELL_BITS) | number) << LEVEL_BITS) | levels[at]
            listed += number >= 0
        kept_offsets[person + 1] = kept_offsets[first] + listed
    return listed


@kernel
def _add_times(
    offsets: NDArray,
    cells: NDArray,
    times: NDArray,
    buckets: NDArray,
    new_offsets: NDArray,
    keys: NDArray,
    totals: NDArray,
) -> None:
    free = np.uint32(1)
    for person in range(len(offsets) - 1):
        first = free
        for at in range(np.uint64(offsets[person]), np.uint64(offsets[person + 1])):
            totals[free] = 0
            row = row_of(cells[at], buckets, keys, first, free)
            totals[row] += times[at]
            free = np.uint32(free + (row == free))
        new_offsets[person + 1] = free - 1


@kernel
def _select(
    offsets: NDArray,
    cells: NDArray,
    levels: NDArray,
    least_level: int,
    most_cells: int,
    by_level: NDArray,
    kept_offsets: NDArray,
    kept_cells: NDArray,
    kept_levels: NDArray,
) -> None:
    kept = np.uint64(0)
    for person in range(len(offsets) - 1):
        first = kept
        for at in range(np.uint64(offsets[person]), np.uint64(offsets[person + 1])):
            kept_cells[kept], kept_levels[kept] = cells[at], levels[at]
            kept += np.uint64(levels[at] >= least_level)
        surplus = np.int64(kept - first) - most_cells
        if surplus > 0:
            for level in range(len(by_level)):
                by_level[level] = 0
            for at in range(first, kept):
                by_level[kept_levels[at]] += 1
            for level in range(len(by_level)):  # each count becomes the number to leave out
                by_level[level] = min(by_level[level], surplus)
                surplus -= by_level[level]
            end, kept = kept, first
            for at in range(first, end):
                kept_cells[kept], kept_levels[kept] = kept_cells[at], kept_levels[at]
                by_level[kept_levels[at]] -= 1
                kept += np.uint64(by_level[kept_levels[at]] < 0)
        kept_offsets[person + 1] = kept
