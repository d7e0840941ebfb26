"""What the outcomes say about a group, among the people whom no hotspot explains yet."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.compute.kernels import kernel
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.packing import Groups, batches
from gpufair.runtime.array_records import array_record
from gpufair.runtime.options import ScanOptions
from gpufair.scan.statistics.choice import make_statistic

_SHRINKAGE = 2.0  # average people added to each side of a fit, which keeps weights finite


@array_record
class Fit:
    """One model of outcomes inside a group and another outside it.

    A person's weight is the log-likelihood gained by moving them inside. That makes the search for an outline
    the same sum for every model: a weight is table[kind] + slope * residual.
    """

    table: NDArray[np.float64]
    slope: float


class Evidence:
    """People are always given as positions in the whole population."""

    def __init__(self, outcomes: Outcomes, people: NDArray[np.int64], options: ScanOptions) -> None:
        self.people = people
        self.fewest = options.min_people
        self._position = np.full(len(outcomes.values), -1, np.int32)
        self._position[people] = np.arange(len(people))
        self._real = outcomes.model == "normal"

        values = outcomes.values[people]
        strata = np.zeros(len(people), np.int32) if outcomes.strata is None else _renumbered(outcomes.strata[people])
        rest = replace(
            outcomes, ids=None, households=None, values=values, strata=None if outcomes.strata is None else strata
        )
        self._statistic = make_statistic(rest, options.direction)

        if self._real:
            self._residuals = self._statistic.observed[:, 0].astype(np.float64)
            self._kinds = np.zeros(len(people), np.int64)
            self._variance = float(self._residuals.var()) or 1.0
        else:
            sizes, classes = np.bincount(strata), len(outcomes.classes)
            self._kinds = strata.astype(np.int64) * classes + values.astype(np.int64)
            self._counts = np.bincount(self._kinds, minlength=len(sizes) * classes).reshape(-1, classes)
            self._shares = self._counts / sizes[:, None]

    def ratio(self, members: NDArray[np.int64]) -> float:
        """The audit's log-likelihood ratio; 0 for a group that is too small or leans the unwanted way."""
        if not self.fewest <= len(members) < len(self.people):
            return 0.0
        rows, statistic = self._position[members], self._statistic
        sums = statistic.observed[rows].sum(0, keepdims=True)
        expected = None if statistic.expected is None else statistic.expected[rows].sum(0, keepdims=True)
        return float(statistic.ratios(np.array([len(rows)]), sums, expected)[0])

    def ratios_from_level(self, people: NDArray[np.int64], levels: NDArray[np.int64]) -> NDArray[np.float64]:
        """For k = 0, 1, ...: `ratio` of those of these people whose level is at least k."""
        sizes, ratios = self._statistic.ratios_from_level(self._position[people], levels)
        return np.where((sizes >= self.fewest) & (sizes < len(self.people)), ratios, 0.0)

    def remaining(self, group: NDArray[np.integer]) -> NDArray[np.int64]:
        return group[self._position[group] >= 0].astype(np.int64)

    def group_ratios(self, groups: Groups, rows: NDArray[np.int64]) -> NDArray[np.float64]:
        """`ratio` of what remains of each of these rows."""
        ratios = np.zeros(len(rows))
        for own, batch in batches(groups, rows):
            offsets, members = np.zeros_like(batch.offsets), np.empty_like(batch.members)
            _keep_remaining(batch.offsets, batch.members, self._position, offsets, members)
            sizes = np.diff(offsets)
            filled = np.flatnonzero(sizes)
            if len(filled):
                block = Membership(np.append(offsets[filled], offsets[-1]), members[: offsets[-1]])
                ratios[own][filled] = np.where(sizes[filled] >= self.fewest, self._statistic.group_ratios(block), 0)
        return ratios

    def fit(self, members: NDArray[np.int64]) -> Fit:
        """For a group whose ratio is above 0."""
        rows = self._position[members]
        if self._real:
            total = self._residuals[rows].sum()
            inside, outside = total / (len(rows) + _SHRINKAGE), -total / (len(self.people) - len(rows) + _SHRINKAGE)
            slope = (inside - outside) / self._variance
            return Fit(np.array([-slope * (inside + outside) / 2]), slope)
        counts = np.bincount(self._kinds[rows], minlength=self._counts.size).reshape(self._counts.shape)
        return Fit((self._log_tilt(counts) - self._log_tilt(self._counts - counts)).ravel(), 0.0)

    def weights(self, fit: Fit, people: NDArray[np.int64]) -> NDArray[np.float64]:
        rows = self._position[people]
        weights = fit.table[self._kinds[rows]]
        return weights + fit.slope * self._residuals[rows] if self._real else weights

    def _log_tilt(self, counts: NDArray[np.int64]) -> NDArray[np.float64]:
        """Log factors on each stratum's class shares that explain these counts, with one odds ratio a class."""
        counts = counts + self._counts * (_SHRINKAGE / len(self.people))
        sizes, totals = counts.sum(1), counts.sum(0)
        odds = np.ones(len(totals))
        for _ in range(1 if len(sizes) == 1 else 8):  # proportional fitting
            predicted = (sizes / (self._shares * odds).sum(1))[:, None] * self._shares
            odds = np.divide(totals, predicted.sum(0), out=np.ones_like(odds), where=totals > 0)
        return np.log(odds / (self._shares * odds).sum(1, keepdims=True))


def _renumbered(strata: NDArray[np.int32]) -> NDArray[np.int32]:
    """Without the gaps that strata leave when all of their people are set aside."""
    return (np.cumsum(np.bincount(strata) > 0, dtype=np.int32) - 1)[strata]


@kernel
def _keep_remaining(
    offsets: NDArray, members: NDArray, position: NDArray, kept_offsets: NDArray, kept: NDArray
) -> None:
    count = 0
    for row in range(len(offsets) - 1):
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            place = kept[np.uint64(count)] = position[np.uint32(members[entry])]
            count += place >= 0
        kept_offsets[row + 1] = count
