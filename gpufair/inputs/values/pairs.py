"""A position as two numbers in one column, such as (39.7, -105.0). Unlike a point's, their order is not fixed."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpufair.inputs.arrays import from_texts, matches, nulls
from gpufair.inputs.values.faults import WRONG_SHARE
from gpufair.inputs.values.geometry import Points
from gpufair.inputs.values.numbers import PLAIN_NUMBER, floats, is_numeric, narrowed, tidy

_PAIR = (
    rf"(?:geo:|[(\[{{] *)?(?P<first>{PLAIN_NUMBER}) ?°? ?(?P<first_side>[NS]?)(?: *[,;|/] *| +)"
    rf"(?P<second>{PLAIN_NUMBER}) ?°? ?(?P<second_side>[EW]?)(?: *[)\]}}]|;u=[\d.]+)?"
)
_LATITUDE_FIRST = r"geo:.*|.*[NS].*[EW].*"
_JUDGED_ROWS = 64
_CONVINCING_ROWS = 100


def as_pairs(column: pa.Array) -> pa.Array | None:
    """The column as tidy text, if it holds pairs. With no fraction, "39,7" is more likely one number."""
    if (pa.types.is_list(column.type) or pa.types.is_large_list(column.type)) and is_numeric(column.type.value_type):
        return pc.binary_join(column.cast(pa.list_(pa.string())), from_texts([", "])[0])
    if column.type != pa.string():
        return None
    first = tidy(column.slice(0, _JUDGED_ROWS)).drop_null()
    first = narrowed(first if len(first) else tidy(column).drop_null().slice(0, _JUDGED_ROWS))
    return tidy(narrowed(column)) if (matches(first, _PAIR) & matches(first, r".*[.e].*")).any() else None


def read_pairs(text: pa.Array) -> Points:
    """In the order that they are written in."""
    found = pc.extract_regex(text, f"^{_PAIR}$")
    axes = []
    for part in ("first", "second"):
        values = floats(pc.utf8_ltrim(pc.struct_field(found, part), "+"))
        axes.append(np.where(matches(pc.struct_field(found, f"{part}_side"), "[SW]"), -np.abs(values), values))
    return axes[0], axes[1], nulls(found) & ~nulls(text)


def latitude_comes_first(columns: Iterable[pa.Array]) -> bool | None:
    """As the spelling or a number beyond 90 shows. None if nothing does."""
    rows = for_first = for_second = 0
    for text in (text for column in columns if (text := as_pairs(column)) is not None):
        first, second = map(np.abs, read_pairs(text)[:2])
        rows += int(np.count_nonzero(first >= 0))
        for_first += int(np.count_nonzero(matches(text, _LATITUDE_FIRST) | ((first <= 90) & (second > 90))))
        for_second += int(np.count_nonzero(((first > 90) & (second <= 90)) | (np.minimum(first, second) > 1000)))
        if max(for_first, for_second) > max(_CONVINCING_ROWS, rows / 2):
            break
    most, least = max(for_first, for_second), min(for_first, for_second)
    return for_first > for_second if most > WRONG_SHARE * rows and least <= WRONG_SHARE * most else None
