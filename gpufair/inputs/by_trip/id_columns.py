"""Which columns may name a trip, and which its rider or driver."""

import re
from collections.abc import Sequence

from gpufair.inputs.arrays import encode
from gpufair.inputs.columns import Roles, contents, given, heading, headings, named, tie
from gpufair.inputs.doubts.people import names_people
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.names import TIERS, without_unit
from gpufair.runtime.errors import InputError
from gpufair.runtime.options import ReadingOptions

_ID = "(?:id|no|nr|num|number|key|code|uuid|guid)"
_TRIP = "(?:trip|ride|journey|rental|booking|order|request|delivery|transaction)"
_TRIP_NAME = re.compile(rf"{_TRIP}{_ID}|id{_TRIP}|trip|ride|journey")
_VEHICLE_NAME = re.compile(rf"(?:taxi|cab|vehicle|car|card|smartcard){_ID}|medallion|hacklicense")
_ID_NAME = re.compile(rf".*{_ID}|rider|driver|courier|user|person")
_FEWEST_RIDERS = 10
_PERSON_NAMES = frozenset().union(*TIERS["id"][:3])


def names_trips(name: str) -> bool:
    return bool(_TRIP_NAME.fullmatch(without_unit(name)))


def id_roles(table: Table, options: ReadingOptions) -> Roles:
    """Any of `trip`, `rider` and `either`. Whether the last names trips or riders shows in whether it repeats."""
    roles: Roles = {}
    if "trip" in options.columns:
        roles["trip"] = given(table, "trip", options)
    if "id" in options.columns and (asked := given(table, "id", options)) not in roles.values():
        roles["either"] = asked
    free = {at: name for at, name in enumerate(headings(table)) if at not in roles.values()}
    trips = [at for at, name in free.items() if names_trips(name)]
    trips = [at for at in trips if without_unit(free[at]).startswith("trip")] or trips
    if "trip" not in roles and trips:
        if len(trips) > 1:
            raise tie(table, "trip", trips)
        roles["trip"] = trips[0]
    riders = rider_columns(table, roles)
    if len(riders) > 1 and "either" not in roles:
        raise tie(table, "id", riders, "Results are shuffled among the trips of one rider or one driver, not both.")
    if len(riders) == 1:
        roles["rider"] = riders[0]
    bare = [at for at, name in free.items() if without_unit(name) == "id"]
    if bare and "either" not in roles and len(roles) < 2:
        roles["trip" if "rider" in roles else "either"] = bare[0]
    return roles


def rider_columns(table: Table, taken: Roles) -> list[int]:
    """Those whose names say that they hold people or, failing that, their vehicles or cards."""
    free = {at: name for at, name in enumerate(headings(table)) if at not in taken.values()}
    people = [at for at, name in free.items() if names_people(name) or without_unit(name) in _PERSON_NAMES]
    people = [at for at in people if _ID_NAME.fullmatch(without_unit(free[at])) or _has_many_values(table, at)]
    return people or [at for at, name in free.items() if _VEHICLE_NAME.fullmatch(without_unit(name))]


def _has_many_values(table: Table, at: int) -> bool:
    """A column called "member" or "passenger" may as well be a flag or a count."""
    return at >= len(table.columns) or len(encode(table.sample([at])[at])[0]) >= _FEWEST_RIDERS


def key_roles(predictions: Table, key_columns: Sequence[str], options: ReadingOptions) -> Roles:
    """The columns of the predictions that answer to the trips' own: `trip`, after `rider` if it takes both."""
    *rider, trip = key_columns
    roles: Roles = {}
    if rider:
        found = named(predictions, rider[0]) or rider_columns(predictions, {})
        if len(found) != 1:
            raise InputError(
                f"Column {trip!r} tells trips apart only within each value of {rider[0]!r}, so {predictions.name} "
                f"needs both columns. {contents(predictions)}"
            )
        roles["rider"] = found[0]
    if "prediction_id" in options.columns:
        return roles | {"trip": given(predictions, "prediction_id", options)}
    if not predictions.has_header and len(predictions.columns) == 2:
        return {"trip": int(str(options.columns.get("prediction")) == "1")}
    free = {at: name for at, name in enumerate(predictions.columns) if at not in roles.values()}
    found = [at for at, name in free.items() if without_unit(name) == without_unit(trip)]
    found = found or [at for at, name in free.items() if names_trips(name)]
    if len(found) > 1:
        raise tie(predictions, "prediction_id", found)
    if not found:
        bare = [at for at, name in free.items() if without_unit(name) == "id"]
        doubt = f" Its column {heading(predictions, bare[0])} may name riders or trips." if bare else ""
        raise InputError(
            f"{predictions.name} has no column that answers to the trip id {trip!r}.{doubt} {contents(predictions)} "
            "Name it with --columns prediction_id=NAME. If it has one prediction for each rider, drop --unit trip."
        )
    return roles | {"trip": found[0]}
