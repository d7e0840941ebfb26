"""Scanning many data sets together gives what scanning each alone gives."""

import numpy as np
import pytest

from gpufair.patterns.keeping import keep_groups
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions
from gpufair.scan.datasets import StudyScanner
from gpufair.scan.early_stop import EarlyStop
from gpufair.scan.statistics.choice import make_statistic
from tests.scan.cases import BACKENDS, as_places, assert_same, findings_of, outcomes_of, random_cell_sets, random_values


@pytest.mark.parametrize(
    ("people", "rate", "direction", "backend"),
    [
        (900, 0.6, "both", "cpu"),
        (900, 0.5, "lower", "cpu"),
        (900, 0.3, "higher", "numpy"),
        (900, 0.03, "both", "cpu"),
        (900, 0.97, "higher", "cpu"),
        (60, 0.5, "both", "cpu"),
    ],
)
def test_two_classes(people, rate, direction, backend):
    rng = np.random.default_rng(people)
    zonings = [random_cell_sets(rng, people, cells, 4) for cells in (6, 30)]
    places = [as_places(cell_sets, 4) for cell_sets in zonings]
    datasets = []
    for number in range(50):
        labels = random_values(rng, people, "bernoulli", rate)
        if number % 2:
            labels[[{number % 30, 3} <= set(cells) for cells in zonings[1]]] = number % 4 == 1
        datasets.append(outcomes_of(labels, "bernoulli"))
    options = {"direction": direction, "permutations": 99, "alpha": 0.1}
    scanner = StudyScanner(places, BACKENDS[backend], ScanOptions(**options), RunLog())
    found = [*scanner.run(datasets[:45]), *scanner.run(datasets[45:])]
    assert 0 < sum(findings.unfair for findings in found) < 50
    for findings, outcomes in zip(found, datasets, strict=True):
        assert_same(findings, findings_of(places, outcomes, **options))


def _own_null_datasets(rng, cell_sets, model, strata, count):
    """Fair ones, with a bias against one cell in every fourth, and a constant one at the end."""
    datasets = []
    for number in range(count):
        values = random_values(rng, len(cell_sets), model)
        if number % 4 == 3:
            values[[number % 6 in cells and person % 3 > 0 for person, cells in enumerate(cell_sets)]] = 1
        datasets.append(outcomes_of(values, model, strata))
    return [*datasets, outcomes_of(np.zeros(len(cell_sets)), model, strata)]


def _assert_screened(places, datasets, backend="cpu", **options):
    """Gives how many were spared an audit."""
    scanner = StudyScanner(places, BACKENDS[backend], ScanOptions(**options), RunLog())
    found = [*scanner.run(datasets[:-5]), *scanner.run(datasets[-5:])]
    for findings, outcomes in zip(found, datasets, strict=True):
        expected = findings_of(places, outcomes, **options)
        if findings is None:
            assert not expected.unfair
        else:
            assert_same(findings, expected)
    assert any(findings and findings.unfair for findings in found)
    return found.count(None)


@pytest.mark.parametrize(
    ("model", "strata", "options"),
    [
        ("normal", 1, {"permutations": 299}),
        ("normal", 7, {"direction": "higher", "threads": 3}),
        ("multinomial", 1, {"backend": "numpy"}),
        ("multinomial", 3, {"min_people": 5}),
        ("bernoulli", 60, {}),
    ],
)
def test_data_sets_with_nulls_of_their_own(model, strata, options):
    rng = np.random.default_rng(strata)
    zonings = [random_cell_sets(rng, 300, cells, 4) for cells in (6, 30)]
    places = [as_places(cell_sets, 4) for cell_sets in zonings]
    datasets = _own_null_datasets(rng, zonings[0], model, np.arange(300) % strata if strata > 1 else None, 24)
    # So large an alpha puts many data sets near the critical value.
    assert _assert_screened(places, datasets, **{"permutations": 19, "alpha": 0.3, **options}) >= 5


def test_observed_statistics_are_those_of_the_audits():
    rng = np.random.default_rng(3)
    cell_sets = random_cell_sets(rng, 200, 12, 4)
    places, options = [as_places(cell_sets, 4)], {"permutations": 9, "alpha": 0.5}
    datasets = [
        outcomes
        for model in ("normal", "multinomial", "bernoulli")
        for strata in (None, np.arange(200) % 9)
        for outcomes in _own_null_datasets(rng, cell_sets, model, strata, 4)
    ]
    screen = EarlyStop(keep_groups(places, 1, 1, RunLog()).joined, BACKENDS["cpu"], ScanOptions(**options))
    found = screen.observed_statistics([make_statistic(outcomes, "both") for outcomes in datasets])
    assert found.tolist() == [findings_of(places, outcomes, **options).statistic for outcomes in datasets]


@pytest.mark.parametrize("reason", ["exhaustive", "memory"])
def test_every_data_set_is_audited_where_no_groups_are_kept(reason, monkeypatch):
    rng = np.random.default_rng(0)
    cell_sets = random_cell_sets(rng, 300, 6, 4)
    if reason == "memory":
        monkeypatch.setattr("gpufair.patterns.keeping.available_bytes", lambda: 100)
    datasets = _own_null_datasets(rng, cell_sets, "normal", None, 8)
    options = {"permutations": 19, "alpha": 0.3, "exhaustive": reason == "exhaustive"}
    assert _assert_screened([as_places(cell_sets, 4)], datasets, **options) == 0
