"""Stops and moves against the oracle, and the cases that other libraries have got wrong."""

import numpy as np
import pyarrow as pa
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions, StopOptions
from gpufair.trajectories.loading import stop_table
from gpufair.trajectories.stays import Tracks, find_stays
from tests.oracles import stops as oracle
from tests.trajectories.helpers import METRE, detect, load, mentions, plain_rows, shuffled, spans, times, walk, wander


def assert_agrees_with_oracle(table, axes=("lon", "lat"), distance=oracle.haversine_m, crs=None, **options):
    people = {}
    for person, *fix in plain_rows(table, "id", "time", *axes):
        people.setdefault(person, []).append(tuple(fix))
    expected = {person: oracle.segments(people[person], distance=distance, **options) for person in sorted(people)}
    for moves, names, tolerance in (
        (False, (*axes, "start", "end"), 1e-12),
        (True, ("start", "end", "length_m"), 1e-5),
    ):
        found = plain_rows(detect(table, moves, crs=crs, **options), "id", *names)
        wanted = [(person, *row) for person, both in expected.items() for row in both[moves]]
        assert found == [pytest.approx(row, rel=0, abs=tolerance) for row in wanted]
    return sum(len(stops) for stops, _ in expected.values())


@pytest.mark.parametrize("lon, lat", [(10.75, 59.9), (-78.5, 0.001), (179.9999, -16.8), (40, 89.995)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compress": True},
        {"max_gap": 30},
        {"compress": True, "max_gap": 4},
        {"stop_radius": 300, "stop_minutes": 0},
    ],
)
def test_stops_and_moves_match_the_oracle(lon, lat, options):
    assert assert_agrees_with_oracle(shuffled(wander(1, lon=lon, lat=lat)), **options) > 5


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.lists(st.tuples(st.integers(1, 3), st.integers(0, 60), st.sampled_from([0, 0.5, 30, 49, 51, 200])), min_size=1),
    st.sampled_from([None, 5, 20]),
    st.booleans(),
)
def test_any_small_input_matches_the_oracle(rows, max_gap, compress):
    table = walk(*(row[1:] for row in rows), ids=[row[0] for row in rows])
    assert_agrees_with_oracle(table, max_gap=max_gap, compress=compress)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.integers(-3, 3).map(float) | st.floats(-1e6, 1e6), min_size=1, max_size=80))
def test_selection_gives_the_median(values):
    x = np.array([*values, 0.0])
    stays = find_stays(Tracks(np.array([0, len(x)]), x, -x, np.arange(len(x)), 1.0), 1e9, 0)
    assert (stays.x.tolist(), stays.y.tolist()) == ([np.median(values)], [-np.median(values)])


@pytest.mark.parametrize("radius_m", [1, 50, 5_000, 2_000_000])
def test_the_cheap_bounds_never_overrule_the_haversine(radius_m):
    random, size = np.random.default_rng(radius_m), 3000
    lon, lat = random.choice([-180, 12.5, 179.9999], size), 90 * np.sin(random.uniform(-1.57, 1.57, size))
    reach_m = radius_m * (1 + random.choice([-1, 1], size) * 10 ** random.uniform(-7, -1, size))
    far_lon, far_lat, _ = pyproj.Geod(a=6_371_000, f=0).fwd(lon, lat, random.uniform(0, 360, size), reach_m)
    x, y = np.stack((lon, far_lon, lon), 1).ravel(), np.stack((lat, far_lat, lat), 1).ravel()
    stays = find_stays(Tracks(np.arange(size + 1) * 3, x, y, np.arange(3 * size), None), radius_m, 0)
    outside = [oracle.haversine_m((0, *row[:2]), (0, *row[2:])) > radius_m for row in np.c_[lon, lat, far_lon, far_lat]]
    assert np.isin(np.arange(size) * 3 + 1, stays.closing).tolist() == outside


def projected(table, crs):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(table["lon"], table["lat"])
    return table.select(["id", "time"]).append_column("x", pa.array(x)).append_column("y", pa.array(y))


def test_projected_fixes_use_straight_lines():
    table = projected(wander(2), "EPSG:25832")
    assert assert_agrees_with_oracle(table, ("x", "y"), oracle.straight_m, "EPSG:25832") > 20


def test_the_radius_is_in_metres_when_the_fixes_are_in_feet():
    feet = [1e6, 1e6 + 160, 1e6 + 170, 1e6 + 900]  # 48.8 m, then 51.8 m
    table = pa.table({"id": [1] * 4, "time": times([0, 8, 16, 17]), "x": feet, "y": [2e5] * 4})
    assert spans(detect(table, crs="EPSG:2263")) == [(0, 16)]


@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:3395", "EPSG:4087"])
def test_a_stretched_projection_gives_the_stops_on_the_ground(crs):
    table = wander(3)
    found, expected = detect(projected(table, crs), crs=crs), detect(table)
    assert spans(found) == spans(expected)
    x, _ = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(expected["lon"], expected["lat"])
    np.testing.assert_allclose(found["x"], x, rtol=0, atol=1e-6)


def test_a_known_distance_far_from_the_equator():
    # At 60 degrees north, a thousandth of a degree is 55.6 m east and 111.2 m north.
    table = pa.table(
        {"id": [1, 1, 2, 2], "time": times([0, 1] * 2), "lon": [5, 5.001, 5, 5], "lat": [60] * 3 + [60.001]}
    )
    assert detect(table, moves=True)["length_m"].to_pylist() == pytest.approx([55.597, 111.195], abs=1e-3)


@pytest.mark.parametrize(
    "fixes, options, expected",
    [
        pytest.param([(0, 0), (1, 900), (9, 905), (30, 895)], {}, [(1, 30)], id="last stay is closed"),
        pytest.param([(0, 0), (6, 5), (23, 900)], {}, [(0, 23)], id="ends at the first fix outside"),
        pytest.param([(0, 0), (5, 5), (10, 900), (11, 2000)], {}, [], id="exactly the minimum"),
        pytest.param([(0, 0), (10 + 1 / 60e6, 900)], {}, [(0, 10 + 1 / 60e6)], id="a microsecond more"),
        pytest.param([(0, 0), (9, 1), (15, 90), (24, 91), (30, 900)], {}, [(0, 15), (15, 30)], id="back to back"),
        pytest.param([(0, 0), (9, 30), (18, 60), (19, 900)], {}, [(0, 18)], id="measured from the anchor"),
        pytest.param([(0, 0), (2e6, 0), (2e6 + 12, 0)], {"max_gap": 15}, [(2e6, 2e6 + 12)], id="gap after the first"),
        pytest.param([(0, 0), (12, 0), (99, 0), (111, 0)], {"max_gap": 15}, [(0, 12), (99, 111)], id="gap mid-stay"),
        pytest.param([(0, 0), (12, 0), (99, 900)], {"max_gap": 15}, [(0, 12)], id="gap before the last"),
        pytest.param([(0, 0), (8, 0), (99, 900)], {"max_gap": 15}, [], id="too short without the gap"),
        pytest.param([(0, 0), (15, 0)], {"max_gap": 15}, [(0, 15)], id="exactly the largest gap"),
        pytest.param([(0, 0), (9, 0), (18, 0)], {"compress": True}, [(0, 18)], id="compression keeps the last stay"),
        pytest.param([(0, 0), (9, 0), (18, 0)], {"compress": True, "max_gap": 9}, [(0, 18)], id="and makes no gap"),
        pytest.param([(0, 0)], {}, [], id="one fix"),
    ],
)
def test_when_stops_begin_and_end(fixes, options, expected):
    assert spans(detect(walk(*fixes), **options)) == expected


def test_a_stop_lies_at_the_median_of_the_fixes_before_its_end():
    stops = detect(walk((0, 0), (4, 40), (8, 10), (12, 45)))
    assert plain_rows(stops, "lat", "fixes") == [(59.9 + 10 * METRE, 3)]


def test_compression_gives_a_long_pause_the_weight_of_one_fix():
    table = walk((0, 0), (1, 0.3), (2, 0.2), (3, 0.1), (4, 0.4), (8, 20), (12, 30), (14, 900))
    assert plain_rows(detect(table), "lat", "fixes") == [(59.9 + 0.3 * METRE, 7)]
    assert plain_rows(detect(table, compress=True), "lat", "fixes") == [(59.9 + 20 * METRE, 7)]


def test_moves_fill_the_time_between_stops():
    moves = detect(walk((0, 0), (1, 100), (20, 300), (21, 600), (40, 700), (41, 1000)), moves=True)
    assert moves.column_names == ["id", "start", "end", "length_m", "fixes"]
    assert spans(moves) == [(0, 1), (20, 21), (40, 41)]
    assert plain_rows(moves, "length_m", "fixes") == [(pytest.approx(length_m), 2) for length_m in (100, 300, 300)]


def test_neighbouring_rows_of_two_people_are_never_joined():
    assert len(detect(walk((0, 0), (8, 0), (9, 0), (17, 0), ids=[1, 1, 2, 2]))) == 0


def test_a_stay_across_longitude_180_stays_there():
    lon = [179.9999, -179.9999, -179.9997, 179.9998, -179.9998, -179.9]
    stops = detect(pa.table({"id": [1] * 6, "time": times(np.arange(6) * 5), "lon": lon, "lat": [-16.8] * 6}))
    assert plain_rows(stops, "lon", "fixes") == [(pytest.approx(-179.9999, abs=1e-12), 5)]


def test_people_with_no_stop_stay_in_and_are_counted():
    table = walk((0, 0), (0, 0), (20, 0), (0, 0), (1, 900), ids=[1, 2, 2, 3, 3])
    stops, log = load(table)
    assert stops.arrays.offsets.tolist() == [0, 0, 1, 1]
    assert mentions(log.warnings, "2 of 3 people have no stop")
    stop_table(table, ReadingOptions(), StopOptions(), log)
    assert mentions(log.warnings, "2 of 3 people have no stop")


def test_no_stop_at_all_is_not_audited():
    with pytest.raises(InputError, match="--stop-minutes"):
        load(walk((0, 0), (1, 900)))


@pytest.mark.parametrize("compress", [False, True])
def test_only_stops_that_bridge_a_long_gap_are_warned_of(compress):
    watched = [(minute, 0) for minute in range(0, 3000, 20)]
    table = walk(*watched, (3000, 900), (3020, 900), (5000, 900), (5001, 0))
    assert mentions(load(table, compress=compress)[1].warnings, "1 stop bridges")
    assert load(table, compress=compress, max_gap=60)[1].warnings == []


@pytest.mark.parametrize("option", [{"stop_radius": 0}, {"stop_radius": np.nan}, {"stop_minutes": -1}, {"max_gap": 0}])
def test_senseless_options_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option)).replace("_", "-")):
        stop_table(walk((0, 0)), ReadingOptions(), StopOptions(**option), RunLog())
