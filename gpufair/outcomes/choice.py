"""Who is audited, and which value of theirs is tested under which model."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.arrays import take
from gpufair.inputs.records import Predictions
from gpufair.inputs.values.ids import match_ids
from gpufair.outcomes.classes import (
    Column,
    as_number,
    listing,
    matching,
    meaning,
    named_positive,
    number_name,
    numbered,
    plain_spelling,
    usual_positive,
)
from gpufair.outcomes.ranks import percentile_ranks
from gpufair.outcomes.rare_labels import withhold_rare_labels
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import MAX_CLASSES, OutcomeOptions

FEW_INTEGERS = 10  # more distinct whole numbers than this are taken for scores
LARGEST_SCORE = 1e150  # squares must stay finite
WORRYING_SHARE = 0.1  # of people who are left out, or alone in their stratum
IDS_SAMPLED = 200_000


@dataclass(frozen=True)
class Tested:
    """The values that are tested, before they are joined to ids and strata."""

    model: str
    values: NDArray[np.int32] | NDArray[np.float64]
    classes: tuple[str, ...]
    measure: str


def choose_outcomes(
    predictions: Predictions, movement_ids: pa.Array, options: OutcomeOptions, log: RunLog
) -> tuple[Outcomes, NDArray[np.int64]]:
    """The outcomes of the audited people, and their ascending positions in `movement_ids`."""
    _check_options(options)
    if options.ranks:
        options = replace(options, model="normal")
    people, rows = _join(predictions, movement_ids, log)
    columns = {"prediction": _column(predictions, "prediction").take(rows)}
    if options.metric != "parity":
        if predictions.truth is None:
            raise InputError(
                f"--metric {options.metric} compares predictions with the truth, and {predictions.name} has no "
                "truth column. Name it with --columns truth=NAME."
            )
        columns["truth"] = _column(predictions, "truth").take(rows)
    if predictions.stratum is not None:
        columns["stratum"] = _column(predictions, "stratum").take(rows)

    for role in list(columns):
        present = columns[role].codes >= 0
        if not present.any():
            raise InputError(f"Nobody with movement has a value in {columns[role].title}. Fill it, or name another.")
        if not present.all():
            log.drop(f"people_with_no_{role}", int((~present).sum()))
            people, columns = people[present], {name: column.take(present) for name, column in columns.items()}

    if options.metric == "parity":
        tested, kept = _parity(columns["prediction"], options, log), np.ones(len(people), bool)
    elif options.metric == "errors":
        tested, kept = _errors(columns["prediction"], columns["truth"], options, log), np.ones(len(people), bool)
    else:
        tested, kept = _rate_given_truth(columns["prediction"], columns["truth"], options, log)
    if options.ranks and tested.model == "normal":
        measure = tested.measure.replace("mean ", "mean percentile rank of the ")
        tested = replace(tested, values=percentile_ranks(np.asarray(tested.values, np.float64)), measure=measure)
    labels = [column for role, column in columns.items() if role != "stratum"]
    classes, measure = withhold_rare_labels(labels, tested.classes, tested.measure, options.positive, log)
    tested = replace(tested, classes=classes, measure=measure)
    people = people[kept]
    strata = _strata(columns["stratum"].take(kept), tested.values, log) if "stratum" in columns else None
    if tested.values.min() == tested.values.max():
        log.warn("Everyone audited has the same outcome, so no place can differ from another.")

    ids = take(movement_ids, people)
    names = {role: name for role, name in predictions.column_names.items() if role in columns}
    return Outcomes(ids, tested.model, tested.values, tested.classes, strata, tested.measure, names), people


def _check_options(options: OutcomeOptions) -> None:
    if options.ranks and options.model in ("bernoulli", "multinomial"):
        raise InputError(f"--ranks is for scores, and --model {options.model} is for classes. Drop one of them.")
    if options.ranks or options.model in ("multinomial", "normal"):
        asked = "--ranks" if options.ranks else f"--model {options.model}"
        for flag, given in (
            ("--positive", options.positive is not None),
            ("--threshold", options.threshold is not None),
            (f"--metric {options.metric}", options.metric in ("opportunity", "false-positives")),
            ("--metric errors", options.metric == "errors" and options.model == "multinomial"),
        ):
            if given:
                raise InputError(f"{flag} gives two classes, which {asked} is not for. Drop {asked.split()[0]}.")
    if options.threshold is not None and options.positive is not None and options.metric == "parity":
        raise InputError("--threshold already says that scores at or above it are positive. Drop --positive.")


def _column(predictions: Predictions, role: str) -> Column:
    title = f'column "{predictions.column_names.get(role, role)}" of {predictions.name}'
    return numbered(getattr(predictions, role), f"the {title}")


def _join(predictions: Predictions, movement_ids: pa.Array, log: RunLog) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    people, rows = match_ids(movement_ids, predictions.ids)
    if not len(people):
        advice = _id_cure(movement_ids, predictions.ids) or (
            "Check that both describe the same people, and name the id columns with --columns id=..,prediction_id=.."
        )
        raise InputError(f"The movement data and {predictions.name} have no ids in common. {advice}")
    unpredicted, unseen = len(movement_ids) - len(people), len(predictions.ids) - len(people)
    if predictions.empty_ids is not None and len(predictions.empty_ids):  # counted when they were read
        unpredicted -= len(match_ids(movement_ids, predictions.empty_ids)[0])
    log.drop("people_with_no_prediction", unpredicted)
    log.drop("people_with_no_movement", unseen)
    # People missing on one side only are a sample; on both sides, the ids may be spelt differently.
    if unpredicted and unseen:
        cure = _id_cure(_without(movement_ids, people), _without(predictions.ids, rows))
        if cure or min(unpredicted, unseen) > WORRYING_SHARE * len(people):
            log.warn(
                f"Only {len(people):,} people are in both inputs: {unpredicted:,} have no prediction and {unseen:,} "
                f"have no movement. {cure or 'Check that both inputs spell ids in the same way.'}"
            )
    return np.ascontiguousarray(people, np.int64), rows


def _without(ids: pa.Array, positions: NDArray[np.int64]) -> pa.Array:
    return take(ids, np.delete(np.arange(len(ids)), positions))


def _id_cure(left: pa.Array, right: pa.Array) -> str | None:
    """How the two inputs seem to spell the same ids differently, if they do."""
    sides = [[str(value) for value in ids[:IDS_SAMPLED].to_pylist()] for ids in (left, right)]
    for difference, simplify in (
        ('leading zeros ("007" is not "7")', lambda text: text.lstrip("0")),
        ('a decimal point ("7.0" is not "7")', lambda text: text.removesuffix(".0")),
        ("upper and lower case", str.casefold),
        ("spaces or punctuation", lambda text: "".join(filter(str.isalnum, text))),
    ):
        if not set(map(simplify, sides[0])).isdisjoint(map(simplify, sides[1])):
            return f"Some ids differ only in {difference}: save both inputs with ids as text, spelt in the same way."
    return None


def _parity(prediction: Column, options: OutcomeOptions, log: RunLog) -> Tested:
    """The predictions themselves."""
    _check_finite(prediction)
    model, reason = _model(prediction, options)
    if options.model == "auto":
        log.notice(f"Using the {model} model, as {reason}. --model changes that.")
    elif model != options.model:
        log.notice(f"Using the {model} model in place of the {options.model} one, as {reason}.")
    if model == "normal":
        return Tested(model, _scores(prediction, _normal_flag(options)), (), "mean score")
    if model == "multinomial":
        return _classes(prediction, options, log)
    if options.threshold is not None:
        return _thresholded(prediction, options.threshold, log)
    return _one_label(prediction, _positive(prediction.names, prediction.title, options, log))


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
    if _looks_like_classes(prediction):
        return "multinomial", f"the predictions are {count} whole numbers"
    return "normal", f"the predictions are {count:,} different numbers"


def _looks_like_classes(column: Column) -> bool:
    if isinstance(column.distinct, list) or len(column.distinct) <= 2:
        return True
    whole = bool((column.distinct == np.round(column.distinct)).all())
    return whole and len(column.distinct) <= min(FEW_INTEGERS, MAX_CLASSES)


def _check_finite(column: Column) -> None:
    if column.numeric and (count := int((np.abs(column.numbers) > LARGEST_SCORE).sum())):
        raise InputError(
            f"For {count:,} of the people, {column.title} is infinite or beyond {LARGEST_SCORE:g}. "
            "Give finite scores, or leave those values empty."
        )


def _words(column: Column) -> list[str]:
    return [name for name in column.names if as_number(name) is None]


def _normal_flag(options: OutcomeOptions) -> str:
    return "--ranks" if options.ranks else "--model normal"


def _scores(column: Column, needed_by: str) -> NDArray[np.float64]:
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


def _positive(names: list[str], title: str, options: OutcomeOptions, log: RunLog) -> str:
    if options.positive is not None:
        return named_positive(names, str(options.positive), title)
    if len(names) > 2:
        raise InputError(
            f"Two classes are needed, but there are more in {title}: {listing(names)}. "
            "Name the favourable one with --positive, or turn scores into decisions with --threshold."
        )
    return usual_positive(names, log)


def _has_label(column: Column, label: str) -> NDArray[np.bool_]:
    names = column.names
    found = set(matching(names, label))
    return np.array([name in found for name in names], bool)[column.codes]


def _one_label(prediction: Column, positive: str) -> Tested:
    chosen = _has_label(prediction, positive)
    others = prediction.take(~chosen).names
    negative = others[0] if len(others) == 1 else f"not {positive}"
    values = chosen.astype(np.int32)
    return Tested("bernoulli", values, (negative, positive), f'rate of prediction "{positive}"')


def _thresholded(prediction: Column, threshold: float, log: RunLog) -> Tested:
    scores, name = _scores(prediction, "--threshold"), number_name(threshold)
    if not scores.min() < threshold <= scores.max():
        log.warn(f"--threshold {name} puts every score of {prediction.title} on one side. Check its scale.")
    values = (scores >= threshold).astype(np.int32)
    return Tested("bernoulli", values, (f"below {name}", f"{name} or more"), f"share of scores of {name} or more")


def _shared_labels(prediction: Column, truth: Column) -> list[str]:
    """The labels of both columns, each once, as the predictions spell them."""
    own, other = prediction.names, truth.names
    known = set(map(meaning, own))
    new = [name for name in other if meaning(name) not in known]
    if len(new) == len(other) and len(own) + len(new) > 2:
        raise InputError(
            f"Predictions and truths share no label: {prediction.title} holds {listing(own)}, and {truth.title} "
            f"holds {listing(other)}. Spell them alike, or turn scores into decisions with --threshold."
        )
    return own + new


def _decisions(
    prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog
) -> tuple[Tested, NDArray[np.bool_]]:
    """The predictions as two classes, and whose truth is positive."""
    if options.threshold is None:
        title = f"{prediction.title} and {truth.title}"
        positive = _positive(_shared_labels(prediction, truth), title, options, log)
        return _one_label(prediction, positive), _has_label(truth, positive)
    decisions = _thresholded(prediction, options.threshold, log)
    if options.positive is None and truth.numeric and len(truth.distinct) > 2:
        log.notice(f"The truths are scores too, so --threshold also applies to {truth.title}.")
        return decisions, truth.numbers >= options.threshold
    return decisions, _has_label(truth, _positive(truth.names, truth.title, options, log))


def _rate_given_truth(
    prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog
) -> tuple[Tested, NDArray[np.bool_]]:
    """The rate of positive predictions among people of one truth, and who those people are."""
    _check_finite(prediction)
    decisions, deserving = _decisions(prediction, truth, options, log)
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


def _errors(prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog) -> Tested:
    """Whether each prediction is wrong or, for a regressor, by how much."""
    _check_finite(prediction)
    _check_finite(truth)
    if options.threshold is not None or options.positive is not None:
        decisions, deserving = _decisions(prediction, truth, options, log)
        wrong = decisions.values != deserving
    elif options.model == "normal" or (options.model == "auto" and not _looks_like_classes(prediction)):
        if options.model == "auto" and (not truth.numeric or len(truth.distinct) <= 2):
            raise InputError(
                f"--metric errors cannot compare the scores in {prediction.title} with the labels in {truth.title}. "
                "Give the --threshold at which a score becomes a decision."
            )
        errors = np.abs(_scores(prediction, _normal_flag(options)) - _scores(truth, _normal_flag(options)))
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


def _strata(stratum: Column, values: NDArray[np.int32] | NDArray[np.float64], log: RunLog) -> NDArray[np.int32]:
    codes, count = stratum.codes, len(stratum.distinct)
    log.notice(f"Outcomes are permuted only within the {count:,} strata of {stratum.title}.")
    sizes = np.bincount(codes)
    one_value = np.empty(count, values.dtype)
    one_value[codes] = values
    varied = np.bincount(codes[values != one_value[codes]], minlength=count) > 0
    alone, fixed = int((sizes == 1).sum()), int(sizes[~varied].sum())
    if alone > WORRYING_SHARE * len(codes) or (fixed > len(codes) / 2 and values.min() < values.max()):
        log.warn(
            f"{fixed:,} of {len(codes):,} people are in strata where nothing can be permuted ({alone:,} are alone in "
            "theirs; the rest share one outcome), so a bias among them cannot be found. Use fewer, wider strata."
        )
    return codes.astype(np.int32)
