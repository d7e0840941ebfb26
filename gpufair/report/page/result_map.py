"""The map of the result itself: the rate or mean among those who stop in each square, net of any controls."""

import math
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.report.own_results import OwnResults
from gpufair.report.page.density import Density
from gpufair.report.words.figures import FEWEST_SHOWN
from gpufair.zonings.squares import cell_keys, columns_and_rows

BANDS_A_SIDE = 4
NARROWEST_BAND = 0.04  # of the people's standard deviation, so that a flat map looks flat
PRIOR_SPREADS = np.array([0, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6])  # of the same
FITTING_ROUNDS = 60
BLOCK_SIDES, BLOCK_SHIFTS = (16, 4), 4  # in squares, and along each axis


def result_bands(
    density: Density, results: OwnResults, households: NDArray[np.integer] | None
) -> dict[str, Any] | None:
    """Squares in bands around the typical one, by their positions in `density`. No exact value is given."""
    people, sums = density.sums
    squares = np.flatnonzero(people >= FEWEST_SHOWN)
    spread = float(results.net[results.counted].std())
    if not len(squares) or not spread > 0:
        return None
    people, sums = people[squares], sums[squares]
    # People with more stops count in more squares, so the typical square need not be like everyone.
    typical = sums.sum() / people.sum()
    sharing = 1.0 if households is None else len(households) / (households.max() + 1)
    positions = np.array(columns_and_rows(density.cells[squares]), np.int64)
    squares_each = max(1.0, people.sum() / np.count_nonzero(results.counted))
    net = typical + spread * smoothed((sums / people - typical) / spread, people / sharing, positions, squares_each)
    nearly_all, furthest = np.quantile(np.abs(net - typical), (0.98, 1))
    step = _round_up(max(max(nearly_all, furthest / 2) / (BANDS_A_SIDE + 0.5), NARROWEST_BAND * spread))
    everyone = 0.0 if results.controlled else float(results.values[results.counted].mean())
    skewed = abs(typical) > step / 2
    decimals = -math.floor(math.log10(step) + 1e-9)
    middle = round(everyone + typical * skewed, decimals)
    levels = np.round((everyone + net - middle) / step).astype(np.int64)
    band = levels.clip(-BANDS_A_SIDE, BANDS_A_SIDE)
    return {
        "net": results.controlled,
        "class": results.shown_class,
        "everyone": everyone,
        "middle": middle,
        "decimals": decimals,
        "skewed": bool(skewed),
        "bands": [
            {
                "level": level,
                "value": middle + level * step,
                "open": bool((levels[band == level] != level).any()),  # some of its squares lie beyond it
                "squares": squares[band == level].tolist(),
            }
            for level in range(min(band.min(), 0), max(band.max(), 0) + 1)
        ],
    }


def smoothed(
    gaps: NDArray[np.float64], people: NDArray[np.float64], positions: NDArray[np.int64], squares_each: float
) -> NDArray[np.float64]:
    """Each square's gap, shrunk towards that of its surroundings, and theirs towards none.

    A broad and slight disparity shows in no single square, and would otherwise be shrunk away. Blocks are laid out at
    several shifts and averaged, so that their edges do not show.
    """
    estimates = np.zeros(len(gaps))
    for side in BLOCK_SIDES:
        shifts = np.array(list(product(range(0, side, side // BLOCK_SHIFTS), repeat=2)))
        columns, rows = ((positions[axis] + shifts[:, axis, None]) // side for axis in (0, 1))
        block = np.empty(columns.shape, np.int64)
        for at in range(len(shifts)):  # numbered on from the shift before
            first = block[at - 1].max() + 1 if at else 0
            block[at] = first + np.unique(cell_keys(columns[at], rows[at]), return_inverse=True)[1]
        squares, visits, sums = (
            np.bincount(block.ravel(), np.tile(term, len(shifts)))
            for term in (np.ones(len(gaps)), people, people * (gaps - estimates))
        )
        # Someone who stops in several squares of a block is still one person.
        estimates += shrunk(sums / visits, visits / np.minimum(squares, squares_each))[block].mean(axis=0)
    return estimates + shrunk(gaps - estimates, people)


def shrunk(gaps: NDArray[np.float64], people: NDArray[np.float64]) -> NDArray[np.float64]:
    """Empirical Bayes estimates of true gaps, in standard deviations of one person's result.

    The prior is a mixture of normal laws around 0, whose weights are fitted to the squares. A single one would wipe
    out a few strong squares among many fair ones.
    """
    variances = PRIOR_SPREADS[:, None] ** 2 + 1 / people
    logs = -0.5 * (gaps**2 / variances + np.log(variances))
    likelihoods = np.exp(logs - logs.max(axis=0)) + 1e-300
    weights = np.ones(len(PRIOR_SPREADS)) / 2.0 ** np.arange(len(PRIOR_SPREADS))
    for _ in range(FITTING_ROUNDS):
        posterior = weights[:, None] * likelihoods
        posterior /= posterior.sum(axis=0)
        weights = posterior.mean(axis=1)
    kept = (posterior * PRIOR_SPREADS[:, None] ** 2 / variances).sum(axis=0)
    # One far-off score among few people is not normal, and would be taken for a true gap.
    return gaps * np.minimum(kept, people / (people + FEWEST_SHOWN))


def _round_up(value: float) -> float:
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 3, 4, 5, 6, 8, 10) if step * power >= value)
