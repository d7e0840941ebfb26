"""From groups of people to the means, variances and effective sizes on each side of them.

With strata, a member of a stratum in which a share f are members weighs 1 - f, and anyone else in it f. The difference
of the two means is then Mantel and Haenszel's, as in a hotspot's own gap.
"""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.compute.kernels import kernel
from gpufair.gaps.intervals import Floats, Side, Sides
from gpufair.outcomes.records import FALSE_POSITIVE, TRUE_POSITIVE, Outcomes
from gpufair.outcomes.strata import peer_means

# What is summed for each person. SHARED is their residual times their household's, which adds up to a robust variance.
ONE, VALUE, RESIDUAL, SQUARE, SHARED = range(5)
TERMS = 5
# A side has those sums, the first two by weight and the others by squared weight, and then the squared weights' own.
SQUARED_WEIGHT = TERMS


class Tallies:
    """An audit's rates or means, ready to be summed over any groups."""

    def __init__(self, outcomes: Outcomes) -> None:
        """Groups will number people by the outcomes' `scan_order`."""
        everyone = np.ones(len(outcomes.values), bool)
        self.classes = outcomes.model == "multinomial" and not outcomes.equalized_odds
        if outcomes.equalized_odds:
            labels = (TRUE_POSITIVE, FALSE_POSITIVE)
            rates = [(label, outcomes.values == label, outcomes.values // 2 == label // 2) for label in labels]
        elif self.classes:
            rates = [(label, outcomes.values == label, everyone) for label in range(len(outcomes.classes))]
        else:
            rates = [(0, outcomes.values, everyone)]
        self._tallies = [
            _RateTally(outcomes, values - _imbalance(outcomes, channel), counted) for channel, values, counted in rates
        ]

    def __len__(self) -> int:
        return len(self._tallies)

    def of(self, groups: Membership) -> Floats:
        """(rates, inside and outside, the fields of a Side, groups). NaN where nobody can be compared."""
        return np.array([tally.sides(groups) for tally in self._tallies])


def _imbalance(outcomes: Outcomes, channel: int) -> Floats:
    """Matched people are never quite alike. This is how far the fit puts each of them above their stratum."""
    if outcomes.fitted is None or outcomes.strata is None:
        return np.zeros(len(outcomes.values))
    fitted, strata = outcomes.fitted[:, channel], outcomes.strata
    return fitted - (np.bincount(strata, fitted) / np.maximum(np.bincount(strata), 1))[strata]


def as_sides(tallied: Floats) -> Sides:
    return [(Side(*inside), Side(*outside)) for inside, outside in tallied]


class _RateTally:
    def __init__(self, outcomes: Outcomes, values: Floats, counted: NDArray[np.bool_]) -> None:
        strata = np.zeros(len(values), np.int32) if outcomes.strata is None else outcomes.strata.astype(np.int32)
        self._centre = float(np.median(values))  # so that a large mean costs no digits
        ends = (values.min(), values.max()) if outcomes.model == "normal" else (0.0, 1.0)
        self._lowest, self._highest = np.array(ends) - self._centre
        values = (values - self._centre) * counted
        residuals = values - peer_means(values[:, None], strata, outcomes.households)[:, 0]
        self._least_residual, self._most_residual = residuals[counted].min(), residuals[counted].max()
        households = np.arange(len(values)) if outcomes.households is None else outcomes.households
        shared = residuals * np.bincount(households, residuals)[households]
        terms = np.column_stack((counted, values, residuals, residuals**2, shared))
        # The factor by which households raise a variance. Results that repel each other can raise it too.
        self._most_sharing = float(np.bincount(households, counted).max())
        squares = terms[:, SQUARE].sum()
        self._least_sharing = 1 + abs(shared.sum() / squares - 1) if squares else self._most_sharing
        self._totals = np.column_stack([np.bincount(strata, column) for column in terms.T])
        order = slice(None) if outcomes.scan_order is None else outcomes.scan_order
        self._terms, self._strata = terms[order], strata[order]

    def sides(self, groups: Membership) -> Floats:
        sums = np.zeros((len(groups), 2, TERMS + 1))
        scratch = np.zeros_like(self._totals), np.empty(len(self._totals) + 1, np.int32)
        _sum_sides(groups.offsets, groups.members, self._terms, self._strata, self._totals, *scratch, sums)
        weight, value, residual, square, shared, squared_weight = np.ascontiguousarray(sums.T)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, offset = value / weight, residual / squared_weight
            sharing = np.fmax(shared / square, self._least_sharing).clip(max=self._most_sharing)
            side = Side(
                mean=mean + self._centre,
                variance=(square / squared_weight - offset**2).clip(0),
                observations=weight**2 / squared_weight / sharing,
                room_below=np.maximum(mean - self._lowest, offset - self._least_residual).clip(0),
                room_above=np.maximum(self._highest - mean, self._most_residual - offset).clip(0),
            )
        return np.stack(side, axis=1)


@kernel
def _sum_sides(
    offsets: NDArray,
    members: NDArray,
    terms: NDArray,
    strata: NDArray,
    totals: NDArray,
    inside: NDArray,
    touched: NDArray,
    sums: NDArray,
) -> None:
    """`inside` is zero before and after. It gathers one group's terms by stratum."""
    for group in range(len(sums)):
        count = 0
        for at in range(np.uint64(offsets[group]), np.uint64(offsets[group + 1])):
            person = np.uint32(members[at])
            stratum = np.uint32(strata[person])
            touched[count] = stratum
            count += (inside[stratum, ONE] == 0) & (terms[person, ONE] > 0)
            for term in range(TERMS):
                inside[stratum, term] += terms[person, term]
        for place in range(count):
            stratum = np.uint32(touched[place])
            share = inside[stratum, ONE] / totals[stratum, ONE]
            sums[group, 0, SQUARED_WEIGHT] += (1 - share) ** 2 * inside[stratum, ONE]
            sums[group, 1, SQUARED_WEIGHT] += share**2 * (totals[stratum, ONE] - inside[stratum, ONE])
            for term in range(TERMS):
                member_weight = 1 - share if term <= VALUE else (1 - share) ** 2
                other_weight = share if term <= VALUE else share**2
                sums[group, 0, term] += member_weight * inside[stratum, term]
                sums[group, 1, term] += other_weight * (totals[stratum, term] - inside[stratum, term])
                inside[stratum, term] = 0
