"""Opening an input and settling the roles of its columns."""

from dataclasses import replace
from typing import Any

from gpufair.inputs.columns import (
    FOLDER_ADVICE,
    Roles,
    check_roles,
    described,
    movement_roles,
    place_roles,
    with_pair_as_geometry,
)
from gpufair.inputs.dataset import Dataset
from gpufair.inputs.formats.files import open_tables
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.names import END_ROLES, HOME_ROLES
from gpufair.inputs.places import PlaceTable
from gpufair.inputs.trips import trip_roles
from gpufair.inputs.values.positions import describe_crs
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions


def open_movement_dataset(source: Any, options: ReadingOptions, log: RunLog) -> Dataset:
    check_roles(options)
    name, tables = open_tables(source, "the movement table", options, log)
    projected = options.crs is not None and describe_crs(str(options.crs))[1]
    options = with_pair_as_geometry(options)
    places = None if options.places is None else PlaceTable(tables[0], options, log)
    roles = [_roles(table, options, projected, places) for table in tables]
    for table, found in zip(tables, roles, strict=True):
        if any((role in found) != (role in roles[0]) for role in ("id", "start", "end", *END_ROLES)):
            raise InputError(
                f"The files of {name} are not of one kind: {tables[0].name} has {described(tables[0], roles[0])}, but "
                f"{table.name} has {described(table, found)}. Choose among them with a pattern such as 'fixes*.csv'."
            )
    if len(tables) == 1 and roles[0].get("id", -1) >= len(tables[0].columns):
        name = "the movement file"  # its own name is a person's id, which no report may hold
    return Dataset(name, tables, roles, options, places)


def _roles(table: Table, options: ReadingOptions, projected: bool, listed: PlaceTable | None) -> Roles:
    if listed is not None:
        return movement_roles(table, options, listed.roles(table))
    try:
        places = trip_roles(table, options) or place_roles(table, options, projected=projected)
    except InputError as error:
        if options.columns.keys() & HOME_ROLES:  # the homes may be columns of the same names in another table
            others = {role: name for role, name in options.columns.items() if role not in HOME_ROLES}
            return _roles(table, replace(options, columns=others), projected, listed)
        if not table.one_of_many:
            raise
        raise InputError(f"{error} It is one of several files, which need no id column. {FOLDER_ADVICE}") from None
    return movement_roles(table, options, places)
