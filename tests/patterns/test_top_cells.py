from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpu_fallback import numba_backend, people_chunks
from gpufair.compute.backend import GRID_BIAS, GRID_STRIDE, NO_CELL, StopArrays
from gpufair.patterns.places import number_cells
from gpufair.zonings.squares import SquareGrid
from tests.oracles import audit as oracle
from tests.scan.cases import BACKENDS

# Few distinct values, many of them on edges, so that every tie rule is needed.
COORDINATES = st.sampled_from([-75.0, -0.0, -1e-9, 15.0, 29.999999999999996, 30.0, 90.0, 105.0, 3_735_015.0])
STOP = st.tuples(COORDINATES, COORDINATES, st.integers(-3, 4), st.sampled_from([0, 0, 1, 70]), st.integers(0, 2))


def ranked_together(backend, people, grids, count):
    rows = np.array([stop for stops in people for stop in sorted(stops, key=lambda stop: stop[2])]).reshape(-1, 5)
    columns = (rows[:, at].astype(kind) for at, kind in enumerate(("f8", "f8", "i4", "i4", "i8")))
    loaded = BACKENDS[backend].load_stops(StopArrays(np.cumsum([0, *map(len, people)]), *columns))
    rules = [SquareGrid(*grid) for grid in grids]
    if backend == "cpu":
        loaded.rank_grids(rules, top := np.zeros((len(rules), len(people), count), np.int64))
    else:
        top = [loaded.top_cells(rule, count).cells for rule in rules]
    return [
        [[tuple(part - GRID_BIAS for part in divmod(key, GRID_STRIDE)) for key in row if key >= 0] for row in cells]
        for cells in top
    ]


def ranked(backend, people, size, shift, count):
    return ranked_together(backend, people, [(size, shift)], count)[0]


@pytest.mark.parametrize("backend", BACKENDS)
@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(st.lists(STOP, max_size=12), min_size=1, max_size=5), st.sampled_from([0, 15, 30]), st.integers(1, 8))
def test_days_then_time_then_stops_then_lowest_cell(backend, people, shift, count):
    people = [[(x, y, day, day + span, duration) for x, y, day, span, duration in stops] for stops in people]
    assert ranked(backend, people, 75, shift, count) == [oracle.top_cells(stops, 75, shift, count) for stops in people]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("size", [1, 50, 400])
def test_repeat_visits_and_a_wanderer_across_chunks(backend, size, monkeypatch):
    monkeypatch.setattr(people_chunks, "CHUNK_STOPS", 100)
    rng = np.random.default_rng(size)
    people = []
    for count in [0, 3000, *rng.integers(0, 60, 80), 0]:
        locations = rng.uniform(-900, 900, (1 + count // 4, 2))
        positions = locations[rng.integers(len(locations), size=count)] + rng.normal(0, 4, (count, 2))
        days = rng.integers(0, rng.choice([10, 400]), count).tolist()
        people.append(
            [(*xy, day, day + rng.integers(2), rng.integers(5)) for xy, day in zip(positions, days, strict=True)]
        )
    assert ranked(backend, people, size, 0.4, 8) == [oracle.top_cells(stops, size, 0.4, 8) for stops in people]


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 8), st.sampled_from([1, 3, 62]), st.integers(1, 16))
def test_merged_visits_give_the_same_cells(seed, grid_count, days, count):
    rng = np.random.default_rng(seed)
    people = [[]]
    for locations in (1, 3, 9, 60):
        spots = rng.integers(-30, 30, (locations, 2)) * 25  # many on edges
        positions = spots.repeat(12, axis=0) + rng.integers(-7, 8, (locations * 12, 2)) * rng.integers(2)
        starts = rng.integers(-1, days, len(positions))
        people.append(
            [(*xy, day, day + rng.integers(2), rng.integers(2)) for xy, day in zip(positions, starts, strict=True)]
        )
    grids = list(zip(rng.choice([31, 50, 400], grid_count), rng.choice([0, 0.4, 25], grid_count), strict=True))
    expected = [[oracle.top_cells(stops, *grid, count) for stops in people] for grid in grids]
    with patch.object(numba_backend, "_rank_cells", side_effect=AssertionError("the visits were not merged")):
        assert ranked_together("cpu", people, grids, count) == expected


@pytest.mark.parametrize("sizes", [(5, 30, 31, 400), (400, 5, 50)])
def test_grids_too_fine_for_merged_visits_among_others(sizes):
    rng = np.random.default_rng(0)
    spots = rng.uniform(-200, 200, (9, 5, 1, 2)) + rng.normal(0, 4, (9, 5, 6, 2))
    people = [[(*xy, day, day, 1) for day, xy in enumerate(own.reshape(-1, 2))] for own in spots]
    expected = [[oracle.top_cells(stops, size, 2, 4) for stops in people] for size in sizes]
    assert ranked_together("cpu", people, [(size, 2) for size in sizes], 4) == expected


@pytest.mark.parametrize("last_day", [63, 64, 128])
def test_days_at_the_end_of_a_word(last_day):
    people = [[(0, 0, 0, 0, 1)] * 4 + [(0, 0, last_day, last_day, 1)] + [(500, 0, 1, 1, 9)] * 4]
    assert ranked("cpu", people, 100, 0, 1) == [[(0, 0)]]


@pytest.mark.parametrize("stops", [2000, 2045, 2046, 2100])
def test_many_stops_do_not_outweigh_a_microsecond(stops):
    people = [[(0, 0, 0, 0, 0)] * stops + [(500, 0, 0, 0, 0), (500, 0, 0, 0, 1)]]
    assert ranked("cpu", people, 100, 0, 1) == [[(5, 0)]]


@pytest.mark.parametrize("duration_us", [2**44, 2**45 - 5, 2**45, 2**46])
def test_a_long_time_does_not_outweigh_a_day(duration_us):
    people = [[(0, 0, 0, 0, duration_us)] + [(500, 0, 0, 1, 1)] * 4]
    assert ranked("cpu", people, 100, 0, 1) == [[(5, 0)]]


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(0, 10**6), st.sampled_from([1, 7, 8, 9]))
def test_cells_are_numbered_by_their_people_and_sorted(seed, width):
    rng = np.random.default_rng(seed)
    rows = [(rng.permutation(20)[: rng.integers(width + 1)] << 31).tolist() for _ in range(60)]
    held = [cell for row in rows for cell in row]
    keys = sorted(set(held), key=lambda cell: (held.count(cell), cell))
    places = number_cells(np.array([row + [NO_CELL] * (width - len(row)) for row in rows]))
    assert places.keys.tolist() == keys
    assert places.top.tolist() == [sorted(map(keys.index, row)) + [len(keys)] * (width - len(row)) for row in rows]
