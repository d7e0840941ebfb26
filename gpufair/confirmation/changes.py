"""The change in a hotspot's gap between two models, allowing for how the hotspot was chosen.

An outline follows the chance errors of the results that it was drawn on, so it flatters any other model. Let A be the
gap under the audited model, B that under the other, and b the slope of B's error on A's. Then B - b A owes nothing to
the search, and the true change is what it estimates, less (1 - b) times the audited model's true gap. The held-out gap
stands in for that. A result without one gives only a range: A, less up to as many errors as the search can add.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.estimates import Comparison, GapEstimate
from gpufair.report.words.figures import Group
from gpufair.report.words.groups import is_held_out

LEAST_REACH = 5.0  # standard errors
Z_95 = 1.959963984540054


@dataclass(frozen=True)
class Uncertain:
    """An estimate whose bias is known only to put it within a range, from which the interval then extends."""

    estimate: GapEstimate
    below: float = 0.0
    above: float = 0.0

    def interval(self, level: float) -> tuple[float, float]:
        low, high = self.estimate.interval(level)
        return low - self.below, high + self.above

    @property
    def p_value(self) -> float:
        """Two-sided."""
        from scipy.special import stdtr

        gap = self.estimate.gap
        nearest = replace(self.estimate, gap=max(gap - self.below, -gap - self.above, 0.0))
        return float(2 * stdtr(nearest.freedom, -nearest.z))

    def __neg__(self) -> "Uncertain":
        return Uncertain(replace(self.estimate, gap=-self.estimate.gap), self.above, self.below)


@dataclass(frozen=True)
class _AcrossStrata:
    """One gap less so many times another, of the same people in other strata."""

    second: Comparison
    first: Comparison
    times: float

    def gap(self, members: NDArray[np.int64]) -> GapEstimate:
        first, second = self.first.gap(members), self.second.gap(members)
        assert first and second
        error = self._error(members, first.error, second.error)
        return GapEstimate(second.gap - self.times * first.gap, error, min(first.freedom, second.freedom))

    def null_error(self, members: NDArray[np.int64]) -> float:
        return self._error(members, self.first.null_error(members), self.second.null_error(members))

    def _error(self, members: NDArray[np.int64], first: float, second: float) -> float:
        terms = self.first.error_terms(members), self.second.error_terms(members)
        lengths = math.prod(map(np.linalg.norm, terms))
        correlation = terms[0] @ terms[1] / lengths if lengths else 0.0
        first *= self.times
        return math.sqrt(max(first**2 + second**2 - 2 * correlation * first * second, 0.0))


def _less(second: Comparison, first: Comparison, times: float = 1.0) -> Comparison | _AcrossStrata:
    return second.less(first, times) if second.has_strata_of(first) else _AcrossStrata(second, first, times)


def tested_gap(comparison: Comparison | _AcrossStrata, members: NDArray[np.int64]) -> GapEstimate | None:
    """With the larger of two errors, as a group's own is too small if chance gave it few of a rare result."""
    estimate = comparison.gap(members)
    return estimate and replace(estimate, error=max(estimate.error, comparison.null_error(members)))


def search_reach(critical_value: float | None, hotspot: Group) -> float:
    """The most standard errors that the search can have added to the hotspot's gap."""
    bonus = (hotspot.get("score") or 0) - (hotspot.get("log_likelihood_ratio") or 0)
    return math.sqrt(max(LEAST_REACH**2, 2 * ((critical_value or 0) - bonus)))


def change_from_audited(
    audited: Comparison, other: Comparison, members: NDArray[np.int64], hotspot: Group, reach: float
) -> Uncertain:
    """The other gap less the audited one, for the very people and results that the hotspot was drawn on."""
    first, second, plain = (one.gap(members) for one in (audited, other, _less(other, audited)))
    assert first and second and plain
    slope = (first.error**2 + second.error**2 - plain.error**2) / (2 * first.error**2) if first.error else 1.0
    if is_held_out(hotspot):
        unsearched = tested_gap(_less(other, audited, slope), members)
        assert unsearched
        low, high = hotspot["held_out_interval"]
        error = math.hypot(unsearched.error, (1 - slope) * (high - low) / (2 * Z_95))
        return Uncertain(replace(unsearched, gap=unsearched.gap - (1 - slope) * hotspot["held_out_gap"], error=error))
    error = max(first.error, audited.null_error(members))
    most = min(reach * error, abs(first.gap))
    likeliest = abs(first.gap) - math.sqrt(first.gap**2 - most**2)  # the search adds about reach^2 to z^2
    scale = (1 - slope) * math.copysign(1, first.gap)
    change = change_unsearched(audited, other, members, 0.0).estimate
    below, above = sorted((-scale * likeliest, scale * (most - likeliest)))
    return Uncertain(replace(change, gap=change.gap + scale * likeliest), -below, above)


def change_unsearched(first: Comparison, second: Comparison, members: NDArray[np.int64], reach: float) -> Uncertain:
    """The second gap less the first. The search may have moved it by `reach` errors, either way."""
    change = tested_gap(_less(second, first), members)
    assert change
    return Uncertain(change, reach * change.error, reach * change.error)
