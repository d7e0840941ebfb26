import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.compute.backend import Membership
from gpufair.gaps.intervals import Side, gap_ends, ratio_ends
from gpufair.gaps.sides import Tallies, as_sides
from gpufair.hotspots.estimates import Comparison
from gpufair.outcomes.records import Outcomes
from tests.oracles.gaps import binomial_chances, gap_within_strata


def rate_side(positives, people):
    rate = np.ravel(positives) / people
    return Side(rate, rate * (1 - rate), np.full(len(rate), float(people)), rate, 1 - rate)


def sides_of(outcomes, members):
    return as_sides(Tallies(outcomes).of(Membership(np.array([0, len(members)]), members.astype(np.int32))))


@pytest.mark.parametrize("exponent", [3.0, 8.0, 16.0])
@pytest.mark.parametrize(("people", "inside", "outside"), [(10, 0.5, 0.1), (40, 0.06, 0.02), (200, 0.99, 0.6)])
def test_the_ends_fail_no_more_often_than_they_may(exponent, people, inside, outside):
    """Summed exactly over every outcome."""
    chances = np.outer(binomial_chances(people, inside), binomial_chances(400, outside)).ravel()
    own, other = np.indices((people + 1, 401))
    sides = [(rate_side(own, people), rate_side(other, 400))]
    gaps, ratios = gap_ends(sides, exponent, "higher", classes=False), ratio_ends(sides, exponent, "higher")
    for ends, truth in ((gaps, inside - outside), (ratios, outside / inside)):
        assert chances[ends.least > truth].sum() <= math.exp(-exponent)
        assert chances[ends.most < truth].sum() <= math.exp(-exponent)
    assert chances @ (gaps.most - gaps.least) < 2 * math.sqrt(exponent / people)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 12), st.booleans())
def test_a_groups_gap_is_the_oracles_and_a_hotspots(seed, strata_count, fitted):
    random = np.random.default_rng(seed)
    values, inside = 1000 + random.standard_normal(60), np.arange(60) < random.integers(5, 50)
    strata = random.permutation(np.arange(60, dtype=np.int32) % strata_count)
    fit = random.standard_normal((60, 1)) * fitted
    outcomes = Outcomes(None, "normal", values, (), strata, "mean score", fitted=fit if fitted else None)
    [(own, other)] = sides_of(outcomes, np.flatnonzero(inside))
    expected = gap_within_strata(values - fit[:, 0], inside, strata)
    assert (own.mean - other.mean)[0] == pytest.approx(expected, abs=1e-9)
    assert Comparison.of(outcomes).gap(np.flatnonzero(inside)).gap == pytest.approx(expected, abs=1e-9)


def test_a_household_that_shares_a_result_counts_once():
    values, households = np.random.default_rng(0).standard_normal(300).repeat(4), np.arange(300).repeat(4)
    outcomes = Outcomes(None, "normal", values, (), None, "mean score", households=households.astype(np.int32))
    [(own, other)] = sides_of(outcomes, np.arange(400))
    assert (own.observations[0], other.observations[0]) == pytest.approx((100, 200), rel=0.02)
