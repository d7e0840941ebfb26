"""Regions that ask for hours, a passing or a trip's end. The patterns are given, so that only their fit is tested."""

from dataclasses import replace

import numpy as np
import pytest
import shapely

from gpufair.compute.backend import StopPositions
from gpufair.hotspots.records import ANY_STOP, Condition
from gpufair.runtime.windows import Window
from gpufair.trajectories.visit_kinds import DESTINATION, ORIGIN, PASSING, VisitKind
from gpufair.zonings.polygons import PolygonZones
from gpufair.zonings.visited import VisitedRegions
from tests.hotspots.test_zones import ZONES
from tests.hotspots.towns import ORIGIN_M, SIDE_M, audit, blob, decisions, overlap, town

NIGHT, MORNING = Window.parse("22-06"), Window.parse("06-12")
WARDS = [PolygonZones("wards", tuple(ZONES), np.array(list(ZONES.values())))]


def timed(stops):
    minutes = np.random.default_rng(5).integers(7 * 24 * 60, size=len(stops.arrays.x_m))
    return replace(stops, week_minutes=np.array([minutes, 0 * minutes], np.uint16)), minutes // 60 % 24


def having(points, outline, rows=True):
    person = np.arange(len(points.offsets) - 1).repeat(np.diff(points.offsets))
    return np.unique(person[shapely.intersects_xy(outline, points.x_m, points.y_m) & rows])


def hotspots_of(stops, truth, zonings=None, hours=()):
    done = audit(stops, decisions(stops, (truth, 0.02), base=0.7), zonings)
    return replace(done, options=replace(done.options, hours=hours)).hotspots()


@pytest.mark.parametrize("zonings", [None, WARDS], ids=["grids", "zones"])
@pytest.mark.parametrize("at_night", [True, False])
def test_a_region_gets_a_window_only_if_its_bias_has_one(zonings, at_night):
    (stops, hour), outline = timed(town(8000, 3)), ZONES["B2"] if zonings else blob(700, 900, 280)
    truth = having(stops.arrays, outline, ((hour >= 22) | (hour < 6)) | (not at_night))
    (hotspot,) = hotspots_of(stops, truth, zonings, ("auto",))
    (region,) = hotspot.regions
    assert region.condition == (Condition(kind=VisitKind("stop", NIGHT)) if at_night else ANY_STOP)
    assert overlap(hotspot.members, truth) > 0.85
    assert hotspot.held_out_gap == pytest.approx(-0.68, abs=0.08)


@pytest.mark.parametrize("in_the_morning", [False, True])
def test_trips_from_one_area_to_another_are_named_with_their_direction(in_the_morning):
    stops, hour = timed(town(20_000, 2))
    stops = replace(stops, is_destination=np.arange(40_000) % 2 == 1)
    start, end = blob(1450, 1400, 430), blob(550, 550, 430)
    leaving = ~stops.is_destination & (((hour >= 6) & (hour < 12)) | (not in_the_morning))
    truth = np.intersect1d(having(stops.arrays, start, leaving), having(stops.arrays, end, stops.is_destination))
    done = audit(stops, decisions(stops, (truth, 0.0), base=0.95))
    (hotspot,) = replace(done, options=replace(done.options, hours=("06-12", "22-06"))).hotspots()
    first, second = hotspot.regions
    assert first.condition.kind == (VisitKind("origin", MORNING) if in_the_morning else ORIGIN)
    assert second.condition.kind == DESTINATION
    assert start.contains(first.outline.centroid) and end.contains(second.outline.centroid)
    assert overlap(hotspot.members, truth) > 0.8


@pytest.mark.parametrize("zonings", [None, WARDS], ids=["grids", "zones"])
def test_those_who_pass_a_spot_are_found_there(zonings):
    stops, random = town(5000, 2), np.random.default_rng(6)
    starts_m, ends_m = random.uniform(0, SIDE_M, (2, 2, 5000, 1))
    x_m, y_m = (starts_m + (ends_m - starts_m) * np.linspace(0, 1, 12)).reshape(2, -1) + ORIGIN_M[:, None]
    routes, spot = StopPositions(np.arange(5001) * 12, x_m, y_m), ZONES["B2"] if zonings else blob(700, 900, 90)
    truth = having(routes, spot)
    # The patterns are those of a town whose stops are the routes' points.
    zeros = np.zeros(len(x_m), np.int32)
    as_stops = type(stops.arrays)(routes.offsets, x_m, y_m, zeros, zeros.copy(), np.ones(len(x_m), np.int64))
    done = audit(replace(stops, arrays=as_stops), decisions(stops, (truth, 0.05)), zonings)
    passed = [VisitedRegions(zoning, 1, PASSING) for zoning in done.zonings]
    (hotspot,) = replace(done, stops=replace(stops, routes=routes), zonings=passed).hotspots()
    (region,) = hotspot.regions
    assert region.condition.kind == PASSING and spot.contains(region.outline.centroid)
    assert overlap(hotspot.members, truth) > 0.85
