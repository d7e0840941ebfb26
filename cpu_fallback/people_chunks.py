"""Ranking cells a few thousand people at a time, so that the work stays in the processor's cache."""

from collections.abc import Callable
from itertools import pairwise
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL, CellRule, Ranking, StopArrays
from gpufair.runtime.threads import thread_map

CHUNK_STOPS = 1 << 16


class Chunk(Protocol):
    def rank(self, rule: CellRule, top: NDArray[np.int64]) -> int:
        """Fill in these people's top cells, and count their stops that lie in no cell."""


OwnChunk = TypeVar("OwnChunk", bound=Chunk)


class ChunkedStops(Generic[OwnChunk]):
    def __init__(self, stops: StopArrays, make_chunk: Callable[[StopArrays], OwnChunk], threads: int = 1) -> None:
        self._people = len(stops.offsets) - 1
        cuts = np.searchsorted(stops.offsets, np.arange(0, stops.offsets[-1], CHUNK_STOPS))
        bounds = pairwise(sorted({*cuts.tolist(), self._people}))
        parts = [slice(first, last) for first, last in bounds if stops.offsets[last] > stops.offsets[first]]
        chunks = thread_map(lambda part: make_chunk(_between(stops, part.start, part.stop)), parts, threads)
        self.chunks = list(zip(parts, chunks, strict=True))

    def top_cells(self, rule: CellRule, count: int) -> Ranking:
        top = np.full((self._people, count), NO_CELL, np.int64)
        return Ranking(top, sum(chunk.rank(rule, top[people]) for people, chunk in self.chunks))


def _between(stops: StopArrays, first: int, last: int) -> StopArrays:
    offsets = stops.offsets[first : last + 1]
    columns = (stops.x_m, stops.y_m, stops.first_day, stops.last_day, stops.duration_us)
    return StopArrays(offsets - offsets[0], *(column[offsets[0] : offsets[-1]] for column in columns))  # type: ignore[arg-type]
