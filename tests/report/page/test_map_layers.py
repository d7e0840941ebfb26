from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Transformer

from gpufair.compute.backend import StopArrays
from gpufair.report.building import build_result
from gpufair.report.own_results import own_results
from gpufair.report.page import density, map_layers
from gpufair.report.page.frame import layers_of
from gpufair.zonings.squares import SquareGrid
from tests.report.audits import FIJI, PEOPLE, assessment, contents, stop_arrays


def layers_for(audit):
    return map_layers.make_layers(audit, build_result(audit).summary, own_results(audit))


def in_plane(ring, layers, crs):
    points = (map_layers.ring_points(ring) + layers["origin"]) / 10
    return shapely.Polygon(np.column_stack(Transformer.from_crs(3857, crs, always_xy=True).transform(*points.T)))


def with_points(audit, change):
    points = np.column_stack((audit.stops.arrays.x_m, audit.stops.arrays.y_m)).reshape(PEOPLE, -1, 2)
    change(points)
    return replace(audit, stops=replace(audit.stops, arrays=stop_arrays(points)))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.lists(st.tuples(*[st.integers(-120, 120)] * 2), max_size=8), min_size=1, max_size=12))
def test_people_are_counted_once_in_each_cell(people):
    points = np.array([point for stops in people for point in stops], float).reshape(-1, 2)
    stops = StopArrays(np.cumsum([0, *map(len, people)]), *points.T, None, None, None)
    grid = SquareGrid(50.0, 0.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(density, "STOPS_AT_ONCE", 5)
        cells, (counts, sums) = density.sums_by_cell(grid, stops, np.array([np.ones(len(people)), range(len(people))]))
    visited = [{f"({x // 50}, {y // 50})" for x, y in stops} for stops in people]
    assert dict(zip(map(grid.label, cells), counts, strict=True)) == Counter(cell for own in visited for cell in own)
    assert sums.tolist() == [sum(at for at, own in enumerate(visited) if grid.label(cell) in own) for cell in cells]


def test_every_square_on_the_map_holds_five_people_or_more():
    def four_people_stop_often_far_away(points):
        points[-4:] = points[0, 0] + 4000

    audit = with_points(assessment(), four_people_stop_often_far_away)
    layers, stops = layers_for(audit), audit.stops.arrays
    person = np.arange(PEOPLE).repeat(12)
    squares = [(band["fewest"], layers["squares"][at]) for band in layers["density"] for at in band["squares"]]
    assert len(squares) == len(layers["squares"]) > 50 and layers["density"][0]["fewest"] == 5
    for fewest, ring in squares:
        square = in_plane(ring, layers, audit.crs).buffer(0.2)
        assert len(set(person[shapely.contains_xy(square, stops.x_m, stops.y_m)])) >= fewest


def test_small_groups_are_hidden_and_scales_run_from_coarse_to_fine(tmp_path):
    result = build_result(assessment(members=4))
    result.save(tmp_path)
    page = contents(tmp_path)["report.html"]
    layers = layers_of(page)
    assert layers["hotspots"] == []
    scales = [(scale["label"], scale["patterns"], len(scale["cells"])) for scale in layers["scales"]]
    assert scales == [("1000 m", 1, 2), ("200 m", 1, 2)]  # not the pattern of three people
    for text in (page.decode(), result.describe(), result._repr_html_()):
        assert "Hotspot 1" not in text and "fewer than 5 people are inside" in text and "person-0" not in text


def test_cells_count_the_patterns_that_they_are_in():
    audit = assessment()
    found = audit.findings.significant
    cells = found.cells[[1, 1, 1]]
    cells[2, 1] = -1
    repeated = replace(found, zoning=np.zeros(3, np.int32), cells=cells, groups=found.groups.take(np.array([0, 1, 1])))
    layers = layers_for(replace(audit, findings=replace(audit.findings, significant=repeated)))
    drawn = layers["scales"][1]["cells"]
    assert [count for count, _ in drawn] == [3, 2]
    for (_, rings), outline in zip(drawn, audit.zonings[0].outlines(cells[0]), strict=True):
        assert shapely.hausdorff_distance(in_plane(rings[0], layers, audit.crs), outline) < 0.2


def test_cells_beyond_the_budget_are_counted_on_the_page(monkeypatch, tmp_path):
    monkeypatch.setattr(map_layers, "MOST_COVERED_CELLS", 2)
    build_result(assessment()).save(tmp_path)
    page = contents(tmp_path)["report.html"]
    assert [len(scale["cells"]) for scale in layers_of(page)["scales"]] == [1, 1]
    assert b"the 2 least covered cells are not drawn" in page


def test_a_detailed_outline_is_simplified():
    audit = assessment()
    hotspot = audit.hotspots[0]
    disc = hotspot.regions[0].outline.centroid.buffer(500, quad_segs=5000)
    layers = layers_for(
        replace(audit, hotspots=[replace(hotspot, regions=(replace(hotspot.regions[0], outline=disc),))])
    )
    (ring,) = layers["hotspots"][0]["regions"][0]["rings"]
    assert len(ring) / 2 <= map_layers.MOST_REGION_POINTS
    assert in_plane(ring, layers, audit.crs).area == pytest.approx(disc.area, rel=0.01)


def test_the_first_view_is_the_city_despite_longitude_180_and_outliers():
    def six_people_go_far(points):
        points[-6:, 0] = points[0, 0] + 900_000

    for audit in (assessment(FIJI), with_points(assessment(), six_people_go_far)):
        west, south, east, north = layers_for(audit)["bounds"]
        assert 1000 < (east - west) / 10 < 5000 and 1000 < (north - south) / 10 < 5000
