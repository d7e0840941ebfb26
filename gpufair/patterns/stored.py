"""Groups that were mined earlier and kept, in memory or in an index."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpufair.compute.backend import Membership
from gpufair.patterns.packing import Groups
from gpufair.runtime.array_records import array_record

# Kept groups are sorted into bands of size, so that a scan skips whole blocks of groups that are too small to matter.
BAND_STARTS = (2, 3, 4, 6, 8, 10, 12, 14, 16)
BLOCK_MEMBERS = 1 << 20
# Smaller groups are most of all groups, and matter only for rare classes and real values. They are mined when needed.
STORED_SMALLEST = 8


@array_record
class StoredGroups:
    smallest: int  # every group of at least this many people is here
    blocks: Sequence[Groups]  # each holds one band


def band_of(sizes: Any) -> Any:
    return np.searchsorted(BAND_STARTS, sizes, side="right")


def in_bands(blocks: Iterator[Membership]) -> Iterator[Membership]:
    """The same groups, in blocks of about BLOCK_MEMBERS that each hold one band."""
    waiting: dict[int, list[Membership]] = {}
    for block in blocks:
        bands = band_of(block.sizes)
        for band in np.flatnonzero(np.bincount(bands)).tolist():
            parts = waiting.setdefault(band, [])
            parts.append(block.take(np.flatnonzero(bands == band)))
            if sum(len(part.members) for part in parts) >= BLOCK_MEMBERS:
                yield Membership.stack(waiting.pop(band))
    for band in sorted(waiting, reverse=True):
        yield Membership.stack(waiting[band])
