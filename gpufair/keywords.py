"""From the options as users give them, in Python or on the command line, to checked Options."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from gpufair.errors import InputError
from gpufair.limits import check_options
from gpufair.options import Options

NAMES = tuple(field.name for field in fields(Options))


def make_options(keywords: Mapping[str, Any]) -> Options:
    """None means the default."""
    values = {name: _plain(value) for name, value in keywords.items() if value is not None}
    for name in keywords:
        if name not in NAMES:
            hint = "".join(f" Did you mean {close}?" for close in get_close_matches(name, NAMES, 1))
            raise TypeError(f"There is no option {name!r}.{hint}")
    if "columns" in values:
        values["columns"] = _columns(values["columns"])
    if "resolutions" in values:
        values["resolutions"] = _resolutions(values["resolutions"])
    if "zones" in values:
        zones = values["zones"]
        values["zones"] = (zones,) if isinstance(zones, str | os.PathLike) else tuple(zones)
        if not all(isinstance(zone, str | os.PathLike) for zone in values["zones"]) or hasattr(zones, "columns"):
            raise InputError(
                "zones takes the paths of files. Save a GeoDataFrame with its to_parquet or to_file first."
            )
    for name in ("positive", "crs", "timezone"):
        if name in values:
            values[name] = str(values[name])
    options = Options(**values)
    check_options(options)
    return options


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's, which JSON and the kernels expect."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return value
    return int(value) if isinstance(value, Integral) else float(value)


def _columns(given: str | Mapping[str, Any]) -> dict[str, str]:
    if isinstance(given, Mapping):
        return {str(role): str(column) for role, column in given.items()}
    columns: dict[str, str] = {}
    for pair in filter(str.strip, str(given).split(",")):
        role, _, column = (part.strip() for part in pair.partition("="))
        if not role or not column or role in columns:
            raise InputError(f"--columns cannot take {pair!r}. Give each role once, as in --columns id=user,time=2.")
        columns[role] = column
    return columns


def _resolutions(given: str | float | Iterable[float]) -> tuple[float, ...]:
    sizes: Any = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    try:
        return tuple(map(float, sizes))
    except (TypeError, ValueError):
        raise InputError(f"--resolutions cannot be {given!r}. Give sizes in metres, such as 100,200,400.") from None
