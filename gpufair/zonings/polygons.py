"""The user's own zones as a zoning."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.zonings.containment import PolygonIndex
from gpufair.zonings.zoning import Bounds, boxes_within


@dataclass(frozen=True, eq=False)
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
