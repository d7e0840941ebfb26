"""Fixes that cannot be where a person was: the worse of several at one instant, and impossible jumps."""

import math

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
from gpufair.inputs.records import Rows
from gpufair.trajectories.rows import read_only
from gpufair.trajectories.stays import EARTH_RADIUS_M, RADIANS, Floats, Integers, Tracks

_HOUR_US = 3.6e9


def most_accurate(rows: Rows) -> NDArray[np.bool_]:
    """Which fixes no other of the same person and instant beats. `rows` are in order of person and time."""
    assert rows.start_us is not None and rows.accuracy_m is not None
    opens_instant = np.ones(len(rows.person), np.bool_)
    opens_instant[1:] = (rows.person[1:] != rows.person[:-1]) | (rows.start_us[1:] != rows.start_us[:-1])
    best_m = np.minimum.reduceat(rows.accuracy_m, np.flatnonzero(opens_instant))
    return rows.accuracy_m == best_m[np.cumsum(opens_instant) - 1]


def reachable(tracks: Tracks, max_speed_kmh: float) -> NDArray[np.bool_]:
    """Which fixes can be reached from the last one that could. At most one of each instant is."""
    kept = np.zeros(len(tracks.x), np.bool_)
    fixes = map(read_only, (tracks.offsets, tracks.x, tracks.y, tracks.time_us))
    _mark_reachable(*fixes, tracks.unit_m or 0.0, max_speed_kmh * 1000 / _HOUR_US, kept)
    return kept


@kernel
def _mark_reachable(
    offsets: Integers, x: Floats, y: Floats, time_us: Integers, unit_m: float, m_per_us: float, kept: NDArray[np.bool_]
) -> None:
    for track in range(len(offsets) - 1):
        first, end, last_kept = offsets[track], offsets[track + 1], -1
        while first < end:
            following = _next_instant(time_us, first, end)
            neighbour = last_kept if last_kept >= 0 else min(following, end - 1)
            nearest, nearest_m = first, math.inf
            for row in range(first, following):
                apart_m = _distance_m(x, y, row, neighbour, unit_m)
                if apart_m < nearest_m:
                    nearest, nearest_m = row, apart_m
            possible = nearest_m <= m_per_us * abs(time_us[nearest] - time_us[neighbour])
            if not possible and last_kept < 0:
                # A first fix is the faulty one only if the next two agree. Kept, it would condemn all that follow.
                third = _next_instant(time_us, following, end)
                possible = third == end
                if not possible:
                    onward_m = _distance_m(x, y, following, third, unit_m)
                    possible = onward_m > m_per_us * (time_us[third] - time_us[following])
            if possible:
                kept[nearest], last_kept = True, nearest
            first = following


@kernel
def _next_instant(time_us: Integers, row: int, end: int) -> int:
    following = row + 1
    while following < end and time_us[following] == time_us[row]:
        following += 1
    return following


@kernel
def _distance_m(x: Floats, y: Floats, one: int, other: int, unit_m: float) -> float:
    """On the sphere if `unit_m` is 0."""
    east, north = x[one] - x[other], y[one] - y[other]
    if unit_m:
        return math.hypot(east, north) * unit_m
    narrowing = math.cos(y[one] * RADIANS) * math.cos(y[other] * RADIANS)
    haversine = math.sin(north * RADIANS / 2) ** 2 + narrowing * math.sin(east * RADIANS / 2) ** 2
    return 2 * EARTH_RADIUS_M * math.asin(math.sqrt(min(haversine, 1.0)))
