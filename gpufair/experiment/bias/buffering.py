"""How far a hotspot's polygons must be buffered before each person belongs to it.

A point lies in a polygon buffered by b if its signed distance (negative inside) is at most b. So the buffer that a
person needs, the smallest that takes them in, is the largest over the regions of their k-th smallest signed distance,
and the buffer that takes in n people is the n-th smallest of those.
"""

from collections.abc import Sequence

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel

MOST_TILES = 1 << 14
POINTS_A_CALL = 2048  # they stay in cache while every edge passes over them


class StopIndex:
    """Stops sorted into small square tiles, so that only people near a hotspot's edge need exact distances."""

    def __init__(self, offsets: NDArray[np.int64], x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> None:
        self.offsets, self.x_m, self.y_m = offsets, x_m, y_m
        self.people = len(offsets) - 1
        side_m = _tile_side_m(x_m, y_m)
        keys = _tile_keys(x_m, y_m, side_m)
        order = np.argsort(keys)
        firsts = np.flatnonzero(np.diff(keys[order], prepend=keys.min() - 1))
        self._tile_offsets = np.append(firsts, len(order))
        self._visitors = np.arange(self.people, dtype=np.int32).repeat(np.diff(offsets))[order]
        self.tile_x_m, self.tile_y_m = ((np.floor(axis[order[firsts]] / side_m) + 0.5) * side_m for axis in (x_m, y_m))
        self.tile_radius_m = 0.71 * side_m  # just over half the diagonal

    def nearest_people(
        self, polygons: Sequence[shapely.Geometry], stops: int, count: int
    ) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        """The `count` people who need the least buffer, with any who tie with the last, and what each needs.

        There are fewer if fewer people have `stops` stops.
        """
        edges = [_edges(polygon) for polygon in polygons]
        # Moving each stop to its tile's centre changes no needed buffer by more than the tile's radius.
        distances_m = _signed_distances(edges, self.tile_x_m, self.tile_y_m)
        slack_m = 2 * self.tile_radius_m
        near, rough_m = self._join(distances_m, np.inf, self._tile_offsets, self._visitors, stops, count, slack_m)
        if len(near) == 0:
            return near, rough_m
        return self._exactly(near, edges, rough_m[:count][-1] + self.tile_radius_m, stops, count)

    def nearest_residents(
        self, homes_m: NDArray[np.float64], polygons: Sequence[shapely.Geometry], stops: int, count: int
    ) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        """As `nearest_people`, where it is a person's home (or a trip's origin) that must lie in the first polygon."""
        first, *others = (_edges(polygon) for polygon in polygons)
        home_m = _signed_distances([first], homes_m[0], homes_m[1])[0]
        housed = np.flatnonzero(np.diff(self.offsets) * ~np.isnan(homes_m[0])).astype(np.int32)
        housed, tried = housed[np.argsort(home_m[housed])], count
        while True:  # among ever more of the nearest residents, until no farther one can matter
            people, tried = housed[:tried], 3 * tried
            reach_m = home_m[housed[len(people)]] if len(people) < len(housed) else np.inf
            needed_m = home_m[people]
            if others:
                people, needed_m = self._exactly(people, others, reach_m, stops, len(people))
                needed_m = np.maximum(needed_m, home_m[people])
            order = np.argsort(needed_m, kind="stable")
            last_m = needed_m[order[count - 1]] if len(order) >= count else np.inf
            if last_m < reach_m or reach_m == np.inf:
                order = order[needed_m[order] <= last_m]
                return people[order], needed_m[order]

    def _exactly(
        self, near: NDArray[np.int32], edges: Sequence[NDArray[np.float64]], farthest_m: float, stops: int, count: int
    ) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        sizes = self.offsets[near + 1] - self.offsets[near]
        rows = np.arange(sizes.sum()) + (self.offsets[near + 1] - np.cumsum(sizes)).repeat(sizes)
        distances_m = _signed_distances(edges, self.x_m[rows], self.y_m[rows])
        return self._join(distances_m, farthest_m, np.arange(len(rows) + 1), near.repeat(sizes), stops, count, 0.0)

    def _join(
        self,
        distances_m: NDArray[np.float64],
        farthest_m: float,
        offsets: NDArray[np.int64],
        visitors: NDArray[np.int32],
        stops: int,
        count: int,
        slack_m: float,
    ) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        """People and their needed buffers, given (regions, sites) distances and the CSR rows of the sites' visitors."""
        flat_m = distances_m.ravel()
        order = np.flatnonzero(flat_m <= farthest_m)
        order = order[np.argsort(flat_m[order])]
        seen = np.zeros((len(distances_m) + 1, self.people), np.int32)
        joined, needed_m = np.empty(self.people, np.int32), np.empty(self.people)
        found = _sweep(order, flat_m, offsets, visitors, stops, count, slack_m, seen, joined, needed_m)
        return joined[:found], needed_m[:found]


def _tile_keys(x_m: NDArray[np.float64], y_m: NDArray[np.float64], side_m: float) -> NDArray[np.int64]:
    return (np.floor(x_m / side_m).astype(np.int64) << 32) + np.floor(y_m / side_m).astype(np.int64)


def _tile_side_m(x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> float:
    """The finest side at which a sample of the stops fills few enough tiles. It affects only the speed."""
    sample = slice(None, None, 1 + len(x_m) // (8 * MOST_TILES))
    side_m = 16.0
    while np.count_nonzero(np.diff(np.sort(_tile_keys(x_m[sample], y_m[sample], side_m)))) > MOST_TILES:
        side_m *= 1.5
    return side_m


def _edges(polygon: shapely.Geometry) -> NDArray[np.float64]:
    """Rows of (x, y, next x, next y) for every ring, holes included."""
    corners, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(polygon)), return_index=True)
    real = (ring[1:] == ring[:-1]) & (corners[1:] != corners[:-1]).any(axis=1)
    return np.hstack((corners[:-1], corners[1:]))[real]


def _signed_distances(
    edges: Sequence[NDArray[np.float64]], x_m: NDArray[np.float64], y_m: NDArray[np.float64]
) -> NDArray[np.float64]:
    """(polygons, points), negative inside."""
    squares = np.full((len(edges), len(x_m)), np.inf)
    signs = np.ones_like(squares)
    for region, outline in enumerate(edges):
        for first in range(0, len(x_m), POINTS_A_CALL):
            part = slice(first, first + POINTS_A_CALL)
            _measure(outline, x_m[part], y_m[part], squares[region, part], signs[region, part])
    return signs * np.sqrt(squares)


@kernel
def _measure(
    edges: NDArray[np.float64],
    x_m: NDArray[np.float64],
    y_m: NDArray[np.float64],
    squares: NDArray[np.float64],
    signs: NDArray[np.float64],
) -> None:
    """Lower each point's squared distance to the edges, and flip its sign for each edge that lies due east of it."""
    for edge in range(len(edges)):
        from_x, from_y, to_y = edges[edge, 0], edges[edge, 1], edges[edge, 3]
        run, rise = edges[edge, 2] - from_x, to_y - from_y
        inverse_square = 1.0 / (run * run + rise * rise)
        run_per_rise = run / rise
        for point in range(len(x_m)):
            east, north = x_m[point] - from_x, y_m[point] - from_y
            along = (east * run + north * rise) * inverse_square
            along = 0.0 if along < 0.0 else 1.0 if along > 1.0 else along
            off_x, off_y = east - along * run, north - along * rise
            square = off_x * off_x + off_y * off_y
            squares[point] = square if square < squares[point] else squares[point]
            crosses = ((from_y > y_m[point]) != (to_y > y_m[point])) & (east < north * run_per_rise)
            signs[point] *= -1.0 if crosses else 1.0


@kernel
def _sweep(
    order: NDArray[np.int64],
    distances_m: NDArray[np.float64],
    offsets: NDArray[np.int64],
    visitors: NDArray[np.int32],
    stops: int,
    count: int,
    slack_m: float,
    seen: NDArray[np.int32],
    joined: NDArray[np.int32],
    needed_m: NDArray[np.float64],
) -> int:
    """Grow the buffer over (region, site) pairs, nearest first, until `slack_m` past where `count` people belong.

    `seen` counts each person's stops in each region and, in its last row, the regions where they have enough.
    """
    regions = len(seen) - 1
    sites = len(offsets) - 1
    found = 0
    limit_m = np.inf
    for pair in order:
        if distances_m[pair] > limit_m:
            break
        region, site = pair // sites, pair % sites
        for visit in range(offsets[site], offsets[site + 1]):
            person = visitors[visit]
            seen[region, person] += 1
            if seen[region, person] == stops:
                seen[regions, person] += 1
                if seen[regions, person] == regions:
                    joined[found] = person
                    needed_m[found] = distances_m[pair]
                    found += 1
                    if found == count:
                        limit_m = distances_m[pair] + slack_m
    return found
