"""Hours, routes and trips in the words, the files and the map."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import shapely

from gpufair.compute.backend import StopPositions
from gpufair.hotspots.records import Condition
from gpufair.outcomes.classes import numbered
from gpufair.outcomes.records import RiderComparison, Riders
from gpufair.report.building import build_result
from gpufair.report.page.frame import layers_of
from gpufair.report.whereabouts import PlaceNames
from gpufair.runtime.windows import Window
from gpufair.trajectories.visit_kinds import DESTINATION, ORIGIN, PASSING, STOP, VisitKind
from gpufair.zonings.visited import VisitedRegions
from tests.report.audits import AFFECTED, PEOPLE, assessment, contents, stop_arrays

NIGHT = Window.parse("22-06")


def with_kinds(audit, *kinds):
    pairs = zip(audit.hotspots[0].regions, kinds, strict=False)
    regions = tuple(replace(region, condition=Condition.of_kind(kind)) for region, kind in pairs)
    return replace(audit, hotspots=[replace(audit.hotspots[0], regions=regions)])


def trips(riders=None, **options):
    """The first trips go from the first region to the second."""
    audit = assessment(unit="trip", **options)
    ends = np.column_stack((audit.stops.arrays.x_m, audit.stops.arrays.y_m)).reshape(PEOPLE, -1, 2)[:, :2]
    stops = replace(audit.stops, arrays=stop_arrays(ends), is_destination=np.tile([False, True], PEOPLE))
    if riders is not None:
        comparison = RiderComparison("rider", int(riders.max()) + 1, 0)
        audit = replace(audit, outcomes=replace(audit.outcomes, riders=Riders(riders, comparison)))
    return with_kinds(replace(audit, stops=stops), DESTINATION, ORIGIN)


def shown(audit, folder):
    """The terminal's words, the page's, the map's layers and the regions' properties."""
    result = build_result(audit)
    result.save(folder)
    files = contents(folder)
    body = files["report.html"].decode().partition("<body")[2].partition("<script")[0]
    regions = [feature["properties"] for feature in json.loads(files["hotspots.geojson"])["features"]]
    return result.describe(), html.unescape(re.sub("<[^>]*>", "", body)), layers_of(files["report.html"]), regions


def test_a_window_is_in_the_words_the_label_and_the_file_and_the_map_is_of_those_hours(tmp_path):
    audit = with_kinds(assessment(hours="22-06"), VisitKind("stop", NIGHT))
    at_night = np.arange(PEOPLE * 12) % 12 == 0
    minutes = np.array([np.where(at_night, 23 * 60, 12 * 60), 0 * at_night], np.uint16)
    text, page, layers, (region,) = shown(replace(audit, stops=replace(audit.stops, week_minutes=minutes)), tmp_path)
    assert "where and when" in text and re.search(r"40 people are in an area .*\) between 22:00 and 06:00\.", text)
    assert "square between 22:00 and 06:00" in page and layers["hotspots"][0]["labels"] == ["1: 22-06 h"]
    assert (region["hours"], region["visit"]) == ("22-06", None)
    assert sum(band["fewest"] * len(band["squares"]) for band in layers["density"]) <= at_night.sum()


def test_a_finding_at_any_hour_is_not_put_down_to_hours():
    assert "and when" not in build_result(assessment(hours="auto")).describe()


def test_a_route_is_passed_and_mapped_where_nobody_stops(tmp_path):
    audit = with_kinds(assessment(routes=True), PASSING)
    spot = audit.hotspots[0].regions[0].outline.centroid
    routes = StopPositions(np.arange(PEOPLE + 1), np.full(PEOPLE, spot.x), np.full(PEOPLE, spot.y))
    text, page, layers, (region,) = shown(replace(audit, stops=replace(audit.stops, routes=routes)), tmp_path)
    assert "40 people pass through an area" in text and "who pass through each" in page
    assert region["visit"] == "passing" and len(layers["squares"]) == 1


def test_the_strongest_group_is_told_by_its_kinds():
    audit = assessment(unfair=False, hours="22-06", verdict_only=True)
    zonings = [VisitedRegions(one, 2, VisitKind("stop", NIGHT)) for one in audit.zonings]
    result = build_result(replace(audit, zonings=zonings))
    assert "with at least 2 stops in one area between 22:00 and 06:00 and at least" in result.describe()
    assert result.summary["parameters"]["visited"][0]["visits"] == [[{"hours": "22-06"}]]


@pytest.mark.parametrize("unfair", [True, False])
def test_every_sentence_speaks_of_trips(tmp_path, unfair):
    audit = trips(np.arange(PEOPLE) // 2)
    if not unfair:
        audit = replace(audit, findings=assessment(unfair=False).findings, hotspots=[])
    text, page, layers, regions = shown(audit, tmp_path)
    for words in (text, page):
        assert not re.search(r"\b(people|person|everyone|someone|who|live|homes?|households?|stops?)\b", words, re.I)
    if unfair:
        assert "40 trips by 20 riders go from area 1B (about 170 m across) to area 1A" in page
        assert layers["hotspots"][0]["labels"] == ["1A: to here", "1B: from here"]
        assert [(one["visit"], one["unit"]) for one in regions] == [("destination", "trip"), ("origin", "trip")]


def test_the_users_names_are_not_reworded(tmp_path):
    audit = with_kinds(trips(profile="person"), ORIGIN, STOP)
    names = PlaceNames(
        ("People's Park", "Bus Stop"), shapely.centroid([one.outline for one in audit.hotspots[0].regions])
    )
    columns = {"person": numbered(pa.array(["nobody", "someone"] * (PEOPLE // 2)), "a column")}
    text, page, *_ = shown(replace(audit, names=names, outcomes=replace(audit.outcomes, columns=columns)), tmp_path)
    assert all(name in words for name in (*names.names, '"person"') for words in (text, page)) and "nobody" in page


def test_the_many_trips_of_a_few_riders_are_hidden(tmp_path):
    riders = np.where(np.arange(PEOPLE) < AFFECTED, np.arange(PEOPLE) % 4, np.arange(PEOPLE) - AFFECTED + 4)
    audit = trips(riders, profile="job")
    columns = {"job": numbered(pa.array(["judge"] * AFFECTED + ["other"] * (PEOPLE - AFFECTED)), "a column")}
    audit = replace(audit, outcomes=replace(audit.outcomes, columns=columns))
    audit.stops.arrays.x_m[: 2 * AFFECTED] += 30_000
    text, page, layers, _ = shown(audit, tmp_path)
    assert all(
        "fewer than 5 riders" in words and "25.0%" not in words and "judge" not in words for words in (text, page)
    )
    assert layers["hotspots"] == [] and not any(scale["cells"] for scale in layers["scales"])
    assert np.ptp([ring[0] for ring in layers["squares"]]) < 100_000  # decimetres
