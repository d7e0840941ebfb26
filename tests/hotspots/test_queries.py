"""The fast parts of refinement against obvious ones."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.compute.backend import Membership
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.fitting.shapes import SIDES, Shape
from gpufair.hotspots.visits import Visits
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.options import ScanOptions
from tests.oracles.hotspots import people_in_every_outline

seeds = given(st.integers(0, 2**32 - 1))
quick = settings(derandomize=True, max_examples=20, deadline=None)


def lattice_visits(random):
    """Whole numbers, so that many stops repeat or lie on a boundary. Some people have no stop."""
    offsets = np.cumsum([0, *random.integers(0, 9, 80)])
    return Visits(offsets, *random.integers(-10, 11, (2, offsets[-1])).astype(float))


@quick
@seeds
def test_people_in_outlines(seed):
    random = np.random.default_rng(seed)
    visits = lattice_visits(random)
    hulls = shapely.convex_hull(shapely.multipoints(random.integers(-12, 13, (2, 9, 2))))
    outlines = [hulls[0].difference(shapely.box(-1, -2, 2, 1)), hulls[1].union(shapely.box(8, 8, 10, 10))]
    for outline, least in zip(outlines * 2, (1, 1, 2, 3), strict=True):
        expected = people_in_every_outline(visits.offsets, visits.x_m, visits.y_m, [outline], least)
        assert visits.in_outline(np.arange(80), outline, least).tolist() == sorted(expected)


@quick
@seeds
def test_a_repeat_is_dropped_only_beside_a_kept_stop_of_the_same_person(seed):
    visits = lattice_visits(np.random.default_rng(seed))
    thinned = visits.without_repeats(4.0)
    assert len(thinned.x_m) < len(visits.x_m)
    for person in range(80):
        every, kept = ((v.x_m + 1j * v.y_m)[v.offsets[person] : v.offsets[person + 1]] for v in (visits, thinned))
        assert set(kept) <= set(every)
        assert all(np.abs(kept - stop).min() <= 4 for stop in every)


@quick
@seeds
def test_a_shape_and_its_outline_hold_the_same_points(seed):
    random = np.random.default_rng(seed)
    shape = Shape(np.array([740_000.0, 3_735_000.0]), random.uniform(60, 140, SIDES))
    x_m, y_m = random.uniform(-150, 150, (2, 500)).astype(np.float32)
    inside = shapely.contains_xy(shape.outline(), x_m + shape.origin_m[:1], y_m + shape.origin_m[1:])
    assert ((shape.beyond_m(x_m, y_m) <= 0) == inside).all()


@pytest.mark.parametrize("model", ["bernoulli", "multinomial", "normal"])
@pytest.mark.parametrize("stratified", [False, True])
def test_a_weight_is_about_what_a_person_adds_to_the_ratio(model, stratified):
    random = np.random.default_rng(0)
    strata = random.integers(0, 2, 20_000, np.int32)
    scores = random.normal(size=20_000) + 0.2 * strata - 0.5 * (np.arange(20_000) < 4000)
    classes = {"bernoulli": ("0", "1"), "multinomial": ("a", "b", "c"), "normal": ()}[model]
    values = np.digitize(scores, [0, 0.7][: len(classes) - 1]).astype(np.int32) if classes else scores
    outcomes = Outcomes(None, model, values, classes, strata if stratified else None, "")
    evidence, members, others = (
        Evidence(outcomes, np.arange(20_000), ScanOptions()),
        np.arange(4000),
        np.arange(4000, 4020),
    )
    gains = [evidence.ratio(np.append(members, other)) - evidence.ratio(members) for other in others]
    assert evidence.weights(evidence.fit(members), others) == pytest.approx(gains, rel=0.1, abs=0.05)


def test_groups_are_scored_again_without_the_people_set_aside():
    values = np.random.default_rng(0).integers(0, 2, 60, np.int32)
    evidence = Evidence(
        Outcomes(None, "bernoulli", values, ("0", "1"), None, ""), np.arange(20, 60), ScanOptions(min_people=3)
    )
    groups = [np.arange(10, 35), np.arange(5), np.arange(18, 22), np.arange(41, 50)]
    membership = Membership(np.cumsum([0, *map(len, groups)]), np.concatenate(groups).astype(np.int32))
    expected = [evidence.ratio(np.arange(41, 50)), 0, 0, evidence.ratio(np.arange(20, 35))]
    assert min(expected[0], expected[3]) > 0
    assert evidence.group_ratios(membership, np.array([3, 1, 2, 0])) == pytest.approx(expected)
