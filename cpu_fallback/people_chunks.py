"""Ranking cells a few thousand people at a time, so that the work stays in the processor's cache."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.protocol import NO_CELL, CellRule, Ranking, StopArrays

CHUNK_STOPS = 1 << 16

Locate = Callable[[CellRule, NDArray[np.float64], NDArray[np.float64]], NDArray[np.int64]]
Rank = Callable[[StopArrays, NDArray[np.int64], NDArray[np.int64]], None]  # stops, their cells, top cells to fill


class ChunkedStops:
    def __init__(self, stops: StopArrays, locate: Locate, rank: Rank) -> None:
        self._locate, self._rank = locate, rank
        self._people = len(stops.offsets) - 1
        cuts = np.searchsorted(stops.offsets, np.arange(0, stops.offsets[-1], CHUNK_STOPS))
        bounds = sorted({*cuts.tolist(), self._people})
        self._chunks = [(slice(first, last), _between(stops, first, last)) for first, last in pairwise(bounds)]

    def top_cells(self, rule: CellRule, count: int) -> Ranking:
        top = np.full((self._people, count), NO_CELL, np.int64)
        outside = 0
        for people, stops in self._chunks:
            if len(stops.x_m):
                cells = self._locate(rule, stops.x_m, stops.y_m)
                if rule.grid is None:
                    outside += int(np.count_nonzero(cells == NO_CELL))
                self._rank(stops, cells, top[people])
        return Ranking(top, outside)


def _between(stops: StopArrays, first: int, last: int) -> StopArrays:
    offsets = stops.offsets[first : last + 1]
    columns = (stops.x_m, stops.y_m, stops.first_day, stops.last_day, stops.duration_us)
    return StopArrays(offsets - offsets[0], *(column[offsets[0] : offsets[-1]] for column in columns))  # type: ignore[arg-type]
