"""Households and equalized odds, against permutations and ratios worked out one at a time."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.compute.backend import Membership
from gpufair.outcomes.records import CONFUSION_CLASSES
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions
from gpufair.scan.contrasts import contrast
from gpufair.scan.datasets import StudyScanner
from gpufair.scan.statistics.choice import make_statistic
from tests.oracles import audit as oracle
from tests.scan.cases import BACKENDS, as_places, assert_same, findings_of, outcomes_of, random_cell_sets, random_values

seeds = st.integers(0, 2**32 - 1)


def random_households(random, people):
    names = random.integers(people // 2, size=people).tolist()
    return np.array([list(dict.fromkeys(names)).index(name) for name in names], np.int32)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(seeds, st.sampled_from(["bernoulli", "multinomial", "normal"]), st.booleans(), st.sampled_from(list(BACKENDS)))
def test_null_maxima_are_those_of_whole_households_changing_places(seed, model, stratified, backend):
    random = np.random.default_rng(seed)
    cell_sets, households = random_cell_sets(random, 30, 5, 3), random_households(random, 30)
    strata = random.integers(2, size=30).tolist() if stratified else None
    values = random_values(random, 30, model).tolist()
    outcomes = replace(outcomes_of(values, model, strata), households=households)
    found = findings_of([as_places(cell_sets, 3)], outcomes, backend, permutations=69, alpha=0.1)
    for permutation in (0, 1, 62, 63, 68):
        moved = oracle.permuted_households(values, households.tolist(), strata, 0, permutation)
        alone = findings_of([as_places(cell_sets, 3)], outcomes_of(moved, model, strata), permutations=1, alpha=0.5)
        assert found.null_maxima[permutation] == pytest.approx(alone.statistic, abs=1e-7)


def test_a_study_shares_no_null_distribution_with_households():
    random = np.random.default_rng(0)
    places = [as_places([[person % 4, 4 + person % 3] for person in range(80)], 2)]
    outcomes = replace(outcomes_of(np.arange(80) % 4 == 0, "bernoulli"), households=random_households(random, 80))
    (found,) = StudyScanner(places, BACKENDS["cpu"], ScanOptions(permutations=99), RunLog()).run([outcomes])
    assert_same(found, findings_of(places, outcomes, permutations=99))


@settings(derandomize=True, max_examples=20, deadline=None)
@given(seeds)
def test_equalized_odds_adds_the_ratios_of_the_two_rates_and_takes_the_wider_gap(seed):
    random = np.random.default_rng(seed)
    truth, decision = random.integers(2, size=(2, 80))
    outcomes = outcomes_of(2 * truth + decision, "multinomial", truth)
    outcomes = replace(outcomes, classes=CONFUSION_CLASSES, equalized_odds=True)
    group = Membership(np.array([0, 30]), np.arange(30, dtype=np.int32))
    sides = [(decision[truth == side].tolist(), int((truth[:30] == side).sum())) for side in (0, 1)]
    both = sum(oracle.bernoulli(own, list(range(inside))) for own, inside in sides)
    assert make_statistic(outcomes, "both").group_ratios(group)[0] == pytest.approx(both, abs=1e-9)
    rates = [(np.mean(own[:inside]), np.mean(own[inside:])) for own, inside in sides]
    found = contrast(outcomes, group)
    assert (found.inside[0], found.outside[0]) == pytest.approx(rates[found.shown_class[0] // 2])
    assert found.disparity[0] == pytest.approx(np.abs(np.diff(rates)).max()) and found.expected is None
