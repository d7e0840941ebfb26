"""The Bernoulli and multinomial statistics.

Both are the sum of O ln(O / E) over the table of classes, inside and outside the group. E spreads the overall class
shares over the people or, with strata, each stratum's own shares.
"""

from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import JointLimit, Labels, Limits
from gpufair.outcomes.records import Outcomes
from gpufair.scan.calibration import Bonus, bonus_by_group
from gpufair.scan.p_values import lowered
from gpufair.scan.permutations import class_labels, household_labels
from gpufair.scan.statistics.base import Statistic
from gpufair.scan.statistics.count_limits import TINY, CountLimits, bounding_parabolas

LARGEST_PRUNED = 64  # people; larger groups are too few to be worth a bound


@lru_cache(maxsize=2)
def entropy_table(people: int) -> NDArray[np.float64]:
    """k ln k for k = 0..people. With it a ratio takes only additions, which every device rounds alike."""
    counts = np.arange(people + 1.0)
    return counts * np.log(np.maximum(counts, 1))


def bernoulli_ratios(table: Any, positives: Any, sign: int, sizes: Any, counts: Any, xp: Any = np) -> Any:
    """Without strata. All arguments but the table and the sign broadcast."""
    people = len(table) - 1
    rest, rest_positive = people - sizes, positives - counts
    inside = table[counts] + table[sizes - counts] - table[sizes]
    outside = table[rest_positive] + table[rest - rest_positive] - table[rest]
    ratios = inside + (outside - (table[positives] + table[people - positives] - table[people]))
    excess = counts * people - sizes * positives
    return xp.where((excess * sign > 0 if sign else excess != 0) & (ratios > 0), ratios, 0.0)


def two_class_statistic(people: int, positives: int, sign: int) -> "ClassStatistic":
    """For work that depends on the totals alone."""
    classes = (np.arange(people) < positives).astype(np.int32)
    return ClassStatistic(Outcomes(None, "bernoulli", classes, ("0", "1"), None, ""), sign)


class ClassStatistic(Statistic):
    def __init__(self, outcomes: Outcomes, sign: int) -> None:
        super().__init__(outcomes, sign)
        self._classes = outcomes.values.astype(np.int32, copy=False)
        count = max(2, int(self._classes.max()) + 1)
        cells = np.bincount(self.strata.of_person * count + self._classes, minlength=len(self.strata.sizes) * count)
        self._stratum_totals = cells.reshape(-1, count)
        self._totals = self._stratum_totals.sum(axis=0)
        self._binary = count == 2
        self._channels = np.array([1]) if self._binary else np.arange(count)
        self._table = entropy_table(self.people)
        self._device_table: Any = None
        self._count_limits = CountLimits(self._totals[self._channels], self.people, sign)
        self.observed = (self._in_scan_order(self._classes)[:, None] == self._channels).astype(np.int64)
        self.constant = bool((self._stratum_totals.max(axis=1) == self.strata.sizes).all())
        if len(self._stratum_totals) > 1:
            shares = self._stratum_totals[:, self._channels] / self.strata.sizes[:, None]
            self.expected = np.ascontiguousarray(shares[self._in_scan_order(self.strata.of_person)])

    @property
    def _plain_bernoulli(self) -> bool:
        return self._binary and self.expected is None

    def as_terms(self, chances: NDArray[np.float64]) -> NDArray[np.float64]:
        """(people, classes) chances, in the channels of `observed`."""
        return chances[:, self._channels] if chances.shape[1] > 1 else chances

    def _labels_by_id(self, seed: int, permutations: range, threads: int) -> Labels:
        if self.households:
            indicators = self._classes[:, None] == self._channels
            return household_labels(indicators, self.households, seed, permutations, threads)
        return class_labels(self._classes, self._stratum_totals, self.strata, seed, permutations, threads)

    def ratios(self, sizes: Any, sums: Any, expected: Any = None, xp: Any = np) -> Any:
        if xp is not np and self._device_table is None:
            self._device_table = xp.asarray(self._table)
        table = self._table if xp is np else self._device_table
        if self._plain_bernoulli:
            return bernoulli_ratios(table, int(self._totals[1]), self.sign, sizes, sums[:, 0], xp)
        if expected is None:
            return self._multinomial(table, sizes, sums, xp)
        return self._stratified(table, sizes, sums, expected, xp)

    def _multinomial(self, table: Any, sizes: Any, sums: Any, xp: Any) -> Any:
        ratios = table[self.people] - table[self.people - sizes] - table[sizes]
        differs = sizes < 0
        for label, total in enumerate(self._totals.tolist()):
            counts = sums[:, label]
            ratios = ratios + (table[total - counts] - table[total] + table[counts])
            differs = differs | (counts * self.people != sizes * total)
        return xp.where(differs & (ratios > 0), ratios, 0.0)

    def _stratified(self, table: Any, sizes: Any, sums: Any, expected: Any, xp: Any) -> Any:
        classes = [(sums[:, channel], expected[:, channel]) for channel in range(len(self._channels))]
        noise = 1e-10 * sizes  # of the sums behind `expected`
        differs = sizes < 0
        for counts, predicted in classes:
            excess = counts - predicted
            differs = differs | ((excess * self.sign if self.sign else xp.abs(excess)) > noise)
        if self._binary:
            classes.insert(0, (sizes - sums[:, 0], sizes - expected[:, 0]))
        ratios = 0.0
        for total, (counts, predicted) in zip(self._totals.tolist(), classes, strict=True):
            inside = table[counts] - counts * xp.log(xp.maximum(predicted, TINY))
            outside = table[total - counts] - (total - counts) * xp.log(xp.maximum(total - predicted, TINY))
            ratios = ratios + (inside + outside)
        return xp.where(differs & (ratios > 0), ratios, 0.0)

    def bounds(self) -> NDArray[np.float64]:
        if self._plain_bernoulli:  # convex in the count, so largest at an end of its range
            sizes, positives = np.arange(1, min(self.people, LARGEST_PRUNED**2) + 1), int(self._totals[1])
            ends = (np.maximum(sizes - (self.people - positives), 0), np.minimum(sizes, positives))
            return np.maximum(*(self.ratios(sizes, counts[:, None]) for counts in ends))
        # No group scores more than a model that fits each member exactly and refits each stratum without them.
        # Taking out one of the last m people of a class, in a stratum of M, gains at most step(M) - step(m).
        step = np.diff(self._table, prepend=0.0)
        taken = np.minimum(self._stratum_totals, LARGEST_PRUNED)
        last_left = np.maximum(self._stratum_totals - LARGEST_PRUNED + 1, 1)
        gains = (step[self.strata.sizes, None] - step[last_left]).ravel().repeat(taken.ravel())
        return np.cumsum(np.sort(gains)[::-1][:LARGEST_PRUNED])

    def ceilings(self, sizes: NDArray[np.int64], expected: NDArray[np.float64] | None) -> NDArray[np.float64]:
        """The ratio is convex in the counts, so it is largest where all members are of one class."""
        fitting = np.minimum(sizes, self._totals.min())
        pure = (fitting[:, None] * (self._channels == label) for label in range(len(self._totals)))
        largest = np.max([self.ratios(fitting, counts, expected) for counts in pure], axis=0)
        return np.where(fitting == sizes, largest, np.inf)

    def limits(
        self, sizes: NDArray[np.int64], expected: NDArray[np.float64] | None, floor: float, bonus: Bonus = None
    ) -> Limits:
        joint = None
        if not self._binary:
            joint = self._joint_limit(sizes, expected, lowered(floor - bonus_by_group(bonus, sizes)))
        return Limits(*self._count_limits.find(sizes, expected, floor, bonus), joint)

    def _joint_limit(self, sizes: NDArray[np.int64], expected: NDArray[np.float64] | None, floor: Any) -> JointLimit:
        """The ratio, rearranged into a table for each class and what is constant in a row."""
        parabolas = partial(bounding_parabolas, sizes, expected, self._totals, floor)
        if expected is None:
            constant = self._table[self.people] - self._table[self.people - sizes] - self._table[sizes]
            slopes = np.zeros((len(sizes), len(self._totals)))
            return JointLimit(self._class_terms, slopes, floor - constant + self._table[self._totals].sum(), parabolas)
        inside, outside = (np.log(np.maximum(part, TINY)) for part in (expected, self._totals - expected))
        return JointLimit(self._class_terms, inside - outside, floor + (outside * self._totals).sum(axis=1), parabolas)

    @cached_property
    def _class_terms(self) -> NDArray[np.float64]:
        return self._table + self._table[np.maximum(self._totals[:, None] - np.arange(self.people + 1), 0)]
