"""Stops on the device: from a zoning to each person's best cells."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import GRID_BIAS, GRID_STRIDE, NO_CELL, Backend, CellRule, Ranking, StopArrays
from gpufair.gpu import checks
from gpufair.gpu.device import Device, DeviceArray, GpuFull
from gpufair.gpu.quadtree import Quadtree
from gpufair.gpu.ranking import Visits, best_cells, order_with_cudf, order_with_cupy
from gpufair.runtime.log import RunLog

RANKING_BYTES_PER_STOP = 256  # columns, their sorted copies and the sorts' workspace
MOST_STOPS_AT_ONCE = 1 << 27  # a cuDF column holds fewer than 2**31 rows


class GpuStops:
    def __init__(
        self, device: Device, cudf: Any, cuspatial: Any, reference: Backend, stops: StopArrays, log: RunLog
    ) -> None:
        self._reference = reference
        self._device, self._cudf, self._stops, self._log = device, cudf, stops, log
        self._people = len(stops.offsets) - 1
        person = np.arange(self._people, dtype=np.int32).repeat(np.diff(stops.offsets))
        cupy = device.cupy
        with device.turn():
            self._x_m, self._y_m, self._person, self._first_day, self._last_day, self._duration_us = (
                cupy.asarray(column)
                for column in (stops.x_m, stops.y_m, person, stops.first_day, stops.last_day, stops.duration_us)
            )
        try:
            self._quadtree = Quadtree(device, cuspatial, stops.x_m, stops.y_m) if cuspatial and len(person) else None
        except GpuFull:
            self._drop_quadtree()

    def top_cells(self, rule: CellRule, count: int) -> Ranking:
        table = np.full((self._people, count), NO_CELL, np.int64)
        if len(self._stops.x_m) == 0:
            return Ranking(table, 0)
        cells = self._locate(rule)
        self._check_cells(rule, cells)
        inside = 0
        for first, last, (best, visits) in self._device.in_chunks(
            lambda first, last: self._rank(cells, first, last, count), self._people, self._people_fitting
        ):
            table[first:last] = best
            inside += visits
        checks.check_ranking(self._reference, self._stops, rule, table)
        return Ranking(table, len(self._stops.x_m) - inside)

    def _locate(self, rule: CellRule) -> DeviceArray:
        cupy = self._device.cupy
        cells = self._sure_cells(rule)
        if cells is not None:
            return self._settle(rule, cells)
        if rule.grid:
            size_m, shift_m = rule.grid
            with self._device.turn():
                column, row = (
                    cupy.floor((metres - float(shift_m)) / float(size_m)).astype("int64") + GRID_BIAS
                    for metres in (self._x_m, self._y_m)
                )
                return column * GRID_STRIDE + row
        located = rule.locate(self._stops.x_m, self._stops.y_m)
        with self._device.turn():
            return cupy.asarray(located)

    def _sure_cells(self, rule: CellRule) -> DeviceArray | None:
        quadtree = self._quadtree  # another thread may drop it
        if quadtree is None:
            return None
        try:
            cells = quadtree.sure_cells(rule)
        except GpuFull:
            self._drop_quadtree()
            return None
        if cells is None:
            self._log.notice("Some zonings have too many cells to outline, and are located without cuSpatial.")
        return cells

    def _drop_quadtree(self) -> None:
        """Building it takes 15 nodes for each lone stop, and every join copies all stops however few its polygons."""
        self._quadtree = None
        self._log.notice("cuSpatial ran out of GPU memory, so stops are located without it.")

    def _settle(self, rule: CellRule, cells: DeviceArray) -> DeviceArray:
        """Give the stops that the quadtree did not place to the zoning's own rule."""
        cupy = self._device.cupy
        with self._device.turn():
            doubtful = cupy.asnumpy(cupy.flatnonzero(cells == NO_CELL))
        if len(doubtful):
            located = rule.locate(self._stops.x_m[doubtful], self._stops.y_m[doubtful])
            with self._device.turn():
                cells[cupy.asarray(doubtful)] = cupy.asarray(located)
        return cells

    def _check_cells(self, rule: CellRule, cells: DeviceArray) -> None:
        cupy = self._device.cupy
        sample = checks.sample_stops(self._stops)
        with self._device.turn():
            found = cupy.asnumpy(cells[cupy.asarray(sample)])
        checks.require_equal(found, rule.locate(self._stops.x_m[sample], self._stops.y_m[sample]), "the cell of a stop")

    def _people_fitting(self, first: int) -> int:
        stops = min(self._device.free_bytes() // RANKING_BYTES_PER_STOP, MOST_STOPS_AT_ONCE)
        return int(np.searchsorted(self._stops.offsets, self._stops.offsets[first] + stops, "right")) - 1 - first

    def _rank(self, cells: DeviceArray, first: int, last: int, count: int) -> tuple[NDArray[np.int64], int]:
        """The best cells of people first:last, and how many of their stops lie in any cell."""
        cupy = self._device.cupy
        begin, end = int(self._stops.offsets[first]), int(self._stops.offsets[last])
        inside = cupy.flatnonzero(cells[begin:end] != NO_CELL) + begin
        if len(inside) == 0:
            return np.full((last - first, count), NO_CELL, np.int64), 0
        columns = (self._person, cells, self._first_day, self._last_day, self._duration_us)
        visits = Visits(*(column[inside].astype("int64", copy=False) for column in columns))
        person, cell = order_with_cudf(cupy, self._cudf, visits) if self._cudf else order_with_cupy(cupy, visits)
        return cupy.asnumpy(best_cells(cupy, person - first, cell, last - first, count)), len(inside)
