"""A model's predictions: one for each person, in id order."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.arrays import encode, from_numpy, nulls, plain, take
from gpufair.inputs.by_trip.id_columns import names_trips
from gpufair.inputs.columns import (
    FILE_NAME,
    TRIP_ADVICE,
    Roles,
    absent,
    check_distinct,
    check_roles,
    described,
    find,
    given,
    has_column,
    heading,
    headings,
)
from gpufair.inputs.covariates import column_role, covariate_roles, read_covariates
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.doubts.codes import doubt_codes
from gpufair.inputs.doubts.controls import doubt_controls
from gpufair.inputs.doubts.headers import HeaderFinder
from gpufair.inputs.doubts.people import check_rows_are_people
from gpufair.inputs.doubts.placeholders import check_for_placeholders
from gpufair.inputs.formats.files import open_tables
from gpufair.inputs.formats.frames import is_keyed_by_id, keyed_table
from gpufair.inputs.formats.tables import BATCH_ROWS, Chunk, Table
from gpufair.inputs.label_columns import LABEL_ROLES, label_roles, read_labels
from gpufair.inputs.names import HOME_ROLES
from gpufair.inputs.opening import open_movement_dataset
from gpufair.inputs.prediction_column import check_for_rivals, find_prediction, only_other
from gpufair.inputs.records import Homes, PeopleColumns, Predictions
from gpufair.inputs.row_numbers import number_rows
from gpufair.inputs.values.faults import Screen, Tally
from gpufair.inputs.values.ids import ChunkIds, Register, id_order
from gpufair.inputs.values.numbers import floats
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions


def read_predictions(
    source: Any,
    options: ReadingOptions,
    log: RunLog,
    *,
    beside_movement: bool = False,
    wanted: Mapping[str, str] | None = None,
    controls: Collection[str] = (),
) -> Predictions:
    """Read a table of predictions or, with `beside_movement`, the prediction columns of the movement input.

    `wanted` names more columns to read, each with the flag that asked for it. `controls` is --given.
    """
    wanted = wanted or {}
    if beside_movement:
        movement = open_movement_dataset(source, options, log)
        name, tables = movement.name, movement.tables
        roles = [_roles_beside(table, options, taken) for table, taken in zip(tables, movement.roles, strict=True)]
        taken = movement.roles[0] | roles[0]
    else:
        check_roles(options)
        if is_keyed_by_id(source):
            source = keyed_table(source)
            others = {
                role: name for role, name in options.columns.items() if role not in ("prediction_id", "prediction")
            }
            options = replace(options, columns={**others, "prediction_id": "id", "prediction": "prediction"})
        name, tables = open_tables(source, "the predictions table", options, log)
        roles = [_own_roles(table, options, wanted) for table in tables]
        taken = roles[0]
    covariates = [covariate_roles(table, options, wanted) for table in tables]
    taken = taken | covariates[0]
    check_for_rivals(tables[0], options, taken)
    dataset = Dataset(name, tables, [own | more for own, more in zip(roles, covariates, strict=True)], options)
    log.notice(f"Columns of {name} for the predictions: {described(tables[0], roles[0])}.")
    doubt_controls(tables[0], controls, options, log)
    if "stratum" not in roles[0] and has_column(tables[0], "stratum") and "stratum" not in wanted:
        log.warn(f"The stratum column of {name} is not used. To permute within it, give --columns stratum=stratum.")
    for usual in () if "household" in roles[0] else ("household", "household_id"):
        if has_column(tables[0], usual) and usual not in options.columns.values():
            log.warn(f"The households of {name} are not used. If they share results, give --columns household={usual}.")
    tally = Tally(name)
    if "id" in roles[0]:
        ids, person, chunks, lost = read_with_ids(dataset, tally)
        lost = [] if beside_movement else lost  # there a row is a visit, not a person
    else:
        ids, chunks, lost = number_rows(movement, options, covariates)
        person = np.arange(len(ids), dtype=np.int32)
    if not beside_movement:  # or else these rows are counted with the movement
        tally.record(log)
    labels = read_labels(dataset, chunks, options, log) | read_covariates(dataset, chunks, wanted, options, log)
    if "count" in taken:
        _doubt_means(labels["prediction"], name, log)
    elif beside_movement and ("id" not in taken or tally.kept_rows == len(ids)):
        check_rows_are_people(tables[0], taken, name, options, log)
    found = gather_predictions(dataset, labels, person, ids, lost, wanted, options, log)
    if not beside_movement and tally.kept_rows > len(ids):
        log.drop("repeated_prediction_rows", tally.kept_rows - len(ids))
    return found


def gather_predictions(
    dataset: Dataset,
    labels: Columns,
    person: NDArray[np.int32],
    ids: pa.Array,
    lost: list[Columns],
    wanted: Mapping[str, str],
    options: ReadingOptions,
    log: RunLog,
) -> Predictions:
    """From the labels of each row and its position in `ids`. `lost` has the unread labels of rows left out."""
    name, titles = dataset.name, headings(dataset.tables[0])
    names = {role: titles[at] or str(at + 1) for role, at in dataset.roles[0].items() if role in ("id", *LABEL_ROLES)}
    labels = _by_person(dataset, labels, person, ids, options, log)
    order = id_order(ids)
    empty = nulls(labels["prediction"])[order]
    order, empty_ids = order[~empty], take(ids, order[empty])
    if len(order) == 0:
        raise InputError(f"Column {names['prediction']!r} of {name} is empty. Use --columns prediction=NAME.")
    if unpredicted := len(ids) - len(order):
        log.drop("people_with_an_empty_prediction", unpredicted)
        log.warn(f"Left out {unpredicted:,} of the {len(ids):,} people in {name}: their prediction is empty.")
    prediction, truth, stratum, household = (
        take(labels[role], order) if role in labels else None for role in LABEL_ROLES
    )
    columns = {column: take(labels[column_role(column)], order) for column in wanted}
    homes = _homes(labels, order, name, options, log)
    found = Predictions(name, take(ids, order), prediction, truth, stratum, names, empty_ids, household, columns, homes)
    return replace(found, with_lost_rows=_with_lost_rows(found, dataset, lost, options))


def read_people_columns(source: Any, options: ReadingOptions, log: RunLog, wanted: Mapping[str, str]) -> PeopleColumns:
    """As `read_predictions`, from a table of people that needs no prediction."""
    check_roles(options)
    name, tables = open_tables(source, "the table of people", options, log)
    roles = [
        {"id": _id_column(table, replace(options, columns=_asked_roles(table, options)))}
        | covariate_roles(table, options, wanted)
        for table in tables
    ]
    dataset, tally = Dataset(name, tables, roles, options), Tally(name)
    ids, person, chunks, _ = read_with_ids(dataset, tally)
    tally.record(log)
    values = _by_person(dataset, read_covariates(dataset, chunks, wanted, options, log), person, ids, options, log)
    order = id_order(ids)
    columns = {column: take(values[column_role(column)], order) for column in wanted}
    homes = _homes(values, order, name, options, log)
    return PeopleColumns(name, take(ids, order), columns, homes, has_column(tables[0], "stratum"))


def _by_person(
    dataset: Dataset, rows: Columns, person: NDArray[np.int32], ids: pa.Array, options: ReadingOptions, log: RunLog
) -> Columns:
    table, people = dataset.tables[0], {}
    for role, values in rows.items():
        advice = f" {TRIP_ADVICE}" * (role == "prediction" and options.unit != "trip")
        people[role] = _one_each(values, person, ids, f"{dataset.name} has conflicting {role} values", advice)
        if role not in HOME_ROLES:
            at = dataset.roles[0][role]
            scope = role if role in LABEL_ROLES else headings(table)[at]
            doubt_codes(people[role], f"Column {heading(table, at)} of {dataset.name}", scope, log)
    return people


def _with_lost_rows(
    found: Predictions, dataset: Dataset, lost: list[Columns], options: ReadingOptions
) -> Predictions | None:
    if not any(len(columns["prediction"]) for columns in lost):
        return None
    try:
        more = read_labels(dataset, lost, options, RunLog())
    except InputError:  # they are no predictions, but the likes of a row of totals
        return None
    predicted = from_numpy(~nulls(more["prediction"]))
    if more["prediction"].type != found.prediction.type:
        return None
    labels = {}
    for role, values in more.items():
        own, values = getattr(found, role), values.filter(predicted)
        labels[role] = pa.concat_arrays([own, values if values.type == own.type else pa.nulls(len(values), own.type)])
    ids = from_numpy(np.arange(len(labels["prediction"])))
    return replace(found, ids=ids, columns={}, homes=None, **labels)


def _homes(values: Columns, order: NDArray[np.int64], name: str, options: ReadingOptions, log: RunLog) -> Homes | None:
    if not (axes := [floats(values[role])[order] for role in HOME_ROLES if role in values]):
        return None
    homes = Homes(axes[0], axes[1], in_degrees="home_lon" in values)
    unknown = int(np.count_nonzero(np.isnan(homes.x)))
    if unknown == len(homes.x):
        raise InputError(f"Nobody in {name} has a home. Check the columns that --columns names.")
    if unknown:
        log.warn(f"{unknown:,} of the {len(homes.x):,} people in {name} have no usable home. They stay in.")
    x, y = np.stack(axes)[:, ~np.isnan(homes.x)]
    check_for_placeholders(f"the homes of {name}", x, y, np.arange(len(x) + 1), homes.in_degrees, options, log)
    return homes


def _doubt_means(predictions: pa.Array, name: str, log: RunLog) -> None:
    if predictions.type == pa.float64() and (floats(predictions) % 1 > 0).any():
        log.warn(
            f"Everyone counted in a row of {name} is given that row's prediction. If it is their mean or their rate, "
            "the p-value is far too small: give a row for each place and class, with its count."
        )


def _roles_beside(table: Table, options: ReadingOptions, movement: Roles) -> Roles:
    if find_prediction(table, options, movement) is None:
        raise InputError(f"{absent(table, 'prediction', 'prediction')} Or give the predictions in a second file.")
    roles = {role: at for role, at in movement.items() if role == "id"} | label_roles(table, options, movement)
    check_distinct(table, roles)
    return roles


def _asked_roles(table: Table, options: ReadingOptions) -> dict[str, str]:
    """What --columns says of a table of people."""
    asked = {role: name for role, name in options.columns.items() if role in ("prediction_id", *LABEL_ROLES)}
    movement_id = str(options.columns.get("id", FILE_NAME))
    if "prediction_id" not in asked and movement_id != FILE_NAME and has_column(table, movement_id):
        asked["prediction_id"] = movement_id
    return asked


def _id_column(table: Table, options: ReadingOptions) -> int:
    if "prediction_id" in options.columns:
        return given(table, "prediction_id", options)
    try:
        person = find(table, "id", options, {})
    except InputError as error:
        raise InputError(str(error).replace("--columns id=", "--columns prediction_id=")) from None
    if person is None:
        advice = f" {TRIP_ADVICE}" * (options.unit != "trip" and any(map(names_trips, table.columns)))
        raise InputError(f"{absent(table, 'id', 'prediction_id')} People are matched by id, never by position.{advice}")
    return person


def _own_roles(table: Table, options: ReadingOptions, wanted: Mapping[str, str]) -> Roles:
    covariates = covariate_roles(table, options, wanted)
    asked = _asked_roles(table, options)
    if not table.has_header and len(table.columns) == 2:
        id_comes_second = str(asked.get("prediction")) == "1" or str(asked.get("prediction_id")) == "2"
        asked = dict(zip(("prediction_id", "prediction"), "21" if id_comes_second else "12", strict=True)) | asked
    options = replace(options, columns=asked)
    person = _id_column(table, options)
    if find_prediction(table, options, {"id": person}) is None:
        only = only_other(table, options, {"id": person} | covariates)
        options = options if only is None else replace(options, columns={**asked, "prediction": table.columns[only]})
    roles = {"id": person} | label_roles(table, options, {"id": person})
    check_distinct(table, roles)
    return roles


def read_with_ids(dataset: Dataset, tally: Tally) -> tuple[pa.Array, NDArray[np.int32], list[Columns], list[Columns]]:
    """The distinct ids, the person and labels of each row, and the labels of rows with no id.

    Rows that repeat another of their chunk are left out.
    """

    headers = HeaderFinder(dataset)

    def check(columns: Columns, chunk: Chunk) -> tuple[Screen, ChunkIds, Columns, Columns]:
        screen = Screen(chunk)
        ids = ChunkIds(columns["id"], f"The id column of {dataset.name}", screen)
        if (named := headers.are_names(ids.distinct)).any():
            headers.screen(columns, screen, ids.spread(named))
        del columns["id"]
        keep = screen.kept()
        if len(ids.distinct) * 2 < screen.rows:  # a prediction on every fix must not fill the memory
            keep = keep & _first_of_their_kind(ids.spread(np.arange(len(ids.distinct))), columns, keep)
        ids.filter(keep)
        kept, lost = (
            {role: column.filter(from_numpy(rows)) for role, column in columns.items()}
            for rows in (keep, screen.lost())
        )
        return screen, ids, kept, lost

    register, people, chunks, waiting, lost = Register(), [], [], [], []
    for table, (screen, ids, columns, others) in dataset.map(check):
        tally.add(screen, table)
        waiting.append(ids)
        chunks.append(columns)
        lost.append(others)
        if sum(len(chunk.distinct) for chunk in waiting) > BATCH_ROWS:
            people.extend(register.codes(waiting))
            waiting = []
    tally.check()
    people.extend(register.codes(waiting))
    return register.ids(), np.concatenate(people), chunks, lost


def _first_of_their_kind(person: NDArray[np.int64], columns: Columns, keep: NDArray[np.bool_]) -> NDArray[np.bool_]:
    kind = np.where(keep, person, -1)
    for column in columns.values():
        if pa.types.is_nested(column.type) or column.type == pa.float16():
            return keep
        distinct, codes = encode(plain(column))
        kind = encode(from_numpy(kind * len(distinct) + codes))[1].astype(np.int64)
    # Codes are given in order of first appearance.
    return np.diff(np.maximum.accumulate(kind), prepend=-1) > 0


def _one_each(values: pa.Array, person: NDArray[np.int32], ids: pa.Array, complaint: str, advice: str) -> pa.Array:
    """Each person's value, which all their rows that have one must agree on."""
    rows = np.flatnonzero(~nulls(values))
    chosen = np.full(len(ids), -1, np.int64)
    chosen[person[rows]] = rows
    if np.count_nonzero(chosen >= 0) < len(rows):
        codes = encode(values)[1]
        differing = rows[codes[rows] != codes[chosen[person[rows]]]]
        if len(differing):
            row = int(differing[0])
            raise InputError(
                f"{complaint} for {len(np.unique(person[differing])):,} of {len(ids):,} ids: "
                f"{ids[int(person[row])].as_py()!r} has both {values[row].as_py()!r} and "
                f"{values[int(chosen[person[row]])].as_py()!r}. Keep one for each person, or check --columns.{advice}"
            )
    return values.take(from_numpy(chosen, chosen < 0))
