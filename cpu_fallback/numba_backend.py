"""The `cpu` back end: compiled kernels with vector instructions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.bit_product import BitProduct
from cpu_fallback.locations import SMALLEST_CELL_M, merge_visits, rank_locations
from cpu_fallback.people_chunks import ChunkedStops
from cpu_fallback.real_product import RealProduct
from gpufair.compute.backend import (
    NO_CELL,
    BitLabels,
    CellRule,
    Labels,
    LabelShape,
    LoadedStops,
    Product,
    StopArrays,
)
from gpufair.compute.hashing import empty_buckets, row_of
from gpufair.compute.kernels import inner_kernel, kernel
from gpufair.runtime.threads import run_all

# The columns of the tally that is kept for each cell of the person at hand.
KEY, DAYS, DURATION_US, VISITS, LAST_DAY, TALLY_COLUMNS = range(6)


class NumbaBackend:
    name = "cpu"

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads  # for loading and for grids that are ranked together; the caller spreads the rest

    def load_stops(self, stops: StopArrays) -> LoadedStops:
        return _Stops(stops, self._threads)

    def load_labels(self, labels: Labels) -> Product:
        return BitProduct(labels) if isinstance(labels, BitLabels) else RealProduct(labels, self._threads)

    def copy_bytes(self, shape: LabelShape, columns: int) -> int:
        if shape.real:
            return shape.people * columns * 3  # rounded to 8 bits and to 16
        return shape.bytes_for(columns) if shape.channels > 1 else 0  # many classes are coded anew


class _Chunk:
    def __init__(self, stops: StopArrays) -> None:
        self._stops = stops
        self._locations = merge_visits(stops)

    def rank(self, rule: CellRule, top: NDArray[np.int64]) -> int:
        cells = rule.locate(self._stops.x_m, self._stops.y_m)
        _rank_cells(self._stops, cells, top)
        return int(np.count_nonzero(cells == NO_CELL))

    def rank_grids(self, rules: Sequence[CellRule], top: NDArray[np.int64], people: slice) -> None:
        grids = [rule.grid for rule in rules if rule.grid]
        single = len(rules)  # grids come from fine to coarse, so those that are too fine for locations are first
        while self._locations and single and grids[single - 1][0] >= SMALLEST_CELL_M:
            single -= 1
        for rule, own in zip(rules[:single], top[:, people], strict=False):
            own[:] = NO_CELL
            self.rank(rule, own)
        if self._locations and single < len(rules):
            rank_locations(self._stops, self._locations, grids[single:], top[single:], people.start)


class _Stops(ChunkedStops[_Chunk]):
    def __init__(self, stops: StopArrays, threads: int) -> None:
        super().__init__(stops, _Chunk, threads)
        self._threads, self._without_stops = threads, np.flatnonzero(np.diff(stops.offsets) == 0)

    def rank_grids(self, rules: Sequence[CellRule], top: NDArray[np.int64]) -> None:
        top[:, self._without_stops] = NO_CELL  # as some of them are in no chunk
        run_all(lambda part: part[1].rank_grids(rules, top, part[0]), self.chunks, self._threads)


def _rank_cells(stops: StopArrays, cells: NDArray[np.int64], top: NDArray[np.int64]) -> None:
    most_stops = int(np.diff(stops.offsets).max())
    buckets, keys = empty_buckets(most_stops), np.empty(len(cells) + 2, np.int64)
    tally, best = np.empty((most_stops, TALLY_COLUMNS), np.int64), np.empty(top.shape[1] + 1, np.uint32)
    _rank(stops.offsets, cells, stops.first_day, stops.last_day, stops.duration_us, buckets, keys, tally, best, top)


@kernel
def _rank(
    offsets: NDArray,
    cells: NDArray,
    first_day: NDArray,
    last_day: NDArray,
    duration_us: NDArray,
    buckets: NDArray,
    keys: NDArray,
    tally: NDArray,
    best: NDArray,
    top: NDArray,
) -> None:
    free = np.uint32(1)
    for person in range(len(top)):
        first = free
        for stop in range(np.uint64(offsets[person]), np.uint64(offsets[person + 1])):
            if cells[stop] == NO_CELL:
                continue
            row = row_of(cells[stop], buckets, keys, first, free)
            cell = np.uint32(row - first)
            if row == free:
                free = np.uint32(free + 1)
                tally[cell, KEY], tally[cell, LAST_DAY] = cells[stop], first_day[stop] - 1
                tally[cell, DAYS] = tally[cell, DURATION_US] = tally[cell, VISITS] = 0
            # Stops come in order of their first day, so only days after the last counted one are new.
            counted = tally[cell, LAST_DAY]
            latest = max(counted, last_day[stop])
            tally[cell, DAYS] += latest - max(counted, first_day[stop] - 1)
            tally[cell, LAST_DAY] = latest
            tally[cell, DURATION_US] += duration_us[stop]
            tally[cell, VISITS] += 1
        for rank in range(_sort_best(tally, free - first, best)):
            top[person, rank] = tally[best[rank], KEY]


@inner_kernel
def _sort_best(tally: NDArray, cells: int, best: NDArray) -> np.uint64:
    """An insertion sort that keeps all but the last place of `best`. Gives how many it has kept."""
    kept, one = np.uint64(0), np.uint64(1)
    for cell in range(np.uint64(cells)):
        place = kept
        while place and _lead(tally, cell, best[place - one]) > 0:
            best[place] = best[place - one]
            place -= one
        best[place] = cell
        kept = min(kept + one, np.uint64(len(best) - 1))
    return kept


@inner_kernel
def _lead(tally: NDArray, cell: int, other: int) -> int:
    """Above 0 if the cell ranks before the other."""
    lead = tally[cell, DAYS] - tally[other, DAYS]
    lead = lead if lead else tally[cell, DURATION_US] - tally[other, DURATION_US]
    if not lead:
        lead = tally[cell, VISITS] - tally[other, VISITS]
        lead = lead if lead else tally[other, KEY] - tally[cell, KEY]
    return lead
