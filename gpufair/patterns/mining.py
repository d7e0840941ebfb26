"""Every group of people who share a set of cells, each once.

The search is depth first. One sweep over a pattern's members deals them to all of its extensions, which leaves each
extension's CSR row ready and sorted. A pattern is extended only by cells with higher numbers than its last, and is
dropped with all of its extensions if its members also share a lower cell: that group is reached from the lower cell.
This is the prefix-preserving closure extension of Uno and others' LCM.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.compiled import kernel
from cpu_fallback.protocol import Membership
from cpu_fallback.vectors import bit_length, lowest_bit, prefetch
from gpufair.patterns.places import Places

BLOCK_MEMBERS = 1 << 19
BLOCK_ROWS = 1 << 16
LOOK_AHEAD = 12  # members between a prefetch and its use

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
    members[:people] = np.arange(people)
    open_positions[:people] = _filled_positions(places)
    stack = np.empty((1 + cells * width, 5), np.int64)
    stack[0] = EMPTY_PATTERN, 0, people, 0, people
    waiting = 1
    state = (members, open_positions, stack, np.empty(width + 1, np.int64))
    scratch = (np.zeros(cells, np.uint32), np.empty(cells + 1, np.uint32))
    while waiting:
        offsets = np.zeros(BLOCK_ROWS + 1, np.int64)
        found = np.empty(max(BLOCK_MEMBERS, places.most_people), np.int32)
        least = smallest() if callable(smallest) else smallest
        waiting, rows = _search(
            places.top.view(np.uint32), *state, *scratch, waiting, least, below, *share, offsets, found
        )
        if rows:
            yield Membership(offsets[: rows + 1], found[: offsets[rows]])


def _filled_positions(places: Places) -> NDArray[np.uint16]:
    filled = np.zeros(len(places.top), np.uint16)
    _mark_filled(places.top, len(places.keys), filled)
    return filled


@kernel
def _mark_filled(top: NDArray, padding: int, filled: NDArray) -> None:
    for person in range(len(top)):
        count = 0
        for position in range(top.shape[1]):
            count += top[person, position] != padding
        filled[person] = (1 << count) - 1


@kernel
def _search(
    top: NDArray,
    members: NDArray,
    open_positions: NDArray,
    stack: NDArray,
    path: NDArray,
    counts: NDArray,
    touched: NDArray,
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
    width = top.shape[1]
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

        distinct = np.uint32(0)
        for at in range(size):
            prefetch(top, group[np.uint64(min(at + LOOK_AHEAD, size - 1))] * width)
            remaining = np.int64(positions[at])
            while remaining:
                other = top[group[at], np.uint64(lowest_bit(remaining))]
                remaining &= remaining - 1
                touched[distinct] = other
                distinct = np.uint32(distinct + (counts[other] == 0))
                counts[other] += 1

        # Each count becomes the place where that extension's next member goes, or 0 if there is no such extension.
        first_child = waiting
        for other in touched[:distinct]:
            count = counts[other]
            counts[other] = 0
            if count == size:
                path[path_length] = other
                path_length += 1
            elif count >= smallest:
                counts[other] = free
                if cell != EMPTY_PATTERN or other % shares == share:
                    stack[waiting, CELL], stack[waiting, START], stack[waiting, SIZE] = other, free, count
                    waiting += 1
                free += count
        if waiting > first_child:
            _deal(top, group, positions, counts, members, open_positions)
        for child in range(first_child, waiting):
            stack[child, PATH_LENGTH], stack[child, FREE] = path_length, free
        for other in touched[:distinct]:
            counts[other] = 0
    return waiting, rows


@kernel
def _deal(
    top: NDArray, group: NDArray, positions: NDArray, cursors: NDArray, members: NDArray, open_positions: NDArray
) -> None:
    """Copy each member to their extensions. A cell that extends nothing here cannot do so deeper, and is closed."""
    discard = np.uint32(len(members) - 1)  # writing there is cheaper than a branch
    for at in range(len(group)):
        person, remaining, later = group[at], np.int64(positions[at]), 0
        while remaining:
            position = bit_length(remaining) - 1
            remaining ^= 1 << position
            cell = top[person, np.uint64(position)]
            cursor = cursors[cell]
            extends = cursor != 0
            target = cursor if extends else discard
            members[target], open_positions[target] = person, later
            cursors[cell] = cursor + extends
            later |= np.int64(extends) << position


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
