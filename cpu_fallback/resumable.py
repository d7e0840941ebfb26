"""The loop that empties a compiled product's buffer, and starts the kernel again where it stopped."""

from collections.abc import Callable, Iterator

import numpy as np

from gpufair.compute.backend import Entries, Limits, Membership

BATCH_ENTRIES = 1 << 15


def collect_entries(
    find: Callable[..., tuple[int, int]], block: Membership, limits: Limits, *labels: object
) -> Iterator[Entries]:
    """`find` starts at a row, writes (row, column, sums...) until its buffer is full, and says where it stopped."""
    row = 0
    while row < len(block):
        found = np.empty((BATCH_ENTRIES, 2 + limits.low.shape[1]), np.int64)
        row, count = find(row, block.starts, block.ends, block.members, limits.low, limits.high, found, *labels)
        if count:
            yield Entries(found[:count, 0], found[:count, 1], found[:count, 2:])
