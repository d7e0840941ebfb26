"""Small random inputs for the miner and the scan."""

import numpy as np
import pyarrow as pa

from cpu_fallback.numba_backend import NumbaBackend
from cpu_fallback.numpy_backend import NumpyBackend
from gpufair.compute.backend import StopArrays
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.places import number_cells
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions
from gpufair.scan.permutation_test import run_test

BACKENDS = {"cpu": NumbaBackend(), "numpy": NumpyBackend()}


def random_cell_sets(rng, people, cells, most):
    """Some cells are far more popular than others, and some people have none."""
    scores = rng.gumbel(size=(people, cells)) + rng.normal(size=cells)
    return [row[: rng.integers(most + 1)].tolist() for row in np.argsort(-scores, axis=1)]


def as_places(cell_sets, most):
    return number_cells(np.array([[*cells, *[-1] * (most - len(cells))] for cells in cell_sets], np.int64))


def outcomes_of(values, model, strata=None):
    values = np.asarray(values, np.float64 if model == "normal" else np.int32)
    classes = () if model == "normal" else tuple(map(str, range(max(2, values.max() + 1))))
    strata = None if strata is None else np.asarray(strata, np.int32)
    return Outcomes(pa.array(range(len(values))), model, values, classes, strata, "value")


def random_values(rng, people, model, rate=0.5):
    if model == "normal":
        return rng.normal(size=people)
    if model == "multinomial":
        return rng.permutation(np.append([0, 1, 2], rng.choice(4, people - 3, p=[0.5, 0.3, 0.15, 0.05])))
    return (rng.random(people) < rate).astype(int)


def findings_of(places, outcomes, backend="cpu", log=None, **options):
    return run_test(places, outcomes, BACKENDS[backend], ScanOptions(**options), log or RunLog())


def listed(patterns):
    return [
        (int(zoning), tuple(cells[cells >= 0].tolist()), tuple(patterns.groups.row(row).tolist()))
        for row, (zoning, cells) in enumerate(zip(patterns.zoning, patterns.cells, strict=True))
    ]


def assert_same(found, expected):
    """To the last bit."""
    assert (found.statistic, found.p_value) == (expected.statistic, expected.p_value)
    assert found.critical_value == expected.critical_value
    np.testing.assert_array_equal(found.null_maxima, expected.null_maxima)
    np.testing.assert_array_equal(found.significant.ratios, expected.significant.ratios)
    np.testing.assert_array_equal(found.p_values, expected.p_values)
    assert listed(found.significant) == listed(expected.significant)
    assert listed(found.strongest) == listed(expected.strongest)


def random_walks(rng, people, places, most_stops):
    """Each person's stops as (x, y), at a few shared places. Some people have none."""
    spots = rng.uniform(-400, 400, (places, 2))
    tastes = rng.dirichlet(np.full(places, 0.4), people)
    visited = [rng.choice(places, rng.integers(most_stops + 1), p=taste) for taste in tastes]
    return [(spots[own] + rng.normal(0, 4, (len(own), 2))).tolist() for own in visited]


def stop_arrays(walks):
    x_m, y_m = np.array([stop for own in walks for stop in own]).reshape(-1, 2).T.copy()
    days = np.zeros(len(x_m), np.int32)
    return StopArrays(np.cumsum([0, *map(len, walks)]), x_m, y_m, days, days, np.zeros(len(x_m), np.int64))
