"""Overlapping discs around the points of a hexagonal lattice, so that any small area lies well inside one of them."""

import math
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import GRID_BIAS, GRID_STRIDE, NO_CELL, StopArrays
from gpufair.compute.kernels import for_kernel, kernel
from gpufair.runtime.text import distance_text, position_text
from gpufair.trajectories.plane import to_wgs84
from gpufair.zonings.squares import columns_and_rows

STEP_RADII = 1.05  # between centres. Above 1, a point's discs are among two centres in each of three rows
ROW_STEPS = math.sqrt(3) / 2
MOST_DISCS = 4  # that hold one point
# A patch is the half step that it lies in, its nearest row, and a bit for each of the six discs that may hold it.
NEAR_DISCS, PATCH_BITS = 6, 28
PATCH_BIAS = 1 << (PATCH_BITS - 1)
LARGER = 1 << 62  # marks the key of the larger disc of a pair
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

    def locate(self, x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> NDArray[np.int64]:
        """Each point's patch. The points of a patch lie in the same discs, so a person's repeat visits mostly merge."""
        patches = np.empty(len(x_m), np.int64)
        _find_patches(for_kernel(x_m), for_kernel(y_m), float(self.radius_m), patches)
        return patches

    def cover(self, patches: NDArray[np.int64]) -> NDArray[np.int64]:
        """(patches, MOST_DISCS): the discs that hold each, boundary included, padded with NO_CELL."""
        discs = np.empty((len(patches) + 1, MOST_DISCS), np.int64)
        _list_discs(patches, discs.reshape(-1))
        return discs[:-1]

    def outlines(self, cells: NDArray[np.int64]) -> NDArray[np.object_]:
        import shapely

        return shapely.buffer(shapely.points(*self._centres_m(cells)), self.radius_m, quad_segs=8)

    def label(self, cell: int) -> str:
        return self.labels(np.array([cell]))[0]

    def labels(self, cells: NDArray[np.int64]) -> list[str]:
        radius, (lon, lat) = distance_text(self.radius_m), to_wgs84(self.crs, *self._centres_m(cells))
        return [f"{radius} of {position_text(*centre)}" for centre in zip(lon.tolist(), lat.tolist(), strict=True)]

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, "cells": "discs", "radius_m": self.radius_m}

    def _centres_m(self, cells: NDArray[np.int64]) -> tuple[NDArray[Any], NDArray[Any]]:
        columns, rows = columns_and_rows(cells)
        step_m = STEP_RADII * self.radius_m
        return (columns + rows % 2 / 2) * step_m, rows * (ROW_STEPS * step_m)


@dataclass(frozen=True)
class UnequalDiscs:
    """The discs of two radii, for patterns of one of each: the regions of a bias are seldom of one size."""

    smaller: Discs
    larger: Discs

    named = False

    @property
    def name(self) -> str:
        return f"{self.smaller.name} and {distance_text(self.larger.radius_m)}"

    @property
    def scale(self) -> str:
        return self.smaller.scale

    @property
    def size_m(self) -> float:
        return self.smaller.size_m

    def outlines(self, cells: NDArray[np.int64]) -> NDArray[np.object_]:
        return np.where(cells & LARGER, *(one.outlines(cells & ~LARGER) for one in (self.larger, self.smaller)))

    def label(self, cell: int) -> str:
        return self.labels(np.array([cell]))[0]

    def labels(self, cells: NDArray[np.int64]) -> list[str]:
        return np.where(cells & LARGER, *(one.labels(cells & ~LARGER) for one in (self.larger, self.smaller))).tolist()

    def describe(self) -> dict[str, Any]:
        return self.smaller.describe() | {"name": self.name, "larger_radius_m": self.larger.radius_m}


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
def _find_patches(x_m: NDArray, y_m: NDArray, radius_m: float, patches: NDArray) -> None:
    """With no branch, so that it runs in vector instructions."""
    step_m = STEP_RADII * radius_m
    row_m = ROW_STEPS * step_m
    for point in range(len(x_m)):
        half_step, nearest_row = np.floor(2 * x_m[point] / step_m), np.floor(y_m[point] / row_m + 0.5)
        held = np.int64(0)
        for near in range(NEAR_DISCS):
            row = nearest_row + (near // 2 - 1)
            indent = row / 2 - np.floor(row / 2)
            column = np.floor(half_step / 2 - indent) + near % 2
            east_m, north_m = x_m[point] - (column + indent) * step_m, y_m[point] - row * row_m
            held |= np.int64(east_m * east_m + north_m * north_m <= radius_m * radius_m) << near
        place = ((np.int64(half_step) + PATCH_BIAS) << PATCH_BITS) | (np.int64(nearest_row) + PATCH_BIAS)
        patches[point] = (place << NEAR_DISCS) | held


@kernel
def _list_discs(patches: NDArray, discs: NDArray) -> None:
    for patch in range(len(patches)):
        place, found = patches[patch] >> NEAR_DISCS, patch * MOST_DISCS
        half_step, nearest_row = (place >> PATCH_BITS) - PATCH_BIAS, (place & (2 * PATCH_BIAS - 1)) - PATCH_BIAS
        for near in range(NEAR_DISCS):
            row = nearest_row + near // 2 - 1
            column = ((half_step - (row & 1)) >> 1) + near % 2
            # Write first and keep by counting: a branch here would be mispredicted all the time.
            discs[np.uint64(found)] = (column + GRID_BIAS) * GRID_STRIDE + row + GRID_BIAS
            found += (patches[patch] >> near) & 1
        for spare in range(MOST_DISCS):
            at = patch * MOST_DISCS + spare
            discs[np.uint64(at)] = discs[np.uint64(at)] if at < found else NO_CELL
