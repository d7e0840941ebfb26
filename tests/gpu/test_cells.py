import pickle
from dataclasses import replace

import numpy as np
import pytest
import shapely

from cpu_fallback.numba_backend import NumbaBackend
from gpufair.compute.backend import StopArrays
from gpufair.gpu import checks, quadtree
from gpufair.gpu import ranking as device_ranking
from gpufair.gpu.backend import open_gpu
from gpufair.gpu.checks import GpuMismatch
from gpufair.gpu.device import open_device
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions
from gpufair.runtime.threads import thread_map
from gpufair.zonings.polygons import PolygonZones
from gpufair.zonings.squares import SquareGrid
from tests.gpu.cases import ORIGIN_M, AwkwardZones, expected_ranking, make_stops, variant

RULES = [SquareGrid(50, 0), SquareGrid(75, 30), SquareGrid(1000, 200), AwkwardZones()]


def ranking(loaded, rule, count=3):
    result = loaded.top_cells(rule, count)
    return result.cells.tolist(), result.stops_outside


@pytest.fixture
def backend(machine):
    backend = open_gpu(BackendOptions(), NumbaBackend(), RunLog())
    machine.calls.clear()
    return backend


@pytest.mark.parametrize("libraries", [(), ("cudf",), ("cudf", "cuspatial")], ids=["cupy", "cudf", "cuspatial"])
def test_top_cells_match_the_oracle(gpu, libraries):
    if not all(getattr(gpu, name) for name in libraries):
        pytest.skip(f"{libraries[-1]} is not installed")
    for seed in range(3):
        stops = make_stops(seed)
        loaded = variant(gpu, **dict.fromkeys(libraries, True)).load_stops(stops)
        for rule in RULES:
            assert ranking(loaded, rule, 1 + 3 * seed) == expected_ranking(stops, rule, 1 + 3 * seed)


@pytest.mark.parametrize("total", [0, 1])
def test_hardly_any_stops(gpu, total):
    far_m, day = np.full(total, -1e6), np.zeros(total, np.int32)
    stops = StopArrays(np.array([0, 0, total]), far_m, far_m, day, day, np.zeros(total, np.int64))
    for rule in RULES:
        assert ranking(gpu.load_stops(stops), rule) == expected_ranking(stops, rule, 3)


@pytest.mark.parametrize("distance_m", [0, 1e5], ids=["on the stops", "far away"])
def test_a_heap_of_overlapping_zones(gpu, distance_m):
    centres = shapely.points(ORIGIN_M + distance_m + np.random.default_rng(0).uniform(50, 150, (45, 2)))
    rule = PolygonZones("discs", tuple(map(str, range(45))), shapely.buffer(centres, 70, quad_segs=2))
    stops = make_stops(people=20)
    assert ranking(gpu.load_stops(stops), rule) == expected_ranking(stops, rule, 3)


def test_one_tree_serves_all_zonings_and_threads(machine, backend, monkeypatch):
    monkeypatch.setattr(quadtree, "POLYGONS_AT_ONCE", 4)
    stops = make_stops()
    loaded = backend.load_stops(stops)
    found = list(thread_map(lambda rule: ranking(loaded, rule), RULES, 3))
    assert found == [expected_ranking(stops, rule, 3) for rule in RULES]
    assert machine.calls["cuspatial.quadtree_on_points"] == 1
    assert machine.calls["cuspatial.quadtree_point_in_polygon"] > len(RULES)


@pytest.mark.parametrize("rule", [RULES[0], RULES[-1]], ids=["grid", "zones"])
def test_the_quadtree_places_most_stops_despite_a_far_stray(backend, rule):
    x_m, y_m = (ORIGIN_M + np.random.default_rng(0).uniform(0, 200, (500, 2))).T.copy()
    x_m[0] = y_m[0] = 1e7
    tree = quadtree.Quadtree(backend.device, backend.cuspatial, x_m, y_m)
    sure, cells = tree.sure_cells(rule).held, rule.locate(x_m, y_m)
    assert (sure[sure >= 0] == cells[sure >= 0]).all()
    assert (sure >= 0).sum() > 0.95 * (cells >= 0).sum()


def test_too_many_cells_are_located_by_arithmetic(machine, backend):
    log, stops, rule = RunLog(), make_stops(), SquareGrid(0.01, 0)
    loaded = variant(backend, cudf=True, cuspatial=True, log=log).load_stops(stops)
    assert ranking(loaded, rule) == expected_ranking(stops, rule, 3)
    assert machine.calls["cupy.floor"] == 2 and "without cuSpatial" in log.notices[0]


@pytest.mark.parametrize("cudf", [False, True])
def test_ranking_shrinks_when_memory_runs_out(machine, backend, monkeypatch, cudf):
    monkeypatch.setattr(device_ranking, "SORT_SPARE_BYTES", 0)
    stops = make_stops(people=100)
    loaded = variant(backend, cudf=cudf).load_stops(stops)
    machine.memory_bytes, machine.claimed_free_bytes = machine.used_bytes + 50 * len(stops.x_m), 1 << 30
    assert ranking(loaded, RULES[0]) == expected_ranking(stops, RULES[0], 3)
    assert machine.refusals > 0


def test_a_sort_with_no_room_for_its_workspace_fails_cleanly(machine):
    cupy = open_device().cupy
    keys = cupy.arange(1000)
    machine.memory_bytes = machine.used_bytes + 20 * len(keys)  # the stacked keys and the order fit
    with pytest.raises(MemoryError):
        device_ranking._sort_order(cupy, keys)


@pytest.mark.parametrize("call", ["quadtree_on_points", "quadtree_point_in_polygon"])
def test_a_quadtree_that_does_not_fit_is_done_without(machine, backend, call):
    def refuse(*_):
        raise MemoryError("std::bad_alloc: out_of_memory")  # as RMM's comes through Cython

    machine.faults[f"cuspatial.{call}"] = refuse
    log, stops = RunLog(), make_stops()
    loaded = variant(backend, cudf=True, cuspatial=True, log=log).load_stops(stops)
    for rule in RULES:
        assert ranking(loaded, rule) == expected_ranking(stops, rule, 3)
    assert log.notices == ["cuSpatial ran out of GPU memory, so stops are located without it."]


def test_a_mismatch_reads_the_same_after_coming_from_a_worker():
    message = str(pickle.loads(pickle.dumps(GpuMismatch("a count"))))
    assert message.startswith("The GPU's answer for a count failed") and message.count("no result") == 1


def test_durations_whose_running_total_overflows(gpu):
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
    ("libraries", "call", "fault", "what"),
    [
        (("cudf", "cuspatial"), "cuspatial.quadtree_point_in_polygon", _shift_polygons, "cell of a stop"),
        ((), "cupy.floor", lambda _, values: (values + 0.5).astype("int64"), "cell of a stop"),
        (("cudf",), "cudf.core.groupby.groupby.DataFrameGroupBy.sum", _count_rows_not_days, "top cells"),
        ((), "cupy.cumsum", lambda running, _: running * 0, "top cells"),
    ],
)
def test_a_faulty_device_is_caught(machine, backend, monkeypatch, libraries, call, fault, what):
    monkeypatch.setattr(checks, "SAMPLED_STOPS", 100)  # a true sample, as in a large city
    loaded = variant(backend, **dict.fromkeys(libraries, True)).load_stops(make_stops(people=200))
    machine.faults[call] = fault
    with pytest.raises(GpuMismatch, match=what):
        loaded.top_cells(RULES[0], 3)
