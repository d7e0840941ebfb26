"""Groups that were mined earlier and kept, in memory or in an index."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cpu_fallback.protocol import Membership

# Kept groups are sorted into bands of size, so that a scan skips whole blocks of groups that are too small to matter.
BAND_STARTS = (1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 24)


@dataclass(frozen=True)
class StoredBlock:
    largest: int  # people in its largest group
    load: Callable[[], Membership]


@dataclass(frozen=True)
class StoredGroups:
    smallest: int  # every group of at least this many people is here
    blocks: Sequence[StoredBlock]


def in_bands(blocks: Iterator[Membership], block_members: int) -> Iterator[Membership]:
    """The same groups, in blocks of about `block_members` that each hold one band."""
    waiting: dict[int, list[Membership]] = {}
    for block in blocks:
        bands = np.searchsorted(BAND_STARTS, block.sizes, side="right")
        for band in np.flatnonzero(np.bincount(bands)).tolist():
            parts = waiting.setdefault(band, [])
            parts.append(block.take(np.flatnonzero(bands == band)))
            if sum(len(part.members) for part in parts) >= block_members:
                yield Membership.stack(waiting.pop(band))
    for band in sorted(waiting, reverse=True):
        yield Membership.stack(waiting[band])
