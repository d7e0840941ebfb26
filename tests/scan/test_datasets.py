"""Scanning many data sets together gives what scanning each alone gives."""

import numpy as np
import pytest

from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions
from gpufair.scan.datasets import StudyScanner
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


def test_other_models():
    rng = np.random.default_rng(0)
    places = [as_places(random_cell_sets(rng, 200, 12, 4), 4)]
    datasets = [outcomes_of(random_values(rng, 200, model), model) for model in ("normal", "multinomial", "bernoulli")]
    scanner = StudyScanner(places, BACKENDS["cpu"], ScanOptions(), RunLog())
    for findings, outcomes in zip(scanner.run(datasets), datasets, strict=True):
        assert_same(findings, findings_of(places, outcomes))
