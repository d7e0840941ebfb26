"""Under --unit trip, each trip stands where a person would, with a stop of no length at each known end."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import StopArrays
from gpufair.inputs.arrays import alternating, or_zeros
from gpufair.inputs.by_trip.table import TripTable, read_trips
from gpufair.inputs.doubts.placeholders import check_for_placeholders
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions, StopOptions
from gpufair.trajectories.hours import minutes_of_week
from gpufair.trajectories.placing import check_clock, is_left_in_utc, place
from gpufair.trajectories.plane import is_in_degrees
from gpufair.trajectories.records import Stops
from gpufair.trajectories.segmenting.trips import DAY_US


def load_trip_ends(source: Any, reading: ReadingOptions, options: StopOptions, log: RunLog, timed: bool) -> Stops:
    """`source` is a movement input, or the trips that were read with their predictions."""
    if reading.routes:
        raise InputError("--routes needs GPS fixes, and the two ends of a trip do not tell its way. Drop it.")
    if changed := [name for name, default in vars(StopOptions()).items() if getattr(options, name) != default]:
        raise InputError(f"--{changed[0].replace('_', '-')} has no meaning under --unit trip. Drop it.")
    trips = source if isinstance(source, TripTable) else read_trips(source, reading, log)
    rows, movement = trips.rows, trips.source
    assert rows.end_x is not None and rows.end_y is not None
    if reading.hours:
        _check_hours(trips, log)
    x, y = alternating(rows.x, rows.end_x), alternating(rows.y, rows.end_y)
    ends = np.flatnonzero(~np.isnan(x))  # twice the trip's position, and one more for its destination
    x, y = x[ends], y[ends]
    offset_s = alternating(*(or_zeros(one, len(rows.x)) for one in (rows.start_offset_s, rows.end_offset_s)))
    with log.stage("plane"):
        offsets = _offsets(ends, len(rows.x))
        check_for_placeholders(movement.name, x, y, offsets, is_in_degrees(movement.crs), reading, log)
        if movement.zoned:
            check_clock(movement, x, y, offset_s[ends], log)
        plane, lost = place(movement, x, y, reading.threads, log)
        ends, x, y = (np.delete(column, lost) for column in (ends, x, y))
    local_us = np.zeros(len(offset_s), np.int64)
    if rows.start_us is not None and rows.end_us is not None:
        local_us = alternating(rows.start_us, rows.end_us) + offset_s * np.int64(1_000_000)
    day = (local_us[::2] // DAY_US).astype(np.int32)[ends // 2]  # a trip is of the day on which it starts
    keeps_hours = movement.has_time and (timed or reading.hours)
    return Stops(
        trips.ids,
        StopArrays(_offsets(ends, len(rows.x)), x, y, day, day.copy(), np.zeros(len(ends), np.int64)),
        plane.crs,
        "trips",
        trips.key_columns,
        movement.crs,
        week_minutes=minutes_of_week(local_us[ends], local_us[ends]) if keeps_hours else None,
        clock_is_utc=is_left_in_utc(movement, offset_s, reading.timezone),
        is_destination=ends % 2 == 1,
        riders=trips.riders,
        rider_column=trips.rider_column,
    )


def _offsets(ends: NDArray[np.int64], trips: int) -> NDArray[np.int64]:
    return np.searchsorted(ends, 2 * np.arange(trips + 1))


def _check_hours(trips: TripTable, log: RunLog) -> None:
    if not trips.source.has_time:
        raise InputError(
            f"--hours needs times, and the trips of {trips.source.name} have none. Name them with "
            "--columns start=NAME,end=NAME, or leave --hours out."
        )
    if "end" not in trips.dataset.roles[0]:
        log.notice(f"The trips of {trips.source.name} have one time each, which --hours takes for both ends.")
