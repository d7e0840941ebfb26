"""The predictions as decisions, classes or scores, and the model that suits them."""

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.classes import (
    Column,
    as_number,
    listing,
    matching,
    named_positive,
    number_name,
    usual_positive,
)
from gpufair.runtime.array_records import array_record
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import MAX_CLASSES, OutcomeOptions

FEW_INTEGERS = 10  # more distinct whole numbers than this are taken for scores
LARGEST_SCORE = 1e150  # squares must stay finite


@array_record
class Tested:
    """The values that are tested, before they are joined to ids and strata."""

    model: str
    values: NDArray[np.int32] | NDArray[np.float64]
    classes: tuple[str, ...]
    measure: str


def parity(prediction: Column, options: OutcomeOptions, log: RunLog) -> Tested:
    """The predictions themselves."""
    check_finite(prediction)
    model, reason = _model(prediction, options)
    if options.model == "auto":
        log.notice(f"Using the {model} model, as {reason}. --model changes that.")
    elif model != options.model:
        log.notice(f"Using the {model} model in place of the {options.model} one, as {reason}.")
    if model == "normal":
        return Tested(model, scores_of(prediction, normal_flag(options)), (), "mean score")
    if model == "multinomial":
        return _classes(prediction, options, log)
    if options.threshold is not None:
        return thresholded(prediction, options.threshold, log)
    return one_label(prediction, positive_label(prediction.names, prediction.title, options, log))


def _model(prediction: Column, options: OutcomeOptions) -> tuple[str, str]:
    count = len(prediction.distinct)
    if options.threshold is not None:
        return "bernoulli", "--threshold turns scores into decisions"
    if options.positive is not None:
        return "bernoulli", "--positive sets one label against the rest"
    if count == 1 or (count == 2 and options.model != "normal"):
        return "bernoulli", f"the predictions take {'one value' if count == 1 else 'two values'}"
    if options.model != "auto":
        return options.model, "it was asked for"
    if not prediction.numeric:
        return "multinomial", f"the predictions are {count:,} labels"
    if looks_like_classes(prediction):
        return "multinomial", f"the predictions are {count} whole numbers"
    return "normal", f"the predictions are {count:,} different numbers"


def looks_like_classes(column: Column) -> bool:
    if isinstance(column.distinct, list) or len(column.distinct) <= 2:
        return True
    whole = bool((column.distinct == np.round(column.distinct)).all())
    return whole and len(column.distinct) <= min(FEW_INTEGERS, MAX_CLASSES)


def check_finite(column: Column) -> None:
    if column.numeric and (count := int((np.abs(column.numbers) > LARGEST_SCORE).sum())):
        raise InputError(
            f"For {count:,} of the people, {column.title} is infinite or beyond {LARGEST_SCORE:g}. "
            "Give finite scores, or leave those values empty."
        )


def _words(column: Column) -> list[str]:
    return [name for name in column.names if as_number(name) is None]


def normal_flag(options: OutcomeOptions) -> str:
    return "--ranks" if options.ranks else "--model normal"


def scores_of(column: Column, needed_by: str) -> NDArray[np.float64]:
    if not column.numeric:
        raise InputError(
            f"{needed_by} needs numbers, but {column.title} holds text: {listing(_words(column) or column.names)}. "
            "Leave values that are no scores empty, or use --positive to name a label."
        )
    return column.numbers


def _classes(prediction: Column, options: OutcomeOptions, log: RunLog) -> Tested:
    count = len(prediction.distinct)
    words = [] if prediction.numeric else _words(prediction)
    mixed = 0 < len(words) <= count - len(words)
    if count > MAX_CLASSES:
        cure = "Merge rare classes, or test one against the rest with --positive."
        if mixed:
            cure = f"Most are numbers: if these are scores, empty the values that are text ({listing(words)})."
        elif prediction.numeric:
            cure = "For scores, use --model normal or --threshold."
        raise InputError(f"There are {count:,} classes in {prediction.title}, and the limit is {MAX_CLASSES}. {cure}")
    if options.direction != "both":
        raise InputError(
            f"--direction {options.direction} has no meaning for the {count} classes in {prediction.title}. Drop it, "
            "test one class against the rest with --positive, or treat ordered numbers as scores with --model normal."
        )
    if mixed:
        log.warn(
            f"Besides numbers, {prediction.title} holds {len(words):,} {'word' if len(words) == 1 else 'words'}, "
            "and each is tested as a class. If one stands for a missing prediction, leave it empty."
        )
    return Tested("multinomial", prediction.codes.astype(np.int32), tuple(prediction.names), "share of each class")


def positive_label(names: list[str], title: str, options: OutcomeOptions, log: RunLog) -> str:
    if options.positive is not None:
        return named_positive(names, str(options.positive), title)
    if len(names) > 2:
        raise InputError(
            f"Two classes are needed, but there are more in {title}: {listing(names)}. "
            "Name the favourable one with --positive, or turn scores into decisions with --threshold. If one of them "
            "stands for no value, name it with --missing."
        )
    return usual_positive(names, log)


def positive_truths(truth: Column, options: OutcomeOptions, log: RunLog) -> NDArray[np.bool_]:
    """For a truth whose labels are not those of the predictions."""
    if options.positive_truth is None:
        return has_label(truth, positive_label(truth.names, truth.title, options, log))
    return has_label(truth, named_positive(truth.names, str(options.positive_truth), truth.title, "--positive-truth"))


def check_coded_alike(prediction: Column, truth: Column) -> None:
    """Classes that are counted from 0 in one column and from 1 in the other share labels, but not their meaning."""
    if not (prediction.numeric and truth.numeric and len(prediction.distinct) == len(truth.distinct) > 1):
        return
    shifts = np.subtract(truth.distinct, prediction.distinct)
    crossed = len(shifts) == 2 and (
        prediction.distinct[0] == truth.distinct[1] or prediction.distinct[1] == truth.distinct[0]
    )
    if crossed or (shifts[0] and (shifts == shifts[0]).all()):
        cure = "Number the classes alike in both, or name the favourable one of each with --positive and"
        raise InputError(
            f"Predictions and truths seem to be coded differently: {prediction.title} holds "
            f"{listing(prediction.names)}, and {truth.title} holds {listing(truth.names)}. "
            f"{'Name the favourable truth with' if len(shifts) == 2 else cure} --positive-truth."
        )


def has_label(column: Column, label: str) -> NDArray[np.bool_]:
    names = column.names
    found = set(matching(names, label))
    return np.array([name in found for name in names], bool)[column.codes]


def one_label(prediction: Column, positive: str) -> Tested:
    chosen = has_label(prediction, positive)
    others = prediction.take(~chosen).names
    negative = others[0] if len(others) == 1 else f"not {positive}"
    values = chosen.astype(np.int32)
    return Tested("bernoulli", values, (negative, positive), f'rate of prediction "{positive}"')


def thresholded(prediction: Column, threshold: float, log: RunLog) -> Tested:
    scores, name = scores_of(prediction, "--threshold"), number_name(threshold)
    if not scores.min() < threshold <= scores.max():
        log.warn(f"--threshold {name} puts every score of {prediction.title} on one side. Check its scale.")
    values = (scores >= threshold).astype(np.int32)
    return Tested("bernoulli", values, (f"below {name}", f"{name} or more"), f"share of scores of {name} or more")
