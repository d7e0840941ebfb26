"""The metrics that set predictions against the truth."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.classes import (
    Column,
    listing,
    meaning,
    plain_spelling,
)
from gpufair.outcomes.predicted import (
    Tested,
    check_coded_alike,
    check_finite,
    has_label,
    looks_like_classes,
    normal_flag,
    one_label,
    parity,
    positive_label,
    positive_truths,
    scores_of,
    thresholded,
)
from gpufair.outcomes.records import CONFUSION_CLASSES, Truth
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import OutcomeOptions


def _shared_labels(prediction: Column, truth: Column) -> list[str]:
    """The labels of both columns, each once, as the predictions spell them."""
    check_coded_alike(prediction, truth)
    own, other = prediction.names, truth.names
    known = set(map(meaning, own))
    new = [name for name in other if meaning(name) not in known]
    if len(new) == len(other) and len(own) + len(new) > 2:
        raise InputError(
            f"Predictions and truths share no label: {prediction.title} holds {listing(own)}, and {truth.title} "
            f"holds {listing(other)}. Spell them alike, name the favourable truth with --positive-truth, or turn "
            "scores into decisions with --threshold."
        )
    return own + new


def decisions_and_truths(
    prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog
) -> tuple[Tested, NDArray[np.bool_]]:
    """The predictions as two classes, and whose truth is positive."""
    if options.threshold is None and options.positive_truth is not None:
        positive = positive_label(prediction.names, prediction.title, options, log)
        return one_label(prediction, positive), positive_truths(truth, options, log)
    if options.threshold is None:
        title = f"{prediction.title} and {truth.title}"
        positive = positive_label(_shared_labels(prediction, truth), title, options, log)
        return one_label(prediction, positive), has_label(truth, positive)
    decisions = thresholded(prediction, options.threshold, log)
    if options.positive is None and options.positive_truth is None and truth.numeric and len(truth.distinct) > 2:
        log.notice(f"The truths are scores too, so --threshold also applies to {truth.title}.")
        return decisions, truth.numbers >= options.threshold
    return decisions, positive_truths(truth, options, log)


def rate_given_truth(
    prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog
) -> tuple[Tested, NDArray[np.bool_]]:
    """The rate of positive predictions among people of one truth, and who those people are."""
    check_finite(prediction)
    decisions, deserving = decisions_and_truths(prediction, truth, options, log)
    if options.metric == "opportunity":
        kept, side, other_side, measure = deserving, "positive", "negative", "true positive rate"
    else:
        kept, side, other_side, measure = ~deserving, "negative", "positive", "false positive rate"
    if not kept.any():
        raise InputError(
            f"--metric {options.metric} audits people whose truth is {side}, and {truth.title} has none. "
            "Check that column and --positive."
        )
    log.drop(f"people_whose_truth_is_{other_side}", int((~kept).sum()))
    log.notice(f"Testing the {measure} with the bernoulli model, on the {kept.sum():,} people whose truth is {side}.")
    return replace(decisions, values=decisions.values[kept], measure=measure), kept


def both_rates(prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog) -> Tested:
    """With the truths as strata, the ratio of these four classes is the sum of the two rates' own ratios."""
    check_finite(prediction)
    decisions, deserving = decisions_and_truths(prediction, truth, options, log)
    if deserving.all() or not deserving.any():
        raise InputError(
            f"--metric equalized-odds needs people of both truths, and in {truth.title} everyone's is "
            f"{'positive' if deserving.any() else 'negative'}. Check that column and --positive."
        )
    log.notice("Testing the true and the false positive rate together. People are compared within each truth.")
    values = (2 * deserving + decisions.values).astype(np.int32)
    return Tested("multinomial", values, CONFUSION_CLASSES, "true and false positive rates")


def errors(prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog) -> Tested:
    """Whether each prediction is wrong or, for a regressor, by how much."""
    check_finite(prediction)
    check_finite(truth)
    if options.threshold is not None or options.positive is not None or options.positive_truth is not None:
        decisions, deserving = decisions_and_truths(prediction, truth, options, log)
        wrong = decisions.values != deserving
    elif options.model == "normal" or (options.model == "auto" and not looks_like_classes(prediction)):
        if options.model == "auto" and (not truth.numeric or len(truth.distinct) <= 2):
            raise InputError(
                f"--metric errors cannot compare the scores in {prediction.title} with the labels in {truth.title}. "
                "Give the --threshold at which a score becomes a decision."
            )
        errors = np.abs(scores_of(prediction, normal_flag(options)) - scores_of(truth, normal_flag(options)))
        if errors.min() < errors.max():
            log.notice("Testing the mean absolute error with the normal model, as the predictions are scores.")
            return Tested("normal", errors, (), "mean absolute error")
        wrong = errors > 0
    else:
        _shared_labels(prediction, truth)
        wrong = _differ(prediction, truth)
    log.notice("Testing the error rate with the bernoulli model: a higher rate is the worse one.")
    return Tested("bernoulli", wrong.astype(np.int32), ("right", "wrong"), "error rate")


def _differ(prediction: Column, truth: Column) -> NDArray[np.bool_]:
    # "T" and "Y" both mean yes in a column of two labels, but are two classes in a column of many.
    spell = meaning if max(len(prediction.distinct), len(truth.distinct)) <= 2 else plain_spelling
    codes = {spell(name): code for code, name in enumerate(prediction.names)}
    return np.array([codes.get(spell(name), -1) for name in truth.names])[truth.codes] != prediction.codes


def residuals(prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog) -> Tested:
    """Each prediction less its truth. A label counts as 1 if it is the positive one, and otherwise as 0."""
    compared = compare(prediction, truth, options, log)
    if compared.labelled and not 0 <= compared.predicted.min() <= compared.predicted.max() <= 1:
        raise InputError(
            f"--metric residuals compares probabilities with the labels in {truth.title}, but {prediction.title} runs "
            f"from {compared.predicted.min():g} to {compared.predicted.max():g}. Give probabilities from 0 to 1 or a "
            "--threshold, or use --metric calibration, which takes any scale."
        )
    log.notice("Testing the mean of prediction less truth with the normal model: above 0, the model predicts too much.")
    return Tested("normal", compared.predicted - compared.actual, (), "mean of prediction less truth")


def calibration(prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog) -> Tested:
    """The truths themselves. It is the matching that compares them among people with the same prediction."""
    check_finite(prediction)
    positive = options.positive if options.positive_truth is None else options.positive_truth
    tested = parity(
        truth, replace(options, threshold=None, positive=positive), RunLog()
    )  # its messages speak of predictions
    log.notice(f"Testing the truth with the {tested.model} model, among people with the same prediction.")
    measure = tested.measure.replace("of prediction", "of truth", 1).replace("mean score", "mean truth")
    return replace(tested, measure=measure.replace("each class", "each true class"))


def compare(prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog) -> Truth:
    """Both columns on one scale of numbers. Nobody may lack a value."""
    check_finite(prediction)
    check_finite(truth)
    named = options.positive is not None or options.positive_truth is not None
    labelled = named or not truth.numeric or len(truth.distinct) <= 2
    decided = not prediction.numeric or len(prediction.distinct) <= 2 or options.positive in prediction.names
    if options.threshold is not None or (labelled and decided):
        decisions, deserving = decisions_and_truths(prediction, truth, options, log)
        return Truth(decisions.values.astype(np.float64), deserving.astype(np.float64), decided=True, labelled=True)
    scores = scores_of(prediction, "Comparing with numbers that are true")
    if not labelled:
        return Truth(scores, truth.numbers, decided=False, labelled=False)
    deserving = positive_truths(truth, options, log)
    return Truth(scores, deserving.astype(np.float64), decided=False, labelled=True)
