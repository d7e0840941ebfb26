"""Top cells from locations, as trackintel calls them: a person's repeat visits to one spot, merged once for all grids.

A location whose bounding box lies in one cell is added whole, which is exact because a cell's column and row never fall
as x and y rise. The stops of one that straddles an edge are added one by one. Days are the bits of one word, so this
serves people who are followed for up to 64 days.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import StopArrays
from gpufair.compute.grids import grid_cell, grid_cells
from gpufair.compute.kernels import HASH_MULTIPLIER, aligned_zeros, inner_kernel, kernel
from gpufair.compute.vectors import compare_sixteen, count_bits, every_bit, store

MERGE_RADIUS_M = 15.0  # from a location's first stop, along each axis: the usual scatter of repeat visits
SMALLEST_CELL_M = 2 * MERGE_RADIUS_M + 1  # so that a location touches four cells at most
MOST_LOCATIONS = 128  # a person; the work below grows with their square
DURATION_BITS = 56  # of a cell's score, below its days
LANES = 16
BUCKETS, BUCKET_SHIFT = 1 << 10, 64 - 10

DAYS, DURATION_US, VISITS, LAST_STOP = range(4)


class Locations(NamedTuple):
    offsets: NDArray[np.int64]  # by person
    x_m: NDArray[np.float64]  # (locations, 2): least and most
    y_m: NDArray[np.float64]
    totals: NDArray[np.int64]  # (locations, 4)
    earlier_stop: NDArray[np.int32]  # for each stop, the one before it in its location, or -1


def merge_visits(stops: StopArrays) -> Locations | None:
    """None if someone has too many days or locations, or if too few stops repeat for merging to pay."""
    room = len(stops.x_m) // 2
    offsets, earlier_stop = np.zeros_like(stops.offsets), np.empty(len(stops.x_m), np.int32)
    x_m, y_m, totals = np.empty((room, 2)), np.empty((room, 2)), np.zeros((room, 4), np.int64)
    columns = (stops.offsets, stops.x_m, stops.y_m, stops.first_day, stops.last_day, stops.duration_us)
    if not _merge(*columns, offsets, x_m, y_m, totals, earlier_stop, np.empty((MOST_LOCATIONS, 2))):
        return None
    used = slice(offsets[-1])
    return Locations(offsets, x_m[used].copy(), y_m[used].copy(), totals[used].copy(), earlier_stop)


def rank_locations(
    stops: StopArrays, locations: Locations, size_m: float, shift_m: float, top: NDArray[np.int64]
) -> None:
    corners = grid_cells(locations.x_m.reshape(-1), locations.y_m.reshape(-1), size_m, shift_m)
    columns = (stops.offsets, stops.x_m, stops.y_m, stops.first_day, stops.last_day, stops.duration_us)
    merged = (locations.offsets, corners, locations.totals, locations.earlier_stop)
    # Rows that lie a multiple of 4 KiB apart would make each load wait for the stores to the others.
    tallies = aligned_zeros((5, max(BUCKETS, 4 * MOST_LOCATIONS) + 5 * LANES), np.int64)
    _rank(*columns, *merged, size_m, shift_m, *tallies, top)


@inner_kernel
def _day_bits(first: int, last: int) -> int:
    return (2 << last) - (1 << first)


@kernel
def _merge(
    stop_offsets: NDArray,
    stop_x_m: NDArray,
    stop_y_m: NDArray,
    first_day: NDArray,
    last_day: NDArray,
    duration_us: NDArray,
    offsets: NDArray,
    x_m: NDArray,
    y_m: NDArray,
    totals: NDArray,
    earlier_stop: NDArray,
    anchors: NDArray,
) -> bool:
    for person in range(len(offsets) - 1):
        first, count, total_us = offsets[person], 0, 0
        for stop in range(stop_offsets[person], stop_offsets[person + 1]):
            x, y, origin = stop_x_m[stop], stop_y_m[stop], first_day[stop_offsets[person]]
            own = 0
            while own < count and max(abs(anchors[own, 0] - x), abs(anchors[own, 1] - y)) > MERGE_RADIUS_M:
                own += 1
            location = first + own
            total_us += duration_us[stop]
            if (
                own == MOST_LOCATIONS
                or location == len(totals)
                or last_day[stop] - origin > 63
                or total_us >> DURATION_BITS
            ):
                return False
            if own == count:
                count += 1
                anchors[own, 0] = x_m[location, 0] = x_m[location, 1] = x
                anchors[own, 1] = y_m[location, 0] = y_m[location, 1] = y
                totals[location, LAST_STOP] = -1
            x_m[location, 0], x_m[location, 1] = min(x_m[location, 0], x), max(x_m[location, 1], x)
            y_m[location, 0], y_m[location, 1] = min(y_m[location, 0], y), max(y_m[location, 1], y)
            totals[location, DAYS] |= _day_bits(first_day[stop] - origin, last_day[stop] - origin)
            totals[location, DURATION_US] += duration_us[stop]
            totals[location, VISITS] += 1
            earlier_stop[stop], totals[location, LAST_STOP] = totals[location, LAST_STOP], stop
        offsets[person + 1] = first + count
    return True


@kernel
def _rank(
    stop_offsets: NDArray,
    x_m: NDArray,
    y_m: NDArray,
    first_day: NDArray,
    last_day: NDArray,
    duration_us: NDArray,
    offsets: NDArray,
    corners: NDArray,
    totals: NDArray,
    earlier_stop: NDArray,
    size_m: float,
    shift_m: float,
    keys: NDArray,
    days: NDArray,
    scores: NDArray,
    visits: NDArray,
    guesses: NDArray,
    top: NDArray,
) -> None:
    """`keys` to `visits` tally the cells of the person at hand. Ranking them by counting spares branches."""
    before = 1  # more than the cells of everyone earlier
    for person in range(len(top)):
        used = 0
        for location in range(np.uint64(offsets[person]), np.uint64(offsets[person + 1])):
            key, whole = (
                corners[2 * np.int64(location)],
                corners[2 * np.int64(location)] == corners[2 * np.int64(location) + 1],
            )
            bits, time_us, count = totals[location, DAYS], totals[location, DURATION_US], totals[location, VISITS]
            stop = -1 if whole else totals[location, LAST_STOP]
            while True:
                if not whole:
                    key, origin = grid_cell(x_m[stop], y_m[stop], size_m, shift_m), first_day[stop_offsets[person]]
                    bits, time_us, count = (
                        _day_bits(first_day[stop] - origin, last_day[stop] - origin),
                        duration_us[stop],
                        1,
                    )
                    stop = np.int64(earlier_stop[stop])
                # A bucket that this person has not touched means a new cell. Any other holds a guess.
                bucket = np.uint64(key * HASH_MULTIPLIER) >> np.uint64(BUCKET_SHIFT)
                keys[np.uint64(used)] = key
                cell = np.uint64(guesses[bucket] - before if guesses[bucket] >= before else used)
                if keys[cell] != key:
                    cell = np.uint64(0)
                    while keys[cell] != key:
                        cell += np.uint64(1)
                guesses[bucket] = before + np.int64(cell)
                used += int(np.int64(cell) == used)
                scores[cell] += time_us + (count_bits(bits & ~days[cell]) << DURATION_BITS)
                days[cell] |= bits
                visits[cell] += count
                if stop < 0:
                    break

        for own in range(np.uint64(used)):
            above, equal = compare_sixteen(scores, 0, scores[own])  # unused scores are 0, and every cell has a day
            rank, ties = count_bits(above), count_bits(equal)
            first = LANES
            while first < used:
                above, equal = compare_sixteen(scores, first, scores[own])
                rank, ties, first = rank + count_bits(above), ties + count_bits(equal), first + LANES
            if ties > 1:
                for other in range(used):
                    lead = visits[other] - visits[own]
                    rank += (scores[other] == scores[own]) & ((lead > 0) | (lead == 0) & (keys[other] < keys[own]))
            if rank < top.shape[1]:
                top[person, np.uint64(rank)] = keys[own]
        first = 0
        while first < used:
            store(days, first, every_bit(0))
            store(scores, first, every_bit(0))
            store(visits, first, every_bit(0))
            first += LANES
        before += used
