"""Bounds that cost nothing: those of the worst group that the test's statistic leaves possible.

No tested group, listed, unlisted or pruned, scores more than the statistic. That limits the gap that a group of each
size can have shown. It may also hold the largest households and the most scattered scores, so both are assumed.
"""

import numpy as np

from gpufair.gaps.intervals import Floats, Side, gap_ends
from gpufair.gaps.records import GapBound
from gpufair.outcomes.records import Outcomes
from gpufair.scan.calibration import Bonus, bonus_by_group

HALVINGS = 50


def implied_bounds(
    outcomes: Outcomes, statistic: float, least_bonus: Bonus, sizes: list[int], exponent: float, direction: str
) -> tuple[GapBound, ...]:
    """For two classes or scores, with no strata."""
    values, everyone = outcomes.values.astype(np.float64), len(outcomes.values)
    # A bonus is constant from one power of two to the next, and between those the widest gap is at an end.
    powers = 1 << np.arange(everyone.bit_length())
    tried = np.unique([*sizes, *(everyone - size for size in sizes), *powers, *(powers - 1)])
    tried = tried[np.minimum(tried, everyone - tried) >= sizes[0]]
    ratios = np.maximum(statistic - bonus_by_group(least_bonus, tried) * np.ones(len(tried)), 0)
    scores, mean, share = outcomes.model == "normal", values.mean(), tried / everyone
    lowest, highest = (values.min(), values.max()) if scores else (0.0, 1.0)
    squares = _largest_means((values - mean) ** 2)
    households = outcomes.households
    sharing = np.ones(everyone) if households is None else _largest_means(np.bincount(households)[households])

    def side(means: Floats, people: np.ndarray) -> Side:
        means = means.clip(lowest, highest)
        variance = squares[people - 1] if scores else means * (1 - means)
        return Side(means, variance, people / sharing[people - 1], means - lowest, highest - means)

    most = np.zeros(len(tried))
    for way, sign in (("lower", -1), ("higher", 1)):
        if direction in (way, "both"):
            if scores:
                gaps = sign * np.sqrt(-np.expm1(-2 * ratios / everyone) * values.var() / (share * (1 - share)))
            else:
                gaps = _widest_gaps_of_rates(mean, share, ratios / everyone, sign)
            sides = side(mean + gaps * (1 - share), tried), side(mean - gaps * share, everyone - tried)
            most = np.maximum(most, gap_ends([sides], exponent, way, classes=False).most)
    return tuple(GapBound(size, float(most[np.minimum(tried, everyone - tried) >= size].max())) for size in sizes)


def _largest_means(values: np.ndarray) -> Floats:
    """For n = 1, 2, ...: the mean of the n largest."""
    return np.sort(values)[::-1].cumsum() / np.arange(1, len(values) + 1)


def _widest_gaps_of_rates(rate: float, share: Floats, ratio_a_person: Floats, sign: int) -> Floats:
    """Signed, for groups that hold these shares of everyone and have at most these log-likelihood ratios."""

    def log_likelihood(rates: Floats) -> Floats:
        rates = rates.clip(1e-15, 1 - 1e-15)
        return rates * np.log(rates) + (1 - rates) * np.log1p(-rates)

    room_inside, room_outside = (1 - rate, rate)[::sign]
    near, far = np.zeros(len(share)), sign * np.minimum(room_inside / (1 - share), room_outside / share)
    for _ in range(HALVINGS):
        gaps = (near + far) / 2
        split = share * log_likelihood(rate + gaps * (1 - share)) + (1 - share) * log_likelihood(rate - gaps * share)
        possible = split - log_likelihood(np.array([rate])) <= ratio_a_person
        near, far = np.where(possible, gaps, near), np.where(possible, far, gaps)
    return far
