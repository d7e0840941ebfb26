"""The values that --missing says stand for none."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import Mask, blank_out, encode, from_texts, plain, to_mask
from gpufair.inputs.names import simplified
from gpufair.inputs.values.numbers import is_numeric, parse_numbers, tidy
from gpufair.runtime.options import ReadingOptions

POSITION = "position"  # what --missing calls the coordinates
_ID_ROLES = ("id", "trip", "rider", "either", "household", "place", "count")  # in which any number may be real
_COORDINATE_ROLES = ("lon", "lat", "x", "y", "geometry")


def missing_codes(options: ReadingOptions, *names: str, only_named: bool = False) -> list[str]:
    """The codes for a column that goes by any of these names: those given as NAME=VALUE, and those for all columns."""
    known = set(map(simplified, names))
    parts = (entry.rpartition("=") for entry in options.missing)
    return [value.strip() for name, _, value in parts if (simplified(name) in known if name else not only_named)]


def column_codes(options: ReadingOptions, role: str, heading: str) -> list[str]:
    """One coordinate may well equal a code, so numbers for positions are left to their reader, which sees both."""
    if not options.missing:
        return []
    bare = role.removeprefix("end_").removeprefix("home_")
    if bare in _COORDINATE_ROLES:
        spelled = [code for code in missing_codes(options, POSITION) if not len(code_numbers([code]))]
        return spelled + missing_codes(options, role, heading, only_named=True)
    others = ("time",) if role == "start" else ()
    return missing_codes(options, role, heading, *others, only_named=bare in _ID_ROLES)


def code_numbers(codes: list[str]) -> NDArray[np.float64]:
    numbers = parse_numbers(from_texts(codes), ".")[0]
    return numbers[~np.isnan(numbers)]


def without_codes(column: pa.Array, codes: list[str]) -> pa.Array:
    """With null for each code. Numbers are compared as numbers, and words in any case."""
    if not codes:
        return column
    column = plain(column)
    if not (column.type == pa.string() or is_numeric(column.type)):
        return column
    distinct, which = encode(column)
    return blank_out(column, _are_codes(distinct.cast(pa.string()), codes)[which])


def _are_codes(text: pa.Array, codes: list[str]) -> Mask:
    numbers = code_numbers(codes)
    words = pc.is_in(pc.utf8_lower(tidy(text)), value_set=from_texts([code.lower() for code in codes]))
    point, comma = (parse_numbers(text, mark)[0] for mark in ".,")
    return to_mask(words) | np.isin(np.where(np.isnan(point), comma, point), numbers)
