"""Cells or discs under the thorough search's rule: they hold whoever has enough stops there."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gpufair.zonings.discs import Discs, UnequalDiscs
from gpufair.zonings.zoning import Regions, Zoning


@dataclass(frozen=True)
class VisitedRegions:
    regions: Regions
    least_stops: int

    @property
    def name(self) -> str:
        return f"{self.regions.name}, {stops_text(self.least_stops)}"

    @property
    def scale(self) -> str:
        return self.regions.scale

    @property
    def size_m(self) -> float:
        return self.regions.size_m

    @property
    def named(self) -> bool:
        return self.regions.named

    def outlines(self, cells: NDArray[np.int64]) -> NDArray[np.object_]:
        return self.regions.outlines(cells)

    def label(self, cell: int) -> str:
        return self.regions.label(cell)

    def describe(self) -> dict[str, Any]:
        return self.regions.describe() | {"name": self.name, "least_stops": self.least_stops}


def stops_text(least_stops: int) -> str:
    return f"at least {least_stops:,} {'stop' if least_stops == 1 else 'stops'}"


def condition_text(regions: Regions, cell: int) -> str:
    """One part of a pattern, in words. For top cells that is the cell's label alone."""
    return condition_texts(regions, np.array([cell]))[0]


def condition_texts(regions: Regions, cells: NDArray[np.int64]) -> list[str]:
    """Many at once, as a disc's label takes a projection."""
    if not isinstance(regions, VisitedRegions):
        return [regions.label(cell) for cell in cells.tolist()]
    stops = stops_text(regions.least_stops)
    if isinstance(regions.regions, Discs | UnequalDiscs):
        return [f"{stops} within {label}" for label in regions.regions.labels(cells)]
    return [f"{stops} in {regions.label(cell)}" for cell in cells.tolist()]


def zoning_of(regions: Regions) -> Zoning:
    """The zoning behind regions that are not discs."""
    return cast(Zoning, regions.regions if isinstance(regions, VisitedRegions) else regions)
