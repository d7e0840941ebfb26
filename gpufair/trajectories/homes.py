"""Where each person is taken to live. No clock time is needed, so an index gives the same homes as the movement data.

Of the squares of 100 m that start every 50 m, a person's is the one with the most time. Check-ins have no length, so
there it is the one with the most days and then the most check-ins; for points, the one with the most points. Home is
the stop in that square that lies nearest to their weighted mean.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import GRID_BIAS, GRID_STRIDE, StopArrays
from gpufair.compute.hashing import row_of
from gpufair.compute.kernels import kernel

CELL_M = 50.0  # a square is two cells by two
STOP_WEIGHT = 2.0**-20  # a day weighs 1, as does a microsecond
NIGHT_US = 4 * 3600 * 10**6  # a shorter stay across midnight is an evening out
AT_HOME_M = 200.0


def estimate_homes(stops: StopArrays) -> NDArray[np.float64]:
    """(2, people) in the plane; NaN for someone with no stop."""
    counts = np.diff(stops.offsets)
    slot_bits = np.frexp(counts)[1].astype(np.int64) + 1  # tables at most half full
    buckets = np.empty(1 << int(slot_bits.max(initial=1)), np.uint32)
    keys, days = np.empty((2, len(buckets)), np.int64)
    homes_m = np.full((2, len(counts)), np.nan)
    columns = (stops.offsets, stops.x_m, stops.y_m, stops.first_day, stops.duration_us)
    squares = np.zeros((2, len(counts)), np.int64)  # the south-west cell of each person's
    unsure = np.ones(len(counts), np.bool_)
    _squares_of_longest_stops(stops.offsets, stops.x_m, stops.y_m, stops.duration_us, np.empty(16), squares, unsure)
    _heaviest_squares(*columns, np.flatnonzero(unsure), slot_bits, buckets, keys, days, np.empty(len(keys)), squares)
    _central_stops(*columns, squares, homes_m)
    return homes_m


def shows_nights(stops: StopArrays, homes_m: Callable[[], NDArray[np.float64]]) -> bool:
    """Whether most people with a stop spend a night at their estimated home."""
    nights = np.flatnonzero((stops.last_day > stops.first_day) & (stops.duration_us >= NIGHT_US))
    if not len(nights):
        return False
    people = np.searchsorted(stops.offsets, nights, side="right") - 1
    east_m, north_m = homes_m()[:, people]
    at_home = np.hypot(stops.x_m[nights] - east_m, stops.y_m[nights] - north_m) <= AT_HOME_M
    return bool(2 * np.count_nonzero(np.bincount(people[at_home])) > np.count_nonzero(np.diff(stops.offsets)))


@kernel
def _cell(metres: float) -> int:
    return int(np.floor(metres / CELL_M))


@kernel
def _squares_of_longest_stops(
    offsets: NDArray, x_m: NDArray, y_m: NDArray, duration_us: NDArray, near: NDArray, squares: NDArray, unsure: NDArray
) -> None:
    """The best of the four squares around the longest stop is sure if it outweighs all beyond their shared cell."""
    for person in range(len(unsure)):
        first, last = np.uint64(offsets[person]), np.uint64(offsets[person + 1])
        longest: Any = first
        longest_us, total = 0, 0.0
        for row in range(first, last):
            longest = row if duration_us[row] > longest_us else longest
            longest_us, total = max(longest_us, duration_us[row]), total + duration_us[row]
        if longest_us == 0:
            continue
        west, south = _cell(x_m[longest]) - 1, _cell(y_m[longest]) - 1
        for slot in range(16):  # 3 by 3 cells, and a fourth column and row for the rest
            near[slot] = 0.0
        for row in range(first, last):
            column, line = np.uint64(_cell(x_m[row]) - west), np.uint64(_cell(y_m[row]) - south)
            near[min(column, np.uint64(3)) * np.uint64(4) + min(line, np.uint64(3))] += duration_us[row]
        most = total - near[5]
        for at in (0, 1, 4, 5):
            weight = near[at] + near[at + 1] + near[at + 4] + near[at + 5]
            if weight > most:
                most, unsure[person] = weight, False
                squares[0, person], squares[1, person] = west + at // 4, south + at % 4


@kernel
def _heaviest_squares(
    offsets: NDArray,
    x_m: NDArray,
    y_m: NDArray,
    day: NDArray,
    duration_us: NDArray,
    people: NDArray,
    slot_bits: NDArray,
    buckets: NDArray,
    keys: NDArray,
    days: NDArray,
    weights: NDArray,
    squares: NDArray,
) -> None:
    """One grid of squares at a time, a hash table holds each square's key, the last day seen there, and its weight."""
    for person in people:
        own, most = buckets[: 1 << slot_bits[person]], 0.0
        for shift in range(4):
            first = free = np.uint32(1)
            for slot in range(len(own)):
                own[slot] = 0
            for row in range(offsets[person], offsets[person + 1]):
                west, south = _cell(x_m[row]), _cell(y_m[row])
                west, south = west - ((west + shift) & 1), south - ((south + (shift >> 1)) & 1)
                key = (west + GRID_BIAS) * GRID_STRIDE + south + GRID_BIAS
                at = row_of(key, own, keys, first, free)
                if at == free:
                    free, days[at], weights[at] = np.uint32(free + 1), day[row] - 1, 0.0
                weights[at] += duration_us[row] + (day[row] != days[at]) + STOP_WEIGHT
                days[at] = day[row]
                if weights[at] > most:
                    most, squares[0, person], squares[1, person] = weights[at], west, south


@kernel
def _central_stops(
    offsets: NDArray, x_m: NDArray, y_m: NDArray, day: NDArray, duration_us: NDArray, squares: NDArray, homes_m: NDArray
) -> None:
    for person in range(squares.shape[1]):
        first, last = np.uint64(offsets[person]), np.uint64(offsets[person + 1])
        west, south = squares[0, person], squares[1, person]
        total, east_m, north_m, last_day = 0.0, 0.0, 0.0, np.inf
        for row in range(first, last):
            x, y = x_m[row] - west * CELL_M, y_m[row] - south * CELL_M
            inside = (((_cell(x_m[row]) - west) | (_cell(y_m[row]) - south)) >> 1) == 0  # both are 0 or 1
            weight = inside * (duration_us[row] + (day[row] != last_day) + STOP_WEIGHT)
            last_day = day[row] if inside else last_day
            total, east_m, north_m = total + weight, east_m + weight * x, north_m + weight * y
        east_m, north_m, least = east_m / total, north_m / total, np.inf
        nearest: Any = first
        for row in range(first, last):
            x, y = x_m[row] - west * CELL_M, y_m[row] - south * CELL_M
            inside = (((_cell(x_m[row]) - west) | (_cell(y_m[row]) - south)) >> 1) == 0
            square = (x - east_m) ** 2 + (y - north_m) ** 2 if inside else np.inf
            nearest, least = (row if square < least else nearest), (square if square < least else least)
        if last > first:
            homes_m[0, person], homes_m[1, person] = x_m[nearest], y_m[nearest]
