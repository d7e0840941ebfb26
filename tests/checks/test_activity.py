from dataclasses import replace

import numpy as np
import pytest

from gpufair.checks.activity import goes_with_activity
from tests.scan.cases import as_places, findings_of, outcomes_of

PEOPLE = 4000
COUNTS = np.sort(1 + (5 * np.random.default_rng(0).pareto(1.2, PEOPLE)).astype(np.int64))
GROUP = (np.arange(PEOPLE) >= PEOPLE - 400) & (np.arange(PEOPLE) % 2 == 0)  # half of the most active tenth
PLACES = [as_places([[1] if member else [0] for member in GROUP], 1)]
LUCK = np.random.default_rng(1).random(PEOPLE)


def split(outcomes):
    return goes_with_activity(outcomes, COUNTS, findings_of(PLACES, outcomes, permutations=99))


@pytest.mark.parametrize("model", ["bernoulli", "normal"])
def test_the_split_by_stops_is_found_unless_strata_explain_it(model):
    levels = np.where(COUNTS >= 10, 0.75, 0.5)
    values = levels > LUCK if model == "bernoulli" else levels + LUCK
    assert 9 <= split(outcomes_of(values, model)).least_stops <= 11
    assert split(outcomes_of(values, model, COUNTS >= 10)) is None


def test_a_bias_whose_people_are_active_is_not_put_down_to_activity():
    outcomes = outcomes_of(np.where(GROUP, 0.24, 0.6) > LUCK, "bernoulli")
    assert split(outcomes) is None
    # The same share of positives among the most active, wherever they stop.
    assert split(outcomes_of(np.where(np.arange(PEOPLE) >= PEOPLE - 400, 0.42, 0.6) > LUCK, "bernoulli"))


def test_activity_is_still_seen_beside_a_stronger_bias():
    assert split(outcomes_of(np.where(GROUP, 0.0, np.where(COUNTS >= 4, 0.7, 0.55)) > LUCK, "bernoulli"))


def test_chance_outliers_and_shared_results_give_no_warning():
    households = np.arange(PEOPLE, dtype=np.int32) // 8
    for seed in range(10):
        luck = np.random.default_rng(seed).random(PEOPLE)
        assert split(outcomes_of(luck < 0.02, "bernoulli")) is None
        assert split(replace(outcomes_of(luck[households] < 0.6, "bernoulli"), households=households)) is None
    assert split(outcomes_of(np.append(LUCK[:-1], 1e6), "normal")) is None
