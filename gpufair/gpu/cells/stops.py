"""Stops on the device: from a zoning to each person's numbered top cells, which stay there."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL, Backend, CellRule, NumberedCells, Ranking, StopArrays
from gpufair.gpu import checks
from gpufair.gpu.cells.locating import DevicePoints, Locate
from gpufair.gpu.cells.top_cells import DeviceTop, number_cells
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.libraries.ranking import Visits, best_cells, order_with_cudf

KERNEL_BYTES_PER_STOP = 48  # a tally and two buckets, and some to spare
CUDF_BYTES_PER_STOP = 256  # columns, their sorted copies and the sorts' workspace
MOST_STOPS_AT_ONCE = 1 << 27  # a cuDF column holds fewer than 2**31 rows


class GpuStops:
    """A zoning takes one turn from its cells to its table, so the memory in use does not grow with the threads."""

    def __init__(self, device: Device, points: DevicePoints, cudf: Any, reference: Backend, stops: StopArrays) -> None:
        """With `cudf`, that library ranks the cells."""
        self._device, self._points, self._cudf, self._reference = device, points, cudf, reference
        self._stops, self._people = stops, len(stops.offsets) - 1
        self._with_stops = np.flatnonzero(np.diff(stops.offsets))
        with device.turn():
            self._held = SimpleNamespace(
                offsets=points.offsets,
                first_day=device.upload(stops.first_day, "int32", lasting=True),
                last_day=device.upload(stops.last_day, "int32", lasting=True),
                duration_us=device.upload(stops.duration_us, "int64", lasting=True),
            )

    def top_cells(self, rule: CellRule, count: int) -> Ranking:
        device, locate = self._device, self._points.locator(rule)
        table, located, outside = device.whole(lambda: device.download(*self._rank(locate, count)))
        people = checks.sample_people(self._stops, self._with_stops, rule)
        self._points.check(rule, located)
        checks.check_ranking(self._reference, self._stops, rule, people, table[people])
        return Ranking(table, int(outside[0]))

    def numbered_cells(self, rule: CellRule, count: int) -> NumberedCells:
        device, locate = self._device, self._points.locator(rule)
        people = checks.sample_people(self._stops, self._with_stops, rule)

        def number() -> tuple[DeviceArray, list[NDArray[Any]]]:
            ranked, *about = self._rank(locate, count)
            top, *numbered = number_cells(device, ranked)
            sampled = device.upload(people, "int64")
            return top, device.download(*about, *numbered, ranked[sampled], top[sampled])

        with device.turn():
            top, (located, outside, keys, holders, best, rows) = device.whole(number)
            table = DeviceTop(device, top, holders)
            del top
        self._points.check(rule, located)
        checks.check_ranking(self._reference, self._stops, rule, people, best)
        checks.check_numbering(keys, holders, best, rows)
        return NumberedCells(keys, table, int(outside[0]), int(holders.max(initial=0)))

    def _rank(self, locate: Locate, count: int) -> tuple[DeviceArray, DeviceArray, DeviceArray]:
        """Everyone's best cells, the cells of the sampled stops, and the number of stops that lie in none."""
        cupy, cells = self._device.cupy, locate()
        ranked = cupy.empty((self._people, count), dtype="int64")
        rank = self._rank_with_cudf if self._cudf else self._rank_with_kernel
        for _ in self._device.in_chunks(partial(rank, cells, ranked), self._people, self._people_fitting):
            pass
        return ranked, cells[self._points.sampled], (cells == NO_CELL).sum().reshape(1)

    def _people_fitting(self, first: int) -> int:
        stop_bytes = CUDF_BYTES_PER_STOP if self._cudf else KERNEL_BYTES_PER_STOP
        return self._points.people_fitting(first, min(self._device.free_bytes() // stop_bytes, MOST_STOPS_AT_ONCE))

    def _rank_with_kernel(self, cells: DeviceArray, ranked: DeviceArray, first: int, last: int) -> None:
        cupy, stops = self._device.cupy, int(self._stops.offsets[last] - self._stops.offsets[first])
        scratch = cupy.zeros(2 * stops, dtype="int32"), cupy.empty(4 * stops, dtype="int64")
        self._device.launch(
            "rank_cells", last - first, self._held, cells, first, last, *scratch, ranked.shape[1], ranked
        )

    def _rank_with_cudf(self, cells: DeviceArray, ranked: DeviceArray, first: int, last: int) -> None:
        cupy, held = self._device.cupy, self._held
        begin, end = int(self._stops.offsets[first]), int(self._stops.offsets[last])
        inside = cupy.flatnonzero(cells[begin:end] != NO_CELL) + begin
        if len(inside) == 0:
            ranked[first:last] = NO_CELL
            return
        columns = (cells, held.first_day, held.last_day, held.duration_us)
        person = cupy.searchsorted(held.offsets, inside, side="right") - (1 + first)
        visits = Visits(person, *(column[inside].astype("int64", copy=False) for column in columns))
        ranked[first:last] = best_cells(cupy, *order_with_cudf(cupy, self._cudf, visits), last - first, ranked.shape[1])
