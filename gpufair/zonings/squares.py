"""Square grids, anchored at the plane's origin so that no stray point can move them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import GRID_BIAS, GRID_STRIDE
from gpufair.compute.grids import grid_cells
from gpufair.zonings.zoning import Bounds, metres


def cell_keys(columns: NDArray[Any], rows: NDArray[Any]) -> NDArray[np.int64]:
    """Keys that are ordered by (column, row), from whole numbers of any type."""
    return (columns.astype(np.int64) + GRID_BIAS) * GRID_STRIDE + rows.astype(np.int64) + GRID_BIAS


def columns_and_rows(cells: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    columns, rows = np.divmod(np.asarray(cells, np.int64), GRID_STRIDE)
    return columns - GRID_BIAS, rows - GRID_BIAS


def block_keys(columns: range, rows: range, most: int) -> NDArray[np.int64] | None:
    """Ascending keys of a rectangle of cells; None if there are more than `most`."""
    if len(columns) * len(rows) > most:
        return None
    return cell_keys(np.arange(columns.start, columns.stop)[:, None], np.arange(rows.start, rows.stop)).ravel()


@dataclass(frozen=True)
class Lattice:
    """What squares and hexagons share: cells of area size_m ** 2 in columns and rows, moved by shift_m on both axes."""

    size_m: float
    shift_m: float

    shape = ""
    named = False

    @property
    def name(self) -> str:
        return f"{self.shape} {metres(self.size_m)} m shift {metres(self.shift_m)} m"

    @property
    def scale(self) -> str:
        return metres(self.size_m)

    def label(self, cell: int) -> str:
        column, row = divmod(int(cell), GRID_STRIDE)
        return f"({column - GRID_BIAS}, {row - GRID_BIAS})"

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, "cells": self.shape, "size_m": float(self.size_m), "shift_m": float(self.shift_m)}


class SquareGrid(Lattice):
    """A point's cell is (floor((x - shift) / size), floor((y - shift) / size))."""

    shape = "square"

    @property
    def grid(self) -> tuple[float, float]:
        return float(self.size_m), float(self.shift_m)

    def locate(self, x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> NDArray[np.int64]:
        return grid_cells(x_m, y_m, *self.grid)

    def outlines(self, cells: NDArray[np.int64]) -> NDArray[np.object_]:
        import shapely

        columns, rows = columns_and_rows(cells)
        return shapely.box(*(steps * self.size_m + self.shift_m for steps in (columns, rows, columns + 1, rows + 1)))

    def cells_within(self, bounds_m: Bounds, most: int) -> NDArray[np.int64] | None:
        west, south, east, north = (math.floor((edge - self.shift_m) / self.size_m) for edge in bounds_m)
        return block_keys(range(west, east + 1), range(south, north + 1), most)
