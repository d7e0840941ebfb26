"""Who is audited, and which value of theirs is tested under which model."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.arrays import take
from gpufair.inputs.records import Predictions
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
from gpufair.outcomes.households import number_households
from gpufair.outcomes.matching import match_people
from gpufair.outcomes.ranks import percentile_ranks
from gpufair.outcomes.rare_labels import withhold_rare_labels
from gpufair.outcomes.records import CONFUSION_CLASSES, Outcomes
from gpufair.outcomes.strata import crossed, named_strata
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


def choose_outcomes(
    predictions: Predictions, movement_ids: pa.Array, options: OutcomeOptions, log: RunLog
) -> tuple[Outcomes, NDArray[np.int64]]:
    """The outcomes of the audited people, and their ascending positions in `movement_ids`."""
    _check_options(options)
    if options.ranks:
        options = replace(options, model="normal")
    people, rows = match_people(predictions, movement_ids, log)
    columns = {"prediction": _column(predictions, "prediction").take(rows)}
    if options.metric != "parity":
        if predictions.truth is None:
            raise InputError(
                f"--metric {options.metric} compares predictions with the truth, and {predictions.name} has no "
                "truth column. Name it with --columns truth=NAME."
            )
        columns["truth"] = _column(predictions, "truth").take(rows)
    for role in ("stratum", "household"):
        if getattr(predictions, role) is not None:
            columns[role] = _column(predictions, role).take(rows)

    for role in list(columns):
        present = columns[role].codes >= 0
        if not present.any():
            raise InputError(f"Nobody with movement has a value in {columns[role].title}. Fill it, or name another.")
        if not present.all():
            log.drop(f"people_with_no_{role}", int((~present).sum()))
            if role == "household":
                log.warn(
                    f"Left out {(~present).sum():,} of {len(present):,} people, who have no value in "
                    f"{columns[role].title}. Give whoever lives alone a household of their own."
                )
            people, columns = people[present], {name: column.take(present) for name, column in columns.items()}

    if options.metric == "parity":
        tested, kept = _parity(columns["prediction"], options, log), np.ones(len(people), bool)
    elif options.metric == "errors":
        tested, kept = _errors(columns["prediction"], columns["truth"], options, log), np.ones(len(people), bool)
    elif options.metric == "equalized-odds":
        tested, kept = _both_rates(columns["prediction"], columns["truth"], options, log), np.ones(len(people), bool)
    else:
        tested, kept = _rate_given_truth(columns["prediction"], columns["truth"], options, log)
    if options.ranks and tested.model == "normal":
        measure = tested.measure.replace("mean ", "mean percentile rank of the ")
        tested = replace(tested, values=percentile_ranks(np.asarray(tested.values, np.float64)), measure=measure)
    labels = [column for role, column in columns.items() if role in ("prediction", "truth")]
    classes, measure = withhold_rare_labels(labels, tested.classes, tested.measure, options.positive, log)
    tested = replace(tested, classes=classes, measure=measure)
    people = people[kept]
    strata = named_strata(columns["stratum"].take(kept), tested.values, log) if "stratum" in columns else None
    households = number_households(columns["household"].take(kept), log) if "household" in columns else None
    if tested.values.min() == tested.values.max():
        log.warn("Everyone audited has the same outcome, so no place can differ from another.")

    ids = take(movement_ids, people)
    names = {role: name for role, name in predictions.column_names.items() if role in columns}
    outcomes = Outcomes(ids, tested.model, tested.values, tested.classes, strata, tested.measure, names, households)
    if options.metric == "equalized-odds":
        outcomes = replace(outcomes, strata=crossed(strata, tested.values.astype(np.int32) // 2), equalized_odds=True)
    return outcomes, people


def _check_options(options: OutcomeOptions) -> None:
    if options.ranks and options.model in ("bernoulli", "multinomial"):
        raise InputError(f"--ranks is for scores, and --model {options.model} is for classes. Drop one of them.")
    if options.ranks or options.model in ("multinomial", "normal"):
        asked = "--ranks" if options.ranks else f"--model {options.model}"
        for flag, given in (
            ("--positive", options.positive is not None),
            ("--threshold", options.threshold is not None),
            (f"--metric {options.metric}", options.metric in ("opportunity", "false-positives", "equalized-odds")),
            ("--metric errors", options.metric == "errors" and options.model == "multinomial"),
        ):
            if given:
                raise InputError(f"{flag} gives two classes, which {asked} is not for. Drop {asked.split()[0]}.")
    if options.metric == "equalized-odds" and options.direction != "both":
        raise InputError(
            f"--direction {options.direction} has no meaning for --metric equalized-odds, whose two rates may move "
            "opposite ways. Drop it, or test one rate with --metric opportunity or false-positives."
        )
    if options.threshold is not None and options.positive is not None and options.metric == "parity":
        raise InputError("--threshold already says that scores at or above it are positive. Drop --positive.")


def _column(predictions: Predictions, role: str) -> Column:
    title = f'column "{predictions.column_names.get(role, role)}" of {predictions.name}'
    return numbered(getattr(predictions, role), f"the {title}")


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


def _both_rates(prediction: Column, truth: Column, options: OutcomeOptions, log: RunLog) -> Tested:
    """With the truths as strata, the ratio of these four classes is the sum of the two rates' own ratios."""
    _check_finite(prediction)
    decisions, deserving = _decisions(prediction, truth, options, log)
    if deserving.all() or not deserving.any():
        raise InputError(
            f"--metric equalized-odds needs people of both truths, and in {truth.title} everyone's is "
            f"{'positive' if deserving.any() else 'negative'}. Check that column and --positive."
        )
    log.notice("Testing the true and the false positive rate together. Outcomes are permuted within each truth.")
    values = (2 * deserving + decisions.values).astype(np.int32)
    return Tested("multinomial", values, CONFUSION_CLASSES, "true and false positive rates")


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
