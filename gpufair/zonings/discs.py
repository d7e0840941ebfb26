"""Overlapping discs around the points of a hexagonal lattice, so that any small area lies well inside one of them."""

import math
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import GRID_BIAS, GRID_STRIDE, NO_CELL, StopArrays
from gpufair.compute.kernels import kernel
from gpufair.runtime.text import distance_text, position_text
from gpufair.trajectories.plane import to_wgs84
from gpufair.zonings.squares import columns_and_rows
from gpufair.zonings.zoning import for_kernel

STEP_RADII = 1.05  # between centres. Above 1, a point's discs are among two centres in each of three rows
ROW_STEPS = math.sqrt(3) / 2
MOST_DISCS = 4  # that hold one point
SMALLEST_RADIUS_CELLS = 0.7  # of the finest grid's cell
EXTENT_SAMPLE = 100_000  # stops
STRAY_SHARE = 0.005  # of the stops at each end of each axis, which do not count towards the extent


@dataclass(frozen=True)
class Discs:
    """Disc (0, 0) is centred on the plane's origin, and odd rows lie half a step to the east of even ones."""

    radius_m: float
    crs: str

    named = False

    @property
    def name(self) -> str:
        return f"discs {distance_text(self.radius_m)}"

    @property
    def scale(self) -> str:
        return self.name

    @property
    def size_m(self) -> float:
        return self.radius_m * math.sqrt(math.pi)

    def cover(self, x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> NDArray[np.int64]:
        """(points, MOST_DISCS): the discs that hold each point, boundary included, padded with NO_CELL."""
        discs = np.empty((len(x_m) + 1, MOST_DISCS), np.int64)
        _cover(for_kernel(x_m), for_kernel(y_m), float(self.radius_m), discs.reshape(-1))
        return discs[:-1]

    def outlines(self, cells: NDArray[np.int64]) -> NDArray[np.object_]:
        import shapely

        return shapely.buffer(shapely.points(*self._centres_m(cells)), self.radius_m, quad_segs=8)

    def label(self, cell: int) -> str:
        lon, lat = to_wgs84(self.crs, *self._centres_m(np.array([cell])))
        return f"{distance_text(self.radius_m)} of {position_text(lon[0], lat[0])}"

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, "cells": "discs", "radius_m": self.radius_m}

    def _centres_m(self, cells: NDArray[np.int64]) -> tuple[NDArray[Any], NDArray[Any]]:
        columns, rows = columns_and_rows(cells)
        step_m = STEP_RADII * self.radius_m
        return (columns + rows % 2 / 2) * step_m, rows * (ROW_STEPS * step_m)


def disc_radii_m(stops: StopArrays, finest_cell_m: float) -> list[float]:
    """Each doubles the area of the one before, until a disc is as wide as the data. Rounded to two digits."""
    if not len(stops.x_m):
        return []
    sample = slice(None, None, 1 + len(stops.x_m) // EXTENT_SAMPLE)
    extent_m = max(np.ptp(np.quantile(axis[sample], [STRAY_SHARE, 1 - STRAY_SHARE])) for axis in (stops.x_m, stops.y_m))
    radii_m: list[float] = []
    for step in count():
        radius_m = float(f"{SMALLEST_RADIUS_CELLS * finest_cell_m * 2 ** (step / 2):.2g}")
        if 2 * radius_m > extent_m:
            break
        radii_m.append(radius_m)
    return radii_m


@kernel
def _cover(x_m: NDArray, y_m: NDArray, radius_m: float, discs: NDArray) -> None:
    step_m = STEP_RADII * radius_m
    row_m = ROW_STEPS * step_m
    for point in range(len(x_m)):
        found = point * MOST_DISCS
        nearest_row, steps_east = np.int64(np.floor(y_m[point] / row_m + 0.5)), x_m[point] / step_m
        for row in range(nearest_row - 1, nearest_row + 2):
            indent = 0.5 * (row & 1)
            west, north_m = np.int64(np.floor(steps_east - indent)), y_m[point] - row * row_m
            for column in range(west, west + 2):
                east_m = x_m[point] - (column + indent) * step_m
                # Write first and keep by counting: a branch here would be mispredicted all the time.
                discs[np.uint64(found)] = (column + GRID_BIAS) * GRID_STRIDE + row + GRID_BIAS
                found += east_m * east_m + north_m * north_m <= radius_m * radius_m
        for spare in range(MOST_DISCS):
            at = np.uint64(point * MOST_DISCS + spare)
            discs[at] = discs[at] if np.int64(at) < found else NO_CELL
