"""The statistic of matched strata, for every model: a group's excess, squared, over twice its own variance.

Matched people differ little, and far less in some strata than in others, so the variance is summed over each group's
members, as in the Mantel-Haenszel test. They are never quite alike, so the excess counts only beyond what the fit on
the covariates predicts for the group. Neither changes with the permutation. Of several classes, the largest counts.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Labels, Limits
from gpufair.outcomes.records import Outcomes
from gpufair.scan.calibration import Bonus, bonus_by_group
from gpufair.scan.p_values import lowered
from gpufair.scan.statistics.base import Statistic
from gpufair.scan.statistics.classes import ClassStatistic
from gpufair.scan.statistics.normal import NEVER, NormalStatistic

# Every group's variance is raised by that of so many people. The sum over a few has heavier tails than a normal one.
PRIOR_PEOPLE = 6
LARGEST_PRUNED = 64
ROUNDING = 1e-9  # of a standard deviation


class MatchedStatistic(Statistic):
    """`expected` has three runs of channels: the stratum's mean, what the fit adds to it, and its variance."""

    def __init__(self, outcomes: Outcomes, plain: ClassStatistic | NormalStatistic) -> None:
        """`plain` is the statistic without matching, whose terms and permutations are kept."""
        super().__init__(outcomes, plain.sign)
        assert outcomes.fitted is not None
        self._plain, self.observed, self.constant = plain, plain.observed, plain.constant
        self.real_labels = plain.real_labels
        strata = self.strata.of_person
        terms = np.empty_like(self.observed)
        terms[self._in_scan_order(np.arange(self.people))] = self.observed
        means, fitted = self._stratum_means(terms), plain.as_terms(outcomes.fitted)
        variances = _exactly_summable(self._stratum_means(np.square(terms - means)), np.ceil)
        imbalance = _exactly_summable((fitted - self._stratum_means(fitted)) * (variances > 0), np.rint)
        means = np.zeros_like(means) if self.real_labels else _exactly_summable(means, np.rint)  # scores are centred
        self.expected = self._in_scan_order(np.hstack((means, imbalance, variances)))
        varying = np.count_nonzero(variances, axis=0)
        self._prior = np.where(varying > 0, PRIOR_PEOPLE * variances.sum(axis=0) / np.maximum(varying, 1), 1.0)
        # By stratum: the variance, and the largest square that a permutation can give to a member.
        self._variances, self._widest = np.zeros((2, len(self.strata.sizes), terms.shape[1]))
        self._variances[strata] = variances
        np.maximum.at(self._widest, strata, np.square(terms - means))

    @property
    def exact_in_any_order(self) -> bool:
        return True

    def _stratum_means(self, terms: NDArray[Any]) -> NDArray[np.float64]:
        strata = self.strata.of_person
        return np.column_stack([np.bincount(strata, column) / self.strata.sizes for column in terms.T])[strata]

    def _labels_by_id(self, seed: int, permutations: range, threads: int) -> Labels:
        return self._plain._labels_by_id(seed, permutations, threads)

    def _unremarkable(self, expected: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The lowest and highest sums that are no excess, and the variance: (groups, channels) each."""
        channels = self.observed.shape[1]
        means, imbalance, variances = (expected[:, run * channels : (run + 1) * channels] for run in range(3))
        variances = variances + xp.asarray(self._prior)
        return means + xp.minimum(imbalance, 0), means + xp.maximum(imbalance, 0), variances

    def ratios(self, sizes: Any, sums: Any, expected: Any = None, xp: Any = np) -> Any:
        lowest, highest, variances = self._unremarkable(expected, xp)
        below, above = lowest - sums, sums - highest
        excess = xp.maximum(below, above) if self.sign == 0 else above if self.sign > 0 else below
        ratios = (xp.square(xp.maximum(excess, 0)) / (2 * variances)).max(axis=1)
        return xp.where((ratios > ROUNDING**2) & (sizes < self.people), ratios, 0.0)

    def limits(
        self, sizes: NDArray[np.int64], expected: NDArray[np.float64] | None, floor: float, bonus: Bonus = None
    ) -> Limits:
        lowest, highest, variances = self._unremarkable(expected, np)
        needed = np.maximum(lowered(floor - bonus_by_group(bonus, sizes)), ROUNDING**2) + np.zeros(len(sizes))
        least = np.sqrt(2 * needed[:, None] * variances) * (1 - 1e-9)
        low = np.floor(lowest - least) if self.sign <= 0 else np.full_like(least, -NEVER)
        high = np.ceil(highest + least) if self.sign >= 0 else np.full_like(least, NEVER)
        bottom, top = (-NEVER, NEVER) if self.real_labels else (-1, sizes[:, None] + 1)
        return Limits(low.clip(bottom, top).astype(np.int64), high.clip(bottom, top).astype(np.int64))

    def bounds(self) -> NDArray[np.float64]:
        """By Cauchy and Schwarz, no member adds more than their square over their share of the group's variance."""
        sizes = range(1, LARGEST_PRUNED + 1)
        bounds = [size / 2 * (self._widest / (self._variances + self._prior / size)).max() for size in sizes]
        return np.array(bounds) * (1 + 1e-9)

    def ceilings(self, sizes: NDArray[np.int64], expected: NDArray[np.float64] | None) -> NDArray[np.float64]:
        return np.append(self._rising_bounds, np.inf)[np.minimum(sizes - 1, LARGEST_PRUNED)]


def _exactly_summable(terms: NDArray[np.float64], to_whole: np.ufunc) -> NDArray[np.float64]:
    """Rounded so that the sum over any group is exact, and so the same in any order and on any device."""
    exponent = 52 - math.frexp(np.abs(terms).sum(axis=0).max())[1]
    return np.ldexp(to_whole(np.ldexp(terms, exponent)), -exponent)
