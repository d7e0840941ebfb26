"""A table of trips, whole: the ends and times of each, its id and rider, and any labels beside them."""

from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import encode, from_numpy, from_texts, nulls, or_zeros, take
from gpufair.inputs.by_trip.id_columns import id_roles, rider_columns
from gpufair.inputs.columns import Roles, absent, described, find, heading, headings
from gpufair.inputs.covariates import covariate_roles, read_covariates
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.doubts.announcing import announce
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.label_columns import label_roles, read_labels
from gpufair.inputs.movement import MovementReader
from gpufair.inputs.names import HOME_ROLES
from gpufair.inputs.opening import open_movement_dataset
from gpufair.inputs.prediction_column import check_for_rivals, find_prediction
from gpufair.inputs.records import MovementSource, Rows
from gpufair.inputs.row_numbers import sorted_rows
from gpufair.inputs.values.clocks import DAY_S, MICROSECONDS
from gpufair.inputs.values.ids import id_order, row_ids, whole_ids
from gpufair.runtime.array_records import array_record
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_ID_ROLES = ("trip", "rider", "either")
_CONTENTS = ("start_us", "end_us", "x", "y", "end_x", "end_y")
_REPEATED_SHARE = 0.02  # of the rows; fewer copies do little harm


@array_record
class TripTable:
    """Trips are in the order of their ids."""

    source: MovementSource
    dataset: Dataset
    ids: pa.Array  # row numbers if there is no trip id
    key_columns: tuple[str, ...]  # whose values make the ids: none, the trip's, or the rider's and the trip's
    rows: Rows
    riders: NDArray[np.int32] | None  # from `rider_numbers`
    rider_column: str | None
    labels: Columns  # by role, if they were asked for
    lost_labels: list[Columns]  # of the rows that were left out


def read_trips(
    movement: Any,
    options: ReadingOptions,
    log: RunLog,
    label_names: Collection[str] = (),
    wanted: Mapping[str, str] | None = None,
) -> TripTable:
    """`label_names` are the roles of labels to read from this table too, and `wanted` its further columns."""
    wanted = wanted or {}
    log.speaks_of_trips = True
    options = _for_trips(options)
    ends = open_movement_dataset(movement, options, log)
    beside = [
        _roles_beside(table, own, options, label_names, wanted)
        for table, own in zip(ends.tables, ends.roles, strict=True)
    ]
    if any(own.keys() != beside[0].keys() for own in beside):
        raise InputError(f"The files of {ends.name} differ in their id columns. Give each the same columns.")
    announce(ends, options, log)
    roles = [own | more for own, more in zip(ends.roles, beside, strict=True)]
    dataset = Dataset(ends.name, ends.tables, roles, options, ends.places)
    source = MovementReader(dataset, options, log, carried=list(beside[0]))
    rows = _joined(list(source.batches()))
    chunks = [one.kept for one in source.carried]
    values = {
        role: whole_ids([columns[role] for columns in chunks], _title(dataset, role))
        for role in _ID_ROLES
        if role in beside[0]
    }
    labels = read_labels(dataset, chunks, options, log) | read_covariates(dataset, chunks, wanted, options, log)
    contents = {name: from_numpy(column) for name in _CONTENTS if (column := getattr(rows, name)) is not None} | labels
    kept = _without_copies(dataset, rows, values, contents, log)
    values = {role: take(column, kept) for role, column in values.items()}
    trip, rider = _settle_roles(dataset, values, options, log)
    keys = _key_roles(dataset, values, trip, rider, joined="prediction" not in label_names, log=log)
    riders = None if rider is None else rider_numbers(values[rider])
    if keys:
        ids = trip_keys([values[role] for role in keys])
    else:  # in an order that is not the file's, as permutations follow it
        by_rider = {} if riders is None else {"rider": from_numpy(riders)}
        by_contents = sorted_rows(by_rider | {name: take(column, kept) for name, column in contents.items()})
        ids = row_ids(1 + np.flatnonzero(np.concatenate([one.is_kept for one in source.carried]))[kept], by_contents)
    order = id_order(ids)
    kept = kept[order]
    return TripTable(
        source,
        dataset,
        take(ids, order),
        tuple(_name(dataset, role) for role in keys),
        _taken(rows, kept),
        None if riders is None else riders[order],
        None if rider is None else _name(dataset, rider),
        {role: take(column, kept) for role, column in labels.items()},
        [one.lost for one in source.carried],
    )


def trip_keys(parts: list[pa.Array]) -> pa.Array:
    """A trip's id, or its rider's and its own as one."""
    if len(parts) == 1:
        return parts[0]
    return pc.binary_join_element_wise(*(part.cast(pa.string()) for part in parts), from_texts([" / "])[0])


def rider_numbers(ids: pa.Array) -> NDArray[np.int32]:
    """From 0 in the order of the ids, and -1 where there is none."""
    known = ~nulls(ids)
    distinct, codes = encode(ids.filter(from_numpy(known)))
    numbers = np.full(len(ids), -1, np.int32)
    numbers[known] = np.argsort(id_order(distinct))[codes]
    return numbers


def _for_trips(options: ReadingOptions) -> ReadingOptions:
    if options.kind not in ("auto", "trips"):
        raise InputError(
            f"--unit trip needs a row for each trip, with its origin and destination, and --kind {options.kind} says "
            "that rows are something else. Drop one of the two."
        )
    if "count" in options.columns:
        raise InputError("--unit trip needs a row for each trip. Drop --columns count, and repeat the rows instead.")
    if homes := [role for role in HOME_ROLES if role in options.columns]:
        raise InputError(f"A trip has no home. Drop --columns {homes[0]}, or drop --unit trip to audit the riders.")
    return replace(options, kind="trips")


def _roles_beside(
    table: Table, ends: Roles, options: ReadingOptions, label_names: Collection[str], wanted: Mapping[str, str]
) -> Roles:
    ids = id_roles(table, options)
    roles = ids | covariate_roles(table, options, wanted)
    if "prediction" not in label_names:
        return roles | {role: at for role in label_names if (at := find(table, role, options, ends | ids)) is not None}
    if find_prediction(table, options, ends | ids) is None:
        raise InputError(f"{absent(table, 'prediction', 'prediction')} Or give the predictions in a second file.")
    roles |= label_roles(table, options, ends | ids)
    check_for_rivals(table, options, ends | roles)
    return roles


def _name(dataset: Dataset, role: str) -> str:
    at = dataset.roles[0][role]
    return headings(dataset.tables[0])[at] or str(at + 1)


def _title(dataset: Dataset, role: str) -> str:
    return f"Column {heading(dataset.tables[0], dataset.roles[0][role])} of {dataset.name}"


def _joined(batches: list[Rows]) -> Rows:
    def column(name: str) -> Any:
        parts = [getattr(rows, name) for rows in batches]
        if all(part is None for part in parts):
            return None
        return np.concatenate([or_zeros(part, len(rows.x)) for part, rows in zip(parts, batches, strict=True)])

    return Rows(*(column(field.name) for field in fields(Rows)))


def _taken(rows: Rows, positions: NDArray[np.int64]) -> Rows:
    return replace(rows, **{name: column[positions] for name, column in vars(rows).items() if column is not None})


def _without_copies(dataset: Dataset, rows: Rows, ids: Columns, contents: Columns, log: RunLog) -> NDArray[np.int64]:
    """The rows to keep. Equal rows are one trip only if a trip id says so, or a rider and a time of day do."""
    kinds, first = np.zeros(len(rows.x), np.int64), np.ones(len(rows.x), np.bool_)
    for column in (ids | contents).values():
        distinct, codes = encode(column)
        kinds = encode(from_numpy(kinds * len(distinct) + codes))[1].astype(np.int64)
        first = np.diff(np.maximum.accumulate(kinds), prepend=-1) > 0  # codes are given in order of appearance
        if first.all():
            return np.arange(len(first))
    timed = np.zeros_like(first) if rows.start_us is None else _has_time_of_day(rows)
    identified = np.zeros_like(first)
    for role, column in ids.items():
        identified |= ~nulls(column) & (timed | (role == "trip"))
    log.drop("duplicate_rows", int(np.count_nonzero(~first & identified)))
    if (copies := np.count_nonzero(~first & timed & ~identified)) > _REPEATED_SHARE * len(first):
        log.warn(
            f"{copies:,} of the {len(first):,} rows of {dataset.name} repeat another in all that is read. Each counts "
            "as a trip, so copies from a join can give a false finding. Name any trip id with --columns trip=NAME."
        )
    return np.flatnonzero(first | ~identified)


def _has_time_of_day(rows: Rows) -> NDArray[np.bool_]:
    assert rows.start_us is not None
    local_us = rows.start_us + or_zeros(rows.start_offset_s, len(rows.x)) * np.int64(MICROSECONDS)
    return local_us % (DAY_S * MICROSECONDS) != 0


def _repeats(ids: pa.Array) -> int:
    return len(ids) - ids.null_count - pc.count_distinct(ids).as_py()


def _settle_roles(
    dataset: Dataset, values: Columns, options: ReadingOptions, log: RunLog
) -> tuple[str | None, str | None]:
    """The roles that hold the trip's id and the rider's."""
    trip = "trip" if "trip" in values else None
    rider = "rider" if "rider" in values and values["rider"].null_count < len(values["rider"]) else None
    if "either" in values and (_repeats(values["either"]) or (trip and not rider)):
        rider = "either"
    elif "either" in values and not trip:
        trip = "either"
    table, roles = dataset.tables[0], dataset.roles[0]
    used = {word: roles[role] for word, role in (("trip", trip), ("id", rider)) if role}
    if used:
        meaning = " The id is that of the rider or driver." * bool(rider)
        log.notice(f"Ids in {dataset.name}: {described(table, used)}.{meaning}")
    others = [at for at in rider_columns(table, used) if headings(table)[at] not in options.columns.values()]
    if "id" in options.columns and others:
        log.warn(
            f"Column {heading(table, others[0])} of {dataset.name} is not used. If results go with it, and it goes "
            f"with places, that can pass for a bias. Audit with --columns id={headings(table)[others[0]]} as well."
        )
    return trip, rider


def _key_roles(
    dataset: Dataset, values: Columns, trip: str | None, rider: str | None, *, joined: bool, log: RunLog
) -> list[str]:
    """The roles whose values tell all trips apart, if any do. Surveys number the trips of each rider from 1."""
    if trip is None:
        return []
    for roles in [[trip], [rider, trip]] if rider else [[trip]]:
        keys = trip_keys([values[role] for role in roles])
        if not keys.null_count and not _repeats(keys):
            return roles
    ids = values[trip]
    fault = f"is empty in {ids.null_count:,}" if ids.null_count else f"repeats an earlier value in {_repeats(ids):,}"
    fault = f"{_title(dataset, trip)} {fault} of {len(ids):,} rows, so it does not tell trips apart."
    if joined:
        raise InputError(
            f"{fault} Give each trip one row and an id of its own, name another column with --columns trip=NAME, or "
            "keep the predictions in a column beside the trips."
        )
    log.warn(f"{fault} Each row counts as a trip. If several are legs of one, with one prediction, merge them first.")
    return []
