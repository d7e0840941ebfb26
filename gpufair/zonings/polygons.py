"""The user's own zones as a zoning, or as one for each level if they overlap."""

from functools import cached_property
from itertools import chain, product
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.runtime.array_records import array_record
from gpufair.runtime.log import RunLog
from gpufair.zonings.containment import PolygonIndex
from gpufair.zonings.zoning import Bounds, boxes_within, level_scale

OVERLAP_SHARE = 0.1  # of the smaller zone; less is a sliver along a border that was drawn twice
PROBES_A_SIDE = 5

Pairs = tuple[NDArray[np.intp], NDArray[np.intp]]


@array_record
class PolygonZones:
    """Cell i is polygon i. A point in several, or on a shared boundary, takes the first."""

    scale: str  # the name of the file
    names: tuple[str, ...]
    polygons: NDArray[np.object_]  # valid and not empty, in the plane

    grid = None
    named = True

    @property
    def name(self) -> str:
        return f"zones {self.scale}"

    @cached_property
    def size_m(self) -> float:
        return float(np.sqrt(np.median(shapely.area(self.polygons))))

    def locate(self, x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> NDArray[np.int64]:
        return self._index.locate(x_m, y_m)

    def outlines(self, cells: NDArray[np.int64]) -> NDArray[np.object_]:
        return self.polygons[cells]

    def cells_within(self, bounds_m: Bounds, most: int) -> NDArray[np.int64] | None:
        return boxes_within(self._index.boxes, bounds_m, most)

    def label(self, cell: int) -> str:
        return self.names[cell]

    def describe(self) -> dict[str, Any]:
        count = len(self.names)
        return {
            "name": self.name,
            "cells": "zones",
            "file": self.scale,
            "size_m": round(self.size_m, 1),
            "count": count,
        }

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Send the polygons to a worker without their index, which is larger and quick to build."""
        return PolygonZones, (self.scale, self.names, self.polygons)

    @cached_property
    def _index(self) -> PolygonIndex:
        return PolygonIndex.of(self.polygons)


def warn_of_overlaps(zones: PolygonZones, log: RunLog) -> None:
    if hidden := len(np.unique(overlapping(zones.polygons)[1])):
        log.warn(
            f"Zones of {zones.scale} overlap, and a stop counts only in the first that holds it: {hidden:,} of "
            f"{len(zones.names):,} zones are hidden, wholly or in part, so a bias there may be missed. Give "
            "--nested-zones to test every zone whole."
        )


def by_level(zones: PolygonZones, log: RunLog) -> list[PolygonZones]:
    """A zoning for each level, from the largest zones down."""
    levels = levels_of(zones.polygons, overlapping(zones.polygons))
    if not levels.any():
        return [zones]
    members = [np.flatnonzero(levels == level) for level in range(levels.max() + 1)]
    log.notice(f"The zones of {zones.scale} overlap, and are tested in {len(members):,} levels.")
    return [
        PolygonZones(level_scale(zones.scale, number), tuple(zones.names[zone] for zone in own), zones.polygons[own])
        for number, own in enumerate(members, 1)
    ]


def overlapping(polygons: NDArray[np.object_]) -> Pairs:
    """Each pair of zones that overlap, the earlier in the file first."""
    first, second = shapely.STRtree(polygons).query(polygons)
    areas, boxes = shapely.area(polygons), shapely.bounds(polygons)
    least = OVERLAP_SHARE * np.minimum(areas[first], areas[second])
    low, high = np.maximum(boxes[first, :2], boxes[second, :2]), np.minimum(boxes[first, 2:], boxes[second, 2:])
    possible = np.flatnonzero((first < second) & ((high - low).prod(axis=1) > least))
    # Intersecting all neighbours would take as long as the audit, so a point must first be found in both.
    inner = shapely.get_coordinates(shapely.point_on_surface(polygons))
    steps = (np.arange(PROBES_A_SIDE) + 0.5) / PROBES_A_SIDE
    lattice = (low[possible] + (high - low)[possible] * step for step in product(steps, steps))
    shared = np.zeros(len(possible), np.bool_)
    shapely.prepare(polygons)
    for points in chain([inner[first[possible]], inner[second[possible]]], lattice):
        inside = np.flatnonzero(shapely.contains_xy(polygons[first[possible]], points))
        shared[inside] |= shapely.contains_xy(polygons[second[possible[inside]]], points[inside])
    shapely.destroy_prepared(polygons)
    first, second, least = (values[possible[shared]] for values in (first, second, least))
    found = shapely.area(shapely.intersection(polygons[first], polygons[second])) > least
    return first[found], second[found]


def levels_of(polygons: NDArray[np.object_], pairs: Pairs) -> NDArray[np.int64]:
    """From the largest zone down, each takes the first level, from 0, that no zone that overlaps it has taken."""
    neighbours: list[list[int]] = [[] for _ in polygons]
    for first, second in zip(*pairs, strict=True):
        neighbours[first].append(second)
        neighbours[second].append(first)
    levels = np.full(len(polygons), -1)
    for zone in np.argsort(-shapely.area(polygons), kind="stable"):
        taken = set(levels[neighbours[zone]].tolist())
        levels[zone] = next(level for level in range(len(taken) + 1) if level not in taken)
    return levels
