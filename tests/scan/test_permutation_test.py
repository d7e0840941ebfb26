from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from gpufair.patterns.mining import mine
from gpufair.patterns.stored import StoredGroups, in_bands
from gpufair.runtime.log import RunLog
from gpufair.scan import permutation_test
from gpufair.scan.p_values import critical_value, p_values
from gpufair.scan.permutations import Strata
from gpufair.scan.statistics.choice import make_statistic
from tests.oracles import audit as oracle
from tests.scan.cases import (
    BACKENDS,
    as_places,
    assert_same,
    findings_of,
    listed,
    outcomes_of,
    random_cell_sets,
    random_values,
)

MODELS = ["bernoulli", "multinomial", "normal"]


@pytest.mark.parametrize("model", MODELS)
@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    seed=st.integers(0, 2**63 - 1),
    people=st.integers(6, 30),
    strata_count=st.sampled_from([0, 0, 2, 3]),
    direction=st.sampled_from(["both", "lower", "higher"]),
    rate=st.sampled_from([0.1, 0.5, 0.8]),
    min_people=st.sampled_from([1, 1, 3]),
)
def test_agrees_with_the_oracle(model, seed, people, strata_count, direction, rate, min_people):
    rng = np.random.default_rng(seed)
    zonings = [random_cell_sets(rng, people, cells, 3) for cells in (4, 8)]
    values = random_values(rng, people, model, rate).tolist()
    strata = rng.permutation(np.arange(people) % strata_count).tolist() if strata_count else None
    options = {
        "direction": "both" if model == "multinomial" else direction,
        "permutations": 19,
        "seed": seed,
        "min_people": min_people,
    }
    ratios, maxima = oracle.scan(zonings, values, model, strata, **options)
    statistic = max(ratios.values(), default=0.0)
    significant = {key: p for key, ratio in ratios.items() if (p := oracle.p_value(ratio, maxima)) <= 0.4}
    for backend in BACKENDS:
        places = [as_places(cell_sets, 3) for cell_sets in zonings]
        found = findings_of(places, outcomes_of(values, model, strata), backend, alpha=0.4, **options)
        assert found.statistic == pytest.approx(statistic, rel=1e-10, abs=1e-11)
        assert found.null_maxima == pytest.approx(maxima, rel=1e-10, abs=1e-11)
        assert found.p_value == oracle.p_value(statistic, maxima)
        assert dict(zip(listed(found.significant), found.p_values, strict=True)) == significant


@pytest.fixture(scope="module")
def town():
    rng = np.random.default_rng(1)
    zonings = [random_cell_sets(rng, 1500, cells, 5) for cells in (12, 40, 200)]
    biased = np.array([cells[:1] == zonings[0][0][:1] for cells in zonings[0]])
    return [as_places(cell_sets, 5) for cell_sets in zonings], biased


@pytest.mark.parametrize(
    ("model", "rate", "direction", "stratified"),
    [
        *((model, 0.6, "both", stratified) for model in MODELS for stratified in (False, True)),
        ("bernoulli", 0.01, "both", False),
        ("bernoulli", 0.05, "lower", False),
        ("bernoulli", 0.3, "higher", True),
        ("normal", None, "lower", False),
    ],
)
def test_pruning_back_end_threads_passes_and_storage_change_nothing(
    town, model, rate, direction, stratified, monkeypatch
):
    places, biased = town
    rng = np.random.default_rng(2)
    values = random_values(rng, len(biased), model, rate)
    values[biased] = values.min()
    outcomes = outcomes_of(values, model, rng.integers(3, size=len(values)) if stratified else None)
    options = {"direction": direction, "permutations": 299}
    expected = findings_of(places, outcomes, exhaustive=True, threads=1, **options)
    assert expected.null_maxima.min() > 0
    assert_same(findings_of(places, outcomes, threads=1, **options), expected)
    assert_same(findings_of(places, outcomes, "numpy", threads=2, **options), expected)
    stored = [replace(one, stored=StoredGroups(8, list(in_bands(mine(one, 8))))) for one in places]
    assert_same(findings_of(stored, outcomes, threads=2, **options), expected)
    monkeypatch.setattr(permutation_test, "MAX_COLUMNS", 256)
    assert_same(findings_of(places, outcomes, threads=5, **options), expected)


def test_pruning_skips_small_groups(town, monkeypatch):
    places, biased = town
    outcomes = outcomes_of(np.arange(len(biased)) % 2, "bernoulli")
    visited = []
    visit = permutation_test._AuditScan.visit
    monkeypatch.setattr(
        permutation_test._AuditScan, "visit", lambda *call: (visited.append(len(call[2])), visit(*call))
    )
    findings_of(places, outcomes, threads=1)
    pruned, visited[:] = sum(visited), []
    findings_of(places, outcomes, threads=1, exhaustive=True)
    assert pruned < sum(visited) / 2


@pytest.mark.parametrize("model", MODELS)
@settings(derandomize=True, deadline=None, max_examples=30)
@given(seed=st.integers(0, 1000), stratified=st.booleans())
def test_no_group_beats_the_bound_of_its_size(model, seed, stratified):
    rng = np.random.default_rng(seed)
    strata = rng.permutation(np.arange(10) % 3) if stratified else None
    statistic = make_statistic(outcomes_of(random_values(rng, 10, model, 0.3), model, strata), "both")
    every_group = np.arange(1, 1024)[:, None] >> np.arange(10) & 1
    sizes = every_group.sum(axis=1)
    expected = None if statistic.expected is None else every_group @ statistic.expected
    ratios = statistic.ratios(sizes, every_group @ statistic.observed, expected)
    assert (ratios <= statistic.bounds()[sizes - 1] + 1e-9).all()


@pytest.mark.parametrize("model", ["bernoulli", "normal"])
def test_equal_outcomes_give_p_of_one(town, model):
    log = RunLog()
    found = findings_of(town[0], outcomes_of(np.ones(1500), model), log=log)
    assert (found.statistic, found.p_value, found.unfair) == (0, 1, False)
    assert found.null_maxima.tolist() == [0] * 999


def test_a_test_with_no_group_says_that_it_could_find_nothing():
    log = RunLog()
    found = findings_of([as_places([[3]] * 4, 2)], outcomes_of([0, 1, 0, 1], "bernoulli"), log=log)
    assert found.p_value == 1
    assert "could not have found anything" in log.warnings[0]


def test_a_huge_mean_changes_nothing(town):
    values = np.random.default_rng(0).integers(-1000, 1000, 1500) / 1024
    plain, shifted = (
        findings_of(town[0], outcomes_of(values + mean, "normal"), permutations=99) for mean in (0, 2**40)
    )
    assert_same(shifted, plain)


def test_a_group_that_explains_everything_has_a_finite_score():
    found = findings_of([as_places([[0]] * 20 + [[1]] * 20, 1)], outcomes_of([0.1] * 20 + [0.7] * 20, "normal"))
    assert np.isfinite(found.statistic)
    assert found.p_value == 0.001


def test_outliers_are_pointed_out_and_plain_scores_are_not(town):
    values = np.random.default_rng(0).normal(size=1500)
    plain, spoiled = RunLog(), RunLog()
    findings_of(town[0], outcomes_of(values, "normal"), log=plain, permutations=99)
    values[7] = 15
    findings_of(town[0], outcomes_of(values, "normal"), log=spoiled, permutations=99)
    assert not plain.warnings
    assert "--ranks" in spoiled.warnings[0]


def test_ranks_are_not_advised_where_nearly_all_scores_tie(town):
    values, log = np.append(np.zeros(1495), [1, 2, 3, 4, 50]), RunLog()
    findings_of(town[0][:1], outcomes_of(values, "normal"), log=log, permutations=99)
    assert "--threshold" in log.warnings[0] and "--ranks" not in log.warnings[0]


def test_an_outlier_on_the_untested_side_is_pointed_out(town):
    values, log = np.append(np.linspace(0, 1, 1499), 999_999), RunLog()
    findings_of(town[0][:1], outcomes_of(values, "normal"), log=log, permutations=99, direction="lower")
    assert "placeholder" in log.warnings[0]


def test_swapping_the_labels_swaps_the_direction(town):
    labels = random_values(np.random.default_rng(0), 1500, "bernoulli", 0.3)
    lower = findings_of(town[0], outcomes_of(labels, "bernoulli"), direction="lower")
    assert_same(findings_of(town[0], outcomes_of(1 - labels, "bernoulli"), direction="higher"), lower)
    assert (findings_of(town[0], outcomes_of(labels, "bernoulli")).null_maxima > lower.null_maxima).any()


def test_more_permutations_extend_the_same_sequence(town):
    outcomes = outcomes_of(np.arange(1500) % 3 == 0, "bernoulli")
    few, many = (findings_of(town[0], outcomes, permutations=count).null_maxima for count in (99, 2100))
    np.testing.assert_array_equal(many[:99], few)
    assert not np.array_equal(many[1023:1122], few)
    assert not np.array_equal(findings_of(town[0], outcomes, permutations=99, seed=1).null_maxima, few)


def test_every_order_is_equally_likely():
    strata = Strata.group(None, 4)
    orders = Counter(tuple(strata.shuffled(0, number, strata.sizes)) for number in range(12_000))
    assert len(orders) == 24
    assert chisquare(list(orders.values())).pvalue > 0.01


def test_ties_count_against_a_finding():
    maxima = np.arange(1.0, 1000)
    assert critical_value(maxima, 0.01) == 990
    ratios = [0, 990, 990 * (1 + 5e-10), 990 * (1 + 2e-9), 1e6]
    assert p_values(ratios, maxima).tolist() == [1, 0.011, 0.011, 0.01, 0.001]
