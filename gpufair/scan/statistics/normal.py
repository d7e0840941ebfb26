"""The normal statistic: two means and one variance, on what is left after each stratum's mean."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Labels, Limits
from gpufair.outcomes.ranks import percentile_ranks
from gpufair.outcomes.records import Outcomes
from gpufair.scan.calibration import Bonus, bonus_by_group
from gpufair.scan.p_values import lowered
from gpufair.scan.permutations import real_labels
from gpufair.scan.statistics.base import Statistic

NEVER = 1 << 60  # beyond any sum
MOST_EXPLAINED = 1 - 1e-12  # a group that explains all of the variance would score infinity
LARGEST_PRUNED = 4096


class NormalStatistic(Statistic):
    """Values are held in fixed point, so that a group's sum is exact in any order and on any device."""

    real_labels = True

    def __init__(self, outcomes: Outcomes, sign: int) -> None:
        super().__init__(outcomes, sign)
        self._scores = outcomes.values.astype(np.float64)
        largest_exponent = math.frexp(np.abs(self._scores).max())[1]
        residuals = self._residuals(np.ldexp(self._scores, -largest_exponent))
        spread = np.abs(residuals).sum()
        self.constant = not spread
        fixed = np.rint(np.ldexp(residuals, 52 - math.frexp(spread)[1]))
        self._exponent = 52 - math.frexp(spread)[1] - largest_exponent
        self._by_id = fixed.astype(np.int64)
        self.observed = self._in_scan_order(self._by_id)[:, None]
        self._mean = float(fixed.mean())  # only what the rounding left
        self._variance = float(fixed.var()) or 1.0

    def _residuals(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        stratum = self.strata.of_person
        # Taking away one of the values first loses nothing, however much the mean dwarfs the spread.
        values -= values[self.strata.people[self.strata.offsets[:-1]]][stratum]
        for _ in range(2):
            values -= (np.bincount(stratum, values) / self.strata.sizes)[stratum]
        return values

    def as_terms(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        """Other scores in the units of `observed`, up to a constant."""
        return np.ldexp(scores - scores[0], self._exponent)

    def _labels_by_id(self, seed: int, permutations: range, threads: int) -> Labels:
        return real_labels(self._by_id, self.households or self.strata, seed, permutations, threads)

    def ratios(self, sizes: Any, sums: Any, expected: Any = None, xp: Any = np) -> Any:
        excess = sums[:, 0] - sizes * self._mean
        explained = excess * excess / (xp.maximum(sizes * (self.people - sizes), 1) * self._variance)
        ratios = -self.people / 2 * xp.log1p(-xp.minimum(explained, MOST_EXPLAINED))
        beyond_rounding = (excess * self.sign if self.sign else xp.abs(excess)) > sizes
        return xp.where(beyond_rounding & (sizes < self.people), ratios, 0.0)

    def limits(
        self, sizes: NDArray[np.int64], expected: NDArray[np.float64] | None, floor: float, bonus: Bonus = None
    ) -> Limits:
        if len(sizes) > 2 * (largest := sizes.max(initial=0)) + 2:  # once for each size
            by_size = self.limits(np.arange(largest + 1), None, floor, bonus)
            return Limits(by_size.low.take(sizes, axis=0), by_size.high.take(sizes, axis=0))
        explained = -np.expm1(-2 * lowered(floor - bonus_by_group(bonus, sizes)) / self.people) * (1 - 1e-9)
        # The mean is under half a unit, so one unit a person covers it.
        least = np.sqrt(sizes * (self.people - sizes) * (explained * self._variance)).astype(np.int64) - sizes
        least = np.maximum(least, 1)[:, None]
        never = np.full_like(least, NEVER)
        return Limits(-(never if self.sign > 0 else least), never if self.sign < 0 else least)

    def bounds(self) -> NDArray[np.float64]:
        ascending = np.sort(self.observed, axis=0)
        sizes = np.arange(1, min(self.people, LARGEST_PRUNED) + 1)
        ends = (ascending[: len(sizes)], ascending[::-1][: len(sizes)])
        return np.maximum(*(self.ratios(sizes, np.cumsum(end, axis=0)) for end in ends))

    def ceilings(self, sizes: NDArray[np.int64], expected: NDArray[np.float64] | None) -> NDArray[np.float64]:
        extremes = (float(self.observed.min()), float(self.observed.max()))
        return np.maximum(*(self.ratios(sizes, sizes[:, None] * value) for value in extremes))

    def early_caution(self) -> str | None:
        share = float(np.abs(self.observed).max()) ** 2 / (self._variance * self.people)
        if share < 0.5 or self.people < 20:
            return None
        return (
            f"A few outliers decide this scan: one value holds {share:.0%} of the variance, which may hide a bias "
            "against many people and make the scan slow. Check whether it is a placeholder. "
            f"{self._cure()}"
        )

    def caution(self, null_maxima: NDArray[np.float64], min_people: int) -> str | None:
        values = self.observed[:, 0]
        extreme = values[np.argmax(values * self.sign if self.sign else np.abs(values))]
        deviations = abs(extreme) / math.sqrt(self._variance)
        alone = self.ratios(np.array([min_people]), np.array([[extreme]]))[0]
        if self.early_caution() or deviations < self._outlying or alone < np.median(null_maxima) / 2:
            return None
        return (
            f"A few outliers decide this scan: one value lies {deviations:.1f} standard deviations from the mean, so "
            "any small group that holds it scores highly, and a bias against many people may be missed. "
            f"{self._cure()}"
        )

    @property
    def _outlying(self) -> float:
        """In standard deviations: one more than the largest of so many normal values, about."""
        return math.sqrt(2 * math.log(self.people)) + 1

    def _cure(self) -> str:
        ranks = percentile_ranks(self._scores)
        if np.abs(ranks - 50).max() < self._outlying * ranks.std():
            return "Give --ranks to test the order of the values instead."
        return "Most people share one value, so ranks are no cure: test who differs from it, with --threshold."
