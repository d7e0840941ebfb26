"""Who is audited, and what is known of each of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.arrays import take
from gpufair.inputs.records import Predictions
from gpufair.outcomes import metrics
from gpufair.outcomes.classes import Column, numbered
from gpufair.outcomes.households import number_households
from gpufair.outcomes.matching import match_people
from gpufair.outcomes.predicted import Tested, parity, thresholded
from gpufair.outcomes.ranks import percentile_ranks
from gpufair.outcomes.rare_labels import withhold_rare_labels
from gpufair.outcomes.records import Outcomes, Truth
from gpufair.outcomes.strata import crossed, named_strata
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import FACTORS, OutcomeOptions


def choose_outcomes(
    predictions: Predictions, movement_ids: pa.Array, options: OutcomeOptions, log: RunLog
) -> tuple[Outcomes, NDArray[np.int64]]:
    """The outcomes of the audited people, and their ascending positions in `movement_ids`."""
    _check_options(options)
    if options.ranks:
        options = replace(options, model="normal")
    people, rows = match_people(predictions, movement_ids, log, options.match_ids)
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
            people, rows = people[present], rows[present]
            columns = {name: column.take(present) for name, column in columns.items()}

    tested, kept = _tested(columns, options, log)
    if options.ranks and tested.model == "normal":
        measure = tested.measure.replace("mean ", "mean percentile rank of the ")
        tested = replace(tested, values=percentile_ranks(np.asarray(tested.values, np.float64)), measure=measure)
    labels = [column for role, column in columns.items() if role in ("prediction", "truth")]
    classes, measure = withhold_rare_labels(labels, tested.classes, tested.measure, options.positive, log)
    tested = replace(tested, classes=classes, measure=measure)
    people, rows = people[kept], rows[kept]
    strata = named_strata(columns["stratum"].take(kept), tested.values, log) if "stratum" in columns else None
    households = number_households(columns["household"].take(kept), log) if "household" in columns else None
    if tested.values.min() == tested.values.max():
        log.warn("Everyone audited has the same outcome, so no place can differ from another.")

    ids = take(movement_ids, people)
    names = {role: name for role, name in predictions.column_names.items() if role in columns}
    outcomes = Outcomes(ids, tested.model, tested.values, tested.classes, strata, tested.measure, names, households)
    named = named_columns(predictions.columns, predictions.name, rows)
    outcomes = replace(outcomes, tests_column=options.metric in ("parity", "calibration"))
    outcomes = replace(outcomes, columns=named, rows=rows, truth=_truth(predictions, rows, options))
    if options.metric == "calibration":
        outcomes = replace(outcomes, prediction=_as_compared(columns["prediction"], options))
    if options.metric == "equalized-odds":
        outcomes = replace(outcomes, strata=crossed(strata, tested.values.astype(np.int32) // 2), equalized_odds=True)
    return outcomes, people


def named_columns(columns: Mapping[str, pa.Array], table: str, rows: NDArray[np.int64]) -> dict[str, Column]:
    return {name: numbered(values, _title(table, name)).take(rows) for name, values in columns.items()}


def _tested(columns: dict[str, Column], options: OutcomeOptions, log: RunLog) -> tuple[Tested, NDArray[np.bool_]]:
    """The values that the metric tests, and whose they are."""
    prediction = columns["prediction"]
    everyone = np.ones(len(prediction.codes), bool)
    if options.metric == "parity":
        return parity(prediction, options, log), everyone
    if options.metric in ("opportunity", "false-positives"):
        return metrics.rate_given_truth(prediction, columns["truth"], options, log)
    metric = {
        "errors": metrics.errors,
        "equalized-odds": metrics.both_rates,
        "residuals": metrics.residuals,
        "calibration": metrics.calibration,
    }[options.metric]
    return metric(prediction, columns["truth"], options, log), everyone


def _as_compared(prediction: Column, options: OutcomeOptions) -> Column:
    if options.threshold is None:
        return prediction
    decisions = thresholded(prediction, options.threshold, RunLog())
    return Column(prediction.title, decisions.values.astype(np.int64), list(decisions.classes))


def _truth(predictions: Predictions, rows: NDArray[np.int64], options: OutcomeOptions) -> Truth | None:
    """None if there is no truth column, or the two have no common scale, as with many classes."""
    if predictions.truth is None:
        return None
    truth = _column(predictions, "truth").take(rows)
    known = truth.codes >= 0
    if not known.any():
        return None
    try:
        compared = metrics.compare(
            _column(predictions, "prediction").take(rows[known]), truth.take(known), options, RunLog()
        )
    except InputError:
        return None
    predicted, actual = np.full((2, len(rows)), np.nan)
    predicted[known], actual[known] = compared.predicted, compared.actual
    return replace(compared, predicted=predicted, actual=actual)


def _check_options(options: OutcomeOptions) -> None:
    if options.unit == "trip" and (factors := [name for name in options.given if name in FACTORS]):
        raise InputError(
            f"--given {factors[0]} describes riders, not trips. Drop it: with a rider id (--columns id=NAME), trips "
            "are compared within each rider, which holds all their lasting traits alike."
        )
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
    if options.metric == "residuals" and options.model in ("bernoulli", "multinomial"):
        raise InputError(f"--metric residuals gives numbers, which --model {options.model} is not for. Drop --model.")
    if options.metric == "equalized-odds" and options.direction != "both":
        raise InputError(
            f"--direction {options.direction} has no meaning for --metric equalized-odds, whose two rates may move "
            "opposite ways. Drop it, or test one rate with --metric opportunity or false-positives."
        )
    if options.threshold is not None and options.positive is not None and options.metric == "parity":
        raise InputError("--threshold already says that scores at or above it are positive. Drop --positive.")


def _column(predictions: Predictions, role: str) -> Column:
    return numbered(getattr(predictions, role), _title(predictions.name, predictions.column_names.get(role, role)))


def _title(table: str, name: str) -> str:
    return f'the column "{name}" of {table}'
