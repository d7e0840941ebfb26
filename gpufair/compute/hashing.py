"""The hash table of the kernels, which numbers cells in the order in which they are met.

It is two arrays: `keys` has each row's cell, and `buckets` leads from a cell's hash to its row. The caller keeps
whatever it counts in arrays of its own, by row. Rows begin at 1, as row 0 takes NO_CELL.
"""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL
from gpufair.compute.kernels import HASH_MULTIPLIER, inner_kernel
from gpufair.compute.vectors import bit_length


def empty_buckets(most_cells: int) -> NDArray[np.uint32]:
    """For so many cells at a time. Their number is a power of two, and at most a quarter are ever in use."""
    return np.zeros(max(2048, 4 << most_cells.bit_length()), np.uint32)


@inner_kernel
def row_of(key: int, buckets: NDArray, keys: NDArray, first: np.uint32, free: np.uint32) -> np.uint32:
    """The cell's row among those from `first` to before `free`; or `free`, which the caller must then move on.

    Rows below `first` are forgotten, so the table is emptied for the next person by raising it.
    """
    keys[free] = key  # so that an empty bucket matches too, and only a collision branches
    shift, mask = np.uint64(65 - bit_length(len(buckets))), np.uint64(len(buckets) - 1)
    bucket = np.uint64((key ^ (key >> 29)) * HASH_MULTIPLIER) >> shift
    row = buckets[bucket] if buckets[bucket] >= first else free
    while keys[row] != key:
        bucket = (bucket + np.uint64(1)) & mask
        row = buckets[bucket] if buckets[bucket] >= first else free
    row = np.uint32(row * (key != NO_CELL))
    buckets[bucket] = row
    return row
