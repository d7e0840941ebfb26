"""Stops on the device: from a zoning to each person's numbered top cells, which stay there."""

import threading
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL, Backend, CellRule, NumberedCells, Ranking, StopArrays
from gpufair.gpu import checks
from gpufair.gpu.cells.top_cells import DeviceTop, number_cells
from gpufair.gpu.device import Device, DeviceArray, GpuFull
from gpufair.gpu.libraries.quadtree import Cores, Quadtree
from gpufair.gpu.libraries.ranking import Visits, best_cells, order_with_cudf
from gpufair.gpu.libraries.rapids import Rapids
from gpufair.runtime.log import RunLog
from gpufair.zonings.adaptive import AdaptiveCells
from gpufair.zonings.hexagons import HexagonGrid

KERNEL_BYTES_PER_STOP = 48  # a tally and two buckets, and some to spare
CUDF_BYTES_PER_STOP = 256  # columns, their sorted copies and the sorts' workspace
MOST_STOPS_AT_ONCE = 1 << 27  # a cuDF column holds fewer than 2**31 rows


class GpuStops:
    """A zoning takes one turn from its cells to its table, so the memory in use does not grow with the threads."""

    def __init__(
        self, device: Device, rapids: Rapids, way: str, reference: Backend, stops: StopArrays, log: RunLog
    ) -> None:
        """`way` is the option gpu_cells."""
        self._device, self._rapids, self._way, self._reference = device, rapids, way, reference
        self._stops, self._log, self._people = stops, log, len(stops.offsets) - 1
        self._cudf = rapids.cudf if way in ("cudf", "cuspatial") else None
        self._sampled, self._with_stops = checks.sample_stops(stops), np.flatnonzero(np.diff(stops.offsets))
        self._quadtree: Quadtree | None = None
        self._quadtree_tried, self._lock = False, threading.Lock()
        upload = partial(device.upload, lasting=True)
        with device.turn():
            self._held = SimpleNamespace(
                offsets=upload(stops.offsets, "int64"),
                x_m=upload(stops.x_m, "float64"),
                y_m=upload(stops.y_m, "float64"),
                first_day=upload(stops.first_day, "int32"),
                last_day=upload(stops.last_day, "int32"),
                duration_us=upload(stops.duration_us, "int64"),
                count=len(stops.x_m),
                sampled=upload(self._sampled, "int64"),
            )

    def top_cells(self, rule: CellRule, count: int) -> Ranking:
        device, locate = self._device, self._locator(rule)
        table, located, outside = device.whole(lambda: device.download(*self._rank(locate, count)))
        people = checks.sample_people(self._stops, self._with_stops, rule)
        checks.check_cells(self._stops, rule, self._sampled, located)
        checks.check_ranking(self._reference, self._stops, rule, people, table[people])
        return Ranking(table, int(outside[0]))

    def numbered_cells(self, rule: CellRule, count: int) -> NumberedCells:
        device, locate = self._device, self._locator(rule)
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
        checks.check_cells(self._stops, rule, self._sampled, located)
        checks.check_ranking(self._reference, self._stops, rule, people, best)
        checks.check_numbering(keys, holders, best, rows)
        return NumberedCells(keys, table, int(outside[0]), int(holders.max(initial=0)))

    def _locator(self, rule: CellRule) -> Callable[[], DeviceArray]:
        """Does the host's part now, and gives the device's, which finds each stop's cell."""
        device, own_kernel = self._device, _locating_kernel(rule)
        if (self._way == "cuspatial" or (self._way == "auto" and not own_kernel)) and (tree := self._tree()):
            if cores := tree.cores(rule):
                return partial(self._locate_in_tree, tree, cores, rule)
            self._log.notice("Some zonings have too many cells to outline, and are located without cuSpatial.")
        if not own_kernel:
            return partial(device.upload, rule.locate(self._stops.x_m, self._stops.y_m), "int64")

        def locate() -> DeviceArray:
            cupy, (name, *settings) = device.cupy, own_kernel
            settings = [device.upload(one, "int64") if np.ndim(one) else one for one in settings]
            cells = cupy.empty(self._held.count, dtype="int64")
            device.launch(name, len(cells), self._held, *settings, cells)
            return cells

        return locate

    def _tree(self) -> Quadtree | None:
        with self._lock:
            if not self._quadtree_tried and self._held.count and self._rapids.cuspatial:
                self._quadtree_tried = True
                try:
                    self._quadtree = Quadtree(self._device, self._rapids.cuspatial, self._stops.x_m, self._stops.y_m)
                except GpuFull:
                    self._drop_quadtree()
            return self._quadtree

    def _drop_quadtree(self) -> None:
        """Building it takes 15 nodes for each lone stop, and every join copies all stops however few its polygons."""
        self._quadtree = None
        self._log.notice("cuSpatial ran out of GPU memory, so stops are located without it.")

    def _locate_in_tree(self, tree: Quadtree, cores: Cores, rule: CellRule) -> DeviceArray:
        """The stops that the quadtree does not place go to the zoning's own rule."""
        cupy, x_m, y_m = self._device.cupy, self._stops.x_m, self._stops.y_m
        try:
            cells = tree.sure_cells(cores)
        except GpuFull:
            self._drop_quadtree()
            return self._device.upload(rule.locate(x_m, y_m), "int64")
        doubtful = cupy.flatnonzero(cells == NO_CELL)
        if len(rows := cupy.asnumpy(doubtful)):
            cells[doubtful] = self._device.upload(rule.locate(x_m[rows], y_m[rows]), "int64")
        return cells

    def _rank(self, locate: Callable[[], DeviceArray], count: int) -> tuple[DeviceArray, DeviceArray, DeviceArray]:
        """Everyone's best cells, the cells of the sampled stops, and the number of stops that lie in none."""
        cupy, cells = self._device.cupy, locate()
        ranked = cupy.empty((self._people, count), dtype="int64")
        rank = self._rank_with_cudf if self._cudf else self._rank_with_kernel
        for _ in self._device.in_chunks(partial(rank, cells, ranked), self._people, self._people_fitting):
            pass
        return ranked, cells[self._held.sampled], (cells == NO_CELL).sum().reshape(1)

    def _people_fitting(self, first: int) -> int:
        stop_bytes = CUDF_BYTES_PER_STOP if self._cudf else KERNEL_BYTES_PER_STOP
        stops = min(self._device.free_bytes() // stop_bytes, MOST_STOPS_AT_ONCE)
        return int(np.searchsorted(self._stops.offsets, self._stops.offsets[first] + stops, "right")) - 1 - first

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


def _locating_kernel(rule: CellRule) -> tuple[Any, ...]:
    """Its name and the rule's settings; empty if there is none."""
    if rule.grid:
        return "locate_squares", *rule.grid
    if isinstance(rule, HexagonGrid):
        return "locate_hexagons", rule.shift_m, rule.width_m, 3 * rule.side_m
    if isinstance(rule, AdaptiveCells):
        box = np.concatenate((rule.boxes[:, :2].min(axis=0), rule.boxes[:, 2:].max(axis=0)))
        return "locate_leaves", rule.step_m, rule.nodes, box
    return ()
