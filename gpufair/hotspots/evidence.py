"""What the outcomes say about a group, among the people whom no hotspot explains yet."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.compute.kernels import kernel
from gpufair.hotspots.conditions import FEWEST_RESIDENTS, Conditions, conditions_cost
from gpufair.hotspots.records import HOME
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.packing import Groups, batches
from gpufair.runtime.array_records import array_record
from gpufair.runtime.options import ScanOptions
from gpufair.scan.records import Findings
from gpufair.scan.statistics.choice import make_statistic

_SHRINKAGE = 2.0  # average people added to each side of a fit, which keeps weights finite
# Under strong evidence any trimming adds much to the ratio. So a further region must also add this share of it.
REGION_SHARE = 0.1
_OPPOSED_MEMBERS = 2.0  # an opposed person undoes the weight of so many average members
_NOBODY = np.empty(0, np.int64)


@array_record
class Fit:
    """One model of outcomes inside a group and another outside it.

    A person's weight is the log-likelihood gained by moving them inside. That makes the search for an outline
    the same sum for every model: a weight is table[kind] + slope * residual.
    """

    table: NDArray[np.float64]
    slope: float
    opposed: float  # the weight of someone whom an earlier hotspot showed to lean the other way


class Evidence:
    """People are always given as positions in the whole population. Only `people` count towards a ratio.

    The `opposed` are set aside too, but they lean the other way. A hotspot's figures are of everyone who fits its
    words, so it loses by taking them in.
    """

    def __init__(
        self, outcomes: Outcomes, people: NDArray[np.int64], options: ScanOptions, opposed: NDArray[np.int64] = _NOBODY
    ) -> None:
        self.people, self.opposed = people, opposed
        self.concerned = np.sort(np.concatenate((people, opposed))) if len(opposed) else people
        self._outcomes, self._options = outcomes, options
        self.fewest = options.min_people
        self._position = np.full(len(outcomes.values), -1, np.int32)
        self._position[people] = np.arange(len(people))
        self._real = outcomes.model == "normal"

        rest = outcomes.of_people(people)
        values, strata = rest.values, np.zeros(len(people), np.int32) if rest.strata is None else rest.strata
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

    def among(self, kept: NDArray[np.bool_]) -> "Evidence":
        """What only these people's outcomes say."""
        return Evidence(self._outcomes, self.people[kept[self.people]], self._options, self.opposed[kept[self.opposed]])

    def opposed_by(self, opposed: NDArray[np.int64]) -> "Evidence":
        return Evidence(self._outcomes, self.people, self._options, opposed) if len(opposed) else self

    def excess(self, group: NDArray[np.integer]) -> NDArray[np.float64]:
        """What the group has beyond what its strata predict, in each of the statistic's channels."""
        return self._surplus[self._rows(group)].sum(axis=0)

    def agrees(self, one: NDArray[np.integer], other: NDArray[np.integer]) -> bool:
        """Whether two groups lean the same way."""
        return float(self.excess(one) @ self.excess(other)) > 0

    @cached_property
    def _surplus(self) -> NDArray[np.float64]:
        if self._real:
            return self._residuals[:, None]
        strata, classes = np.divmod(self._kinds, self._shares.shape[1])
        return np.eye(self._shares.shape[1])[classes] - self._shares[strata]

    def ratio(self, members: NDArray[np.integer]) -> float:
        """The audit's log-likelihood ratio; 0 for a group that is too small or leans the unwanted way."""
        rows, statistic = self._rows(members), self._statistic
        if not self.fewest <= len(rows) < len(self.people):
            return 0.0
        sums = statistic.observed[rows].sum(0, keepdims=True)
        expected = None if statistic.expected is None else statistic.expected[rows].sum(0, keepdims=True)
        return float(statistic.ratios(np.array([len(rows)]), sums, expected)[0])

    def merit(self, members: NDArray[np.int64], conditions: Conditions, regions_cost: float) -> float:
        """What a fit makes largest: the ratio of these `concerned` people, less the cost of describing them."""
        ratio = self.ratio(members)
        if ratio == 0 or (HOME in conditions and len(members) < FEWEST_RESIDENTS):
            return -np.inf
        ratio *= (len(self._rows(members)) / len(members)) ** 2  # the opposed dilute the gap
        return ratio / (1 + REGION_SHARE) ** (len(conditions) - 1) - regions_cost - conditions_cost(conditions)

    def ratios_from_level(self, people: NDArray[np.int64], levels: NDArray[np.int64]) -> NDArray[np.float64]:
        """For k = 0, 1, ...: `ratio` of those of these people whose level is at least k."""
        rows = self._position[people]
        sizes, ratios = self._statistic.ratios_from_level(rows[rows >= 0], levels[rows >= 0])
        return np.where((sizes >= self.fewest) & (sizes < len(self.people)), ratios, 0.0)

    def remaining(self, group: NDArray[np.integer]) -> NDArray[np.int64]:
        return group[self._position[group] >= 0].astype(np.int64)

    def _rows(self, group: NDArray[np.integer]) -> NDArray[np.int32]:
        rows = self._position[group]
        return rows[rows >= 0]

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

    def fit(self, members: NDArray[np.integer]) -> Fit:
        rows = self._rows(members)
        if self._real:
            total = self._residuals[rows].sum()
            inside, outside = total / (len(rows) + _SHRINKAGE), -total / (len(self.people) - len(rows) + _SHRINKAGE)
            slope = (inside - outside) / self._variance
            table, gain = np.array([-slope * (inside + outside) / 2]), slope * (inside - outside) / 2
        else:
            counts = np.bincount(self._kinds[rows], minlength=self._counts.size).reshape(self._counts.shape)
            table, slope = (self._log_tilt(counts) - self._log_tilt(self._counts - counts)).ravel(), 0.0
            gain = float(table @ counts.ravel()) / max(1, len(rows))
        return Fit(table, slope, -_OPPOSED_MEMBERS * gain)

    def weights(self, fit: Fit, people: NDArray[np.int64]) -> NDArray[np.float64]:
        rows = self._position[people]
        weights = fit.table[self._kinds[rows]]
        if self._real:
            weights += fit.slope * self._residuals[rows]
        return np.where(rows >= 0, weights, fit.opposed) if len(self.opposed) else weights

    def _log_tilt(self, counts: NDArray[np.int64]) -> NDArray[np.float64]:
        """Log factors on each stratum's class shares that explain these counts, with one odds ratio a class."""
        counts = counts + self._counts * (_SHRINKAGE / len(self.people))
        sizes, totals = counts.sum(1), counts.sum(0)
        odds = np.ones(len(totals))
        for _ in range(1 if len(sizes) == 1 else 8):  # proportional fitting
            predicted = (sizes / (self._shares @ odds)) @ self._shares
            odds = np.divide(totals, predicted, out=np.ones_like(odds), where=totals > 0)
        return np.log(odds) - np.log(self._shares @ odds)[:, None]


def critical_ratios(findings: Findings) -> NDArray[np.float64]:
    """What each significant pattern's plain ratio must exceed."""
    return findings.critical_value - (findings.significant.scores - findings.significant.ratios)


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
