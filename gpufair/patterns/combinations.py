"""The groups of the thorough search: everyone who has visited each of a few cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.patterns.families import WHOLE, Bonus, GroupFamily, Miner, Share
from gpufair.patterns.stored import StoredGroups
from gpufair.patterns.visit_mining import NestedCombinations, VisitSearch
from gpufair.patterns.visits import VisitCounts
from gpufair.runtime.array_records import array_record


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
    higher_levels: tuple[int, ...] = ()  # of the families that it was joined with

    lists_every_pattern = False  # one bias makes a host of combinations significant

    @property
    def people(self) -> int:
        return self.visits.people

    @property
    def pairs_two_sets(self) -> bool:
        return self.split > 0

    @property
    def source(self) -> object:
        return self.visits

    def searches(self) -> Iterator[tuple[int, range]]:
        """Each bound on a person's cells, with the numbers of cells in the patterns that are mined under it."""
        lengths = range(2 if self.split else 1, len(self.most_cells) + 1)
        for most_cells, alike in groupby(lengths, lambda length: self.most_cells[length - 1]):
            own = list(alike)
            yield most_cells, range(own[0], own[-1] + 1)

    def mine(self, smallest: Callable[[], int], below: int | None, share: Share) -> Iterator[Membership]:
        least = max(self.smallest_group, smallest())
        if below is not None and below <= least:
            return
        own, shares = replace(self, smallest_group=least), [share] * (1 + len(self.higher_levels))
        for block in mine_levels(own, shares) if self.higher_levels else mine_combinations(own, share):
            yield block if below is None else block.take(np.flatnonzero(block.sizes < below))

    def mine_to_keep(self, smallest: int) -> Iterator[Membership]:
        return (block.take(np.arange(len(block))) for block in self.mine(lambda: smallest, None, WHOLE))

    def mine_with(self, miner: Miner) -> None:
        miner.mine_visits(self)

    def joined_with(self, following: GroupFamily) -> "VisitedPlaces | None":
        """A zoning's levels follow one another from the lowest up, and differ in nothing else."""
        if not isinstance(following, VisitedPlaces) or following.visits is not self.visits or self.stored:
            return None
        is_higher = following.level > max((self.level, *self.higher_levels))
        return replace(self, higher_levels=(*self.higher_levels, following.level)) if is_higher else None

    def shared_cells(self, groups: Membership) -> NDArray[np.int64]:
        assert isinstance(groups, Combinations | NestedCombinations)
        return groups.cells

    def bonus(self, groups: Membership) -> Bonus:
        return None if self.bonuses is None else self.bonuses[self.shared_cells(groups).shape[1] - 1]

    def with_stored(self, stored: StoredGroups) -> "VisitedPlaces":
        return replace(self, stored=stored)

    def for_worker(self) -> "VisitedPlaces":
        return replace(self, stored=None)


def mine_levels(
    places: VisitedPlaces, shares: Sequence[Share], *, listing: bool = True
) -> Iterator[NestedCombinations]:
    """The groups of a family and of those that it was joined with, which each have a share. See `VisitSearch`."""
    levels = (places.level, *places.higher_levels)
    for most_cells, lengths in places.searches():
        visits = places.visits.select(places.level, most_cells)
        yield from VisitSearch(visits, levels, lengths, places.smallest_group, listing=listing).run(
            places.split, shares
        )


def mine_combinations(places: VisitedPlaces, share: Share = WHOLE) -> Iterator[Combinations]:
    """Of a single level, whose rows are plain. A block lasts only until the next is asked for."""
    return (Combinations(block.offsets, block.members, block.cells) for block in mine_levels(places, [share]))
