"""Numbers, however their column is typed or spelled."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import Mask, blank_out, from_numpy, from_texts, matches, nulls, to_mask, to_numpy
from gpufair.runtime.errors import InputError

MISSING = r"|NA|N/A|n/a|#N/A|NaN|nan|NAN|NaT|<NA>|null|NULL|Null|None|\\N"
PLAIN_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_NARROW = {0x2212: ord("-")} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_EITHER_MARK = r"[+-]?[1-9]\d{0,2}MARK\d{3}"  # 1,234 is a little over one, or over a thousand


def _spelling(decimal: str) -> str:
    mark, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?:{_SPACES}\d{{3}})+)"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"


def is_numeric(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def tidy(text: pa.Array) -> pa.Array:
    """Trimmed text, with null for the usual ways to write that a value is missing."""
    text = pc.utf8_trim_whitespace(text)
    return blank_out(text, matches(text, MISSING))


def floats(numbers: pa.Array) -> NDArray[np.float64]:
    """A column that Arrow can cast, with NaN for null."""
    if pa.types.is_decimal(numbers.type):
        numbers = numbers.cast(pa.string())  # the direct cast does not round to the nearest
    values = to_numpy(numbers.cast(pa.float64(), safe=False), np.float64)
    return np.where(nulls(numbers), np.nan, values) if numbers.null_count else values


def plain_floats(text: pa.Array) -> NDArray[np.float64] | None:
    """The fast path: None unless every value is written as programs write numbers."""
    try:
        text.slice(0, 16).cast(pa.float64())  # a cast that fails on every row is slow
        return floats(text)
    except pa.ArrowInvalid:
        return None


def narrowed(text: pa.Array) -> pa.Array:
    """With ASCII for the minus sign of typesetters and the full-width characters of East Asian keyboards."""
    wide = to_mask(pc.invert(pc.string_is_ascii(text)))
    if not wide.any():
        return text
    wide_rows = from_numpy(wide)
    narrow = [value.translate(_NARROW) for value in text.filter(wide_rows).to_pylist()]
    return pc.replace_with_mask(text, wide_rows, from_texts(narrow))


def parse_numbers(text: pa.Array, decimal: str) -> tuple[NDArray[np.float64], Mask]:
    """The values, NaN where there is none, and which rows hold something that is no number."""
    text = tidy(narrowed(text))
    unreadable = ~matches(text, _spelling(decimal)) & ~nulls(text)
    digits = pc.replace_substring_regex(
        blank_out(text, unreadable), f"{_SPACES}|^\\+|[{',.'.replace(decimal, '')}]", ""
    )
    return floats(pc.replace_substring(digits, ",", ".") if decimal == "," else digits), unreadable


def decimal_mark(
    columns: Iterable[pa.Array],
    name: str,
    asked: str | None,
    *,
    under_a_thousand: bool = False,
    points_in_doubt: bool = False,
) -> str:
    """The decimal mark that the values of these text columns show, in whatever order they come.

    `asked` settles what they leave open. It serves both inputs, which need not be written alike.
    """
    sure: dict[str, str] = {}  # mark -> a value in which it can only be the decimal one
    unsure: dict[str, str] = {}
    for column in columns:
        text = tidy(narrowed(column))
        fits = {mark: matches(text, _spelling(mark)) for mark in ".,"}
        for mark, other in (".,", ",."):
            either = matches(text, _EITHER_MARK.replace("MARK", f"[{mark}]"))
            for examples, mask in ((sure, fits[mark] & ~fits[other]), (sure if under_a_thousand else unsure, either)):
                if mask.any():
                    examples.setdefault(mark, text[int(mask.argmax())].as_py())
    cure = "Say which mark is the decimal one: --decimal ',' or --decimal '.'"
    if asked is not None:
        return next(iter(sure)) if len(sure) == 1 and not unsure.keys() - sure.keys() else asked
    seen = unsure | sure
    if len(seen) == 2:
        raise InputError(f"{name} has numbers written both as {seen['.']!r} and as {seen[',']!r}. {cure}")
    if not sure and (example := unsure.get(",") or (points_in_doubt and unsure.get("."))):
        raise InputError(f"{name} has numbers such as {example!r}, whose mark may set off thousands. {cure}")
    return "," if "," in sure else "."
