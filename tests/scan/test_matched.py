from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.compute.backend import Membership
from gpufair.scan.statistics.base import sum_rows
from gpufair.scan.statistics.choice import make_statistic
from tests.oracles import audit as plain
from tests.oracles import matched as oracle
from tests.scan.cases import BACKENDS, as_places, assert_same, findings_of, outcomes_of, random_cell_sets, random_values

MODELS = ["bernoulli", "multinomial", "normal"]


def matched_outcomes(rng, people, model, size, with_households=False):
    values = random_values(rng, people, model)
    fitted = rng.random((people, values.max() + 1 if model == "multinomial" else 1))
    households = np.arange(people, dtype=np.int32) // 2 if with_households else None
    strata = rng.permutation(people) // size
    if with_households:
        strata = 2 * (rng.permutation(people // 2) // size)[households] + np.arange(people) % 2
    return replace(outcomes_of(values, model, strata), fitted=fitted, households=households)


@pytest.mark.parametrize("model", MODELS)
@settings(derandomize=True, deadline=None, max_examples=12)
@given(
    seed=st.integers(0, 2**32 - 1),
    pairs=st.integers(4, 9),
    size=st.integers(2, 5),
    with_households=st.booleans(),
    direction=st.sampled_from(["both", "lower", "higher"]),
)
def test_agrees_with_the_oracle(model, seed, pairs, size, with_households, direction):
    rng = np.random.default_rng(seed)
    cell_sets = random_cell_sets(rng, 2 * pairs, 4, 3)
    outcomes = matched_outcomes(rng, 2 * pairs, model, size, with_households)
    options = {"direction": "both" if model == "multinomial" else direction, "permutations": 9, "seed": seed}
    ratios, maxima = oracle.scan(
        list(plain.groups(cell_sets)),
        outcomes.values.tolist(),
        outcomes.fitted.tolist(),
        model,
        outcomes.strata.tolist(),
        outcomes.households.tolist() if with_households else None,
        **options,
    )
    for backend in BACKENDS:
        found = findings_of([as_places(cell_sets, 3)], outcomes, backend, alpha=0.4, **options)
        assert found.statistic == pytest.approx(max(ratios, default=0.0), rel=1e-9, abs=1e-11)
        assert found.null_maxima == pytest.approx(maxima, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("model", MODELS)
def test_pruning_back_end_and_threads_change_nothing(model):
    rng = np.random.default_rng(1)
    zonings = [random_cell_sets(rng, 800, cells, 4) for cells in (12, 100)]
    outcomes = matched_outcomes(rng, 800, model, 5)
    outcomes.values[[cells[:1] == zonings[0][0][:1] for cells in zonings[0]]] = outcomes.values.min()
    places = [as_places(cell_sets, 4) for cell_sets in zonings]
    expected = findings_of(places, outcomes, "numpy", permutations=99, exhaustive=True, threads=1)
    assert expected.unfair
    assert_same(findings_of(places, outcomes, permutations=99, threads=3), expected)


@pytest.mark.parametrize("model", MODELS)
def test_a_group_has_the_same_sums_in_any_order(model):
    rng = np.random.default_rng(2)
    expected = make_statistic(matched_outcomes(rng, 3000, model, 7), "both").expected
    members = rng.permutation(3000)[:2000].astype(np.int32)
    sums = sum_rows(Membership(np.array([0, 2000, 4000]), np.append(members, np.sort(members))), expected)
    np.testing.assert_array_equal(sums, [expected[members].sum(axis=0)] * 2)
