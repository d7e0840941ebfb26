"""Every group of people who share a set of cells, each once.

The search is depth first. One sweep over a pattern's members deals them to all of its extensions, which leaves each
extension's CSR row ready and sorted. A pattern is extended only by cells with higher numbers than its last, and is
dropped with all of its extensions if its members also share a lower cell: that group is reached from the lower cell.
This is the prefix-preserving closure extension of Uno and others' LCM.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.compute.kernels import aligned_zeros, inner_kernel, kernel
from gpufair.compute.vectors import among_eight, count_bits, prefetch, store_eight, store_eight_shifted

BLOCK_MEMBERS = 1 << 20
BLOCK_ROWS = 1 << 17

# The miner's rows hold each person's cells from the highest down. A member of a pattern is then person << OPEN_BITS |
# the number of cells at the start of their row that are above the pattern's last, and so may extend it.
OPEN_BITS, OPEN_MASK = 5, 31
POSITIONS = np.arange(16, dtype=np.uint32)
SPARE = 16  # places after an array's end, as copies go eight at a time
LINE_MEMBERS = 16  # in a cache line
DEALT_AT_ONCE = 256  # members, whose cells then stay in the nearest cache
LOOK_AHEAD = SPARE  # members between a prefetch and its use

# The columns of the stack of patterns that wait their turn. SHARED counts the members' common cells up to its last.
SIZE, SHARED = range(2)


class TopCells(Protocol):
    """What the miner reads of `Places`."""

    @property
    def keys(self) -> NDArray[np.int64]: ...

    @property
    def top(self) -> NDArray[np.int32]: ...

    @property
    def most_people(self) -> int: ...


def mine(
    places: TopCells,
    smallest: int | Callable[[], int],
    *,
    below: int | None = None,
    share: tuple[int, int] = (0, 1),
) -> Iterator[Membership]:
    """Groups of at least `smallest` people (asked again for each block, and never falling) and fewer than `below`.

    `share` is (i, n) for the i-th of n parts of the search. The group of everyone, which scores 0, is left out.
    """
    people, width = places.top.shape
    cells = len(places.keys)
    below = people if below is None else min(below, people)
    # The members of all waiting patterns, in the order of the stack.
    members = np.empty(people * width + places.most_people * width * (width - 1) // 2 + SPARE, np.uint32)
    rows, starts = aligned_zeros((people, 8 if width <= 8 else 16), np.uint32), np.zeros(cells + 2, np.uint32)
    _lay_out(places.top, rows, members, starts[1:])
    starts = np.cumsum(starts, dtype=np.uint32)
    # Each cell has a pile, with room for all of its people, to which the members of the pattern at hand are dealt.
    piles = (np.empty(starts[cells] + SPARE, np.uint32), starts[:cells], starts[:cells].copy())
    scratch = (*np.empty((4, cells + 1), np.uint32), *np.empty((2, DEALT_AT_ONCE * 16 + SPARE), np.uint32))
    stack = np.empty((1 + cells * width, 2), np.int64)
    stack[0] = people, 0
    waiting, used = 1, people
    while waiting:
        offsets = np.zeros(BLOCK_ROWS + 1, np.int64)
        found = np.empty(max(BLOCK_MEMBERS, places.most_people) + SPARE, np.int32)
        least = smallest() if callable(smallest) else smallest
        waiting, used, count = _search(
            rows, members, stack, waiting, used, *piles, *scratch, least, below, *share, offsets, found
        )
        if count:
            yield Membership(offsets[: count + 1], found[: offsets[count]])


@kernel
def _lay_out(top: NDArray, rows: NDArray, members: NDArray, counts: NDArray) -> None:
    """Reverse the rows, count each cell's people, and make everyone a member of the empty pattern.

    Rows are padded with a number of the person's own, so that no two people share it.
    """
    padding = len(counts) - 1
    for person in range(len(top)):
        held = 0
        for position in range(rows.shape[1]):
            rows[person, position] = padding + person
        for position in range(top.shape[1] - 1, -1, -1):
            cell = np.uint32(top[person, np.uint64(position)])
            counts[cell] += 1
            rows[person, np.uint64(held)] = cell if cell != padding else padding + person
            held += cell != padding
        members[person] = (person << OPEN_BITS) | held


@kernel
def _search(
    rows: NDArray,
    members: NDArray,
    stack: NDArray,
    waiting: int,
    used: int,
    piles: NDArray,
    starts: NDArray,
    ends: NDArray,
    touched: NDArray,
    extending: NDArray,
    extension_sizes: NDArray,
    common: NDArray,
    listed_cells: NDArray,
    listed_members: NDArray,
    smallest: int,
    below: int,
    share: int,
    shares: int,
    offsets: NDArray,
    found: NDArray,
) -> tuple[int, int, int]:
    """Run until the stack is empty or the block is full. Returns the new `waiting` and `used`, and the groups found.

    Unsigned positions spare Numba's test for negative indices.
    """
    groups = filled = 0
    while waiting:
        size, shared = stack[np.uint64(waiting - 1), SIZE], stack[np.uint64(waiting - 1), SHARED]
        if groups + 1 == len(offsets) or (size < below and filled + size + SPARE > len(found)):
            break
        waiting -= 1
        used -= size
        if smallest <= size < below:
            for at in range(0, size, 8):
                store_eight_shifted(found, filled + at, members, used + at, OPEN_BITS)
            groups, filled = groups + 1, filled + size
            offsets[np.uint64(groups)] = filled
        if size <= smallest:
            continue  # any other group within it is too small

        distinct = _deal(rows, members, used, size, piles, starts, ends, touched, listed_cells, listed_members)
        extensions = commons = np.uint32(0)
        for at in range(distinct):  # each cell is written to both lists and kept by counting, which beats a branch
            cell = touched[at]
            count = int(np.int64(ends[cell] - starts[cell]))
            extending[extensions], extension_sizes[extensions], common[commons] = cell, count, cell
            ends[cell] = starts[cell]
            extensions = np.uint32(extensions + ((count >= smallest) & (count < size)))
            commons = np.uint32(commons + (count == size))

        for extension in range(extensions):
            cell, count, lower = extending[extension], int(np.int64(extension_sizes[extension])), shared
            if not shared and cell % shares != share:
                continue
            for at in range(commons):
                lower += common[at] < cell
            pile = np.int64(starts[cell])
            if _shares_more(rows, piles, pile, count, lower, len(starts)):
                continue
            for at in range(0, count, 8):
                store_eight(members, used + at, piles, pile + at, 0)
            stack[np.uint64(waiting), SIZE], stack[np.uint64(waiting), SHARED] = count, lower + 1
            waiting, used = waiting + 1, used + count
    return waiting, used, groups


@inner_kernel
def _deal(
    rows: NDArray,
    members: NDArray,
    start: int,
    size: int,
    piles: NDArray,
    starts: NDArray,
    ends: NDArray,
    touched: NDArray,
    listed_cells: NDArray,
    listed_members: NDArray,
) -> np.uint32:
    """Put each member on the pile of each cell that is open to them. Lists those cells, and says how many they are."""
    width, end, distinct = rows.shape[1], start + size, np.uint32(0)
    many = size > len(starts)  # then a walk over all cells is cheaper than noting which are met
    for first in range(start, end, DEALT_AT_ONCE):
        listed = 0  # a flat list, as loops over each member's own few cells would end unpredictably
        for at in range(first, min(first + DEALT_AT_ONCE, end)):
            prefetch(rows, (members[np.uint64(at + LOOK_AHEAD)] >> OPEN_BITS) * width)
            member = int(np.int64(members[np.uint64(at)]))
            person, open_cells = member >> OPEN_BITS, member & OPEN_MASK
            store_eight(listed_cells, listed, rows, person * width, 0)
            store_eight(listed_members, listed, POSITIONS, 0, member - open_cells)
            if open_cells > 8:
                store_eight(listed_cells, listed + 8, rows, person * width + 8, 0)
                store_eight(listed_members, listed + 8, POSITIONS, 8, member - open_cells)
            listed += open_cells
        if many:
            for at in range(listed):
                cell = listed_cells[at]
                place = ends[cell]
                prefetch(piles, place + LINE_MEMBERS)  # the piles are too many for the processor to follow
                piles[place], ends[cell] = listed_members[at], place + 1
        else:
            for at in range(listed):
                cell = touched[distinct] = listed_cells[at]
                place = ends[cell]
                piles[place], ends[cell] = listed_members[at], place + 1
                distinct = np.uint32(distinct + (place == starts[cell]))
    if many:
        for number in range(len(starts)):
            touched[distinct] = number
            distinct = np.uint32(distinct + (ends[number] != starts[number]))
    return distinct


@inner_kernel
def _shares_more(rows: NDArray, piles: NDArray, start: int, size: int, known: int, cells: int) -> bool:
    """Whether a pile's members share more than the `known` cells below its own."""
    width, member = rows.shape[1], np.int64(piles[np.uint64(start)])
    person, position = member >> OPEN_BITS, member & OPEN_MASK
    if size == 1:
        return position + known + 1 < width and rows[person, position + known + 1] < cells
    lower, first = -2 << position, person * width  # a bit for each position of the first member's row
    for at in range(start + 1, start + size):
        other = (piles[np.uint64(at)] >> OPEN_BITS) * width
        held = among_eight(rows, first, other)
        if width > 8:
            held |= among_eight(rows, first, other + 8)
            held |= (among_eight(rows, first + 8, other) | among_eight(rows, first + 8, other + 8)) << 8
        lower &= held
        if count_bits(lower) == known:
            return False
    return True
