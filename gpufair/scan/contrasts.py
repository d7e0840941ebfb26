"""Groups against everyone else, in the units of the predictions."""

import numpy as np

from gpufair.compute.backend import Membership
from gpufair.outcomes.records import Outcomes
from gpufair.scan.records import Contrasts
from gpufair.scan.statistics.base import sum_rows


def contrast(outcomes: Outcomes, groups: Membership) -> Contrasts:
    people, sizes = len(outcomes.values), groups.sizes[:, None]
    centre = 0.0
    if outcomes.model == "multinomial":
        terms = (outcomes.values[:, None] == np.arange(len(outcomes.classes))).astype(np.float64)
    else:
        if outcomes.model == "normal":  # so that a large mean costs the gap no digits
            centre = float(np.median(outcomes.values))
        terms = outcomes.values[:, None] - centre
    totals, sums = terms.sum(axis=0), sum_rows(groups, terms)
    rest = np.maximum(people - sizes, 1)
    inside, outside = sums / np.maximum(sizes, 1), (totals - sums) / rest
    gaps, expected = inside - outside, None
    if outcomes.strata is not None:
        counts = np.maximum(np.bincount(outcomes.strata), 1)
        means = np.stack([np.bincount(outcomes.strata, column) / counts for column in terms.T], axis=1)
        predicted = sum_rows(groups, means[outcomes.strata])
        expected = predicted / np.maximum(sizes, 1)
        gaps = gaps - (expected - (totals - predicted) / rest)
    several = outcomes.model == "multinomial"
    shown = np.arange(len(groups)), np.abs(gaps).argmax(axis=1)
    return Contrasts(
        inside=inside[shown] + centre,
        outside=outside[shown] + centre,
        expected=None if expected is None else expected[shown] + centre,
        shown_class=shown[1] if several else None,
        disparity=np.abs(gaps).sum(axis=1) / (2 if several else 1),
    )
