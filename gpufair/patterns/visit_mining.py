"""Everyone who has visited each of a few cells, at several levels of visits in one pass.

This is the step of `mining.py`, which deals a pattern's members to its extensions by higher cells, on rows of any
length. It stops at a few cells, and so takes no closure: a closure could need more cells than a pattern may have. A
cell that does not narrow a group does not extend it.

The group at three stops is part of the group at two. So the levels that are mined together are numbered as tiers, from
the highest down, and a pattern's members are listed once, by tier. Its group at each level is a beginning of that list.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NestedGroups
from gpufair.compute.kernels import inner_kernel, kernel
from gpufair.compute.vectors import prefetch, store_eight
from gpufair.patterns.families import Share
from gpufair.patterns.mining import BLOCK_MEMBERS, BLOCK_ROWS, LINE_MEMBERS
from gpufair.patterns.visits import LEAST_STOPS, PADDING, VisitCounts, row_ranges
from gpufair.runtime.array_records import array_record

ZEROS, STEPS = np.zeros(8, np.uint32), np.arange(1, 9, dtype=np.uint32)
LOOK_AHEAD = 24  # members between a prefetch and its use


@array_record
class NestedCombinations(NestedGroups):
    """Groups with their patterns, which all have the same number of cells. Each level is a family."""

    cells: NDArray[np.int64]  # (groups, cells): keys, the least visited first

    def between(self, first: int, last: int) -> "NestedCombinations":
        rows = slice(first, last)
        offsets = self.offsets[first : last + 1]
        return NestedCombinations(offsets, self.members, self.firsts[rows], self.families[rows], self.cells[rows])

    def take(self, rows: NDArray[np.integer]) -> "NestedCombinations":
        taken = super().take(rows)
        return NestedCombinations(taken.offsets, taken.members, taken.starts, self.families[rows], self.cells[rows])


class _Visits(NamedTuple):
    """As `VisitCounts`. A visit is one word: its cell, followed by its tier in the lowest `tier_bits`."""

    offsets: NDArray[np.uint32]
    words: NDArray[np.uint32]
    tier_bits: int


class _Groups(NamedTuple):
    """Rows as in `NestedGroups`. `later` has the place in the visits where each member's higher cells begin."""

    firsts: NDArray[np.int64]
    offsets: NDArray[np.int64]
    tiers: NDArray[np.int64]
    members: NDArray[np.uint32]
    later: NDArray[np.uint32]


class _Slots(NamedTuple):
    """One for each higher cell of each member of the pattern at hand."""

    words: NDArray[np.uint32]
    people: NDArray[np.uint32]
    later: NDArray[np.uint32]


class _Counts(NamedTuple):
    """Of the slots. The first two are all 0 between patterns."""

    by_word: NDArray[np.uint32]
    by_cell: NDArray[np.uint32]
    met_words: NDArray[np.uint32]
    frequent_cells: NDArray[np.uint32]
    parent_sizes: NDArray[np.int64]  # by tier; 0 where the pattern at hand is not tested


class VisitSearch:
    def __init__(
        self, visits: VisitCounts, levels: Sequence[int], lengths: range, smallest_group: int, *, listing: bool = True
    ) -> None:
        """For patterns with `lengths` cells. All visits reach the first of the `levels`, which ascend.

        Without `listing`, only the sizes of the groups mean anything.
        """
        self._keys, self._people, self._tiers = visits.keys, visits.people, len(levels)
        self._lengths, self._smallest_group, self._listing = lengths, smallest_group, listing
        tier_bits, slots, words = (len(levels) - 1).bit_length(), int(visits.offsets[-1]), visits.cells
        if tier_bits:
            tier_of = len(levels) - np.searchsorted(levels, np.arange(len(LEAST_STOPS)), "right")
            words = np.zeros(slots + PADDING, np.uint32)
            _mark_tiers(visits.cells, visits.levels, tier_of, tier_bits, words[:slots])
        self._visits = _Visits(visits.offsets.astype(np.uint32), words, tier_bits)
        self._slots = _Slots(*np.empty((3, slots + PADDING), np.uint32))
        cells, distinct = len(visits.keys), len(visits.keys) << tier_bits
        counts = (np.zeros(size, np.uint32) for size in (distinct, cells, distinct + 1, cells + 1))
        self._counts = _Counts(*counts, np.zeros(1 << tier_bits, np.int64))  # type: ignore[call-arg, arg-type]
        # For each later depth, with room for the extensions of any one pattern. Only what is used is ever touched.
        self._rows = np.zeros((lengths[-1] - 1, 5, BLOCK_ROWS + distinct + 1), np.int64)
        self._members = np.empty((lengths[-1] - 1, 2, BLOCK_MEMBERS + slots + PADDING), np.uint32)

    def run(self, split: int, shares: Sequence[Share]) -> Iterator[NestedCombinations]:
        """A block lasts only until the next is asked for. `split` is as in `VisitedPlaces`.

        Each level has a share: (i, n) for the patterns whose first cells are i, i + n, i + 2n, ...
        """
        visits, counts = self._visits, np.zeros_like(self._counts.by_word)
        _count_words(visits.words[: visits.offsets[-1]], counts, self._counts.met_words)
        counts = counts.reshape(len(self._keys), -1)
        sizes, tested = counts.cumsum(axis=1, dtype=np.int64), np.zeros(counts.shape, np.bool_)
        for tier, (part, parts) in enumerate(reversed(shares)):
            tested[part : split or None : parts, tier] = True
        tested &= (self._smallest_group <= sizes) & (sizes < self._people)
        if not tested.any():
            return
        # Everyone is dealt to their first cells straight from the visits, which need no slots.
        listed = (sizes * tested).max(axis=1)
        bounds = np.append(0, np.cumsum(listed))
        places = np.where(sizes <= listed[:, None], 1 + bounds[:-1, None] + sizes - counts, 0).astype(np.uint32)
        dealt = np.empty((1 + bounds[-1], 2), np.uint32)
        _deal_everyone(visits, split, places.reshape(-1), dealt)
        for first, last in row_ranges(bounds, BLOCK_MEMBERS):
            cells, tiers = np.nonzero(tested[first:last])
            cells += first
            firsts = bounds[cells] - bounds[first]
            members, later = dealt[1 + bounds[first] : 1 + bounds[last]].T.copy()
            groups = _Groups(firsts, np.append(0, firsts + sizes[cells, tiers]), tiers.copy(), members, later)
            yield from self._with_extensions(groups, self._keys[cells, None])

    def _with_extensions(self, groups: _Groups, cells: NDArray[np.int64]) -> Iterator[NestedCombinations]:
        depth, parent = cells.shape[1], 0
        if depth in self._lengths and len(cells):
            levels = self._tiers - 1 - groups.tiers
            yield NestedCombinations(groups.offsets, groups.members.view(np.int32), groups.firsts, levels, cells)
        if depth == self._lengths[-1]:
            return
        deeper = depth + 1 < self._lengths[-1]
        (firsts, offsets, tiers, parents, added), (members, later) = self._rows[depth - 1], self._members[depth - 1]
        while parent < len(cells):
            parent, rows = _extend(
                *(self._visits, self._smallest_group, deeper, deeper or self._listing, groups, parent),
                *(self._slots, self._counts, _Groups(firsts, offsets, tiers, members, later), parents, added),
            )
            used = slice(1, 1 + offsets[rows])
            extensions = _Groups(firsts[:rows], offsets[: rows + 1], tiers[:rows], members[used], later[used])
            patterns = np.column_stack((cells[parents[:rows]], self._keys[added[:rows]]))
            yield from self._with_extensions(extensions, patterns)


@kernel
def _mark_tiers(cells: NDArray, levels: NDArray, tier_of: NDArray, tier_bits: int, words: NDArray) -> None:
    for at in range(len(words)):
        words[at] = (cells[at] << tier_bits) | tier_of[levels[at]]


@kernel
def _deal_everyone(visits: _Visits, split: int, places: NDArray, dealt: NDArray) -> None:
    """`places` has the next place for each word's members, or 0 if they are not wanted.

    A member's two numbers lie together, as the time goes on finding each word's place in memory.
    """
    offsets, words, tier_bits = visits
    last_visit = int(np.int64(offsets[-1])) - 1
    for person in range(len(offsets) - 1):
        first, last = np.int64(offsets[person]), np.int64(offsets[person + 1])
        after_split = first
        while after_split < last and words[np.uint64(after_split)] < (split << tier_bits):
            after_split += 1
        for at in range(first, after_split if split else last):
            ahead = words[np.uint64(min(at + LOOK_AHEAD, last_visit))]
            prefetch(dealt, 2 * places[ahead] + LINE_MEMBERS // 2)
            word = words[np.uint64(at)]
            place = places[word]
            dealt[place, 0], dealt[place, 1] = person, max(at + 1, after_split)
            places[word] = place + np.uint32(place != 0)


@kernel
def _extend(
    visits: _Visits,
    smallest: int,
    deeper: bool,
    listing: bool,
    groups: _Groups,
    parent: int,
    slots: _Slots,
    counts: _Counts,
    new: _Groups,
    parents: NDArray,
    added: NDArray,
) -> tuple[int, int]:
    """Extend the patterns from row `parent` on until a block is full. Gives the next such row and the rows written."""
    rows, tier_bits = int(np.int64(0)), visits.tier_bits
    most_rows, most_members = len(new.offsets) - len(counts.by_word), len(new.members) - len(slots.words)
    while parent < len(groups.firsts) and rows < most_rows and new.offsets[rows] < most_members:
        following, listed = _fill_slots(visits, groups, parent, deeper, slots, counts.parent_sizes)
        frequent = counts.frequent_cells[: _find_frequent(slots.words[:listed], tier_bits, smallest, counts)]
        first_row = rows
        for cell in frequent:
            rows = _add_rows(cell, tier_bits, smallest, counts, new, added, rows)
        for row in range(first_row, rows):
            parents[row] = parent
        if listing and rows > first_row:
            _deal_slots(slots, listed, deeper, counts.by_word, new)
        for cell in frequent:
            counts.by_cell[cell] = 0
            for tier in range(1 << tier_bits):
                counts.by_word[np.uint64((cell << tier_bits) | tier)] = 0
        parent = following
    return parent, rows


@inner_kernel
def _fill_slots(
    visits: _Visits, groups: _Groups, row: int, deeper: bool, slots: _Slots, sizes: NDArray
) -> tuple[int, int]:
    """For the pattern that begins at `row`, whose `sizes` are noted. Gives the next pattern's row, and the slots."""
    offsets, words, tier_bits = visits
    for tier in range(len(sizes)):
        sizes[tier] = 0
    first = start = groups.firsts[row]
    listed = 0
    while row < len(groups.firsts) and groups.firsts[row] == first:
        end, tier, first_slot = groups.offsets[row + 1], groups.tiers[row], listed
        for at in range(np.uint64(start), np.uint64(end)):
            ahead = np.uint64(min(int(np.int64(at)) + LOOK_AHEAD, len(groups.later) - 1))
            prefetch(words, groups.later[ahead])
            prefetch(words, groups.later[ahead] + LINE_MEMBERS)
            prefetch(offsets, groups.members[ahead] + 1)
            person, visit = groups.members[at], np.int64(groups.later[at])
            last = np.int64(offsets[np.uint32(person + 1)])
            while True:  # eight at a time, as a loop over each member's own few would end unpredictably
                store_eight(slots.words, listed, words, visit, 0)
                store_eight(slots.people, listed, ZEROS, 0, person)
                if deeper:
                    store_eight(slots.later, listed, STEPS, 0, visit)
                listed += min(int(last - visit), 8)
                visit += 8
                if visit >= last:
                    break
        if tier:  # in an extension, a member reaches no higher a level than here
            own, cell_mask = slots.words[first_slot:listed], np.uint32(-1 << tier_bits)
            for slot in range(len(own)):
                own[slot] = max(own[slot], np.uint32((own[slot] & cell_mask) | tier))
        sizes[tier], start, row = end - first, end, row + 1
    return row, listed


@inner_kernel
def _find_frequent(words: NDArray, tier_bits: int, smallest: int, counts: _Counts) -> np.uint32:
    """List the cells that have enough slots, and say how many they are. Only they keep their counts."""
    by_word, by_cell, frequent = counts.by_word, counts.by_cell, np.uint32(0)
    met = counts.met_words[: _count_words(words, by_word, counts.met_words)]
    for at in range(len(met)):
        cell = np.uint32(met[at] >> tier_bits)
        before = by_cell[cell]
        by_cell[cell], counts.frequent_cells[frequent] = before + by_word[met[at]], cell
        frequent = np.uint32(frequent + ((before < smallest) & (by_cell[cell] >= smallest)))
    for at in range(len(met)):
        cell = np.uint32(met[at] >> tier_bits)
        is_frequent = by_cell[cell] >= smallest
        by_cell[cell] *= is_frequent
        by_word[met[at]] *= is_frequent
    return frequent


@inner_kernel
def _add_rows(
    cell: int, tier_bits: int, smallest: int, counts: _Counts, new: _Groups, added: NDArray, rows: int
) -> int:
    """A row for each tier at which the cell narrows the group. Gives the number of rows so far.

    Each word's count becomes the next place for its members. Places start at 1, and members who are in none of these
    groups go to place 0, which beats a branch.
    """
    by_tier = counts.by_word[cell << tier_bits : (cell + 1) << tier_bits]
    first, size, tiers_used = new.offsets[rows], 0, 0
    for tier in range(len(by_tier)):
        size, by_tier[tier] = size + by_tier[tier], 1 + first + size
        new.firsts[rows], new.offsets[rows + 1], new.tiers[rows], added[rows] = first, first + size, tier, cell
        is_tested = (smallest <= size) & (size < counts.parent_sizes[tier])
        rows += is_tested
        tiers_used = tier + 1 if is_tested else tiers_used
    for tier in range(tiers_used, len(by_tier)):
        by_tier[tier] = 0
    return rows


@inner_kernel
def _deal_slots(slots: _Slots, listed: int, deeper: bool, places: NDArray, new: _Groups) -> None:
    for slot in range(np.uint64(listed)):
        word = slots.words[slot]
        place = places[word]
        prefetch(new.members, place + LINE_MEMBERS)  # the extensions are too many for the processor to follow
        new.members[place] = slots.people[slot]
        if deeper:
            prefetch(new.later, place + LINE_MEMBERS)
            new.later[place] = slots.later[slot]
        places[word] = place + np.uint32(place != 0)


@kernel
def _count_words(words: NDArray, counts: NDArray, met: NDArray) -> np.uint32:
    """Count each word, list those that occur in `met`, and say how many they are."""
    distinct = np.uint32(0)
    if len(words) > len(counts):  # then a walk over all counts is cheaper than noting which are met
        for at in range(len(words)):
            counts[words[at]] += 1
        for number in range(len(counts)):
            met[distinct] = number
            distinct = np.uint32(distinct + (counts[number] != 0))
    else:
        for at in range(len(words)):
            word = words[at]
            count = counts[word]
            counts[word], met[distinct] = count + 1, word
            distinct = np.uint32(distinct + (count == 0))
    return distinct
