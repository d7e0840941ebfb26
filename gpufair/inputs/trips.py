"""The columns of trips, each of which has a place and a time at both ends."""

import re
from dataclasses import replace

from gpufair.inputs.columns import Roles, absent, find, free_columns, given, headings, tie, time_roles
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.names import END_ROLES, KNOWN_NAMES, without_unit
from gpufair.runtime.errors import InputError
from gpufair.runtime.options import ReadingOptions

_ORIGIN = "start|started|begin|origin|orig|pickup|from|source|src|departure|depart|departed|dep|o"
_DESTINATION = "end|ended|stop|finish|finished|destination|dest|dst|dropoff|to|arrival|arrive|arrived|arr|d"
_AXES = {
    "lon": "lon|lng|long|longitude",
    "lat": "lat|latitude",
    "x": "x|easting",
    "y": "y|northing",
    "geometry": "geometry|geom|wkt|point|location",
}
_CLOCK = "(?:time|datetime|timestamp|at|ts)(?:utc|gmt|local)?"
_POSITIONS = (("lon", "lat"), ("x", "y"), ("geometry",))
_ID = "id|code|no|nr|num|number|key|name"
PLACE_NAME = (
    "(?:station|stop|place|venue|poi|location|loc|site|cell|tower|mast|antenna|bts|zone|taz|dock|node|store|sensor)+"
    f"(?:{_ID})?"
)
_BOARDING, _ALIGHTING = "pu|board|boarding|entry|tapin|in|on", "do|alight|alighting|exit|tapout|out|off"


def trip_roles(table: Table, options: ReadingOptions) -> Roles | None:
    """The positions and times of both ends, if trips were asked for or are all that the columns can be."""
    asked = options.kind == "trips" or any(role in options.columns for role in END_ROLES)
    if asked and options.kind not in ("auto", "trips"):
        raise InputError(f"--columns names where trips end, which --kind {options.kind} does not read. Drop --kind.")
    if not asked and (options.kind != "auto" or not _has_only_ends(table, options)):
        return None
    for axes in sorted(_POSITIONS, key=lambda axes: not {axes[0], f"end_{axes[0]}"} & options.columns.keys()):
        roles = {axis: _position(table, options, axis, _ORIGIN) for axis in axes}
        roles |= {f"end_{axis}": _position(table, options, axis, _DESTINATION) for axis in axes}
        found = {role: at for role, at in roles.items() if at is not None}
        if len(found) == len(roles):
            return found | trip_times(table, options, found)
    if asked:
        raise absent(table, "origin and destination", "lon", "lat", "end_lon", "end_lat")
    return None


def unused_end(table: Table, options: ReadingOptions, roles: Roles) -> list[int]:
    """The columns of a trip's other end, where only one is read."""
    free = free_columns(table, options, roles)
    if "place" in roles:
        pairs = _place_pairs(dict(enumerate(table.columns)), PLACE_NAME)
        return [at for pair in pairs if roles["place"] in pair for at in pair if at in free][:1]
    for axes in (axes for axes in _POSITIONS if axes[0] in roles):
        used = {roles[axes[0]]: headings(table)[roles[axes[0]]]}
        for own, other in ((_ORIGIN, _DESTINATION), (_DESTINATION, _ORIGIN)):
            found = [_marked(free, other, _AXES[axis]) for axis in axes]
            # Beside a plain position, a destination may be that of a delivery, and "dx" or "x2" anything at all.
            ends_a_trip = "end" in roles and all(at and re.match("(?i)end|dest|drop", free[at[0]]) for at in found)
            if all(found) and (_marked(used, own, _AXES[axes[0]]) or ends_a_trip):
                return [columns[0] for columns in found]
    return []


def place_id_columns(table: Table, options: ReadingOptions, listed: list[str]) -> list[Roles]:
    """The columns that may name places, in pairs for trips. `listed` are the columns of the table of places."""
    asked = {role: given(table, role, options) for role in ("place", "end_place") if role in options.columns}
    own = [re.escape(name) for name in map(without_unit, listed) if name and name not in KNOWN_NAMES]
    what = "|".join([PLACE_NAME, *own])
    names = free_columns(table, options, {}) | {at: headings(table)[at] for at in asked.values()}
    names = {at: name for at, name in names.items() if at < len(table.columns)}
    if len(asked) == 2 or ("place" in asked and options.kind != "trips"):
        return [asked]
    pairs = [{"place": origin, "end_place": destination} for origin, destination in _place_pairs(names, what)]
    pairs = [pair for pair in pairs if asked.items() <= pair.items()]
    if asked or options.kind == "trips" or (pairs and options.kind == "auto"):
        return pairs
    one_end = f"(?:{_ORIGIN}|{_BOARDING})?(?:{what})"
    return [{"place": at} for at, name in names.items() if re.fullmatch(one_end, without_unit(name))]


def _place_pairs(names: dict[int, str], what: str) -> list[tuple[int, int]]:
    """As in "start_station_id" and "end_station_id", "stop_from" and "stop_to", or "origin" and "destination"."""

    def ends(end: str, alone: str) -> dict[str, int]:
        pattern = rf"(?:{end})({what}|{_ID})|({what})(?:{end})|{alone}"
        found = {at: re.fullmatch(pattern, without_unit(name)) for at, name in names.items()}
        return {match[1] or match[2] or "": at for at, match in found.items() if match}

    origins = ends(f"{_ORIGIN}|{_BOARDING}", "origin|from")
    destinations = ends(f"{_DESTINATION}|{_ALIGHTING}", "destination|dest|to")
    return [(at, destinations[rest]) for rest, at in origins.items() if rest in destinations]


def _has_only_ends(table: Table, options: ReadingOptions) -> bool:
    if table.geometry or options.columns.keys() & _AXES.keys():
        return False
    return all(find(table, axis, options, {}) is None for axis in ("lon", "x", "geometry"))


def _marked(names: dict[int, str], end: str, what: str) -> list[int]:
    """As in "start_lat", "Start Station Latitude", "tpep_pickup_datetime", "lat_start" or "lat1"."""
    number = 1 if end == _ORIGIN else 2
    pattern = (
        rf"(?:[tl]pep|trip|ride)?(?:{end})(?:station|location|centroid|point)?(?:{what})|(?:{what})(?:{end}|{number})"
    )
    return [at for at, name in names.items() if re.fullmatch(pattern, without_unit(name))]


def _one_marked(table: Table, options: ReadingOptions, role: str, end: str, what: str) -> int | None:
    if role in options.columns:
        return given(table, role, options)
    found = _marked(free_columns(table, options, {}), end, what)
    if len(found) > 1:
        raise tie(table, role, found)
    return found[0] if found else None


def _position(table: Table, options: ReadingOptions, axis: str, end: str) -> int | None:
    if end == _DESTINATION:
        return _one_marked(table, options, f"end_{axis}", end, _AXES[axis])
    found = _one_marked(table, options, axis, end, _AXES[axis])
    return find(table, axis, options, {}) if found is None else found


def trip_times(table: Table, options: ReadingOptions, taken: Roles) -> Roles:
    """A trip departs before it arrives, which is the other way round for a stop."""
    columns = dict(options.columns)
    for role, end in (("start", _ORIGIN), ("end", _DESTINATION)):
        for part, what in ((role, _CLOCK), (f"{role}_date", "date")):
            named_already = part == "start" and "time" in columns
            if not named_already and (at := _one_marked(table, options, part, end, what)) is not None:
                columns.setdefault(part, headings(table)[at])
    return time_roles(table, replace(options, columns=columns, kind="auto"), taken)
