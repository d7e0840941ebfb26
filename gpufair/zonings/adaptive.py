"""Density-aware cells: the leaves of a tree of cuts, small where people are many."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL
from gpufair.compute.kernels import for_kernel, kernel
from gpufair.runtime.array_records import array_record
from gpufair.zonings.zoning import Bounds, boxes_within, metres

# A node is a row (axis, cut, next). Below the cut comes node `next`, and from the cut on, `next + 1`.
# In a leaf, the axis is LEAF and `next` is the cell.
AXIS, CUT, NEXT = 0, 1, 2
LEAF = -1
SHORTCUT_BITS = 9  # a table of up to 512 x 512 nodes spares most of each descent


@array_record
class AdaptiveCells:
    """Rectangles that tile the box around all stops. Cuts and boxes are in whole steps from the plane's origin."""

    size_m: float  # of the square grid in which the median visitor's square holds as many people
    variant: int
    step_m: float
    people_per_cell: int
    nodes: NDArray[np.int64]
    boxes: NDArray[np.int64]  # (cells, 4): west and south included, east and north not

    grid = None
    named = False

    @property
    def name(self) -> str:
        return f"adaptive {self.scale} m variant {self.variant + 1}"

    @property
    def scale(self) -> str:
        return metres(self.size_m)

    def locate(self, x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> NDArray[np.int64]:
        cells = np.empty(len(x_m), np.int64)
        _find_leaves(for_kernel(x_m), for_kernel(y_m), self.step_m, self.nodes, *self._shortcuts, cells)
        return cells

    def outlines(self, cells: NDArray[np.int64]) -> NDArray[np.object_]:
        import shapely

        return shapely.box(*(self.boxes[cells] * self.step_m).T)

    def cells_within(self, bounds_m: Bounds, most: int) -> NDArray[np.int64] | None:
        return boxes_within(self.boxes * self.step_m, bounds_m, most)

    def label(self, cell: int) -> str:
        return f"cell {int(cell)}"

    def describe(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "cells": "adaptive",
            "size_m": self.size_m,
            "variant": self.variant,
            "step_m": self.step_m,
            "people_per_cell": self.people_per_cell,
            "count": len(self.boxes),
        }

    @cached_property
    def _shortcuts(self) -> tuple[NDArray[np.int64], int, NDArray[np.int32]]:
        """The whole box; and for its blocks of 2 ** bits steps a side, the deepest node that holds each."""
        low, high = self.boxes[:, :2].min(axis=0), self.boxes[:, 2:].max(axis=0)
        bits = max(0, int((high - low).max() - 1).bit_length() - SHORTCUT_BITS)
        box, starts = np.concatenate((low, high)), np.empty(((high - low - 1) >> bits) + 1, np.int32)
        _fill_shortcuts(self.nodes, box, bits, starts)
        return box, bits, starts


@kernel
def _fill_shortcuts(nodes: NDArray[np.int64], box: NDArray[np.int64], bits: int, starts: NDArray[np.int32]) -> None:
    for column in range(starts.shape[0]):
        for row in range(starts.shape[1]):
            node = 0
            while nodes[node, AXIS] != LEAF:
                low = box[1] + (row << bits) if nodes[node, AXIS] else box[0] + (column << bits)
                if low < nodes[node, CUT] < low + (1 << bits):
                    break
                node = nodes[node, NEXT] + (low >= nodes[node, CUT])
            starts[column, row] = node


@kernel
def _find_leaves(
    x_m: NDArray[np.float64],
    y_m: NDArray[np.float64],
    step_m: float,
    nodes: NDArray[np.int64],
    box: NDArray[np.int64],
    bits: int,
    starts: NDArray[np.int32],
    cells: NDArray[np.int64],
) -> None:
    for point in range(len(cells)):
        column, row = np.floor(x_m[point] / step_m), np.floor(y_m[point] / step_m)
        if not (box[0] <= column < box[2] and box[1] <= row < box[3]):
            cells[point] = NO_CELL
            continue
        node = np.int64(starts[(int(column) - box[0]) >> bits, (int(row) - box[1]) >> bits])
        while nodes[node, AXIS] != LEAF:
            node = nodes[node, NEXT] + ((row if nodes[node, AXIS] else column) >= nodes[node, CUT])
        cells[point] = nodes[node, NEXT]
