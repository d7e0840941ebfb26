"""Cells that have the very same visits, and so would make the same groups.

Person i's visits are offsets[i]:offsets[i + 1] of `cells` and `levels`. Cells are numbered, in any order.
"""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import HASH_MULTIPLIER, kernel

LEVEL_BITS = 5


def find_twins(
    offsets: NDArray[np.int64],
    cells: NDArray[np.int32],
    levels: NDArray[np.uint8],
    visitors: NDArray[np.int32],
    frequent: NDArray[np.int64],
) -> NDArray[np.int64]:
    """For each frequent cell, the first of them that has the very same visits. Hashes propose, and a check decides."""
    twins, salt = np.arange(len(visitors)), 0
    while True:
        hashes = np.zeros(len(visitors), np.int64)
        _hash_visits(offsets, cells, levels, salt, hashes)
        _, first, alike = np.unique(hashes[frequent], return_index=True, return_inverse=True)
        twins[frequent] = frequent[first[alike]]
        if len(first) == len(frequent):
            return twins
        if (visitors[twins] == visitors).all() and _are_twins(offsets, cells, levels, twins, np.full_like(twins, -1)):
            return twins
        salt += 1


@kernel
def _hash_visits(offsets: NDArray, cells: NDArray, levels: NDArray, salt: int, hashes: NDArray) -> None:
    for person in range(len(offsets) - 1):
        own = (person + salt * len(offsets) + 1) * HASH_MULTIPLIER
        own = (own ^ (own >> 29)) * HASH_MULTIPLIER
        own ^= own >> 32
        for at in range(np.uint64(offsets[person]), np.uint64(offsets[person + 1])):
            hashes[np.uint32(cells[at])] += own * (2 * np.int64(levels[at]) + 1)


@kernel
def _are_twins(offsets: NDArray, cells: NDArray, levels: NDArray, twins: NDArray, last_visits: NDArray) -> bool:
    """Whether each visit to a cell is one to its twin too, at the same level."""
    alike = True
    for person in range(len(offsets) - 1):
        for at in range(np.uint64(offsets[person]), np.uint64(offsets[person + 1])):
            last_visits[np.uint32(cells[at])] = (person << LEVEL_BITS) | levels[at]
        for at in range(np.uint64(offsets[person]), np.uint64(offsets[person + 1])):
            alike &= last_visits[np.uint64(twins[np.uint32(cells[at])])] == ((person << LEVEL_BITS) | levels[at])
    return alike
