"""Groups against everyone else, in the units of the predictions."""

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.records import FALSE_POSITIVE, TRUE_POSITIVE, Outcomes
from gpufair.outcomes.strata import expected_terms
from gpufair.patterns.packing import Groups
from gpufair.scan.records import Contrasts
from gpufair.scan.statistics.base import sum_rows


def contrast(outcomes: Outcomes, groups: Groups, shown_class: int | None = None) -> Contrasts:
    """With several classes, in the one that differs most unless another is asked for."""
    terms, classes, centre = outcome_terms(outcomes)
    totals, sums = terms.sum(axis=0), sum_rows(groups, terms)
    if outcomes.equalized_odds:  # each rate is among the people of one truth
        counted = (outcomes.values[:, None] // 2 == classes // 2).astype(np.float64)
        people, sizes = counted.sum(axis=0), sum_rows(groups, counted)
    else:
        people, sizes = len(terms), np.broadcast_to(groups.sizes[:, None], sums.shape)
    rest = np.maximum(people - sizes, 1)
    inside, outside = sums / np.maximum(sizes, 1), (totals - sums) / rest
    gaps, expected = inside - outside, None
    if outcomes.stratified:
        predicted = sum_rows(groups, expected_terms(outcomes, terms, classes))
        expected = predicted / np.maximum(sizes, 1)
        gaps = gaps - (expected - (totals - predicted) / rest)
    several = outcomes.model == "multinomial"
    gaps = np.abs(gaps)
    disparity = gaps.sum(axis=1) / (2 if several else 1)
    if outcomes.equalized_odds:
        gaps *= (sizes > 0) & (sizes < people)
        disparity = gaps.max(axis=1)
        # The rate with the stronger evidence is shown, as the wider gap may rest on one person.
        gaps *= np.sqrt(sizes * rest * people / np.maximum(totals * (people - totals), 1))
    columns = gaps.argmax(axis=1) if shown_class is None else np.full(len(groups), classes.tolist().index(shown_class))
    shown = np.arange(len(groups)), columns
    return Contrasts(
        inside=inside[shown] + centre,
        outside=outside[shown] + centre,
        expected=None if expected is None else expected[shown] + centre,
        shown_class=classes[columns] if several else None,
        disparity=disparity,
        counted_inside=sizes[shown].astype(np.int64),
        counted_outside=(people - sizes)[shown].astype(np.int64),
    )


def outcome_terms(outcomes: Outcomes) -> tuple[NDArray[np.float64], NDArray[np.int64], float]:
    """(people, channels) terms whose means are reported, each channel's class, and what was taken off them."""
    if outcomes.model == "multinomial":
        classes = np.array([TRUE_POSITIVE, FALSE_POSITIVE] if outcomes.equalized_odds else range(len(outcomes.classes)))
        return (outcomes.values[:, None] == classes).astype(np.float64), classes, 0.0
    # Centred, so that a large mean costs the gap no digits.
    centre = float(np.median(outcomes.values)) if outcomes.model == "normal" else 0.0
    return outcomes.values[:, None] - np.float64(centre), np.array([1]), centre
