"""Points in one column: WKT, WKB (in hexadecimal too) or GeoArrow."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import Mask, from_bytes, from_numpy, matches, nulls, to_numpy
from gpufair.inputs.values.numbers import PLAIN_NUMBER, floats, is_numeric, tidy

Points = tuple[NDArray[np.float64], NDArray[np.float64], Mask]  # x and y, NaN if missing; and what is no point
_WKT = (  # QGIS writes the points of many layers as multipoints of one
    r"(?i)^(?:SRID=\d+; ?)?(?:MULTI)?POINT ?(?:ZM?|M)? ?\(\(? *"
    rf"(?P<x>{PLAIN_NUMBER}) +(?P<y>{PLAIN_NUMBER})(?: +[^\s,()]+){{0,2}} *\)?\)$"
)
_HAS_SRID = 0x20000000  # in the extended WKB of PostGIS


def read_points(column: pa.Array) -> Points:
    if column.type == pa.string():
        return _from_text(tidy(column))
    if column.type == pa.binary():
        return _from_wkb(column)
    if pa.types.is_struct(column.type):
        parts = {field.name: part for field, part in zip(column.type, column.flatten(), strict=True)}
        for x_name, y_name in (("x", "y"), ("lon", "lat"), ("lng", "lat"), ("longitude", "latitude")):
            if all(axis in parts and is_numeric(parts[axis].type) for axis in (x_name, y_name)):
                return floats(parts[x_name]), floats(parts[y_name]), np.zeros(len(column), np.bool_)
    if pa.types.is_fixed_size_list(column.type) and column.type.list_size > 1 and is_numeric(column.type.value_type):
        x, y = np.full((2, len(column)), np.nan)
        x[~nulls(column)], y[~nulls(column)] = floats(column.flatten()).reshape(-1, column.type.list_size).T[:2]
        return x, y, np.zeros(len(column), np.bool_)
    return np.full(len(column), np.nan), np.full(len(column), np.nan), ~nulls(column)


def stated_srids(column: pa.Array) -> set[int]:
    """The EPSG codes that extended WKT and WKB values carry."""
    if column.type == pa.binary():
        values = column.to_pylist()
    elif column.type == pa.string():
        values = [_unhex(value) or value for value in tidy(column).drop_null().to_pylist()]
    else:
        return set()
    codes = set()
    for value in values:
        if isinstance(value, str) and value[:5].upper() == "SRID=":
            digits = value[5:].partition(";")[0]
            codes.add(int(digits) if digits.isdecimal() and len(digits) < 10 else 0)
        elif isinstance(value, bytes) and len(value) >= 25 and value[4 if value[0] else 1] & 0x20:
            codes.add(int.from_bytes(value[5:9], "little" if value[0] else "big"))
    return codes - {0}


def _unhex(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        return b""


def _from_text(text: pa.Array) -> Points:
    found = pc.extract_regex(text, _WKT)
    x, y = (floats(pc.utf8_ltrim(pc.struct_field(found, axis), "+")) for axis in "xy")
    unreadable = nulls(found) & ~nulls(text)
    if unreadable.any():
        unreadable &= ~matches(text, "(?i)POINT ?(?:ZM?|M)? EMPTY")
        others = text.filter(from_numpy(unreadable)).to_pylist()
        x, y, rows = x.copy(), y.copy(), np.flatnonzero(unreadable)
        x[rows], y[rows], unreadable[rows] = _from_wkb(from_bytes([_unhex(value) or b"?" for value in others]))
    return x, y, unreadable


def _from_wkb(column: pa.Array) -> Points:
    x, y = np.full((2, len(column)), np.nan)
    unreadable = ~nulls(column)
    lengths = np.where(unreadable, to_numpy(pc.binary_length(column), np.int32), 0)
    rows = np.flatnonzero(lengths >= 21)
    if len(rows) == 0:
        return x, y, unreadable
    data = np.frombuffer(column.buffers()[2], np.uint8)
    begins = to_numpy(column, np.int32)[rows].astype(np.int64)
    little = data[begins] == 1

    def read(at: NDArray[np.int64], kind: str) -> NDArray:
        size = np.dtype(kind).itemsize
        raw = np.lib.stride_tricks.sliding_window_view(data, size)[np.minimum(at, len(data) - size)]
        return np.where(little, raw.view(f"<{kind}")[:, 0], raw.view(f">{kind}")[:, 0])

    kind = read(begins + 1, "u4")
    header_bytes = np.where(kind & _HAS_SRID, 9, 5)
    is_point = np.isin(kind & 0xFFFFFFF, (1, 1001, 2001, 3001)) & (data[begins] <= 1)
    is_point &= lengths[rows] >= header_bytes + 16
    x[rows], y[rows] = (np.where(is_point, read(begins + header_bytes + skip, "f8"), np.nan) for skip in (0, 8))
    unreadable[rows] = ~is_point
    return x, y, unreadable
