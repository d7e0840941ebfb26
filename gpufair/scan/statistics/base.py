"""What every scan statistic offers. The models are in classes.py, normal.py and matched.py."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import BitLabels, Labels, Limits, Membership
from gpufair.compute.kernels import kernel
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.packing import Groups, batches
from gpufair.runtime.array_records import array_record
from gpufair.runtime.threads import run_all
from gpufair.scan.calibration import Bonus, bonus_by_group, with_bonus
from gpufair.scan.p_values import lowered
from gpufair.scan.permutations import Households, Strata

SIGNS = {"lower": -1, "both": 0, "higher": 1}


class Statistic(ABC):
    """A log-likelihood ratio that depends on a group only through its size and sums over its members."""

    observed: NDArray[np.int64]  # (people, channels): the terms that are summed
    expected: NDArray[np.float64] | None = None  # what strata predict for each term, if the ratio needs it
    real_labels = False  # whether `labels` gives RealLabels, or else BitLabels
    constant: bool  # no permutation can change anything, so every ratio is 0

    def __init__(self, outcomes: Outcomes, sign: int) -> None:
        self.people = len(outcomes.values)
        self.sign = sign  # of the differences that count; 0 for both
        self.strata = Strata.group(outcomes.strata, self.people)
        # They change only the permutations, which still keep every stratum's totals, and so every bound.
        self.households = None if outcomes.households is None else Households(outcomes.households, outcomes.strata)
        self._scan_order = outcomes.scan_order

    @property
    def exact_in_any_order(self) -> bool:
        """Whether a group's members may be added up in another order than by id, with the very same ratio."""
        return self.expected is None

    def _in_scan_order(self, by_id: NDArray[Any]) -> NDArray[Any]:
        return by_id if self._scan_order is None else by_id[self._scan_order]

    @abstractmethod
    def ratios(self, sizes: Any, sums: Any, expected: Any = None, xp: Any = np) -> Any:
        """One for each group; `sums` and `expected` are (groups, channels) arrays of the module `xp`."""

    @abstractmethod
    def limits(
        self, sizes: NDArray[np.int64], expected: NDArray[np.float64] | None, floor: float, bonus: Bonus = None
    ) -> Limits:
        """Every sum that gives a ratio above 0 and a score of at least `floor` is notable under these limits."""

    def labels(self, seed: int, permutations: range, threads: int) -> Labels:
        """The observed labels in column 0, then the permutations."""
        labels = self._labels_by_id(seed, permutations, threads)
        if (order := self._scan_order) is not None:
            parts = labels.bits if isinstance(labels, BitLabels) else labels.order
            run_all(lambda part: np.copyto(part, part.take(order, axis=0)), parts, threads)
        return labels

    @abstractmethod
    def _labels_by_id(self, seed: int, permutations: range, threads: int) -> Labels: ...

    @abstractmethod
    def bounds(self) -> NDArray[np.float64]:
        """For n = 1, 2, ... as far as is useful: no group of n people scores more, under any permutation."""

    @abstractmethod
    def ceilings(self, sizes: NDArray[np.int64], expected: NDArray[np.float64] | None) -> NDArray[np.float64]:
        """No permutation gives a group a larger ratio, not even by rounding. Tiny groups often reach it exactly."""

    def early_caution(self) -> str | None:
        """A warning that should not wait for the scan."""
        return None

    def caution(self, null_maxima: NDArray[np.float64], min_people: int) -> str | None:
        """A warning, if the test was decided by something that the user should know about."""
        return None

    def smallest_size(self, floor: float) -> int:
        """Groups of fewer people cannot reach `floor`."""
        return 1 + int(np.searchsorted(self._rising_bounds, lowered(floor)))

    @cached_property
    def _rising_bounds(self) -> NDArray[np.float64]:
        return np.maximum.accumulate(self.bounds())

    def scorer(self, block: Membership, bonus: Bonus = None) -> "Scorer":
        return Scorer(self, block.sizes, None if self.expected is None else sum_rows(block, self.expected), bonus)

    def group_ratios(self, groups: Membership) -> NDArray[np.float64]:
        """Under the observed labels."""
        return self.scorer(groups).ratios(np, np.arange(len(groups)), self.observed_sums(groups))

    def observed_sums(self, groups: Membership) -> NDArray[np.int64]:
        return sum_rows(groups, self._observed_reals).astype(np.int64)

    @cached_property
    def _observed_reals(self) -> NDArray[np.float64]:
        return self.observed.astype(np.float64)

    def ratios_from_level(
        self, rows: NDArray[np.integer], levels: NDArray[np.int64]
    ) -> tuple[Any, NDArray[np.float64]]:
        """For k = 0, 1, ...: the size and the ratio of the group of these people whose level is at least k."""

        def from_level(terms: NDArray[Any]) -> NDArray[np.float64]:
            return np.stack([np.bincount(levels, column, 1)[::-1].cumsum()[::-1] for column in terms.T], axis=1)

        sizes = np.bincount(levels, minlength=1)[::-1].cumsum()[::-1]
        expected = None if self.expected is None else from_level(self.expected[rows])
        return sizes, self.ratios(sizes, from_level(self.observed[rows]).astype(np.int64), expected)


@array_record
class Scorer:
    """A statistic applied to one block of groups."""

    statistic: Statistic
    sizes: NDArray[np.int64]
    expected: NDArray[np.float64] | None
    bonus: Bonus

    def ratios(self, xp: Any, rows: Any, sums: Any) -> Any:
        expected = None if self.expected is None else xp.asarray(self.expected)[rows]
        return self.statistic.ratios(xp.asarray(self.sizes)[rows], sums, expected, xp)

    def scores(self, xp: Any, rows: Any, sums: Any) -> Any:
        ratios = self.ratios(xp, rows, sums)
        return ratios if self.bonus is None else with_bonus(ratios, xp.asarray(self._bonuses)[rows])

    @cached_property
    def _bonuses(self) -> NDArray[np.float64]:
        return bonus_by_group(self.bonus, self.sizes)

    def ceilings(self) -> NDArray[np.float64]:
        return with_bonus(self.statistic.ceilings(self.sizes, self.expected), self._bonuses)

    def limits(self, floor: float) -> Limits:
        return self.statistic.limits(self.sizes, self.expected, floor, self.bonus)


def sum_rows(groups: Groups, terms: NDArray[np.float64]) -> NDArray[np.float64]:
    """(groups, channels) sums of (people, channels) terms, added in the order of the members."""
    sums = np.empty((len(groups), terms.shape[1]))
    for rows, block in [(slice(None), groups)] if isinstance(groups, Membership) else batches(groups):
        _sum_rows(block.starts, block.ends, block.members, np.ascontiguousarray(terms), sums[rows])
    return sums


@kernel
def _sum_rows(starts: NDArray, ends: NDArray, members: NDArray, terms: NDArray, sums: NDArray) -> None:
    # Each addition waits for the one before, so three channels together take no longer than one.
    last = sums.shape[1] - 1
    for row in range(len(sums)):
        is_nested = row > 0 and starts[row] == starts[row - 1]  # then it goes on from the sums of the row before
        for first in range(0, last + 1, 3):
            second, third = min(first + 1, last), min(first + 2, last)
            first_sum = second_sum = third_sum = 0.0
            if is_nested:
                first_sum, second_sum, third_sum = sums[row - 1, first], sums[row - 1, second], sums[row - 1, third]
            for at in range(np.uint64(ends[row - 1] if is_nested else starts[row]), np.uint64(ends[row])):
                person = np.uint32(members[at])
                first_sum += terms[person, np.uint32(first)]
                second_sum += terms[person, np.uint32(second)]
                third_sum += terms[person, np.uint32(third)]
            sums[row, first], sums[row, second], sums[row, third] = first_sum, second_sum, third_sum
