"""Stops and moves as Arrow tables."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.records import MovementSource
from gpufair.trajectories.plane import is_in_degrees
from gpufair.trajectories.segmenting.segments import Columns


def segment_table(movement: MovementSource, ids: pa.Array, columns: Columns, timezone: str | None) -> pa.Table:
    start, end = _times(columns, movement.zoned, timezone or movement.timezone)
    if "length_m" in columns:
        values = {"start": start, "end": end, "length_m": columns["length_m"]}
    else:
        x_name, y_name = ("lon", "lat") if is_in_degrees(movement.crs) else ("x", "y")
        values = {x_name: columns["x"], y_name: columns["y"], "start": start, "end": end}
    return pa.table({"id": ids, **values, "fixes": columns["fixes"]})


def _times(columns: Columns, zoned: bool, timezone: str | None) -> list[pa.Array]:
    """Timestamps in the input's zone. Offsets that vary, with no zone to name them, can only be kept as text."""
    times_us = np.stack((columns["start_us"], columns["end_us"]))
    offsets_s = np.zeros(times_us.shape, np.int64)
    if "start_offset_s" in columns:
        offsets_s[:] = columns["start_offset_s"], columns["end_offset_s"]
    if zoned and timezone is None:
        distinct = np.unique(offsets_s)
        if len(distinct) > 1 or (distinct % 60).any():
            return [_iso_text(*moment) for moment in zip(times_us, offsets_s, strict=True)]
        timezone = _offset_text(int(distinct[0])) if distinct.any() else "UTC"
    return [pa.array(time_us, pa.timestamp("us", timezone if zoned else None)) for time_us in times_us]


def _iso_text(time_us: NDArray[np.int64], offset_s: NDArray[np.int64]) -> pa.Array:
    offset_s = offset_s // 60 * 60  # ISO 8601 has no seconds in an offset; the instant stays exact
    local = (time_us + offset_s * 1_000_000).astype("datetime64[us]")
    clock = np.datetime_as_string(local, "us" if (time_us % 1_000_000).any() else "s")
    distinct, which = np.unique(offset_s, return_inverse=True)
    return pa.array(np.char.add(clock, np.array([_offset_text(int(each)) for each in distinct])[which]), pa.string())


def _offset_text(offset_s: int) -> str:
    hours, minutes = divmod(abs(offset_s) // 60, 60)
    return f"{'-' if offset_s < 0 else '+'}{hours:02}:{minutes:02}"
