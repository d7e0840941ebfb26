"""Cutting an outline back to the land where people stop. Over empty land, nothing holds a fitted side back."""

from dataclasses import replace

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.hotspots.conditions import Whereabouts
from gpufair.hotspots.records import Region
from gpufair.hotspots.visits import Box

_CELLS_ACROSS = 24  # land is judged in cells of this many to the root of the outline's area
_FINEST_CELL_M = 100.0
_VISITORS_A_CELL = 1.5  # on average, at least: or else evenly used land would look empty between its stops
_FEWEST_AROUND = 5  # people in a cell and the eight around it, so that no outline reaches out to one person's stop
_USED_SHARE = 0.85  # of an outline's area, for it to be left as it is
_LEAST_PIECE = 0.05  # of the visits for a separate piece, and of the area for a hole
_MOST_CUTS = 8
_MOST_PEOPLE = 20_000  # a sample of so many visitors shows the land as well
_COLUMN = 1 << 32


def on_used_land(region: Region, whereabouts: Whereabouts) -> Region:
    """No outcome is looked at. The user's own zones stay whole."""
    if region.name is not None or region.outline.area == 0:
        return region
    outline, visits = region.outline, whereabouts.counted(region.condition.at_any_hour, detailed=False)
    people = visits.often_in_box(whereabouts.everyone, Box(*outline.bounds), 1)
    rows, owners = visits.in_box(people[:: 1 + len(people) // _MOST_PEOPLE].copy(), Box(*outline.bounds))
    points_m = np.array([visits.x_m[rows], visits.y_m[rows]])
    for _ in range(_MOST_CUTS):  # a smaller outline is judged in finer cells
        inside = shapely.intersects_xy(outline, *points_m)
        points_m, owners = points_m[:, inside], owners[inside]
        cut = _cut(outline, points_m, owners)
        if not 0 < cut.area < _USED_SHARE * outline.area:
            break
        outline = cut
    return replace(region, outline=outline)


def _cut(outline: shapely.Geometry, points_m: NDArray[np.float64], owners: NDArray[np.int64]) -> shapely.Geometry:
    """`owners` ascend."""
    if not len(owners):
        return outline
    visitors = int(np.count_nonzero(np.diff(owners, prepend=-1)))
    cell_m = max(_FINEST_CELL_M, np.sqrt(outline.area * max(_CELLS_ACROSS**-2, _VISITORS_A_CELL / visitors)))
    corner_m = np.floor(np.array(outline.bounds[:2]) / cell_m - 1) * cell_m
    columns, rows = ((points_m - corner_m[:, None]) // cell_m).astype(np.int64)
    cells, cell_of = np.unique(columns * _COLUMN + rows, return_inverse=True)
    owners, cell_of = np.divmod(np.unique(owners * len(cells) + cell_of), len(cells))  # each once a cell
    people = np.bincount(cell_of)
    used = _people_around(cells, cell_of, owners) >= min(_FEWEST_AROUND, visitors)
    columns, rows = np.divmod(cells[used], _COLUMN)
    # In units of cells. Going out and most of the way back closes gaps of two cells, and keeps clear of every stop.
    squares = shapely.coverage_union_all(shapely.box(columns, rows, columns + 1, rows + 1))
    pieces = shapely.get_parts(squares.buffer(1.3, quad_segs=3).buffer(-1.0, quad_segs=3).simplify(0.2))
    visits = np.array([people[used][shapely.intersects_xy(piece, columns + 0.5, rows + 0.5)].sum() for piece in pieces])
    kept = [_filled(piece) for piece in pieces[visits >= min(visits.max(initial=0), _LEAST_PIECE * people.sum())]]
    land = shapely.transform(shapely.union_all(kept), lambda points: points * cell_m + corner_m)
    parts = shapely.get_parts(outline.intersection(land))
    return shapely.union_all(parts[shapely.area(parts) > cell_m**2 / 10])


def _people_around(
    cells: NDArray[np.int64], cell_of: NDArray[np.int64], owners: NDArray[np.int64]
) -> NDArray[np.int64]:
    """For each cell, how many people stop in it or the eight around it."""
    steps = (np.arange(-1, 2)[:, None] * _COLUMN + np.arange(-1, 2)).ravel()
    wanted = cells[:, None] + steps
    found = np.minimum(np.searchsorted(cells, wanted), len(cells) - 1)
    pairs = (owners[:, None] * len(cells) + found[cell_of])[(cells[found] == wanted)[cell_of]]
    pairs.sort()
    return np.bincount(pairs[np.diff(pairs, prepend=-1) > 0] % len(cells))


def _filled(piece: shapely.Polygon) -> shapely.Polygon:
    holes = [hole for hole in piece.interiors if shapely.Polygon(hole).area > _LEAST_PIECE * piece.area]
    return shapely.Polygon(piece.exterior, holes)
