import pickle
from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gpufair.compute.backend import StopArrays
from gpufair.gpu import checks, device
from gpufair.gpu.checks import GpuMismatch
from gpufair.gpu.libraries import quadtree
from gpufair.patterns.places import number_cells
from gpufair.runtime.log import RunLog
from gpufair.runtime.threads import thread_map
from gpufair.zonings.hexagons import HexagonGrid
from gpufair.zonings.polygons import PolygonZones
from gpufair.zonings.squares import SquareGrid
from tests.gpu.cases import ORIGIN_M, QUARTERS, AwkwardZones, expected_ranking, make_stops, variant

RULES = [SquareGrid(50, 0), SquareGrid(75, 30), HexagonGrid(40, 10), QUARTERS, SquareGrid(1000, 200), AwkwardZones()]


def ranking(loaded, rule, count=3):
    result = loaded.top_cells(rule, count)
    return result.cells.tolist(), result.stops_outside


@pytest.mark.parametrize("way", ["cupy", "cudf", "cuspatial"])
@settings(derandomize=True, max_examples=4, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 10**6), people=st.integers(1, 60), count=st.sampled_from([1, 3, 8, 16]))
def test_top_cells_match_the_oracle(gpu, way, seed, people, count):
    stops = make_stops(seed, people)
    loaded = variant(gpu, way).load_stops(stops)
    for rule in RULES:
        table, outside = expected_ranking(stops, rule, count)
        assert ranking(loaded, rule, count) == (table, outside)
        assert_numbered_alike(loaded.numbered_cells(rule, count), number_cells(np.array(table), outside))


def assert_numbered_alike(ours, theirs):
    assert (ours.keys.tolist(), np.asarray(ours.table).tolist()) == (theirs.keys.tolist(), theirs.top.tolist())
    assert (ours.stops_outside, ours.most_people) == (theirs.stops_outside, theirs.most_people)


def test_a_table_stays_on_the_device_until_the_host_wants_it(machine, backend):
    stops = make_stops(people=3000)
    places = backend.load_stops(stops).numbered_cells(RULES[0], 8)
    assert len(places.table) == 3000 and machine.traffic["returned"] < 3000 * 8 * 4 / 3
    sent = pickle.loads(pickle.dumps(places))
    assert type(sent.table) is np.ndarray and machine.used_bytes == 0
    assert_numbered_alike(sent, number_cells(backend.reference.load_stops(stops).top_cells(RULES[0], 8).cells))


def test_tables_go_to_the_host_when_the_device_is_half_full(machine, backend, monkeypatch):
    monkeypatch.setattr(device, "SORT_SPARE_BYTES", 0)
    machine.memory_bytes = 300_000
    loaded = backend.load_stops(make_stops(people=200))
    tables = [loaded.numbered_cells(RULES[0], 8) for _ in range(30)]
    assert 0 < sum(one.table.is_on_device for one in tables) < 30
    assert all(np.array_equal(one.table, tables[0].table) for one in tables)


@pytest.mark.parametrize("way", ["cupy", "cuspatial"])
def test_memory_does_not_grow_with_the_threads(machine, backend, way):
    stops, peaks = make_stops(people=100), []
    loaded = variant(backend, way).load_stops(stops)
    for threads in (1, 16):
        machine.peak_bytes = 0
        list(thread_map(lambda rule: ranking(loaded, rule), [RULES[0], RULES[-1]] * 8, threads))
        peaks.append(machine.peak_bytes)
    assert peaks[1] <= peaks[0] + len(stops.x_m)  # cuSpatial's stand-in loses other points each time


@pytest.mark.parametrize("total", [0, 1])
def test_hardly_any_stops(gpu, total):
    far_m, day = np.full(total, -1e6), np.zeros(total, np.int32)
    stops = StopArrays(np.array([0, 0, total]), far_m, far_m, day, day, np.zeros(total, np.int64))
    for rule in RULES:
        table, outside = expected_ranking(stops, rule, 3)
        assert_numbered_alike(gpu.load_stops(stops).numbered_cells(rule, 3), number_cells(np.array(table), outside))


@pytest.mark.parametrize("distance_m", [0, 1e5], ids=["on the stops", "far away"])
def test_a_heap_of_overlapping_zones(gpu, distance_m):
    centres = shapely.points(ORIGIN_M + distance_m + np.random.default_rng(0).uniform(50, 150, (45, 2)))
    rule = PolygonZones("discs", tuple(map(str, range(45))), shapely.buffer(centres, 70, quad_segs=2))
    stops = make_stops(people=20)
    assert ranking(gpu.load_stops(stops), rule) == expected_ranking(stops, rule, 3)


def test_one_tree_serves_all_zonings_and_threads(machine, backend, monkeypatch):
    monkeypatch.setattr(quadtree, "POLYGONS_AT_ONCE", 4)
    stops = make_stops()
    loaded = variant(backend, "cuspatial").load_stops(stops)
    found = list(thread_map(lambda rule: ranking(loaded, rule), RULES, 3))
    assert found == [expected_ranking(stops, rule, 3) for rule in RULES]
    assert machine.calls["cuspatial.quadtree_on_points"] == 2  # one is the trial
    assert machine.calls["cuspatial.quadtree_point_in_polygon"] > len(RULES)


@pytest.mark.parametrize("rule", [RULES[0], *RULES[2:4], RULES[-1]], ids=["squares", "hexagons", "adaptive", "zones"])
def test_the_quadtree_places_most_stops_despite_a_far_stray(backend, rule):
    x_m, y_m = (ORIGIN_M + np.random.default_rng(0).uniform(0, 200, (500, 2))).T.copy()
    x_m[0] = y_m[0] = 1e7
    tree = quadtree.Quadtree(backend.device, backend.rapids.cuspatial, x_m, y_m)
    sure, cells = tree.sure_cells(tree.cores(rule)).held, rule.locate(x_m, y_m)
    assert (sure[sure >= 0] == cells[sure >= 0]).all()
    assert (sure >= 0).sum() > 0.95 * (cells >= 0).sum()


def test_too_many_cells_are_located_by_arithmetic(machine, backend):
    log, stops, rule = RunLog(), make_stops(), SquareGrid(0.01, 0)
    loaded = variant(backend, "cuspatial", log=log).load_stops(stops)
    assert ranking(loaded, rule) == expected_ranking(stops, rule, 3)
    assert machine.calls["locate_squares"] == 1 and "without cuSpatial" in log.notices[0]


@pytest.mark.parametrize("way", ["cupy", "cudf"])
def test_ranking_shrinks_when_memory_runs_out(machine, backend, way):
    stops = make_stops(people=100)
    loaded = variant(backend, way).load_stops(stops)
    machine.memory_bytes, machine.claimed_free_bytes = machine.used_bytes + 40 * len(stops.x_m), 1 << 30
    assert ranking(loaded, RULES[0]) == expected_ranking(stops, RULES[0], 3)
    assert machine.refusals > 0


def test_a_sort_with_no_room_for_its_workspace_fails_cleanly(machine, backend):
    loaded = backend.load_stops(make_stops())
    machine.memory_bytes = device.SORT_SPARE_BYTES
    with pytest.raises(device.GpuFull):
        loaded.numbered_cells(RULES[0], 3)
    assert machine.calls["count_holders"] and not machine.calls["cupy.lexsort"]


@pytest.mark.parametrize("call", ["quadtree_on_points", "quadtree_point_in_polygon"])
def test_a_quadtree_that_does_not_fit_is_done_without(machine, backend, call):
    def refuse(*_):
        raise MemoryError("std::bad_alloc: out_of_memory")  # as RMM's comes through Cython

    log, stops = RunLog(), make_stops()
    loaded = variant(backend, "cuspatial", log=log).load_stops(stops)
    machine.faults[f"cuspatial.{call}"] = refuse
    for rule in RULES:
        assert ranking(loaded, rule) == expected_ranking(stops, rule, 3)
    assert log.notices == ["cuSpatial ran out of GPU memory, so stops are located without it."]


def test_a_mismatch_reads_the_same_after_coming_from_a_worker():
    message = str(pickle.loads(pickle.dumps(GpuMismatch("a count"))))
    assert message.startswith("The GPU's answer for a count failed") and message.count("no result") == 1


def test_durations_beyond_the_digits_of_a_double(gpu):
    stops = make_stops()
    stops = replace(stops, duration_us=stops.duration_us + 2**57)
    assert ranking(variant(gpu).load_stops(stops), RULES[0]) == expected_ranking(stops, RULES[0], 3)


def _shift_polygons(hits, *_):
    hits.held["polygon_index"] = np.roll(hits.held["polygon_index"], 1)
    return hits


def _count_rows_not_days(totals, *_):
    totals.held["days"] = totals.held["stops"]
    return totals


@pytest.mark.parametrize(
    ("way", "call", "fault", "what"),
    [
        ("cuspatial", "cuspatial.quadtree_point_in_polygon", _shift_polygons, "cell of a stop"),
        ("cudf", "cudf.core.groupby.groupby.DataFrameGroupBy.sum", _count_rows_not_days, "top cells"),
    ],
)
def test_a_faulty_library_is_caught(machine, backend, monkeypatch, way, call, fault, what):
    monkeypatch.setattr(checks, "SAMPLED_STOPS", 100)  # a true sample, as in a large city
    loaded = variant(backend, way).load_stops(make_stops(people=200))
    machine.faults[call] = fault
    with pytest.raises(GpuMismatch, match=what):
        loaded.top_cells(RULES[0], 3)
