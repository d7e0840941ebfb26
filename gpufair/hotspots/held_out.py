"""A hotspot's gap among people who played no part in drawing it, by cross-fitting.

People are dealt into folds. The hotspot is redrawn on all folds but one, and only that fold's people are tested for
membership. Those who are found so, in all folds together, are then compared with everyone else.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.conditions import Whereabouts
from gpufair.hotspots.estimates import Comparison, GapEstimate
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.records import Region
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.threads import thread_map

FOLDS = 5
_FEWEST_MEMBERS = 5
_FEWEST_BLOCKS = 50  # for whole strata to be dealt; the largest may hold at most this part of the people
# The folds share most of their people, and each has outlines of its own. Both add to the error, and the more so the
# more their members disagree with the hotspot's, by Jaccard's distance. These two were set by simulation.
_DISAGREEMENT_COST = 3.5  # the variance grows by this share of itself, times the distance
_DILUTION = 0.4  # other members have another true gap: by about this share of it, times the distance
_STRAYED_Z = 2.0  # standard errors

Redraw = Callable[[Evidence, np.random.Generator], list[Region]]


def deal_folds(outcomes: Outcomes) -> NDArray[np.int64]:
    """Each person's fold. Households stay together. So do strata and a rider's trips, if they are many and small."""
    blocks: NDArray[np.integer] = outcomes.household_numbers
    for units in (outcomes.strata, outcomes.riders.of_trip if outcomes.riders else None):
        if units is not None and units.max() >= _FEWEST_BLOCKS:
            joined = _joined(blocks, units)
            if np.bincount(joined).max() * _FEWEST_BLOCKS <= len(blocks):
                blocks = joined
    blocks = np.unique(blocks, return_inverse=True)[1]
    return np.random.default_rng(0).permutation(blocks.max() + 1)[blocks] % FOLDS


def _joined(households: NDArray[np.integer], strata: NDArray[np.int32]) -> NDArray[np.integer]:
    """A label that people share if a chain of households and strata links them."""
    labels, before = strata, None
    while before is None or (labels != before).any():
        before = labels
        for units in (households, strata):
            least = np.full(units.max() + 1, len(units), labels.dtype)
            np.minimum.at(least, units, labels)
            labels = least[units]
    return labels


def held_out_members(
    redraw: Redraw, evidence: Evidence, folds: NDArray[np.int64], whereabouts: Whereabouts, threads: int
) -> NDArray[np.int64]:
    def members_in(fold: int) -> NDArray[np.int64]:
        held = folds == fold
        if np.count_nonzero(~held[evidence.people]) < 2:
            return np.empty(0, np.int64)
        regions = redraw(evidence.among(~held), np.random.default_rng([1, fold]))
        return whereabouts.meeting(np.flatnonzero(held), regions) if regions else np.empty(0, np.int64)

    return np.sort(np.concatenate(list(thread_map(members_in, range(FOLDS), threads))))


def has_strayed(held_out: GapEstimate, own: GapEstimate) -> bool:
    """The search can only have widened a hotspot's own gap. A clearly wider one is that of some other group."""
    return math.copysign(1, own.gap) * (held_out.gap - own.gap) > _STRAYED_Z * own.error


def held_out_gap(comparison: Comparison, members: NDArray[np.int64], held_out: NDArray[np.int64]) -> GapEstimate | None:
    """`members` are the hotspot's own. None if too few people are held out to tell."""
    if len(held_out) < _FEWEST_MEMBERS or (estimate := comparison.gap(held_out)) is None:
        return None
    shared = len(np.intersect1d(members, held_out, assume_unique=True))
    disagreement = 1 - shared / (len(members) + len(held_out) - shared)
    widened = estimate.error * math.sqrt(1 + _DISAGREEMENT_COST * disagreement)
    return replace(estimate, error=math.hypot(widened, _DILUTION * disagreement * estimate.gap))
