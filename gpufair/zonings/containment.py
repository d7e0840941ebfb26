"""The first polygon that holds each point, boundary included.

Two indexes make it quick: buckets list the polygons whose boxes touch them, and each polygon's horizontal slabs list
its edges. A point whose side of an edge is within rounding error is settled by GEOS, which is exact.
"""

import threading

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL
from gpufair.compute.kernels import for_kernel, kernel
from gpufair.runtime.array_records import array_record

UNSURE = -2
ROUNDING = 1e-15  # bounds the relative error of a difference of two products of differences
MOST_BUCKETS_A_SIDE = 1024
MOST_BUCKET_ENTRIES = 4_000_000
_GEOS_LOCK = threading.Lock()  # GEOS fills caches inside a geometry as it is used


@array_record
class PolygonIndex:
    polygons: NDArray[np.object_]
    boxes: NDArray[np.float64]
    buckets: tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]  # dividing lines, offsets, polygons
    slabs: tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.int64], NDArray[np.float64]]

    @classmethod
    def of(cls, polygons: NDArray[np.object_]) -> "PolygonIndex":
        """Index valid, non-empty polygons and multipolygons."""
        with _GEOS_LOCK:
            boxes = shapely.bounds(polygons)
            edges, owner = polygon_edges(polygons)
        return cls(polygons, boxes, _buckets(boxes), _slabs(boxes, edges, owner))

    def locate(self, x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> NDArray[np.int64]:
        cells = np.empty(len(x_m), np.int64)
        _first_polygons(for_kernel(x_m), for_kernel(y_m), self.boxes, *self.buckets, *self.slabs, cells)
        unsure = np.flatnonzero(cells == UNSURE)
        if len(unsure):
            distinct, repeats = np.unique(x_m[unsure] + 1j * y_m[unsure], return_inverse=True)
            with _GEOS_LOCK:
                points = shapely.STRtree(shapely.points(distinct.real, distinct.imag))
                polygon, point = points.query(self.polygons, predicate="intersects")
            first = np.full(len(distinct), len(self.polygons))
            np.minimum.at(first, point, polygon)
            cells[unsure] = np.where(first < len(self.polygons), first, NO_CELL)[repeats]
        return cells


def polygon_edges(polygons: NDArray[np.object_]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Every edge of every ring as (x1, y1, x2, y2), and the polygon that each belongs to."""
    parts, polygon_of_part = shapely.get_parts(polygons, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.flatnonzero(ring[:-1] == ring[1:])
    return np.hstack((corners[starts], corners[starts + 1])), polygon_of_part[part_of_ring[ring[starts]]]


def _spread(counts: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each item `counts` times, with 0, 1, 2.. beside its repeats."""
    items = np.arange(len(counts)).repeat(counts)
    return items, np.arange(len(items)) - (np.cumsum(counts) - counts)[items]


def _lists(
    keys: NDArray[np.int64], items: NDArray[np.int64], count: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Offsets for keys 0..count, and the items by key in their given order."""
    return np.concatenate(([0], np.cumsum(np.bincount(keys, minlength=count)))), items[np.argsort(keys, kind="stable")]


def _buckets(boxes: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
    """Lines at quantiles of the boxes' sides, so that buckets are small where polygons are."""
    side = min(1 << int(4 * len(boxes) ** 0.5).bit_length(), MOST_BUCKETS_A_SIDE)
    while True:
        lines = np.stack([np.quantile(boxes[:, axis::2], np.arange(side) / side) for axis in (0, 1)])
        west, south, east, north = (np.searchsorted(lines[edge % 2], boxes[:, edge], "right") - 1 for edge in range(4))
        heights = north - south + 1
        counts = (east - west + 1) * heights
        if side == 1 or counts.sum() <= MOST_BUCKET_ENTRIES:
            break
        side //= 2
    polygon, step = _spread(counts)
    columns, rows = np.divmod(step, heights[polygon])
    return lines, *_lists((west[polygon] + columns) * side + south[polygon] + rows, polygon, side * side)


def _slabs(
    boxes: NDArray[np.float64], edges: NDArray[np.float64], owner: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.int64], NDArray[np.float64]]:
    """Each polygon's first slab and slabs a metre, each slab's offset, and the edges by slab."""
    bottom, top = np.minimum(edges[:, 1], edges[:, 3]), np.maximum(edges[:, 1], edges[:, 3])
    per_metre = np.bincount(owner) / np.bincount(owner, top - bottom)  # a slab is as high as the mean edge
    counts = ((boxes[:, 3] - boxes[:, 1]) * per_metre).astype(np.int64) + 1
    first_slab = np.cumsum(counts) - counts
    lowest, highest = (((y_m - boxes[owner, 1]) * per_metre[owner]).astype(np.int64) for y_m in (bottom, top))
    edge, step = _spread(highest - lowest + 1)
    offsets, ordered = _lists((first_slab[owner] + lowest)[edge] + step, edge, int(counts.sum()))
    return first_slab, per_metre, offsets, edges[ordered]


@kernel
def _first_polygons(
    x_m: NDArray[np.float64],
    y_m: NDArray[np.float64],
    boxes: NDArray[np.float64],
    lines: NDArray[np.float64],
    bucket_offsets: NDArray[np.int64],
    candidates: NDArray[np.int64],
    first_slab: NDArray[np.int64],
    slabs_per_metre: NDArray[np.float64],
    slab_offsets: NDArray[np.int64],
    edges: NDArray[np.float64],
    cells: NDArray[np.int64],
) -> None:
    side = lines.shape[1]
    for point in range(len(cells)):
        x, y = x_m[point], y_m[point]
        column, row, step = 0, 0, side // 2
        while step:  # bisect both axes; the side is a power of two
            column += step * (lines[0, column + step] <= x)
            row += step * (lines[1, row + step] <= y)
            step //= 2
        cells[point] = NO_CELL
        for entry in range(bucket_offsets[column * side + row], bucket_offsets[column * side + row + 1]):
            polygon = candidates[entry]
            if not (boxes[polygon, 0] <= x <= boxes[polygon, 2] and boxes[polygon, 1] <= y <= boxes[polygon, 3]):
                continue
            slab = first_slab[polygon] + int((y - boxes[polygon, 1]) * slabs_per_metre[polygon])
            inside = unsure = False
            for edge in range(slab_offsets[slab], slab_offsets[slab + 1]):
                x1, y1, x2, y2 = edges[edge, 0] - x, edges[edge, 1] - y, edges[edge, 2] - x, edges[edge, 3] - y
                turn = x1 * y2 - x2 * y1
                # Count the edges that cross the ray to the east. With no clear turn, the point may be on the edge.
                inside ^= ((y1 > 0) != (y2 > 0)) & ((turn > 0) == (y2 > y1))
                if abs(turn) <= ROUNDING * (abs(x1 * y2) + abs(x2 * y1)):
                    unsure |= y1 * y2 <= 0 and (y1 != y2 or x1 * x2 <= 0)
            if inside or unsure:
                cells[point] = UNSURE if unsure else polygon
                break
