"""When in the week each stop is, on the local clock, and which stops overlap a window."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.windows import AUTO_WINDOWS, DAY_MINUTES, WEEK_MINUTES, Window
from gpufair.trajectories.records import Stops

MINUTE_US = 60_000_000
_EPOCH_MINUTE = 3 * DAY_MINUTES  # 1970 began on a Thursday
MANY_AT_MIDNIGHT = 0.2  # of the stops. Times given to the hour put one in 24 there


def minutes_of_week(start_us: NDArray[np.int64], end_us: NDArray[np.int64]) -> NDArray[np.uint16]:
    """(2, stops) from times on the local clock: the first minute from Monday 00:00, and how many more are touched.

    A stay that ends on the minute does not touch that minute, and one of no length touches its own.
    """
    first = start_us // MINUTE_US
    further = ((end_us - 1) // MINUTE_US - first).clip(0, WEEK_MINUTES)
    return np.stack(((first + _EPOCH_MINUTE) % WEEK_MINUTES, further), dtype=np.uint16, casting="unsafe")


def overlapping(week_minutes: NDArray[np.uint16], window: Window) -> NDArray[np.bool_]:
    since_start = (np.arange(WEEK_MINUTES) - np.array(window.starts)[:, None]) % WEEK_MINUTES
    wait_minutes = np.where(since_start < window.minutes, 0, WEEK_MINUTES - since_start).min(axis=0)
    return wait_minutes.astype(np.uint16)[week_minutes[0]] <= week_minutes[1]


def check_times(stops: Stops, windows: Sequence[Window], log: RunLog) -> None:
    """Say where the data's clock cannot answer for the windows. Every command that reads by hours comes here."""
    if not windows:
        return
    assert stops.week_minutes is not None
    if stops.clock_is_utc:
        log.warn(
            "The times are in UTC, and so are the windows. For local hours, read the movement data with --timezone, "
            "such as Europe/Rome."
        )
    if not all(window.whole_days for window in windows) and len(stops.arrays.x_m):
        _check_for_dates(stops.week_minutes, log)


def warn_of_empty_windows(stops: Stops, windows: Sequence[Window], smallest_group: int, log: RunLog) -> None:
    assert stops.week_minutes is not None
    automatic = AUTO_WINDOWS if set(AUTO_WINDOWS) <= set(windows) else ()
    for window in (one for one in windows if one not in automatic):
        rows = np.flatnonzero(overlapping(stops.week_minutes, window))
        if (people := np.count_nonzero(np.diff(np.searchsorted(rows, stops.arrays.offsets)))) < smallest_group:
            log.warn(
                f"Too few people ({people:,}) are seen {window.words} for a group of {smallest_group:,}, so nothing "
                "can be found in that window. Check --hours and --timezone."
            )


def _check_for_dates(week_minutes: NDArray[np.uint16], log: RunLog) -> None:
    """Refuse data that has only dates, and warn where much of it seems to."""
    first, further = week_minutes
    dated = (further == 0) | (further % DAY_MINUTES == DAY_MINUTES - 1) | (further == WEEK_MINUTES)
    by_minute = np.bincount(first[dated] % DAY_MINUTES, minlength=DAY_MINUTES)
    # Dates that were stored as midnight in UTC fall at one local time in winter and another in summer.
    minute = int(by_minute.argmax())
    alike = int(by_minute[minute] + max(by_minute[minute - 60], by_minute[(minute + 60) % DAY_MINUTES]))
    if by_minute[minute] == len(first) or (alike == len(first) and minute % 15 == 0):
        raise InputError(
            "--hours needs times of day, and the movement data has only dates: every visit begins at "
            f"{minute // 60:02}:{minute % 60:02}. Give whole days, such as --hours Sat-Sun, or name a column with "
            "times in --columns."
        )
    if by_minute[0] > MANY_AT_MIDNIGHT * len(first):
        log.warn(
            f"{by_minute[0]:,} of {len(first):,} stops are at exactly 00:00, as rows with only a date are. They "
            "count as visits at midnight. If their time is not known, leave those rows out."
        )
