"""Which column plays which role."""

import re
from contextlib import suppress
from dataclasses import replace

from gpufair.inputs.formats.tables import Table
from gpufair.inputs.names import (
    PAIR_ROLES,
    PLACE_ROLES,
    ROLES,
    TIERS,
    TIME_ROLES,
    simplified,
    without_unit,
    without_zone,
)
from gpufair.runtime.errors import InputError
from gpufair.runtime.options import ReadingOptions

FILE_NAME = "filename"  # the column that every file has, though it is not in the file
FOLDER = "folder"  # likewise, for files in subfolders
FOLDER_ADVICE = (
    f"Give --columns id={FILE_NAME} if each file holds one person, or id={FOLDER} if each subfolder does. "
    "A quoted pattern such as 'tracks/**/*.csv' chooses among the files."
)
PLACES_ADVICE = "If a column names places by id, give the table of their positions with --places FILE."
TRIP_ADVICE = "If the model makes one prediction for each trip, give --unit trip."
_PART_NAME = re.compile(r"(?:.*/)?(?:part[-_.]\d.*|\d{6}_\d+|\d{8}_\d{6}_\d{5}_.*|\d{4}_part_\d+)")  # of big tables
SIDE_ROLES = ("lon_side", "lat_side")
Roles = dict[str, int]  # role -> position in `headings(table)`


def headings(table: Table) -> list[str]:
    return [*table.columns, *table.path_values]


def heading(table: Table, position: int) -> str:
    """A column as messages call it."""
    name = headings(table)[position]
    return repr(name[:60]) if name and not table.header_in_doubt else str(position + 1)


def check_roles(options: ReadingOptions) -> None:
    for role in options.columns:
        if role not in ROLES:
            raise InputError(f"--columns has no role {role!r}. The roles are {', '.join(ROLES)}.")
        if role == "trip" and options.unit != "trip":
            raise InputError("--columns trip names the id of a trip, which only --unit trip reads. Give that too.")
        if role in PLACE_ROLES and options.places is None:
            raise InputError(f"--columns {role} needs the table of places. Give it with --places FILE.")


def with_pair_as_geometry(options: ReadingOptions) -> ReadingOptions:
    pair = next((options.columns[role] for role in PAIR_ROLES if role in options.columns), None)
    return options if pair is None else replace(options, columns={**options.columns, "geometry": pair})


def find(table: Table, role: str, options: ReadingOptions, taken: Roles) -> int | None:
    """The column that the user gave for a role, or else the one with a usual name that has no other role."""
    if role in options.columns:
        return given(table, role, options)
    free = free_columns(table, options, taken)
    spellings = [{at: without_unit(name) for at, name in free.items()}]
    if role in TIME_ROLES:
        spellings.append({at: simplified(without_zone(name)) for at, name in free.items()})
    for names in spellings:
        for tier in TIERS.get(role, ()):
            found = [at for at, name in names.items() if name in tier]
            if len(found) > 1 and (names is spellings[0] or "date" not in role):  # such dates are rarely needed
                raise tie(table, role, found)
            if len(found) == 1:
                return found[0]
    return None


def free_columns(table: Table, options: ReadingOptions, taken: Roles) -> dict[int, str]:
    """The names, by position, of the columns that have no role yet and that the user gave none."""
    reserved = {*taken.values(), *(at for name in options.columns.values() for at in _named(table, str(name)))}
    return {at: name for at, name in enumerate(headings(table)) if at not in reserved}


def given(table: Table, role: str, options: ReadingOptions) -> int:
    name = str(options.columns[role]).strip()
    found = named(table, name)
    if len(found) > 1:
        raise tie(table, role, found)
    if not found:
        raise InputError(f"{table.name} has no column {name!r}, which --columns gives for {role}. {contents(table)}")
    return found[0]


def named(table: Table, name: str) -> list[int]:
    """The columns that the user may mean by a name or a number."""
    found = _named(table, name)
    named_from_zero = table.columns[:2] == ["0", "1"]  # as pandas does; counting from 1 beside that would mislead
    if not found and not named_from_zero and name in map(str, range(1, len(table.columns) + 1)):
        return [int(name) - 1]
    return found


def has_column(table: Table, name: str) -> bool:
    return bool(_named(table, name))


def _named(table: Table, name: str) -> list[int]:
    names = headings(table)
    exact = [at for at, other in enumerate(names) if other and other == name]
    return exact[:1] if name == FILE_NAME and exact else exact or _alike(names, simplified(name))


def _alike(names: list[str], simple: str) -> list[int]:
    return [at for at, other in enumerate(names) if simple and simplified(other) == simple]


def tie(table: Table, role: str, found: list[int], remark: str = "") -> InputError:
    listed = " and ".join(f"{heading(table, at)} (number {at + 1})" for at in found[:8])
    return InputError(
        f"{table.name} has more than one column that could be the {role}: {listed}. {remark}{remark and ' '}"
        f"Choose one by name or number, as in --columns {role}={found[0] + 1}."
    )


def contents(table: Table) -> str:
    if not table.has_header:
        return f"It has no header, so give its {len(table.columns)} columns by number, counting from 1."
    listed = ", ".join(repr(name[:60]) if name else str(at + 1) for at, name in enumerate(table.columns[:40]))
    hint = " If that is several columns in one, give --delimiter." if len(table.columns) == 1 else ""
    return f"Its columns are {listed}.{hint}"


def absent(table: Table, what: str, *roles: str) -> InputError:
    example = ",".join(f"{role}={'NAME' if table.has_header else 'NUMBER'}" for role in roles)
    return InputError(
        f"{table.name} has no {what} column that is recognised. {contents(table)} Use --columns {example}."
    )


def described(table: Table, roles: Roles) -> str:
    return ", ".join(f"{role}={heading(table, at)}" for role, at in roles.items())


def place_roles(table: Table, options: ReadingOptions, *, projected: bool) -> Roles:
    """Roles among start, start_date, end, end_date, and either geometry or x and y, or lon and lat."""
    roles = _position_roles(table, options, projected)
    return roles if options.kind == "points" else roles | time_roles(table, options, roles)


def movement_roles(table: Table, options: ReadingOptions, places: Roles) -> Roles:
    """The roles of places and times, with those of an id or a count, and of an accuracy."""
    roles = dict(places) if options.unit == "trip" else _person_role(table, options, places) | places
    if options.max_accuracy is not None or "accuracy" in options.columns:
        if (accuracy := find(table, "accuracy", options, roles)) is None:
            raise InputError(f"{absent(table, 'accuracy', 'accuracy')} Or drop --max-accuracy.")
        roles["accuracy"] = accuracy
    elif "start" in roles:  # read only to see whether it should be used
        with suppress(InputError):
            if (accuracy := find(table, "accuracy", options, roles)) is not None:
                roles["accuracy"] = accuracy
    check_distinct(table, {role: at for role, at in roles.items() if not role.endswith("_date") and role != "end"})
    return roles


def _person_role(table: Table, options: ReadingOptions, places: Roles) -> Roles:
    person = find(table, "id", options, places)
    is_trip = any(f"end_{role}" in places for role in ("lon", "x", "geometry", "place"))
    if "count" in options.columns:
        names_people = person is not None and ("id" in options.columns or without_unit(headings(table)[person]) != "id")
        if names_people or is_trip or "start" in places:
            raise InputError(
                f"--columns count is for points that each stand for several people, but {table.name} has "
                + (
                    "ids of people. Drop count."
                    if names_people
                    else "times or trips. Drop count, or give --kind points."
                )
            )
        return {"count": given(table, "count", options)}
    if person is not None or not (is_trip or "start" in places):
        return {} if person is None else {"id": person}
    if table.one_of_many and not _PART_NAME.fullmatch(table.path_values[FILE_NAME]):
        return {"id": len(table.columns) + list(table.path_values).index(FILE_NAME)}
    cures = [f"For a file of one person use --columns id={FILE_NAME}."] if table.path_values else []
    cures.append(TRIP_ADVICE if is_trip else "If each row is a person, give --kind points.")
    raise InputError(" ".join([str(absent(table, "id", "id")), *([FOLDER_ADVICE] if table.one_of_many else cures)]))


def check_distinct(table: Table, roles: Roles) -> None:
    if len(set(roles.values())) < len(roles):
        raise InputError(f"In {table.name} one column has two roles ({described(table, roles)}). Correct --columns.")


def _position_roles(table: Table, options: ReadingOptions, projected: bool) -> Roles:
    asked = options.columns.keys()
    if "geometry" in asked:
        return {"geometry": given(table, "geometry", options)}
    pairs = [("x", "y"), ("lon", "lat")] if projected else [("lon", "lat"), ("x", "y")]
    asked_pairs = [pair for pair in pairs if asked & set(pair)]
    if table.geometry and not asked_pairs:
        return {"geometry": next(iter(table.geometry))}
    for first, second in asked_pairs or pairs:
        across, up = find(table, first, options, {}), find(table, second, options, {})
        if across is not None and up is not None:
            return {first: across, second: up} | (_side_roles(table, options) if first == "lon" else {})
    geometry = None if asked_pairs else find(table, "geometry", options, {})
    if geometry is None:
        others = () if table.has_header or asked else ("time",) if table.one_of_many else ("id", "time")
        pair = (asked_pairs or [("lon", "lat")])[0]
        error = absent(table, "longitude and latitude, x and y, or geometry", *others, *pair)
        in_one = "If both are in one column, give --columns latlon=NAME or lonlat=NAME."
        raise InputError(f"{error} {in_one}" + f" {PLACES_ADVICE}" * (options.places is None))
    return {"geometry": geometry}


def _side_roles(table: Table, options: ReadingOptions) -> Roles:
    """GPS loggers write degrees with no sign, and the hemisphere in a column beside them."""
    return {role: at for role in SIDE_ROLES if (at := find(table, role, options, {})) is not None}


def time_roles(table: Table, options: ReadingOptions, taken: Roles) -> Roles:
    def first_of(*roles: str) -> int | None:
        ordered = sorted(roles, key=lambda role: role not in options.columns)
        return next((at for role in ordered if (at := find(table, role, options, taken)) is not None), None)

    end, end_date = (None, None) if options.kind in ("fixes", "checkins") else (first_of("end"), first_of("end_date"))
    has_end = end is not None or end_date is not None
    start = first_of("start", "time") if has_end else first_of("time", "start")
    date = first_of("start_date", "date")
    roles = _clock_and_date("start", start, date)
    if has_end:
        roles |= _clock_and_date("end", end, date if end_date is None else end_date)
    if not roles and options.kind == "auto":
        if table.dated:
            raise InputError(
                f"Column {heading(table, table.dated[0])} of {table.name} seems to hold times, but its name is not "
                f"recognised. Use --columns time={table.dated[0] + 1} (or start and end), or else --kind points."
            )
    elif "start" not in roles:
        raise absent(table, "start" if has_end else "time", "start" if has_end else "time")
    elif options.kind == "stops" and not has_end:
        raise absent(table, "end", "end")
    return roles


def _clock_and_date(role: str, clock: int | None, date: int | None) -> Roles:
    if clock is None:
        return {} if date is None else {role: date}
    return {role: clock} if date is None else {role: clock, f"{role}_date": date}
