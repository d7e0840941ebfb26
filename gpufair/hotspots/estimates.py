"""The gap between some people and comparable others, with its standard error."""

import copy
import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.outcomes.records import Outcomes
from gpufair.outcomes.strata import crossed, peer_means
from gpufair.scan.contrasts import contrast
from gpufair.scan.records import Contrasts

# Added to the variance, as in Agresti and Coull's interval: a small group whose results all agree has none of its own.
_AVERAGE_PEOPLE = 3
_RATE_VARIANCE = 0.25  # of each of them, for a rate: where it is near 0 or 1, average people would add too little


@dataclass(frozen=True)
class GapEstimate:
    gap: float
    error: float  # standard
    freedom: float  # degrees of it

    @property
    def z(self) -> float:
        return self.gap / self.error if self.error else math.copysign(math.inf, self.gap) if self.gap else 0.0

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        from scipy.special import stdtrit

        half = float(stdtrit(self.freedom, (1 + level) / 2)) * self.error
        return self.gap - half, self.gap + half


class Comparison:
    """Groups against the other people of their strata, in one value a person. Households count as one observation.

    A gap is the mean of the strata's own differences between members and others, with Mantel and Haenszel's weights.
    Unlike inside less expected, it does not shrink when members fill much of a stratum. Without strata it is inside
    less outside.
    """

    def __init__(
        self,
        values: NDArray[np.float64],
        strata: NDArray[np.integer] | None,
        households: NDArray[np.integer] | None,
        counted: NDArray[np.bool_] | None = None,
        is_rate: bool = False,
    ) -> None:
        """Only the people who are `counted` take part; by default, everyone."""
        self._population, self._all_households, self._is_rate = len(values), households, is_rate
        self._counted = slice(None) if counted is None else np.flatnonzero(counted)
        values = values[self._counted]
        self._strata = np.zeros(len(values), np.intp) if strata is None else strata[self._counted].astype(np.intp)
        self._households = None if households is None else households[self._counted].astype(np.int32)
        self._sizes = np.bincount(self._strata)
        self._residuals = self._within_strata(values - values[:1])  # a large mean then costs no digits
        # A stratum's mean takes up part of each residual: much of it, in a stratum of a few.
        own = np.ones(len(values), np.intp)
        if self._households is not None and len(values):
            family = self._households if strata is None else crossed(self._strata, self._households)
            own = np.bincount(family)[family]
        sizes = self._sizes[self._strata]
        self._restoring = np.sqrt(sizes / np.maximum(sizes - own, 1))

    @classmethod
    def of(
        cls, outcomes: Outcomes, shown_class: int | None = None, among: NDArray[np.bool_] | None = None
    ) -> "Comparison":
        """In the audit's own measure and strata. With several classes, that is the share of `shown_class`."""
        values = outcomes.values if shown_class is None else outcomes.values == shown_class
        if outcomes.fitted is not None:  # the fit makes up for what still differs within a stratum
            values = values - outcomes.fitted[:, shown_class if outcomes.model == "multinomial" else 0]
        if outcomes.equalized_odds and shown_class is not None:  # a rate is among the people of one truth
            of_truth = outcomes.values // 2 == shown_class // 2
            among = of_truth if among is None else among & of_truth
        return cls(values.astype(np.float64), outcomes.strata, outcomes.households, among, outcomes.model != "normal")

    def regrouped(
        self, strata: NDArray[np.integer] | None = None, among: NDArray[np.bool_] | None = None
    ) -> "Comparison":
        """What these strata leave of the values, compared within other strata or among fewer people."""
        values, counted = np.zeros(self._population), np.zeros(self._population, bool)
        values[self._counted], counted[self._counted] = self._residuals, True
        counted = counted if among is None else counted & among
        return Comparison(values, strata, self._all_households, counted, self._is_rate)

    def less(self, other: "Comparison", times: float = 1.0) -> "Comparison":
        """Of each person's value less so many times their other one. Both have the same people and strata."""
        paired = copy.copy(self)
        paired._residuals = self._residuals - times * other._residuals
        return paired

    def has_strata_of(self, other: "Comparison") -> bool:
        return np.array_equal(self._strata, other._strata)

    def error_terms(self, members: NDArray[np.integer]) -> NDArray[np.floating]:
        """In proportion to each household's part in the error of the gap. For a group that has a gap."""
        contrasts = self._contrasts(members)
        left = self._residuals - (contrasts @ self._residuals) / (contrasts @ contrasts) * contrasts
        terms = contrasts * left * self._restoring
        return terms if self._households is None else np.bincount(self._households, terms).astype(float)

    def gap(self, members: NDArray[np.integer]) -> GapEstimate | None:
        """For these positions in the population. None if no member has anyone to be compared with."""
        if not len(self._residuals):
            return None
        contrasts = self._contrasts(members)
        weight = float(contrasts @ contrasts)  # about the number of members who have others beside them
        if weight < 0.25:
            return None
        gap = float(contrasts @ self._residuals) / weight
        left = (self._residuals - gap * contrasts) * self._restoring
        terms, leverages = contrasts * left, contrasts * contrasts
        if self._households is not None:
            terms, leverages = (np.bincount(self._households, one).astype(float) for one in (terms, leverages))
        observations = weight**2 / float(leverages @ leverages)
        variance = float(terms @ terms) * observations / max(observations - 1, 1)
        added = _RATE_VARIANCE if self._is_rate else float(left @ left) / len(left)
        variance += _AVERAGE_PEOPLE * added * (weight / observations) ** 2
        return GapEstimate(gap, math.sqrt(variance) / weight, max(observations - 1, 1) + _AVERAGE_PEOPLE)

    def null_error(self, members: NDArray[np.integer]) -> float:
        """The gap's standard error if members varied as their strata do. For a group that has a gap."""
        leverages = self._contrasts(members) ** 2
        residuals = self._residuals * self._restoring
        variances = (np.bincount(self._strata, residuals**2) / np.maximum(self._sizes, 1))[self._strata]
        sharing = 1.0
        if self._households is not None and residuals.any():
            sharing = max(1.0, np.square(np.bincount(self._households, residuals)).sum() / (residuals @ residuals))
        return math.sqrt(sharing * (leverages @ variances)) / float(leverages.sum())

    def share_predicted(self, members: NDArray[np.integer], strata: NDArray[np.int32]) -> float | None:
        """The part of the members' gap that the results of their peers in other strata predict."""
        inside = np.zeros(self._population, bool)
        inside[members] = True
        inside = inside[self._counted]
        own = self._residuals[inside].sum()  # everyone's add up to 0
        peers = peer_means(self._residuals[:, None], strata[self._counted], self._households)[inside].sum()
        return float(peers / own) if own else None

    def _contrasts(self, members: NDArray[np.integer]) -> NDArray[np.float64]:
        inside = np.zeros(self._population)
        inside[members] = 1
        return self._within_strata(inside[self._counted])

    def _within_strata(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        if len(self._sizes) == 1:
            return values - values.mean()
        return values - (np.bincount(self._strata, values) / np.maximum(self._sizes, 1))[self._strata]


class Comparisons:
    """An audit's comparisons. With several classes, a group is judged by the class that its figures would show."""

    def __init__(self, outcomes: Outcomes) -> None:
        self.outcomes = outcomes
        self.of_class = cache(partial(Comparison.of, outcomes))

    def of_group(self, members: NDArray[np.integer]) -> Comparison:
        return self.of_class(self.shown_class(members))

    def shown_class(self, members: NDArray[np.integer]) -> int | None:
        shown = group_contrast(self.outcomes, members).shown_class if self.outcomes.model == "multinomial" else None
        return None if shown is None else int(shown[0])

    def sign(self, members: NDArray[np.integer]) -> float:
        """Of the net gap that would be reported."""
        figures = group_contrast(self.outcomes, members)
        return float(np.sign(figures.inside - (figures.outside if figures.expected is None else figures.expected))[0])


def group_contrast(outcomes: Outcomes, members: NDArray[np.integer], shown_class: int | None = None) -> Contrasts:
    return contrast(outcomes, Membership(np.array([0, len(members)]), members.astype(np.int32)), shown_class)
