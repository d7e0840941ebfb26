"""What the two compiled products share: aligned memory, and the loop that empties a kernel's buffer."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cpu_fallback.protocol import Entries, Limits, Membership

BATCH_ENTRIES = 1 << 15


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Starts on a pair of cache lines, which NumPy does not promise."""
    size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size_bytes + 128, np.uint8)
    start = -raw.ctypes.data % 128
    return raw[start : start + size_bytes].view(dtype).reshape(shape)


def collect_entries(
    find: Callable[..., tuple[int, int]], block: Membership, limits: Limits, *labels: object
) -> Iterator[Entries]:
    """`find` starts at a row, writes (row, column, sums...) until its buffer is full, and says where it stopped."""
    row = 0
    while row < len(block):
        found = np.empty((BATCH_ENTRIES, 2 + limits.low.shape[1]), np.int64)
        row, count = find(row, block.offsets, block.members, limits.low, limits.high, found, *labels)
        if count:
            yield Entries(found[:count, 0], found[:count, 1], found[:count, 2:])
