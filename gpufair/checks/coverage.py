"""How many of the people with a prediction could be in any group, and whether the others are treated differently."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpufair.inputs.arrays import nulls
from gpufair.inputs.records import Predictions
from gpufair.outcomes.choice import choose_outcomes
from gpufair.outcomes.ranks import percentile_ranks
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.places import Places
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import OutcomeOptions

CLEAR_RATIO = 6.0  # a log-likelihood ratio that chance gives about once in 2,000 audits
FEWEST_COMPARED = 5  # on either side; a rate among fewer would tell of single people
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Comparison:
    """The predictions of those who could be placed, and of the others."""

    measure: str
    rates: bool  # or else means
    placed: float
    unplaced: float
    differs: bool


@dataclass(frozen=True)
class Coverage:
    people: int  # with a prediction, less those whom the metric sets aside for their truth
    placed: int
    share: float
    unplaced: dict[str, int]  # by cause
    predictions: Comparison | None


def measure_coverage(
    predictions: Predictions,
    outcomes: Outcomes,
    stop_counts: NDArray[np.int64],
    places: Sequence[Places],
    options: OutcomeOptions,
) -> Coverage:
    assert outcomes.rows is not None
    predictions = predictions.with_lost_rows or predictions

    def everyone(audited: Mask) -> Mask:
        whole = np.zeros(len(predictions.ids), np.bool_)
        whole[outcomes.rows] = audited
        return whole

    audited, placed = everyone(np.ones(len(stop_counts), np.bool_)), everyone(_in_a_cell(places, stop_counts > 0))
    concerned = audited | _concerned(predictions, options)
    roles = ("stratum", "household") if options.metric == "parity" else ("truth", "stratum", "household")
    lacking = {role: nulls(values) for role in roles if (values := getattr(predictions, role)) is not None}
    causes = {f"no_{role}": empty & ~audited for role, empty in lacking.items()}
    causes |= {"no_movement": ~audited, "no_stop": everyone(stop_counts == 0), "outside_every_zone": audited}
    unexplained, unplaced = concerned & ~placed, {}
    for cause, applies in causes.items():
        if count := int(np.count_nonzero(unexplained & applies)):
            unplaced[cause] = count
            unexplained &= ~applies
    people, placed_people = int(np.count_nonzero(concerned)), int(np.count_nonzero(placed))
    comparison = None
    if min(placed_people, people - placed_people) >= FEWEST_COMPARED:
        comparison = _compare(predictions, placed, concerned, outcomes, options)
    return Coverage(people, placed_people, placed_people / people, unplaced, comparison)


def _in_a_cell(places: Sequence[Places], with_a_stop: Mask) -> Mask:
    if any(one.stops_outside == 0 for one in places):
        return with_a_stop
    return np.logical_or.reduce([one.top[:, 0] < len(one.keys) for one in places])


def _alone(predictions: Predictions, options: OutcomeOptions) -> tuple[Outcomes, NDArray[np.int64]]:
    """What would be tested, and for whom, if everyone had movement and no control were asked for."""
    bare = replace(predictions, stratum=None, household=None, columns={}, empty_ids=None)
    return choose_outcomes(bare, predictions.ids, options, RunLog())


def _concerned(predictions: Predictions, options: OutcomeOptions) -> Mask:
    """Everyone, unless the metric is about the people of one truth."""
    if options.metric in ("opportunity", "false-positives") and predictions.truth is not None:
        with suppress(InputError):  # those with no movement may have labels that the others lack
            concerned = nulls(predictions.truth).copy()
            concerned[_alone(predictions, options)[1]] = True
            return concerned
    return np.ones(len(predictions.ids), np.bool_)


def _compare(
    predictions: Predictions, placed: Mask, concerned: Mask, outcomes: Outcomes, options: OutcomeOptions
) -> Comparison | None:
    parity = replace(options, metric="parity", direction="both", ranks=False)
    for attempt in (parity, replace(parity, positive=None)):  # --positive may name a label of the truth alone
        with suppress(InputError):
            tested = _alone(replace(predictions, truth=None), attempt)[0]
            break
    else:
        return None
    values, placed = tested.values[concerned], placed[concerned]
    if tested.model == "normal":
        ratio, measure, needed = _rank_ratio(values.astype(np.float64), placed), tested.measure, CLEAR_RATIO
    else:
        labels = [1] if tested.model == "bernoulli" else range(len(tested.classes))
        ratio, label = max((_rate_ratio(values == label, placed), label) for label in labels)
        measure = tested.measure if tested.model == "bernoulli" else f'rate of class "{tested.classes[label]}"'
        values, needed = values == label, CLEAR_RATIO + np.log(len(labels))
    if outcomes.households is not None:  # at worst, a household's members are copies of one person
        ratio /= np.bincount(outcomes.households)[outcomes.households].mean()
    means = float(values[placed].mean()), float(values[~placed].mean())
    return Comparison(measure, tested.model != "normal", *means, differs=bool(ratio >= needed))


def _rate_ratio(positive: Mask, placed: Mask) -> float:
    """The log-likelihood ratio of their two-by-two table."""
    observed = np.bincount(2 * positive + placed, minlength=4).reshape(2, 2)
    expected = np.outer(observed.sum(axis=1), observed.sum(axis=0)) / len(placed)
    seen = observed > 0
    return float((observed[seen] * np.log(observed[seen] / expected[seen])).sum())


def _rank_ratio(scores: NDArray[np.float64], placed: Mask) -> float:
    """Half the squared z of the rank-sum test, which is on the scale of a log-likelihood ratio."""
    if scores.min() == scores.max():
        return 0.0
    return float((len(placed) - 1) * np.corrcoef(percentile_ranks(scores), placed)[0, 1] ** 2 / 2)
