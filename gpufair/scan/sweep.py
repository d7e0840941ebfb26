"""One pass over all groups of all zonings, which prunes by a floor that rises as it goes."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from gpufair.compute.backend import Membership
from gpufair.patterns.families import WHOLE, Bonus, GroupFamily, Share
from gpufair.patterns.packing import unpack
from gpufair.patterns.visits import SMALLEST_GROUP
from gpufair.runtime.log import Advance
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.threads import thread_map

FIRST_ROWS = 16  # with no floor yet every entry is notable, so the first blocks are small, and double
VISIT_SECONDS = 0.5  # blocks stop doubling here, so that Ctrl-C is noticed soon

Source = Callable[[GroupFamily, Callable[[], int], Share], Iterator[Membership]]


class Visitor(Protocol):
    def smallest_size(self) -> int:
        """Groups of fewer people no longer matter. Never falls."""

    def visit(self, zoning: int, block: Membership, bonus: Bonus) -> None:
        """Called from several threads at once. The block's arrays may be used again afterwards."""


def sweep(
    places: Sequence[GroupFamily],
    visitor: Visitor,
    options: ScanOptions,
    advance: Advance,
    part: Share = WHOLE,
) -> None:
    """Show the visitor every group that may matter, once. While one thread multiplies, the others mine.

    A `part` of the groups is the same for any number of threads.
    """
    shares = -(-2 * options.threads // len(places)) if options.threads > 1 else 1
    abandoned = threading.Event()
    rows = FIRST_ROWS

    def smallest() -> int:
        return smallest_scanned(visitor.smallest_size(), options)

    def search(task: tuple[Source, int, int]) -> None:
        nonlocal rows
        source, zoning, share = task
        for block in source(places[zoning], smallest, (share * part[1] + part[0], shares * part[1])):
            first = 0
            while first < len(block):
                if abandoned.is_set():
                    return
                last, began = min(first + rows, len(block)), time.perf_counter()
                visitor.visit(zoning, block.between(first, last), places[zoning].bonus(block))
                if time.perf_counter() - began > VISIT_SECONDS:
                    rows = max(FIRST_ROWS, (last - first) // 2)
                else:
                    rows = max(rows, 2 * (last - first))
                first = last

    # All stored groups come first: the floor that they raise usually leaves nothing to mine.
    sources = [_stored, _mined] if any(one.stored for one in places) else [_mined]
    tasks = [(source, zoning, share) for source in sources for zoning in range(len(places)) for share in range(shares)]
    for _ in thread_map(search, tasks, options.threads, abandoned):
        advance(len(places) / len(tasks))


def smallest_scanned(size: int, options: ScanOptions) -> int:
    """Given the size below which no plain ratio matters. That bound does not hold for the sizes that get a bonus."""
    if options.exhaustive:
        return options.min_people
    return max(options.min_people, size if options.search == "paper" else min(size, SMALLEST_GROUP))


def _stored(places: GroupFamily, smallest: Callable[[], int], share: Share) -> Iterator[Membership]:
    for block in places.stored.blocks[share[0] :: share[1]] if places.stored else ():
        wanted = block.sizes >= smallest()
        if wanted.any():
            yield unpack(block if wanted.all() else block.take(np.flatnonzero(wanted)))


def _mined(places: GroupFamily, smallest: Callable[[], int], share: Share) -> Iterator[Membership]:
    below = places.stored.smallest if places.stored else None
    if below is None or smallest() < below:
        yield from places.mine(smallest, below, share)
