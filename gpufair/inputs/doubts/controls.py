"""Columns of the predictions that seem meant for --given home or --given activity, which do not read them."""

from collections.abc import Collection

from gpufair.inputs.columns import has_column
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.names import HOME_ROLES
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_MEANINGS = {"activity": "each person's number of stops", "home": "the position of each person's home"}
_HOME_COLUMNS = {
    ("home_lon", "home_lat"): [("home_lon", "home_lat"), ("home_lng", "home_lat"), ("home_longitude", "home_latitude")],
    ("home_x", "home_y"): [("home_x", "home_y")],
}


def doubt_controls(table: Table, given: Collection[str], options: ReadingOptions, log: RunLog) -> None:
    for name, meaning in _MEANINGS.items():
        if name in given and has_column(table, name):
            log.warn(
                f"--given {name} stands for {meaning}, not for the column of that name in {table.name}. "
                "To match people on that column, rename it."
            )
    if "home" not in given or options.columns.keys() & HOME_ROLES:
        return
    for roles, spellings in _HOME_COLUMNS.items():
        for names in (names for names in spellings if all(has_column(table, name) for name in names)):
            log.warn(
                f"The homes in {table.name} are not used, so --given home rests on estimated ones. To use them, give "
                f"--columns {roles[0]}={names[0]},{roles[1]}={names[1]}."
            )
            return
