"""Points on the device, and the three ways to find their cells: a kernel, cuSpatial, or the host."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL, CellRule, StopPositions
from gpufair.gpu import checks
from gpufair.gpu.device import Device, DeviceArray, GpuFull
from gpufair.gpu.libraries.quadtree import Cores, Quadtree
from gpufair.gpu.libraries.rapids import Rapids
from gpufair.runtime.log import RunLog
from gpufair.zonings.adaptive import AdaptiveCells
from gpufair.zonings.discs import ROW_STEPS, STEP_RADII, Discs
from gpufair.zonings.hexagons import HexagonGrid

Locate = Callable[[], DeviceArray]


class DevicePoints:
    """The kernels' `Points`."""

    def __init__(self, device: Device, rapids: Rapids, way: str, points: StopPositions, log: RunLog) -> None:
        """`way` is the option gpu_cells."""
        self._device, self._rapids, self._way, self._log = device, rapids, way, log
        self.host, self.count = points, len(points.x_m)
        self._sampled = checks.sample(self.count, checks.SAMPLED_STOPS, seed=0)
        self._quadtree: Quadtree | None = None
        self._quadtree_tried, self._lock = False, threading.Lock()
        with device.turn():
            self.offsets, self.sampled = (
                device.upload(one, "int64", lasting=True) for one in (points.offsets, self._sampled)
            )
            self.x_m, self.y_m = (device.upload(axis, "float64", lasting=True) for axis in (points.x_m, points.y_m))

    def locator(self, rule: CellRule | Discs) -> Locate:
        """Does the host's part now, and gives the device's, which finds what the rule's `locate` would."""
        device, own_kernel = self._device, _locating_kernel(rule)
        by_tree = self._way == "cuspatial" or (self._way == "auto" and not own_kernel)
        if by_tree and not isinstance(rule, Discs) and (tree := self._tree()):
            if cores := tree.cores(rule):
                return partial(self._locate_in_tree, tree, cores, rule)
            self._log.notice("Some zonings have too many cells to outline, and are located without cuSpatial.")
        if not own_kernel:
            return partial(device.upload, rule.locate(self.host.x_m, self.host.y_m), "int64")

        def locate() -> DeviceArray:
            cupy, (name, *settings) = device.cupy, own_kernel
            settings = [device.upload(one, "int64") if np.ndim(one) else one for one in settings]
            cells = cupy.empty(self.count, dtype="int64")
            device.launch(name, len(cells), self, *settings, cells)
            return cells

        return locate

    def check(self, rule: CellRule | Discs, cells: NDArray[np.int64]) -> None:
        """Given the cells of the `sampled` points."""
        expected = rule.locate(self.host.x_m[self._sampled], self.host.y_m[self._sampled])
        checks.require_equal(cells, expected, "the cell of a stop")

    def people_fitting(self, first: int, most_points: int) -> int:
        offsets = self.host.offsets
        return int(np.searchsorted(offsets, offsets[first] + most_points, "right")) - 1 - first

    def _tree(self) -> Quadtree | None:
        with self._lock:
            if not self._quadtree_tried and self.count and self._rapids.cuspatial:
                self._quadtree_tried = True
                try:
                    self._quadtree = Quadtree(self._device, self._rapids.cuspatial, self.host.x_m, self.host.y_m)
                except GpuFull:
                    self._drop_quadtree()
            return self._quadtree

    def _drop_quadtree(self) -> None:
        """Building it takes 15 nodes for each lone stop, and every join copies all stops however few its polygons."""
        self._quadtree = None
        self._log.notice("cuSpatial ran out of GPU memory, so stops are located without it.")

    def _locate_in_tree(self, tree: Quadtree, cores: Cores, rule: CellRule) -> DeviceArray:
        """The stops that the quadtree does not place go to the zoning's own rule."""
        cupy, x_m, y_m = self._device.cupy, self.host.x_m, self.host.y_m
        try:
            cells = tree.sure_cells(cores)
        except GpuFull:
            self._drop_quadtree()
            return self._device.upload(rule.locate(x_m, y_m), "int64")
        doubtful = cupy.flatnonzero(cells == NO_CELL)
        if len(rows := cupy.asnumpy(doubtful)):
            cells[doubtful] = self._device.upload(rule.locate(x_m[rows], y_m[rows]), "int64")
        return cells


def _locating_kernel(rule: CellRule | Discs) -> tuple[Any, ...]:
    """Its name and the rule's settings; empty if there is none."""
    if isinstance(rule, Discs):
        step_m = STEP_RADII * rule.radius_m
        return "locate_patches", float(rule.radius_m), step_m, ROW_STEPS * step_m
    if rule.grid:
        return "locate_squares", *rule.grid
    if isinstance(rule, HexagonGrid):
        return "locate_hexagons", rule.shift_m, rule.width_m, 3 * rule.side_m
    if isinstance(rule, AdaptiveCells):
        box = np.concatenate((rule.boxes[:, :2].min(axis=0), rule.boxes[:, 2:].max(axis=0)))
        return "locate_leaves", rule.step_m, rule.nodes, box
    return ()
