"""Reading well-known binary from a file. GEOS follows nested parts by recursion, and crashes on deep ones."""

import struct
from collections.abc import Iterable

import numpy as np
import shapely
from numpy.typing import NDArray

MAX_DEPTH = 32  # as in GDAL
POINT, POLYGON, LINES = 1, 3, (2, 8)  # every other type is a list of geometries
HAS_Z, HAS_M, HAS_SRID = 1 << 31, 1 << 30, 1 << 29
_COUNTS = {0: struct.Struct(">I"), 1: struct.Struct("<I")}  # by the byte that gives the order


def read_wkb(values: Iterable[bytes | str | None]) -> NDArray[np.object_]:
    """Raises ValueError for one that is damaged or too deep."""
    checked = []
    for number, value in enumerate(values, 1):
        if value is not None:
            if isinstance(value, str) or value[:1] == b"0":  # written in hexadecimal
                value = bytes.fromhex(value if isinstance(value, str) else value.decode())
            try:
                too_deep = _is_too_deep(value)
            except (LookupError, struct.error):
                raise ValueError(f"the geometry of feature {number:,} is damaged") from None
            if too_deep:
                raise ValueError(f"the parts of feature {number:,} are nested more than {MAX_DEPTH} deep")
        checked.append(value)
    return shapely.from_wkb(np.array(checked, object), on_invalid="fix")


def _is_too_deep(content: bytes) -> bool:
    """Steps over the coordinates, from one header to the next."""
    at, unread = 0, [1]  # geometries, at each depth
    while unread:
        if not unread[-1]:
            unread.pop()
            continue
        if len(unread) > MAX_DEPTH:
            return True
        unread[-1] -= 1
        read = _COUNTS[content[at]].unpack_from
        (code,) = read(content, at + 1)
        at += 9 if code & HAS_SRID else 5
        dimensions, kind = divmod(code & 0xFFFF, 1000)
        point_bytes = 8 * (2 + bool(code & HAS_Z or dimensions in (1, 3)) + bool(code & HAS_M or dimensions in (2, 3)))
        if kind == POINT:
            at += point_bytes
            continue
        (count,) = read(content, at)
        at += 4
        if kind in LINES:
            at += count * point_bytes
        elif kind == POLYGON:
            for _ in range(count):
                at += 4 + read(content, at)[0] * point_bytes
        else:
            unread.append(count)
    return False
