"""What every zoning offers."""

import re
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import CellRule

Bounds = tuple[float, float, float, float]  # x_min, y_min, x_max, y_max


def metres(length_m: float) -> str:
    """A length in a name: "200", "37.5"."""
    return f"{length_m:.10g}"


class Regions(Protocol):
    """The cells or discs that a pattern is made of, as findings need them."""

    @property
    def name(self) -> str:
        """Unique in an audit, such as "square 200 m shift 40 m"."""

    @property
    def scale(self) -> str:
        """Shared by the shifts of one resolution: "200" for 200 m, or the name of a file of zones."""

    @property
    def size_m(self) -> float:
        """The side of a typical cell, which orders scales from coarse to fine."""

    @property
    def named(self) -> bool:
        """Whether cells are the user's own zones, whose names and outlines a finding keeps."""

    def outlines(self, cells: NDArray[np.int64]) -> NDArray[np.object_]:
        """The Shapely polygon or multipolygon of each cell, in the plane."""

    def label(self, cell: int) -> str:
        """The cell in a table: "(column, row)", or a zone's name."""

    def describe(self) -> dict[str, Any]:
        """A short JSON record of how the cells were laid out."""


class Zoning(Regions, CellRule, Protocol):
    """Regions that do not overlap."""


def level_scale(title: str, level: int) -> str:
    """The scale of one level, from 1, of a file of nested zones."""
    return f"{title} level {level}"


def is_inner_level(zoning: Zoning) -> bool:
    """Whether these zones lie within others of their file, and so need not cover much."""
    return zoning.named and re.search(r" level (?!1$)\d+$", zoning.scale) is not None


def boxes_within(boxes_m: NDArray[np.floating], bounds_m: Bounds, most: int) -> NDArray[np.int64] | None:
    """`cells_within` for cells that are numbered by their rows in a table of bounding boxes."""
    touching = (boxes_m[:, :2] <= bounds_m[2:]).all(axis=1) & (boxes_m[:, 2:] >= bounds_m[:2]).all(axis=1)
    return None if touching.sum() > most else np.flatnonzero(touching)
