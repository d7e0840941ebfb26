"""Every group of people who share a set of cells, each once.

The search is depth first. One sweep over a pattern's members deals them to all of its extensions, which leaves each
extension's CSR row ready and sorted. A pattern is extended only by cells with higher numbers than its last, and is
dropped with all of its extensions if its members also share a lower cell: that group is reached from the lower cell.
This is the prefix-preserving closure extension of Uno and others' LCM.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.compute.kernels import kernel
from gpufair.compute.vectors import store_eight
from gpufair.patterns.places import Places
from gpufair.patterns.stored import STORED_SMALLEST, StoredGroups, in_bands

BLOCK_MEMBERS = 1 << 19
BLOCK_ROWS = 1 << 16

# A slot is one position in one person's row of top cells: person << POSITION_BITS | position.
POSITION_BITS, POSITION_MASK = 4, 15
# For each byte, the positions of its set bits and how many they are.
_BITS = np.arange(256)[:, None] >> np.arange(8) & 1
SET_BITS = np.argsort(-_BITS, axis=1, kind="stable").astype(np.uint32)
BIT_COUNTS = _BITS.sum(axis=1).astype(np.uint8)

# The columns of the stack of patterns that wait their turn.
CELL, START, SIZE, PATH_LENGTH, FREE = range(5)
EMPTY_PATTERN = -1


def mine(
    places: Places,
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
    # The members of all waiting patterns, each with a bit for every position in their row that may still extend it.
    room = 1 + people * (1 + width) + places.most_people * width * (width - 1) // 2
    members, open_positions = np.empty(room, np.uint32), np.empty(room, np.uint16)
    members[1 : 1 + people] = np.arange(people)
    _open_all(places.top, cells, open_positions[1:])
    stack = np.empty((1 + cells * width, 5), np.int64)
    stack[0] = EMPTY_PATTERN, 1, people, 0, 1 + people
    waiting = 1
    state = (members, open_positions, stack, np.empty(width + 1, np.int64))
    scratch = (
        np.zeros(cells, np.uint32),
        np.empty(cells + 1, np.uint32),
        *np.empty((2, people * width + 8), np.uint32),
    )
    while waiting:
        offsets = np.zeros(BLOCK_ROWS + 1, np.int64)
        found = np.empty(max(BLOCK_MEMBERS, places.most_people), np.int32)
        least = smallest() if callable(smallest) else smallest
        waiting, rows = _search(
            places.top.view(np.uint32), *state, *scratch, waiting, least, below, *share, offsets, found
        )
        if rows:
            yield Membership(offsets[: rows + 1], found[: offsets[rows]])


def mine_to_keep(places: Places) -> StoredGroups:
    """The groups that an index or a power study keeps for its later scans."""
    return StoredGroups(STORED_SMALLEST, list(in_bands(mine(places, STORED_SMALLEST))))


@kernel
def _open_all(top: NDArray, padding: int, open_positions: NDArray) -> None:
    for person in range(len(top)):
        count = 0
        for position in range(top.shape[1]):
            count += top[person, position] != padding
        open_positions[person] = (1 << count) - 1


@kernel
def _search(
    top: NDArray,
    members: NDArray,
    open_positions: NDArray,
    stack: NDArray,
    path: NDArray,
    counts: NDArray,
    touched: NDArray,
    slots: NDArray,
    slot_cells: NDArray,
    waiting: int,
    smallest: int,
    below: int,
    share: int,
    shares: int,
    offsets: NDArray,
    found: NDArray,
) -> tuple[int, int]:
    """Run until the stack is empty or the block is full. Returns the patterns still waiting and the rows written.

    `path` holds the cells of the pattern at hand. Unsigned positions spare Numba's test for negative indices.
    """
    rows = 0
    while waiting:
        node = stack[waiting - 1]
        cell, start, size, path_length, free = node[CELL], node[START], node[SIZE], node[PATH_LENGTH], node[FREE]
        wanted = cell != EMPTY_PATTERN and size < below
        if wanted and (rows + 1 == len(offsets) or offsets[rows] + size > len(found)):
            break
        waiting -= 1
        group, positions = members[start : start + size], open_positions[start : start + size]
        if size < smallest:
            continue
        if cell != EMPTY_PATTERN:
            if _shares_lower_cell(top, group, cell, path, path_length):
                continue
            path[path_length] = cell
            path_length += 1
        if wanted:
            row = found[offsets[rows] :]
            for at in range(size):
                row[at] = group[at]
            offsets[rows + 1] = offsets[rows] + size
            rows += 1
        if size == smallest:
            continue  # any other group within it is too small

        listed = _list_slots(top, group, positions, slots, slot_cells)
        distinct = count_cells(slot_cells[:listed], counts, touched)

        # Each count becomes the end of that extension's members, or 0 if there is no such extension.
        first_child = waiting
        for other in touched[:distinct]:
            count = counts[other]
            counts[other] = 0
            if count == size:
                path[path_length] = other
                path_length += 1
            elif count >= smallest:
                counts[other] = free + count
                if cell != EMPTY_PATTERN or other % shares == share:
                    stack[waiting, CELL], stack[waiting, START], stack[waiting, SIZE] = other, free, count
                    waiting += 1
                free += count
        if waiting > first_child:
            _deal(slots, slot_cells, listed, counts, members, open_positions)
        for child in range(first_child, waiting):
            stack[child, PATH_LENGTH], stack[child, FREE] = path_length, free
        for other in touched[:distinct]:
            counts[other] = 0
    return waiting, rows


@kernel
def _list_slots(top: NDArray, group: NDArray, positions: NDArray, slots: NDArray, slot_cells: NDArray) -> int:
    """A flat list of the members' open slots. Loops over each member's own few would end unpredictably."""
    listed = 0
    for at in range(len(group)):
        first_slot, low, high = group[at] << POSITION_BITS, np.uint8(positions[at]), np.uint8(positions[at] >> 8)
        store_eight(slots, listed, SET_BITS, low * 8, first_slot)
        listed += BIT_COUNTS[low]
        if high:
            store_eight(slots, listed, SET_BITS, high * 8, first_slot | 8)
            listed += BIT_COUNTS[high]
    for at in range(listed):
        slot_cells[at] = top[np.uint32(slots[at] >> POSITION_BITS), np.uint32(slots[at] & POSITION_MASK)]
    return listed


@kernel
def count_cells(cells: NDArray, counts: NDArray, touched: NDArray) -> np.uint32:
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


@kernel
def _deal(
    slots: NDArray, slot_cells: NDArray, listed: int, cursors: NDArray, members: NDArray, open_positions: NDArray
) -> None:
    """Copy each member to their extensions, last first. A cell that extends nothing here cannot do so deeper."""
    previous, later = np.int64(-1), np.int64(0)
    for step in range(listed):
        at = np.uint64(listed - 1 - step)
        slot, cell = slots[at], slot_cells[at]
        cursor, person = cursors[cell], np.int64(slot >> POSITION_BITS)
        later &= -np.int64(person == previous)
        extends = np.int64(cursor != 0)
        target = cursors[cell] = np.uint32(cursor - extends)  # writing to the spare place 0 beats a branch
        members[target], open_positions[target] = person, later
        later |= extends << (slot & POSITION_MASK)
        previous = person


@kernel
def _shares_lower_cell(top: NDArray, group: NDArray, cell: int, path: NDArray, path_length: int) -> bool:
    for position in range(top.shape[1]):
        lower = top[group[0], position]
        if lower >= cell:
            break
        known = False
        for step in range(path_length):
            known |= path[step] == lower
        if known:
            continue
        for at in range(1, len(group)):
            held = False
            for other in range(top.shape[1]):
                held |= top[group[at], other] == lower
            if not held:
                break
        else:
            return True
    return False
