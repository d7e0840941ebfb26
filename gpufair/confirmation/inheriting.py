"""Which of an audit's options a confirmation keeps."""

from collections.abc import Mapping
from typing import Any

from gpufair.report.folder import Summary
from gpufair.runtime.declaration import flag
from gpufair.runtime.options import AuditOptions, StopOptions

# What was measured, and against whom.
QUESTION = ("unit", "metric", "model", "ranks", "given", "alpha", "threshold", "positive", "positive_truth")
MOVEMENT = ("timezone", "max_accuracy", *StopOptions.declarations())
# How the files were laid out. Whoever names the columns of positions anew has other files, and gets none of this.
LAYOUT = ("crs", "encoding", "delimiter", "decimal", "date_order", "time_unit", "sheet", "missing", "match_ids")
POSITION_ROLES = {"lon", "lat", "x", "y", "place"}
QUESTION_ROLES = {"truth", "stratum", "household", "home_lon", "home_lat", "home_x", "home_y"}
HOME_ROLES = {role for role in QUESTION_ROLES if role.startswith("home_")}
TRIP_ENDS_NOTICE = "both ends of each count as visits"


def inherited_options(
    summary: Summary, given: Mapping[str, Any], needed: Mapping[str, Any], *, indexed: bool
) -> tuple[AuditOptions, str]:
    """The options to use, and as flags those that the audit lends. An index has its own rules for stops."""
    stored, defaults = summary["parameters"], AuditOptions().keywords()
    given = {name: value for name, value in AuditOptions.pick(given).keywords().items() if value != defaults[name]}
    own_columns = given.pop("columns", {})
    columns = dict(stored["columns"])
    if stored["strata"] and "audited_columns" not in stored:  # the first release took this column unasked
        columns.setdefault("stratum", "stratum")
    if own_columns.keys() & HOME_ROLES:
        columns = {role: name for role, name in columns.items() if role not in HOME_ROLES}
    names = [*QUESTION, *(() if indexed else MOVEMENT)]
    if own_columns.keys() & POSITION_ROLES:
        columns = {role: name for role, name in columns.items() if role in QUESTION_ROLES}
    else:
        names += [name for name in LAYOUT if name != "crs" or not indexed]
        # Only these two kinds can be mistaken for another.
        names += ["kind"] * (stored["kind"] in ("checkins", "points") and not indexed and not read_trip_ends(summary))
    if stored["metric"] == "parity" and given.keys() & {"threshold", "positive"}:  # each rules out the other
        names = [name for name in names if name not in ("threshold", "positive")]
    earlier = AuditOptions.pick({name: stored.get(name) for name in names} | dict(needed)).keywords()
    names += needed
    lent = {name: earlier[name] for name in names if earlier[name] != defaults[name] and name not in given}
    columns = {role: name for role, name in columns.items() if role not in own_columns}
    flags = [_as_flag(name, value) for name, value in ({"columns": columns} | lent).items() if value != {}]
    return AuditOptions.pick(lent | given | {"columns": columns | own_columns}), " ".join(flags)


def read_trip_ends(summary: Summary) -> bool:
    """Whether the audit's check-ins or points were the ends of trips, which --kind of that name would not read."""
    return any(TRIP_ENDS_NOTICE in notice for notice in summary["notices"])


def _as_flag(name: str, value: Any) -> str:
    if name == "hours":
        return " ".join(f'--hours "{window}"' for window in value)
    if isinstance(value, dict):
        value = tuple(f"{role}={column}" for role, column in value.items())
    if isinstance(value, tuple):
        value = ",".join(value)
    return flag(name) if value is True else f"{flag(name)} {value}"
