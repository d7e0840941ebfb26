"""One prediction a trip: beside the trips, or in a second table by a trip id."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufair.inputs.arrays import encode, from_numpy, nulls, take
from gpufair.inputs.by_trip.id_columns import key_roles, rider_columns
from gpufair.inputs.by_trip.table import TripTable, read_trips, rider_numbers, trip_keys
from gpufair.inputs.columns import Roles, check_roles, described, find, has_column, headings, named
from gpufair.inputs.covariates import column_role, covariate_roles, read_covariates
from gpufair.inputs.dataset import Dataset
from gpufair.inputs.formats.files import open_tables
from gpufair.inputs.formats.frames import is_keyed_by_id, keyed_table
from gpufair.inputs.formats.tables import Table, Tables
from gpufair.inputs.label_columns import LABEL_ROLES, label_roles, read_labels
from gpufair.inputs.prediction_column import check_for_rivals, find_prediction, only_other
from gpufair.inputs.predictions import gather_predictions, read_with_ids
from gpufair.inputs.records import Predictions
from gpufair.inputs.values.faults import Tally
from gpufair.inputs.values.ids import match_ids, whole_ids
from gpufair.runtime.errors import InputError, require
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
        trips = read_trips(movement, options, log, LABEL_ROLES, wanted)
        return _beside(trips, options, log, wanted), replace(trips, labels={}, lost_labels=[])
    own = options
    if is_keyed_by_id(predictions):
        predictions = keyed_table(predictions)
        own = replace(options, columns={**options.columns, "prediction_id": "id", "prediction": "prediction"})
    predictions = open_tables(predictions, "the predictions table", options, log)
    if indexed_ids is not None:
        require(
            len(indexed_ids),
            f"The trips of the index {movement} have no id, so no predictions can be joined to them. Run gpufair "
            "prepare again with --columns trip=NAME, or audit the table of trips itself.",
        )
        return _from_second_table(predictions, indexed_ids, own, log, wanted), movement

    # What is asked of a trip may stand in either table. The predictions come first, except for the rider.
    movement = open_tables(movement, "the movement table", options, log)
    theirs, ours = predictions.tables[0], movement.tables[0]
    lent = {name: flag for name, flag in wanted.items() if has_column(ours, name) and not named(theirs, name)}
    lent_roles = [role for role in LABEL_ROLES[1:] if _only_the_trips_have(role, ours, theirs, options)]
    rider = options.columns.get("id")
    if rider and has_column(theirs, rider) and not named(ours, rider):
        options = replace(options, columns=_without(options.columns, ["id"]))
    trips = read_trips(movement, options, log, lent_roles, lent)
    own = replace(
        own, columns=_without(own.columns, lent_roles), metric="parity" if "truth" in lent_roles else own.metric
    )
    found = _from_second_table(predictions, trips.key_columns, own, log, _without(wanted, lent))
    return _with_columns_of(trips, found, lent), replace(trips, labels={}, lost_labels=[])


def _without(names: Mapping[str, str], dropped: Collection[str]) -> dict[str, str]:
    return {key: value for key, value in names.items() if key not in dropped}


def _only_the_trips_have(role: str, trips: Table, predictions: Table, options: ReadingOptions) -> bool:
    if name := options.columns.get(role):
        return has_column(trips, name) and not named(predictions, name)
    needed = role == "truth" and options.metric != "parity"
    return needed and find(predictions, role, options, {}) is None and find(trips, role, options, {}) is not None


def _with_columns_of(trips: TripTable, found: Predictions, lent: Collection[str]) -> Predictions:
    if not trips.labels:
        return found
    rows = np.full(len(found.ids), -1, np.int64)
    predicted, own_rows = match_ids(found.ids, trips.ids)
    rows[predicted] = own_rows
    values = {role: column.take(from_numpy(rows, rows < 0)) for role, column in trips.labels.items()}
    labels: dict[str, Any] = {role: values[role] for role in LABEL_ROLES if role in values}
    titles, roles = headings(trips.dataset.tables[0]), trips.dataset.roles[0]
    return replace(
        found,
        name=f"{found.name} or {trips.dataset.name}",
        column_names=found.column_names | {role: titles[roles[role]] for role in labels},
        columns={**found.columns, **{name: values[column_role(name)] for name in lent}},
        with_lost_rows=None,
        **labels,
    )


def _from_second_table(
    predictions: Tables, key_columns: Sequence[str], options: ReadingOptions, log: RunLog, wanted: Mapping[str, str]
) -> Predictions:
    if not key_columns:
        raise InputError(
            f"The trips have no trip id, so they cannot be joined to {predictions.name}: rows are never paired by "
            "position. Name the id with --columns trip=NAME, or keep the predictions in a column beside the trips. "
            "If there is one prediction for each rider, drop --unit trip."
        )
    roles = [_roles(table, key_columns, options, wanted) for table in predictions.tables]
    return _by_trip_id(Dataset(*predictions, roles, options), len(key_columns) == 2, options, log, wanted)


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
    riders = [at for at in named(table, options.columns["id"]) if at != roles["id"]] if "id" in options.columns else []
    riders = riders or rider_columns(table, roles)
    if not keys and len(riders) == 1:  # used if the trips themselves have none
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
