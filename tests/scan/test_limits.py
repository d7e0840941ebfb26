"""No screen loses an entry that reaches the floor, and ties with the floor are not multiplied."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpu_fallback.bit_product import BitProduct
from cpu_fallback.real_product import RealProduct
from gpufair.compute.backend import Membership
from gpufair.scan.statistics.choice import make_statistic
from tests.scan.cases import BACKENDS, as_places, assert_same, findings_of, outcomes_of

PEOPLE = 700


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([2, 3, 5, 6, 7, 25]), st.sampled_from([1, 4, 150]), st.floats(0.5, 0.999))
def test_every_entry_that_reaches_the_floor_is_notable(seed, classes, strata, quantile):
    rng = np.random.default_rng(seed)
    stratum = np.arange(PEOPLE) % strata
    shares = rng.dirichlet(np.full(classes, 0.7), strata)
    values = np.append([rng.choice(classes, p=shares[own]) for own in stratum[:-classes]], np.arange(classes))
    outcomes = outcomes_of(values, "bernoulli" if classes == 2 else "multinomial", stratum if strata > 1 else None)
    statistic = make_statistic(outcomes, rng.choice(["both", "lower", "higher"]) if classes == 2 else "both")
    sizes = [*rng.integers(1, 40, 60), 100, 511, 512, PEOPLE - 1]
    rows = [np.sort(rng.choice(PEOPLE, size, replace=False)) for size in sizes]
    block = Membership(np.cumsum([0, *sizes]), np.concatenate(rows).astype(np.int32))

    labels, scorer = statistic.labels(seed, range(99), 1), statistic.scorer(block)
    dense = np.unpackbits(labels.bits.view(np.uint8), axis=2, count=100, bitorder="little").astype(np.int64)
    sums = np.concatenate([dense[:, row].sum(axis=1).T for row in rows])
    scores = scorer.scores(np, np.arange(len(rows)).repeat(100), sums).reshape(-1, 100)
    assert (scores <= scorer.ceilings()[:, None]).all()

    floor = np.quantile(scores[scores > 0], quantile, method="nearest")
    found = np.zeros_like(scores)
    for entries in BACKENDS["cpu"].load_labels(labels).notable(block, scorer.limits(floor)):
        found[entries.rows, entries.columns] = scorer.scores(np, entries.rows, entries.sums)
    np.testing.assert_array_equal(found[scores >= floor], scores[scores >= floor])


@pytest.mark.parametrize("totals", [(30, 40, 50), (60, 900, 3000), (500, 500, 500, 500)])
@pytest.mark.parametrize("size", [1, 2, 5, 9])
def test_every_table_of_a_small_group_is_notable_at_its_own_ratio(totals, size):
    statistic = make_statistic(outcomes_of(np.arange(len(totals)).repeat(totals), "multinomial"), "both")
    tables = np.array([counts for counts in product(range(size + 1), repeat=len(totals)) if sum(counts) == size])
    for counts, ratio in zip(tables, statistic.ratios(np.full(len(tables), size), tables), strict=True):
        limits = statistic.limits(np.array([size]), None, ratio)
        assert ((counts <= limits.low) | (counts >= limits.high)).any(), counts


@pytest.mark.parametrize(
    ("totals", "counts"),
    [
        *(([3000] * 3, [1000 + surplus, 1000, 1000 - surplus]) for surplus in (100, 127, 128, 129, 256, 257, 512)),
        ([5400, 1800, 1800], [0, 125, 125]),
        ([6300, 1350, 1350], [0, 100, 100]),
    ],
)
def test_counts_far_from_the_expected_ones_are_notable(totals, counts):
    values = np.arange(3).repeat(totals)
    members = np.concatenate([np.flatnonzero(values == label)[:count] for label, count in enumerate(counts)])
    block = Membership(np.array([0, len(members)]), members.astype(np.int32))
    statistic = make_statistic(outcomes_of(values, "multinomial"), "both")
    limits = statistic.scorer(block).limits(statistic.group_ratios(block)[0])
    (entries,) = BACKENDS["cpu"].load_labels(statistic.labels(0, range(9), 1)).notable(block, limits)
    assert (entries.columns.tolist(), entries.sums.tolist()) == ([0], [counts])


@pytest.mark.parametrize(("model", "strata"), [("bernoulli", 1), ("bernoulli", 3), ("multinomial", 1), ("normal", 1)])
def test_people_who_are_alone_are_spared_the_product(model, strata, monkeypatch):
    rng = np.random.default_rng(0)
    places = [as_places([[person] for person in range(PEOPLE)], 1)] * 4
    values = rng.integers(2 if model == "bernoulli" else 3, size=PEOPLE)
    outcomes = outcomes_of(values, model, np.arange(PEOPLE) % strata if strata > 1 else None)
    kind, rows = RealProduct if model == "normal" else BitProduct, []
    notable = kind.notable
    monkeypatch.setattr(
        kind, "notable", lambda own, block, *rest: rows.append(len(block)) or notable(own, block, *rest)
    )

    expected = findings_of(places, outcomes, permutations=99, exhaustive=True, threads=1)
    assert sum(rows) == 4 * PEOPLE
    rows.clear()
    assert_same(findings_of(places, outcomes, permutations=99, threads=1), expected)
    assert sum(rows) < PEOPLE / 2
