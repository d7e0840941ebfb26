"""Everything that a map may show, as JSON. The page and the plots draw only this, so what is hidden here stays hidden.

Points are whole decimetres of Web Mercator, the projection of street tiles, from an origin in the data. A ring is a
flat list of its first point and the steps to each next one. A shape is a list of rings, outer ones anticlockwise.
"""

import math
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL
from gpufair.report.assessment import Assessment
from gpufair.report.folder import Summary
from gpufair.report.geography import near_longitude
from gpufair.report.head_counts import Riders, riders_of
from gpufair.report.own_results import OwnResults
from gpufair.report.page.density import Density, bulk_corners, stop_density
from gpufair.report.page.result_map import result_bands
from gpufair.report.whereabouts import NEAREST_M, PlaceNames
from gpufair.report.words.disparity import activity_split, is_broad
from gpufair.report.words.figures import FEWEST_SHOWN, shown_hotspots
from gpufair.report.words.places import is_home
from gpufair.trajectories.plane import to_wgs84
from gpufair.trajectories.visit_kinds import STOP, VisitKind
from gpufair.zonings.visited import VisitedRegions

EARTH_RADIUS = 63_781_370.0  # in the map's unit
HIGHEST_LATITUDE = 89.9  # Mercator has no poles
DENSITY_SHADES = 7
SQUARES_IN_VIEW = 200
FEWEST_RESIDENTS = 20
# These keep the page under 10 MB whatever was found.
MOST_COVERED_CELLS = 30_000
MOST_COVERED_POINTS = 300_000
MOST_REGION_POINTS = 4_000
MOST_NAMES, MOST_NAMED_POINTS = 3_000, 60_000

Layers = dict[str, Any]
Shape = list[list[int]]


class Mercator:
    """From the audit's plane to the map."""

    def __init__(self, crs: str, x_m: float, y_m: float) -> None:
        self._crs = crs
        lon, lat = to_wgs84(crs, np.array([x_m]), np.array([y_m]))
        # Whole degrees, so that the origin is nobody's stop.
        self._longitude = round(float(lon[0]))
        self.origin = self._from_degrees(np.array([self._longitude]), lat.round())[0]

    def points(self, plane_m: NDArray[np.float64]) -> NDArray[np.int64]:
        lon, lat = to_wgs84(self._crs, plane_m[:, 0], plane_m[:, 1])
        # The corner of a cell at the rim of the projection may lie off the globe.
        lon, lat = np.nan_to_num(lon, posinf=0, neginf=0), np.nan_to_num(lat, posinf=0, neginf=0)
        return self._from_degrees(near_longitude(lon, self._longitude), lat) - self.origin

    def shapes(self, outlines: NDArray[np.object_]) -> list[Shape]:
        polygons, outline_of = shapely.get_parts(shapely.orient_polygons(outlines), return_index=True)
        rings, polygon_of = shapely.get_rings(polygons, return_index=True)
        points = self.points(shapely.get_coordinates(rings))
        sizes = shapely.get_num_coordinates(rings)
        starts = np.cumsum(sizes) - sizes
        steps = np.diff(points, axis=0, prepend=0)
        steps[starts] = points[starts]
        flat = steps.ravel().tolist()
        shapes: list[Shape] = [[] for _ in outlines]
        for owner, start, size in zip(outline_of[polygon_of].tolist(), starts.tolist(), sizes.tolist(), strict=True):
            shapes[owner].append(flat[2 * start : 2 * (start + size - 1)])
        return shapes

    @staticmethod
    def _from_degrees(lon: NDArray[np.float64], lat: NDArray[np.float64]) -> NDArray[np.int64]:
        north = np.arcsinh(np.tan(np.radians(lat.clip(-HIGHEST_LATITUDE, HIGHEST_LATITUDE))))
        return (np.column_stack((np.radians(lon), north)) * EARTH_RADIUS).round().astype(np.int64)


def make_layers(assessment: Assessment, summary: Summary, results: OwnResults) -> Layers | None:
    """None if there is nothing that may be shown."""
    if assessment.stops is None or not len(assessment.stops.arrays.x_m):
        return None
    riders = riders_of(assessment)
    for kind in dict.fromkeys((_mapped_kind(summary), STOP)):
        density = stop_density(kind.points(assessment.stops), np.array([results.counted, results.net]), riders)
        if len(density.cells):
            break
    else:
        return None
    squares = density.grid.outlines(density.cells)
    centres_m = shapely.bounds(squares).reshape(-1, 2, 2).mean(axis=1)
    mercator = Mercator(assessment.crs, *centres_m[density.people.argmax()])
    hotspots = _hotspots(assessment, summary, mercator)
    whole = is_broad(summary) or activity_split(summary) is not None
    rings = [shape[0] for shape in mercator.shapes(squares)]
    return {
        "origin": mercator.origin.tolist(),
        "radius": EARTH_RADIUS,
        "bounds": _first_view(mercator.points(centres_m), density, hotspots, whole),
        "square_m": density.grid.size_m,
        "visit": kind.record(),
        "squares": rings,
        "density": _density_bands(density),
        "results": result_bands(density, results, assessment.outcomes.households),
        "names": _names(assessment.names, centres_m, density.people, mercator),
        "scales": _scales(assessment, riders, mercator),
        "hotspots": hotspots,
    }


def _mapped_kind(summary: Summary) -> VisitKind:
    """That of the first hotspot, if it has just one: a gap at night or along a road may not show among all stops."""
    regions = [region for hotspot in shown_hotspots(summary)[:1] for region in hotspot["regions"]]
    # At both ends together, a bias in one direction is cancelled by the trips back.
    regions = [region for region in regions if region.get("visit") == "origin"] or regions
    kinds = {VisitKind.from_record(region) for region in regions if not is_home(region)}
    return kinds.pop() if len(kinds) == 1 else STOP


def ring_points(ring: list[int]) -> NDArray[np.int64]:
    return np.reshape(ring, (-1, 2)).cumsum(axis=0)


def _bounds(points: NDArray[Any]) -> list[int]:
    return [int(edge) for edge in (*points.min(axis=0), *points.max(axis=0))]


def _first_view(centres: NDArray[np.int64], density: Density, hotspots: list[dict[str, Any]], whole: bool) -> list[int]:
    """All hotspots, and as much of the data around them as leaves them easy to see, or else the whole."""
    bulk, square = bulk_corners(centres, density.people), 10 * density.grid.size_m
    low, high = bulk[0] - 2 * square, bulk[1] + 2 * square
    if not hotspots:
        return _bounds(np.array([low, high]))
    corners = np.reshape([hotspot["bounds"] for hotspot in hotspots], (-1, 2))
    # A hotspot in empty country needs enough of the town in view for a reader to know where it is.
    beyond = np.maximum(corners.min(axis=0) - centres, centres - corners.max(axis=0)).max(axis=1)
    reach = np.sort(beyond)[min(SQUARES_IN_VIEW, len(centres) // 2)]
    margin = np.inf if whole else max(1.5 * np.ptp(corners, axis=0).max(), 25 * square, reach)
    around = np.clip([low, high], corners.min(axis=0) - margin, corners.max(axis=0) + margin)
    return _bounds(np.vstack((corners, around)))


def _density_bands(density: Density) -> list[dict[str, Any]]:
    """Squares in bands of people, which start at round numbers. No exact count is given."""
    steps = np.geomspace(FEWEST_SHOWN, np.quantile(density.people, 0.98), DENSITY_SHADES).round().astype(int).tolist()
    starts = sorted({round(step, -int(math.log10(step))) for step in steps})
    band = np.searchsorted(starts, density.people, side="right") - 1
    return [
        {"fewest": fewest, "squares": np.flatnonzero(band == number).tolist()} for number, fewest in enumerate(starts)
    ]


def _names(
    names: PlaceNames | None, centres_m: NDArray[np.float64], people: NDArray[np.int64], mercator: Mercator
) -> list[dict[str, Any]]:
    """The named places around the map's squares, the busiest first, as the first get the room for a label."""
    if names is None:
        return []
    anchors = shapely.point_on_surface(names.shapes)
    squares = shapely.STRtree(shapely.points(centres_m))
    places, nearest = squares.query_nearest(anchors, NEAREST_M, all_matches=False)
    within = squares.query(names.shapes, "contains")
    busyness = np.bincount(within[0], people[within[1]], len(anchors)).astype(np.float64)
    busyness[places] = np.maximum(busyness[places], people[nearest])
    order = np.argsort(-busyness, kind="stable")[: min(MOST_NAMES, np.count_nonzero(busyness))]
    areas = order[~names.are_points[order]]
    rings = dict(zip(areas, mercator.shapes(_simplified(names.shapes[areas], MOST_NAMED_POINTS)), strict=True))
    points = mercator.points(shapely.get_coordinates(anchors[order])).tolist()
    return [
        {"name": names.names[place], "anchor": point, "rings": rings.get(place, [])}
        for place, point in zip(order, points, strict=True)
    ]


def _hotspots(assessment: Assessment, summary: Summary, mercator: Mercator) -> list[dict[str, Any]]:
    shown = {record["number"] for record in shown_hotspots(summary)}
    layers = []
    for hotspot in assessment.hotspots:
        if hotspot.number in shown:
            outlines = np.array([region.outline for region in hotspot.regions], object)
            anchors = mercator.points(shapely.get_coordinates(shapely.point_on_surface(outlines))).tolist()
            shapes = mercator.shapes(_simplified(outlines, MOST_REGION_POINTS))
            crossing = np.tril(shapely.intersects(outlines[:, None], outlines), -1).any(axis=1).tolist()
            layers.append(
                {
                    "number": hotspot.number,
                    "bounds": _bounds(mercator.points(shapely.get_coordinates(outlines))),
                    "regions": [
                        {"anchor": at, "rings": rings, "crossing": crosses}  # an earlier region of the hotspot
                        for at, rings, crosses in zip(anchors, shapes, crossing, strict=True)
                    ],
                }
            )
    return layers


def _scales(assessment: Assessment, riders: Riders, mercator: Mercator) -> list[dict[str, Any]]:
    """For each resolution, coarse to fine: its cells, with the number of significant patterns that each is in."""
    patterns, zonings = assessment.findings.significant, assessment.zonings
    if not len(patterns):
        return []
    large = _large_enough(assessment, riders)
    by_scale: dict[str, list[int]] = {}
    for position in sorted(range(len(zonings)), key=lambda position: -zonings[position].size_m):
        by_scale.setdefault(zonings[position].scale, []).append(position)
    rows = [np.flatnonzero(large & (patterns.zoning == position)) for position in range(len(zonings))]
    covered = [np.unique(cells[cells != NO_CELL], return_counts=True) for cells in (patterns.cells[at] for at in rows)]
    most_cells = _fair_share([len(cells) for cells, _ in covered], MOST_COVERED_CELLS)
    drawn_cells = sum(min(len(cells), most_cells) for cells, _ in covered)
    scales = []
    for scale, positions in by_scale.items():
        entries, left_off = [], 0
        for position in positions:
            cells, counts = covered[position]
            kept = np.argsort(-counts, kind="stable")[:most_cells]
            left_off += len(cells) - len(kept)
            if len(kept):
                most_points = MOST_COVERED_POINTS * len(kept) // drawn_cells
                shapes = mercator.shapes(_simplified(zonings[position].outlines(cells[kept]), most_points))
                entries += [[count, shape] for count, shape in zip(counts[kept].tolist(), shapes, strict=True)]
        scales.append(
            {
                "label": f"{scale} m" if scale.replace(".", "").isdigit() and not zonings[position].named else scale,
                "patterns": sum(len(rows[position]) for position in positions),
                "cells": entries,
                "left_off": left_off,
            }
        )
    return scales


def _large_enough(assessment: Assessment, riders: Riders) -> NDArray[np.bool_]:
    """Which significant patterns may be drawn. A few residents of a small cell may be one family."""
    patterns = assessment.findings.significant
    homes = [isinstance(one, VisitedRegions) and any(kind.is_home for kind in one.kinds) for one in assessment.zonings]
    large = patterns.groups.sizes >= np.where(homes, FEWEST_RESIDENTS, FEWEST_SHOWN)[patterns.zoning]
    if riders is not None:
        busiest_trips = np.sort(np.bincount(riders))[1 - FEWEST_SHOWN :].sum()  # a larger group has riders enough
        for row in np.flatnonzero(large & (patterns.groups.sizes <= busiest_trips)).tolist():
            large[row] = len(np.unique(riders[patterns.groups.row(row)])) >= FEWEST_SHOWN
    return large


def _fair_share(demands: list[int], supply: int) -> int:
    """The highest cap on each demand with which they all fit."""
    for served, demand in enumerate(sorted(demands)):
        if demand * (len(demands) - served) > supply:
            return supply // (len(demands) - served)
        supply -= demand
    return max(demands)


def _simplified(outlines: NDArray[np.object_], most_points: int) -> NDArray[np.object_]:
    """The same outlines with at most so many points in all: the users' zones can be very detailed."""
    simple = outlines
    # The search starts at what circles of this length would need.
    least_m = shapely.length(outlines).sum() * len(outlines) / max(most_points, 1) ** 2 if len(outlines) else 0
    for tolerance_m in max(least_m, 0.5) * 2.0 ** np.arange(17):
        if shapely.get_num_coordinates(simple).sum() <= most_points:
            return simple
        rough = shapely.simplify(outlines, tolerance_m, preserve_topology=False)
        simple = np.where(shapely.is_empty(rough), shapely.envelope(outlines), rough)
    return shapely.envelope(outlines)
