"""One prediction a trip: beside the trips, or in a second table by a trip id."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufair.inputs.arrays import encode, nulls, take
from gpufair.inputs.by_trip.id_columns import key_roles, rider_columns
from gpufair.inputs.by_trip.table import TripTable, read_trips, rider_numbers, trip_keys
from gpufair.inputs.columns import Roles, check_roles, described, headings
from gpufair.inputs.covariates import covariate_roles, read_covariates
from gpufair.inputs.dataset import Dataset
from gpufair.inputs.formats.files import open_tables
from gpufair.inputs.formats.frames import is_keyed_by_id, keyed_table
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.label_columns import LABEL_ROLES, label_roles, read_labels
from gpufair.inputs.prediction_column import check_for_rivals, find_prediction, only_other
from gpufair.inputs.predictions import gather_predictions, read_with_ids
from gpufair.inputs.records import Predictions
from gpufair.inputs.values.faults import Tally
from gpufair.inputs.values.ids import match_ids, whole_ids
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions


def read_trip_predictions(
    movement: Any,
    predictions: Any,
    options: ReadingOptions,
    log: RunLog,
    wanted: Mapping[str, str],
    indexed_ids: Sequence[str] | None = None,
) -> tuple[Predictions, Any]:
    """The predictions, and the trips as they were read. For an index, `indexed_ids` are its key columns."""
    log.speaks_of_trips = True
    check_roles(options)
    if predictions is None:
        trips = read_trips(movement, options, log, wanted)
        return _beside(trips, options, log, wanted), replace(trips, labels={}, lost_labels=[])
    if is_keyed_by_id(predictions):
        predictions = keyed_table(predictions)
        own = replace(options, columns={**options.columns, "prediction_id": "id", "prediction": "prediction"})
    else:
        own = options
    predictions = open_tables(predictions, "the predictions table", options, log)
    if indexed_ids is None:
        movement = read_trips(movement, options, log)
    key_columns = movement.key_columns if indexed_ids is None else indexed_ids
    if not key_columns:
        raise InputError(
            f"The trips have no trip id, so they cannot be joined to {predictions.name}: rows are never paired by "
            "position. Name the id with --columns trip=NAME, or keep the predictions in a column beside the trips. "
            "If there is one prediction for each rider, drop --unit trip."
        )
    roles = [_roles(table, key_columns, own, wanted) for table in predictions.tables]
    return _by_trip_id(Dataset(*predictions, roles, own), len(key_columns) == 2, own, log, wanted), movement


def _announce(dataset: Dataset, log: RunLog) -> None:
    shown = {
        "trip" if role == "id" else role: at for role, at in dataset.roles[0].items() if role in ("id", *LABEL_ROLES)
    }
    log.notice(f"Columns of {dataset.name} for the predictions: {described(dataset.tables[0], shown)}.")


def _beside(trips: TripTable, options: ReadingOptions, log: RunLog, wanted: Mapping[str, str]) -> Predictions:
    _announce(trips.dataset, log)
    trip = np.arange(len(trips.ids), dtype=np.int32)
    return gather_predictions(trips.dataset, trips.labels, trip, trips.ids, trips.lost_labels, wanted, options, log)


def _roles(table: Table, key_columns: Sequence[str], options: ReadingOptions, wanted: Mapping[str, str]) -> Roles:
    keys = key_roles(table, key_columns, options)
    roles = {"id": keys.pop("trip")} | keys
    if not keys and len(riders := rider_columns(table, roles)) == 1:  # used if the trips themselves have none
        roles["rider"] = riders[0]
    covariates = covariate_roles(table, options, wanted)
    asked = {role: name for role, name in options.columns.items() if role in LABEL_ROLES}
    options = replace(options, columns=asked)
    unnamed = find_prediction(table, options, roles) is None
    if unnamed and (only := only_other(table, options, roles | covariates)) is not None:
        options = replace(options, columns={**asked, "prediction": table.columns[only] or str(only + 1)})
    roles |= label_roles(table, options, roles) | covariates
    check_for_rivals(table, options, roles)
    return roles


def _by_trip_id(
    dataset: Dataset, within_riders: bool, options: ReadingOptions, log: RunLog, wanted: Mapping[str, str]
) -> Predictions:
    _announce(dataset, log)
    tally = Tally(dataset.name)
    ids, trip, chunks, lost = read_with_ids(dataset, tally)
    tally.record(log)
    labels = read_labels(dataset, chunks, options, log) | read_covariates(dataset, chunks, wanted, options, log)
    riders = None
    if "rider" in dataset.roles[0]:
        rider_column = headings(dataset.tables[0])[dataset.roles[0]["rider"]]
        riders = whole_ids([columns["rider"] for columns in chunks], f"Column {rider_column!r} of {dataset.name}")
    if within_riders:
        assert riders is not None
        if riders.null_count:
            raise InputError(
                f"In {dataset.name}, {rider_column!r} is empty in {riders.null_count:,} rows. Fill it, as it takes "
                "that column too to tell trips apart."
            )
        ids, trip = encode(trip_keys([riders, take(ids, trip)]))
    found = gather_predictions(dataset, labels, trip, ids, lost, wanted, options, log)
    log.drop("repeated_prediction_rows", tally.kept_rows - len(ids))
    if riders is None or within_riders or nulls(riders).all():
        return found
    by_trip = np.full(len(ids), -1, np.int32)
    np.maximum.at(by_trip, trip, rider_numbers(riders))
    return replace(found, riders=by_trip[match_ids(found.ids, ids)[1]], rider_column=rider_column)
