"""Where each person is taken to live. No clock time is needed, so an index gives the same homes as the movement data.

Of the squares of 100 m that start every 50 m, a person's is the one with the most time. Check-ins have no length, so
there it is the one with the most days and then the most check-ins; for points, the one with the most points. Home is
the stop in that square that lies nearest to their weighted mean.
"""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import StopArrays
from gpufair.compute.kernels import HASH_MULTIPLIER, kernel

SQUARE_M = 100.0
STOP_WEIGHT = 2.0**-20  # a day weighs 1, as does a microsecond


def estimate_homes(stops: StopArrays) -> NDArray[np.float64]:
    """(2, people) in the plane; NaN for someone with no stop."""
    counts = np.diff(stops.offsets)
    slot_bits = np.frexp(counts)[1].astype(np.int64) + 1  # tables at most half full
    keys, days = np.empty((2, 1 << int(slot_bits.max(initial=1))), np.int64)
    homes_m = np.full((2, len(counts)), np.nan)
    columns = (stops.offsets, stops.x_m, stops.y_m, stops.first_day, stops.duration_us)
    _find_homes(*columns, slot_bits, keys, days, np.empty((3, len(keys))), homes_m)
    return homes_m


@kernel
def _square(x_m: float, y_m: float, shift: int) -> int:
    """A key of 0 or more. The two bits of `shift` move the grid by half a square east and north."""
    column, row = np.floor(x_m / SQUARE_M + (shift & 1) / 2), np.floor(y_m / SQUARE_M + (shift >> 1) / 2)
    return (int(column) + (1 << 30) << 31) + int(row) + (1 << 30)


@kernel
def _find_homes(
    offsets: NDArray,
    x_m: NDArray,
    y_m: NDArray,
    day: NDArray,
    duration_us: NDArray,
    slot_bits: NDArray,
    keys: NDArray,
    days: NDArray,
    sums: NDArray,
    homes_m: NDArray,
) -> None:
    """A hash table holds each square's key, the last day seen there, and sums of weight, east and north."""
    for person in range(len(slot_bits)):
        first, last, slots = offsets[person], offsets[person + 1], 1 << slot_bits[person]
        most, best_key, best_shift, east_m, north_m = 0.0, 0, 0, 0.0, 0.0
        for shift in range(4):
            for slot in range(slots):
                keys[slot] = -1
            for row in range(first, last):
                key = _square(x_m[row], y_m[row], shift)
                at = np.uint64(key * HASH_MULTIPLIER >> 32 & slots - 1)
                while keys[at] != key and keys[at] >= 0:
                    at = np.uint64(np.int64(at) + 1 & slots - 1)
                if keys[at] < 0:
                    keys[at], days[at], sums[0, at], sums[1, at], sums[2, at] = key, day[row] - 1, 0.0, 0.0, 0.0
                weight = duration_us[row] + (day[row] != days[at]) + STOP_WEIGHT
                days[at] = day[row]
                sums[0, at] += weight
                sums[1, at] += weight * (x_m[row] - x_m[first])
                sums[2, at] += weight * (y_m[row] - y_m[first])
                if sums[0, at] > most:
                    most, best_key, best_shift, east_m, north_m = sums[0, at], key, shift, sums[1, at], sums[2, at]
        nearest = np.inf
        for row in range(first, last):
            off_x, off_y = x_m[row] - x_m[first] - east_m / most, y_m[row] - y_m[first] - north_m / most
            if off_x * off_x + off_y * off_y < nearest and _square(x_m[row], y_m[row], best_shift) == best_key:
                nearest = off_x * off_x + off_y * off_y
                homes_m[0, person], homes_m[1, person] = x_m[row], y_m[row]
