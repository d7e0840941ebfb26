"""Putting stops in cells with cuSpatial's quadtree.

cuSpatial loses points on edges, and some inside, and its rounding near an edge is not the CPU's. So it is given only
each cell's core: the part that is a millimetre clear of the cell's edge and of every cell that would win a tie. A point
found in a core is in that cell beyond doubt. All other points, whatever the cause, are left to the zoning's own rule.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL, CellRule
from gpufair.gpu.device import Device, DeviceArray
from gpufair.zonings.adaptive import AdaptiveCells
from gpufair.zonings.hexagons import CORNERS, HexagonGrid
from gpufair.zonings.squares import SquareGrid, columns_and_rows

MARGIN_M = 1e-3
# Cores are made on the host: by arithmetic for the built-in cells, and far more slowly by Shapely for the user's zones.
MOST_CONVEX_CELLS = 1 << 21
MOST_POLYGONS = 1 << 17
MOST_OVERLAPS = 32  # a cell that lies under more is left to the CPU
SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
POLYGONS_AT_ONCE = 1 << 16  # cuSpatial counts (polygon, quadrant) pairs in int32, unchecked
DEPTH = 15
POINTS_IN_A_LEAF = 256

Bounds = tuple[float, float, float, float]  # x_min, y_min, x_max, y_max


class Cores(NamedTuple):
    """Single polygons with closed rings: cuSpatial numbers the parts of a multipolygon as if they were rows."""

    cells: NDArray[np.int64]  # of each polygon
    vertices_m: NDArray[np.float64]  # (vertices, 2)
    ring_offsets: NDArray[np.integer]  # into the vertices
    polygon_offsets: NDArray[np.integer]  # into the rings


class Quadtree:
    """Built once, on the bulk of the stops, and used for every zoning."""

    def __init__(self, device: Device, cuspatial: Any, x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> None:
        self._device, self._cuspatial, self._stops = device, cuspatial, len(x_m)
        (x_min, x_max), (y_min, y_max) = _bulk(x_m), _bulk(y_m)
        self._bounds: Bounds = (x_min, y_min, x_max, y_max)
        side_m = max(x_max - x_min, y_max - y_min) + 2.0
        # The tree and every join must get the same square, in this order, with all points strictly inside.
        self._frame = (x_min - 1.0, x_min - 1.0 + side_m, y_min - 1.0, y_min - 1.0 + side_m, side_m / 2**DEPTH, DEPTH)
        held = np.flatnonzero((x_m >= x_min) & (x_m <= x_max) & (y_m >= y_min) & (y_m <= y_max))
        interleaved = np.column_stack((x_m[held], y_m[held])).ravel()
        cupy = device.cupy
        with device.turn():
            self._points = cuspatial.GeoSeries.from_points_xy(cupy.asarray(interleaved))
            self._order, self._tree = cuspatial.quadtree_on_points(self._points, *self._frame, POINTS_IN_A_LEAF)
            # A join's point_index is a position in the tree's own order, not a row of the input.
            self._stop_at = cupy.asarray(held)[self._order.to_cupy().astype("int64")]

    def cores(self, rule: CellRule) -> Cores | None:
        """None if the zoning has too many cells. This is the host's part, and needs no turn."""
        convex = isinstance(rule, SquareGrid | HexagonGrid | AdaptiveCells)
        keys = rule.cells_within(self._bounds, MOST_CONVEX_CELLS if convex else MOST_POLYGONS)
        if keys is None:
            return None
        if isinstance(rule, SquareGrid):
            centres_m = (np.column_stack(columns_and_rows(keys)) + 0.5) * rule.size_m + rule.shift_m
            return convex_cores(keys, centres_m, SQUARE, np.full(2, rule.size_m / 2))
        if isinstance(rule, HexagonGrid):
            (columns, rows), steps_m = columns_and_rows(keys), np.array([rule.width_m, rule.side_m]) / 2
            centres_m = np.column_stack((2 * columns + rows % 2, 3 * rows)) * steps_m + rule.shift_m
            return convex_cores(keys, centres_m, CORNERS, steps_m)
        if isinstance(rule, AdaptiveCells):
            low_m, high_m = np.hsplit(rule.boxes[keys] * rule.step_m, 2)
            return convex_cores(keys, (low_m + high_m) / 2, SQUARE, (high_m - low_m)[:, None] / 2)
        return polygon_cores(keys, rule.outlines(keys))

    def sure_cells(self, cores: Cores) -> DeviceArray:
        """Each stop's cell where it is beyond doubt, else NO_CELL."""
        cupy = self._device.cupy
        with self._device.turn():
            cells = cupy.full(self._stops, NO_CELL, dtype="int64")
        for _ in self._device.in_chunks(
            lambda first, last: self._mark(cells, cores, first, last), len(cores.cells), lambda _: POLYGONS_AT_ONCE
        ):
            pass
        return cells

    def _mark(self, cells: DeviceArray, cores: Cores, first: int, last: int) -> None:
        cupy, cuspatial = self._device.cupy, self._cuspatial
        rings = cores.polygon_offsets[first : last + 1]
        vertices = cores.ring_offsets[rings[0] : rings[-1] + 1]
        polygons = cuspatial.GeoSeries.from_polygons_xy(
            cupy.asarray(cores.vertices_m[vertices[0] : vertices[-1]].ravel()),
            cupy.asarray((vertices - vertices[0]).astype(np.int32)),
            cupy.asarray((rings - rings[0]).astype(np.int32)),
            cupy.arange(last - first + 1, dtype="int32"),
        )
        boxes = cuspatial.polygon_bounding_boxes(polygons)
        candidates = cuspatial.join_quadtree_and_bounding_boxes(self._tree, boxes, *self._frame)
        if len(candidates) == 0:
            return
        hits = cuspatial.quadtree_point_in_polygon(candidates, self._tree, self._order, self._points, polygons)
        if len(hits) == 0:
            return
        # Cores do not overlap, so no stop is written twice.
        stops = self._stop_at[hits["point_index"].to_cupy().astype("int64")]
        cells[stops] = cupy.asarray(cores.cells[first:last])[hits["polygon_index"].to_cupy().astype("int64")]


def convex_cores(
    keys: NDArray[np.int64], centres_m: NDArray[np.float64], corners: NDArray[np.int64], steps_m: NDArray[np.float64]
) -> Cores:
    """Of cells that do not overlap, with corners so many steps from their centres. No edge is within a step."""
    ring = np.concatenate((corners, corners[:1]))
    vertices_m = centres_m[:, None] + ring * np.maximum(steps_m - MARGIN_M, steps_m / 2)
    offsets = np.arange(len(keys) + 1)
    return Cores(keys, vertices_m.reshape(-1, 2), offsets * len(ring), offsets)


def polygon_cores(keys: NDArray[np.int64], outlines: NDArray[np.object_]) -> Cores:
    """`keys` ascend, so of two cells that overlap the earlier one wins."""
    import shapely

    cores = shapely.buffer(outlines, -MARGIN_M, join_style="mitre")
    tree = shapely.STRtree(outlines)
    later, earlier = tree.query(cores, predicate="dwithin", distance=MARGIN_M / 2)
    losers, winners = later[earlier < later], earlier[earlier < later]
    buried = np.bincount(losers, minlength=len(keys)) > MOST_OVERLAPS
    cores[buried] = None
    for loser, winner in zip(losers[~buried[losers]], winners[~buried[losers]], strict=True):
        cores[loser] = shapely.difference(cores[loser], shapely.buffer(outlines[winner], MARGIN_M, join_style="mitre"))
    parts, owner = shapely.get_parts(cores, return_index=True)
    # Buffering is approximate, and a part that it got wrong is better left to the CPU.
    sound = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    sound &= shapely.contains_properly(outlines[owner], parts)
    if not sound.any():
        return Cores(keys[:0], np.empty((0, 2)), np.zeros(1, np.int32), np.zeros(1, np.int32))
    _, vertices_m, (ring_offsets, polygon_offsets) = shapely.to_ragged_array(parts[sound], include_z=False)
    return Cores(keys[owner[sound]], vertices_m, ring_offsets, polygon_offsets)


def _bulk(values_m: NDArray[np.float64]) -> tuple[float, float]:
    """The range without far strays, one of which would stretch the tree over millions of empty cells."""
    low, high = np.quantile(values_m[:: len(values_m) // 100_000 + 1], (0.01, 0.99), method="nearest")
    near = values_m[(values_m >= low - (high - low)) & (values_m <= high + (high - low))]
    return float(near.min()), float(near.max())
