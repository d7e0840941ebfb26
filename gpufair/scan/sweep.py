"""One pass over all groups of all zonings, which prunes by a floor that rises as it goes."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from cpu_fallback.protocol import Membership
from gpufair.ledger import Advance
from gpufair.options import Options
from gpufair.patterns.mining import mine
from gpufair.patterns.places import Places
from gpufair.threads import thread_map

FIRST_ROWS = 16  # with no floor yet every entry is notable, so the first blocks are small, and double


class Visitor(Protocol):
    def smallest_size(self) -> int:
        """Groups of fewer people no longer matter. Never falls."""

    def visit(self, zoning: int, block: Membership) -> None:
        """Called from several threads at once."""


def sweep(places: Sequence[Places], visitor: Visitor, options: Options, advance: Advance) -> None:
    """Show the visitor every group that may matter, once. While one thread multiplies, the others mine."""
    shares = -(-2 * options.threads // len(places)) if options.threads > 1 else 1
    abandoned = threading.Event()
    rows_seen = 0

    def smallest() -> int:
        return options.min_people if options.exhaustive else max(options.min_people, visitor.smallest_size())

    def search(task: tuple[int, int]) -> None:
        nonlocal rows_seen
        zoning, share = task
        for block in _blocks(places[zoning], smallest, share, shares):
            if block.sizes.min() < options.min_people:
                block = block.take(np.flatnonzero(block.sizes >= options.min_people))
            first = 0
            while first < len(block):
                if abandoned.is_set():
                    return
                last = min(first + max(FIRST_ROWS, rows_seen), len(block))
                visitor.visit(zoning, block.between(first, last))
                rows_seen += last - first
                first = last

    tasks = [(zoning, share) for zoning in range(len(places)) for share in range(shares)]
    for _ in thread_map(search, tasks, options.threads, abandoned):
        advance(1 / shares)


def _blocks(places: Places, smallest: Callable[[], int], share: int, shares: int) -> Iterator[Membership]:
    if places.stored is None:
        yield from mine(places, smallest, share=(share, shares))
        return
    # Shares may see different floors, so each picks its blocks by their fixed positions.
    for block in places.stored.blocks[share::shares]:
        if block.largest >= smallest():
            yield block.load()
    if smallest() < places.stored.smallest:
        yield from mine(places, smallest, below=places.stored.smallest, share=(share, shares))
