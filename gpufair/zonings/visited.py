"""Cells or discs under the thorough search's rule: they hold whoever has enough visits of some kind there."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gpufair.trajectories.visit_kinds import STOP, VisitKind
from gpufair.zonings.discs import LARGER, Discs, UnequalDiscs
from gpufair.zonings.zoning import Regions, Zoning


@dataclass(frozen=True)
class VisitedRegions:
    regions: Regions
    least_stops: int
    kind: VisitKind = STOP
    second_kind: VisitKind | None = None  # of mixed pairs: the kind of the region whose key is marked with LARGER

    @property
    def kinds(self) -> tuple[VisitKind, ...]:
        return (self.kind, self.second_kind) if self.second_kind else (self.kind,)

    @property
    def name(self) -> str:
        asked = [f"{kind.noun(self.least_stops)} {kind.window.name if kind.window else ''}" for kind in self.kinds]
        return f"{self.regions.name}, {' and '.join(map(str.strip, asked))}"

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
        return self.regions.outlines(self.own_keys(cells))

    def label(self, cell: int) -> str:
        return self.regions.label(self.own_keys(cell))

    def describe(self) -> dict[str, Any]:
        return self.regions.describe() | {"name": self.name, "least_stops": self.least_stops}

    def own_keys(self, cells: Any) -> Any:
        """A pattern's keys as `regions` knows them. Only discs of two radii read the mark themselves."""
        return cells if isinstance(self.regions, UnequalDiscs) else cells & ~LARGER


def kind_of(regions: Regions, cell: int) -> VisitKind:
    """What counts as a visit to one region of a pattern."""
    if not isinstance(regions, VisitedRegions):
        return STOP
    return regions.second_kind if regions.second_kind and cell & LARGER else regions.kind


def condition_text(regions: Regions, cell: int) -> str:
    """One part of a pattern, in words. For top cells that is the cell's label alone."""
    return condition_texts(regions, np.array([cell]))[0]


def condition_texts(regions: Regions, cells: NDArray[np.int64]) -> list[str]:
    """Many at once, as a disc's label takes a projection."""
    if not isinstance(regions, VisitedRegions):
        return [regions.label(cell) for cell in cells.tolist()]
    if isinstance(regions.regions, Discs | UnequalDiscs):
        places = [f"within {label}" for label in regions.regions.labels(regions.own_keys(cells))]
    else:
        places = [f"in {regions.label(cell)}" for cell in cells.tolist()]
    kinds = (kind_of(regions, cell) for cell in cells.tolist())
    return [f"{kind.noun(regions.least_stops)} {place}{kind.when}" for kind, place in zip(kinds, places, strict=True)]


def zoning_of(regions: Regions) -> Zoning:
    """The zoning behind regions that are not discs."""
    return cast(Zoning, regions.regions if isinstance(regions, VisitedRegions) else regions)
