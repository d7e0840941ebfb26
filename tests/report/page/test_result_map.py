"""The map of results, on a town whose true rate in each square is known."""

from dataclasses import replace

import numpy as np
import pytest

from gpufair.report.own_results import own_results
from gpufair.report.page.density import Density
from gpufair.report.page.result_map import result_bands, shrunk
from gpufair.zonings.squares import SquareGrid, cell_keys
from tests.report.audits import assessment

SQUARES = 200
SQUARE_OF = np.arange(SQUARES).repeat(np.where(np.arange(SQUARES) % 2, 400, 6))  # each person's; even ones are sparse
EAST = np.arange(SQUARES) >= SQUARES / 2
CELLS = cell_keys(*np.divmod(np.arange(SQUARES), 10))


def mapped(rates, strata=None):
    """The value of each square's band."""
    audit = assessment(unfair=False)
    values = (np.random.default_rng(0).random(len(SQUARE_OF)) < rates[SQUARE_OF]).astype(np.int32)
    results = own_results(replace(audit, outcomes=replace(audit.outcomes, values=values, strata=strata)))
    sums = np.array([np.bincount(SQUARE_OF, term) for term in (results.counted, results.net)])
    bands = result_bands(Density(SquareGrid(100.0, 0.0), CELLS, sums[0], sums), results, None)
    shown = np.full(SQUARES, np.nan)
    for band in bands["bands"]:
        shown[band["squares"]] = band["value"]
    return shown


def test_busy_squares_show_their_rates():
    rates = np.where(EAST, 0.7, 0.3)
    assert mapped(rates)[1::2] == pytest.approx(rates[1::2], abs=0.1)


def test_a_fair_town_is_flat_even_where_people_are_few():
    assert np.ptp(mapped(np.full(SQUARES, 0.5))) <= 0.021


def test_a_slight_and_broad_disparity_shows_in_sparse_squares_too():
    sparse = mapped(np.where(EAST, 0.53, 0.47))[::2]
    assert sparse[EAST[::2]].mean() - sparse[~EAST[::2]].mean() == pytest.approx(0.06, abs=0.02)


def test_one_strong_square_among_fair_ones_is_kept():
    shown = mapped(np.where(np.arange(SQUARES) == 7, 0.1, 0.5))
    assert shown[7] < 0.35 and np.abs(np.delete(shown, 7) - 0.5).max() < 0.08  # the last band is open


def test_what_the_controls_predict_is_taken_off():
    assert mapped(np.where(EAST, 0.7, 0.3), EAST[SQUARE_OF].astype(np.int32)) == pytest.approx(0, abs=0.01)


def test_shrinking_brings_the_squares_nearer_to_the_truth():
    random = np.random.default_rng(0)
    people, true = random.integers(5, 60, 2000).astype(float), random.normal(0, 0.2, 2000)
    seen = true + random.normal(0, people**-0.5)
    assert np.mean((shrunk(seen, people) - true) ** 2) < 0.55 * np.mean((seen - true) ** 2)
