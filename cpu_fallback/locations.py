"""Top cells from locations, as trackintel calls them: a person's repeat visits to one spot, merged once for all grids.

A location whose bounding box lies in one cell is added whole, which is exact because a cell's column and row never fall
as x and y rise. The stops of one that straddles an edge are shared out among the four cells that it can touch. Days are
the bits of one word, so this serves people who are followed for up to 64 days. Each step is taken in eight grids at
once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.grid_lanes import any_true, cells_at, count_lane_bits, every_lane, load_lanes
from gpufair.compute.backend import GRID_STRIDE, GRIDS_AT_ONCE, NO_CELL, StopArrays
from gpufair.compute.kernels import aligned_zeros, inner_kernel, kernel
from gpufair.compute.vectors import store

MERGE_RADIUS_M = 15.0  # from a location's first stop, along each axis: the usual scatter of repeat visits
SMALLEST_CELL_M = 2 * MERGE_RADIUS_M + 1  # so that a location touches four cells at most
MOST_LOCATIONS = 128  # a person; the work below grows with their square
# A cell's score has its days, then its microseconds, then its stops. The last two are its weight.
DURATION_BITS, STOP_BITS = 45, 11

DAYS, WEIGHT, LAST_STOP = range(3)
# A slot of the tally holds one cell of each grid. These are the places of its parts.
KEYS, CELL_DAYS, SCORES, SLOT = range(0, 4 * GRIDS_AT_ONCE, GRIDS_AT_ONCE)


class Locations(NamedTuple):
    offsets: NDArray[np.int64]  # by person
    x_m: NDArray[np.float64]  # (locations, 2): least and most
    y_m: NDArray[np.float64]
    totals: NDArray[np.int64]  # (locations, 3)
    earlier_stop: NDArray[np.int32]  # for each stop, the one before it in its location, or -1


def merge_visits(stops: StopArrays) -> Locations | None:
    """None if someone has too many days, stops or locations, or if too few stops repeat for merging to pay."""
    room = len(stops.x_m) // 2
    offsets, earlier_stop = np.zeros_like(stops.offsets), np.empty(len(stops.x_m), np.int32)
    x_m, y_m, totals = np.empty((room, 2)), np.empty((room, 2)), np.zeros((room, 3), np.int64)
    columns = (stops.offsets, stops.x_m, stops.y_m, stops.first_day, stops.last_day, stops.duration_us)
    if not _merge(*columns, offsets, x_m, y_m, totals, earlier_stop, np.empty((MOST_LOCATIONS, 2))):
        return None
    used = slice(offsets[-1])
    return Locations(offsets, x_m[used].copy(), y_m[used].copy(), totals[used].copy(), earlier_stop)


def rank_locations(
    stops: StopArrays, locations: Locations, grids: Sequence[tuple[float, float]], top: NDArray[np.int64], first: int
) -> None:
    """Fill in top[grid, first + person]. Grids are (size_m, shift_m), and spare lanes repeat them."""
    lanes = np.resize(np.array(grids, np.float64), (GRIDS_AT_ONCE, 2)).T.copy()
    columns = (stops.offsets, stops.x_m, stops.y_m, stops.first_day, stops.last_day, stops.duration_us)
    slots = 4 * MOST_LOCATIONS + 1
    tally, ranked = aligned_zeros((slots * SLOT,), np.int64), aligned_zeros((slots * GRIDS_AT_ONCE,), np.int64)
    _rank(*columns, *locations, lanes, tally, ranked, top, first)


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
                or (stop + 1 - stop_offsets[person]) >> STOP_BITS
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
            totals[location, WEIGHT] += (duration_us[stop] << STOP_BITS) + 1
            earlier_stop[stop], totals[location, LAST_STOP] = totals[location, LAST_STOP], stop
        offsets[person + 1] = first + count
    return True


@kernel
def _rank(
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
    grids: NDArray,
    tally: NDArray,
    ranked: NDArray,
    top: NDArray,
    first: int,
) -> None:
    for person in range(len(offsets) - 1):
        used = int(np.int64(0))  # a literal would have `_add_visit` compiled twice
        for location in range(np.uint64(offsets[person]), np.uint64(offsets[person + 1])):
            corner = cells_at(grids, x_m[location, 0], y_m[location, 0])
            if not any_true(corner != cells_at(grids, x_m[location, 1], y_m[location, 1])):
                days, weights = every_lane(totals[location, DAYS]), every_lane(totals[location, WEIGHT])
                used = _add_visit(tally, used, corner, days, weights)
                continue
            # The location touches the corner's cell, and perhaps those to its north, east and north-east.
            beside = corner + every_lane(GRID_STRIDE)
            keys = corner, corner + every_lane(1), beside, beside + every_lane(1)
            own = north = east = north_east = every_lane(0), every_lane(0)
            stop, origin = totals[location, LAST_STOP], first_day[stop_offsets[person]]
            while stop >= 0:
                cells = cells_at(grids, stop_x_m[stop], stop_y_m[stop])
                days = every_lane(_day_bits(first_day[stop] - origin, last_day[stop] - origin))
                weights = every_lane((duration_us[stop] << STOP_BITS) + 1)
                own = _with_stop(own, cells == keys[0], days, weights)
                north = _with_stop(north, cells == keys[1], days, weights)
                east = _with_stop(east, cells == keys[2], days, weights)
                north_east = _with_stop(north_east, cells == keys[3], days, weights)
                stop = np.int64(earlier_stop[stop])
            used = _add_visit(tally, used, keys[0], own[0], own[1])
            used = _add_visit(tally, used, keys[1], north[0], north[1])
            used = _add_visit(tally, used, keys[2], east[0], east[1])
            used = _add_visit(tally, used, keys[3], north_east[0], north_east[1])
        _sort_cells(tally, used, top.shape[2], ranked)
        for grid in range(len(top)):
            for rank in range(top.shape[2]):
                top[grid, np.uint64(first + person), rank] = ranked[np.uint64(rank * GRIDS_AT_ONCE + grid)]


@inner_kernel
def _with_stop(visit: Any, is_there: Any, days: Any, weights: Any) -> Any:
    return visit[0] | (is_there & days), visit[1] + (is_there & weights)


@inner_kernel
def _add_visit(tally: NDArray, used: int, keys: Any, days: Any, weights: Any) -> int:
    """In each grid, to the cell's slot or else to the first free one, whose score is 0. Gives the new `used`."""
    waiting, slot = weights != every_lane(0), 0
    while any_true(waiting):
        held, scores = load_lanes(tally, slot + KEYS), load_lanes(tally, slot + SCORES)
        own = waiting & ((held == keys) | (scores == every_lane(0)))
        store(tally, slot + KEYS, held | (own & keys))
        store(tally, slot + CELL_DAYS, load_lanes(tally, slot + CELL_DAYS) | (own & days))
        store(tally, slot + SCORES, scores + (own & weights))
        waiting, slot = waiting ^ own, slot + SLOT
    return max(used, slot)


@inner_kernel
def _sort_cells(tally: NDArray, used: int, count: int, ranked: NDArray) -> None:
    """Write the keys by rank and grid, and clear the tally. A rank is the number of better cells: no branch."""
    zero = every_lane(0)
    for rank in range(count):
        store(ranked, rank * GRIDS_AT_ONCE, every_lane(NO_CELL))
    for slot in range(0, used, SLOT):
        days, weights = count_lane_bits(load_lanes(tally, slot + CELL_DAYS)), load_lanes(tally, slot + SCORES)
        store(tally, slot + SCORES, weights + (days << every_lane(DURATION_BITS + STOP_BITS)))
        store(tally, slot + KEYS, load_lanes(tally, slot + KEYS) | (weights == zero))  # NO_CELL, where it is free
    for slot in range(0, used, SLOT):
        keys, scores, ranks = load_lanes(tally, slot + KEYS), load_lanes(tally, slot + SCORES), zero
        for other in range(0, used, SLOT):
            wins_tie = keys > load_lanes(tally, other + KEYS)
            ranks = ranks - (load_lanes(tally, other + SCORES) > scores + wins_tie)
        store(tally, slot + CELL_DAYS, ranks)
        for grid in range(GRIDS_AT_ONCE):
            rank = tally[np.uint64(slot + CELL_DAYS + grid)]
            ranked[np.uint64(rank * GRIDS_AT_ONCE + grid)] = tally[np.uint64(slot + KEYS + grid)]
    for part in range(0, used, GRIDS_AT_ONCE):
        store(tally, part, zero)
