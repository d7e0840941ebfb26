"""The thorough search's visits and calibration on the device: against the oracle, and against the host."""

import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpufair.compute.backend import StopPositions
from gpufair.gpu.checks import GpuMismatch
from gpufair.gpu.visits import counting
from gpufair.patterns import visits
from gpufair.patterns.combinations import VisitedPlaces
from gpufair.scan.calibration import count_sizes
from gpufair.zonings.discs import Discs
from gpufair.zonings.hexagons import HexagonGrid
from gpufair.zonings.squares import SquareGrid
from tests.gpu.cases import QUARTERS, AwkwardZones, make_stops, spoil, variant
from tests.gpu.test_audits import audit
from tests.gpu.test_scanning import seeded
from tests.oracles import thorough
from tests.scan.cases import random_walks, stop_arrays

BOUNDS = ("CELLS_A_PERSON", "SETS_A_PERSON", "LEAST_PEOPLE")


def as_lists(counts):
    total = counts.offsets[-1]
    return [one.tolist() for one in (counts.keys, counts.offsets, counts.cells[:total], counts.levels[:total])]


def assert_planned_alike(ours, theirs):
    assert (ours is None) == (theirs is None)
    if ours is not None:
        assert (ours.levels, ours.most_cells) == (theirs.levels, theirs.most_cells)
        assert ours.bounded_people.tolist() == theirs.bounded_people.tolist()
        assert as_lists(ours.visits) == as_lists(theirs.visits)


@seeded(10)
@given(
    seed=st.integers(0, 10**6),
    people=st.integers(10, 40),
    smallest=st.integers(2, 5),
    budget=st.sampled_from([(200, 3000), (200, 12), (3, 6)]),
)
def test_the_sizes_of_groups_match_the_oracle(gpu, seed, people, smallest, budget):
    walks = random_walks(np.random.default_rng(seed), people, places=9, most_stops=25)
    cells = [[cell for x, y in own for cell in thorough.square_around(x, y, 100, 20)] for own in walks]
    expected = thorough.combinations_by_level(cells, 3, smallest, *(part * people for part in budget))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in zip(BOUNDS, (*budget, 0), strict=True):
            patch.setattr(visits, name, value)
        plan = visits.plan_visits(gpu.load_points(stop_arrays(walks)), SquareGrid(100, 20), 3, smallest)
    for level, own in zip(plan.levels, expected.values(), strict=True):
        places = VisitedPlaces(plan.visits, level, plan.most_cells, smallest)
        counts = sum(gpu.count_sizes(places, (part, 2)) for part in range(2))
        found = {(cells + 1, band): count for (cells, band), count in np.ndenumerate(counts) if count}
        assert found == Counter((len(key[1]), len(group).bit_length()) for key, group in own.items())


@seeded(10)
@given(
    seed=st.integers(0, 10**6),
    people=st.integers(1, 60),
    smallest=st.integers(1, 6),
    radius_m=st.sampled_from([12, 35, 140]),
    budget=st.sampled_from([(200, 3000), (200, 12), (3, 6)]),
)
def test_discs_and_their_pairs_are_the_hosts(gpu, seed, people, smallest, radius_m, budget):
    """Around the origin, so that keys have both signs, and at few places, so that many discs are twins."""
    points = stop_arrays(random_walks(np.random.default_rng(seed), people, places=12, most_stops=60))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in zip(BOUNDS, (*budget, 0), strict=True):
            patch.setattr(visits, name, value)
        ours, theirs = (
            [visits.plan_visits(own, Discs(radius_m * times, ""), 2, smallest) for times in (1, 2)]
            for own in (gpu.load_points(points), points)
        )
    if all(theirs):
        joined, expected = visits.side_by_side(*ours), visits.side_by_side(*theirs)
        places = [VisitedPlaces(one, 0, (99, 99), smallest, len(theirs[0].visits.keys)) for one in (joined, expected)]
        assert gpu.count_sizes(places[0], (1, 3)).tolist() == count_sizes(places[1], (1, 3)).tolist()
        assert as_lists(joined) == as_lists(expected)
    for one, other in zip(ours, theirs, strict=True):
        assert_planned_alike(one, other)


@pytest.mark.parametrize("way", ["cupy", "cuspatial"])
@pytest.mark.parametrize("regions", [SquareGrid(20, 4), HexagonGrid(30, 0), QUARTERS, AwkwardZones(), Discs(10, "")])
def test_points_on_edges_and_in_no_cell(gpu, way, regions):
    points = make_stops(people=150)
    ours = visits.plan_visits(variant(gpu, way).load_points(points), regions, 2, 3)
    assert ours is not None
    assert_planned_alike(ours, visits.plan_visits(points, regions, 2, 3))


@pytest.mark.parametrize("total", [0, 1])
@pytest.mark.parametrize("regions", [QUARTERS, Discs(10, "")])
def test_hardly_any_points(gpu, total, regions):
    points = StopPositions(np.array([0, 0, total]), np.zeros(total), np.zeros(total))
    assert visits.plan_visits(gpu.load_points(points), regions, 2, 2) is None


def test_people_with_thousands_of_cells_in_a_table_that_has_to_grow(gpu, monkeypatch):
    monkeypatch.setattr(counting, "FIRST_BUCKETS", 64)
    monkeypatch.setattr(counting, "MOST_ROWS_AT_ONCE", 30_000)
    x_m, y_m = np.random.default_rng(0).uniform(0, 500, (2, 12 * 3000))
    points = StopPositions(np.arange(13) * 3000, x_m, y_m)
    ours = visits.plan_visits(gpu.load_points(points), Discs(8, ""), 2, 2)
    assert np.diff(ours.visits.offsets).min() > 1000
    assert_planned_alike(ours, visits.plan_visits(points, Discs(8, ""), 2, 2))


def test_cells_that_merely_share_a_hash_are_never_taken_for_twins(backend, monkeypatch):
    monkeypatch.setattr(counting.visit_checks, "check_frequent", lambda *_: None)
    spoil(monkeypatch, "hash_visits", lambda given: given.hashes.held.fill(1))
    walks = [[(50, 50)], [(50, 50), (150, 50)], [(150, 50)]]
    with pytest.raises(GpuMismatch, match="the visitors of a cell"):
        backend.load_points(stop_arrays(walks)).count_visits(SquareGrid(100, 0), 2)


def test_visits_stay_on_the_device_until_the_host_wants_them(machine, backend):
    points = make_stops(people=3000)
    plan = visits.plan_visits(backend.load_points(points), Discs(20, ""), 2, 16)
    assert machine.traffic["returned"] < plan.visits.nbytes / 3
    sent = pickle.loads(pickle.dumps(plan.visits))
    assert type(sent) is visits.VisitCounts and machine.used_bytes == 0
    assert as_lists(sent) == as_lists(visits.plan_visits(points, Discs(20, ""), 2, 16).visits)


def test_a_thorough_audit_counts_on_the_device_and_brings_no_table_back(machine, monkeypatch):
    monkeypatch.delattr("gpufair.gpu.kept.KeptArray.move_to_host")
    ours, theirs = (audit(backend, search="thorough", resolutions=(50,), shifts=1) for backend in ("gpu", "cpu"))
    assert machine.calls["tally_visits"] and machine.calls["count_sizes"]
    assert ours.summary["null_maxima"] == theirs.summary["null_maxima"] and ours.patterns.equals(theirs.patterns)
