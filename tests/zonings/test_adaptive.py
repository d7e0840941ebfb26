import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.runtime.errors import InputError
from tests.oracles import zonings as oracle
from tests.zonings.helpers import CENTRE, build, stops_at, town


def adaptive(points, each=1, **options):
    return build(stops_at(points, each), **{"cells": "adaptive", "resolutions": (800,), "shifts": 3} | options)


def all_outlines(zoning):
    return zoning.outlines(np.arange(zoning.describe()["count"]))


def people_in_cells(zoning, points, each):
    pairs = np.unique(np.column_stack((zoning.locate(*points.T), np.arange(len(points)) // each)), axis=0)
    return np.unique(pairs[:, 0], return_counts=True)[1]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(st.tuples(st.integers(-40, 40), st.integers(-3, 3)), min_size=1, max_size=40),
    st.sampled_from([1, 5, 10, 997]),
)
def test_cells_tile_a_box_around_the_stops_and_match_the_oracle(points, spacing):
    points = np.array(points, float) * spacing
    probes = np.vstack((points, points + (3, -10), points * 2))
    for zoning in adaptive(points, resolutions=(50,), shifts=2):
        outlines = all_outlines(zoning)
        assert shapely.area(outlines).sum() == shapely.union_all(outlines).envelope.area
        assert set(zoning.locate(*points.T)) == set(range(len(outlines)))
        boxes = shapely.bounds(outlines).tolist()
        assert zoning.locate(*probes.T).tolist() == [oracle.first_box(x, y, boxes) for x, y in probes]


@pytest.mark.parametrize("each", [1, 4])
def test_cells_hold_about_as_many_people_as_the_median_visitors_square(each):
    points = town()
    squares = people_in_cells(build(stops_at(points, each), resolutions=(800,))[0], points, each)
    assert squares.std() > squares.mean()
    for zoning in adaptive(points, each):
        people = people_in_cells(zoning, points, each)
        assert people.mean() == pytest.approx(np.median(squares.repeat(squares)), rel=0.25)
        assert people.std() < 0.25 * people.mean()


def test_repeat_visits_weigh_nothing():
    points = town(1000)
    once, often = adaptive(points)[0], adaptive(points.repeat(5, axis=0), each=5)[0]
    assert np.array_equal(once.boxes, often.boxes)


def test_variants_share_hardly_a_cell():
    cells = [set(map(tuple, zoning.boxes.tolist())) for zoning in adaptive(town(), shifts=5, resolutions=(400,))]
    assert len(set.union(*cells)) > 0.97 * sum(map(len, cells))


def test_cells_depend_on_no_order_thread_count_or_other_resolution():
    people = town().reshape(-1, 4, 2)
    shuffled = np.random.default_rng(3).permutation(people)[:, ::-1]
    others = adaptive(shuffled, 4, threads=3, resolutions=(800, 20))
    for zoning, other in zip(adaptive(people, 4, threads=1), others[:3], strict=True):
        assert np.array_equal(zoning.boxes, other.boxes)


def test_a_stray_stop_or_a_crowded_building_makes_no_slivers():
    points = np.vstack((town(), np.tile(CENTRE, (1000, 1)), [(0, 0)]))
    for zoning in adaptive(points, resolutions=(200,)):
        people = people_in_cells(zoning, points, 1)
        sides = zoning.boxes[:, 2:] - zoning.boxes[:, :2]
        assert people.min() > np.median(people) / 3
        assert np.median(sides.max(axis=1) / sides.min(axis=1)) < 2.5


def test_no_stop_is_refused():
    with pytest.raises(InputError, match="no stop"):
        adaptive([])
