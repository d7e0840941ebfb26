"""Where people pass between their stops, as points on the lines between their fixes.

A person keeps the first such point in each square of 25 m, so a daily journey costs no more memory than one. Every
point lies on a route: nobody is said to pass a region that they do not, and only those who clip its edge are missed.
Where the points would be too many, the squares are doubled. The first point in a square is also the first in its
quarter, so that takes no second pass, and does not depend on the order of the input.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.hashing import empty_buckets, row_of
from gpufair.compute.kernels import kernel
from gpufair.runtime.array_records import array_record
from gpufair.trajectories.rows import read_only, run_offsets
from gpufair.trajectories.stays import EARTH_RADIUS_M, RADIANS, Tracks, step_lengths_m

SQUARE_M = 25.0
MOST_DOUBLINGS = 3
MOST_POINTS = 12_000_000  # at which the audit takes about 1.5 GB
SAMPLE_M = SQUARE_M / 2  # between the points that are tried along a line
LONGEST_STEP_US = 5 * 60 * 1_000_000  # after that, a straight line says little about the way taken
FASTEST_M_PER_S = 100.0  # no train does more; a jump of the signal does
_AXIS_BITS = 30


@array_record
class RoutePoints:
    """Of some people, in the order of `people`."""

    people: NDArray[np.int32]
    counts: NDArray[np.int64]
    columns: dict[str, NDArray[Any]]  # x, y, and the most doublings of the squares that the point outlasts
    steps: int  # from one fix to the next, outside stops
    joined_steps: int

    def thinned(self, doublings: int) -> "RoutePoints":
        kept = self.columns["doublings"] >= doublings
        counts = (
            np.add.reduceat(kept, np.cumsum(self.counts) - self.counts, dtype=np.int64) if len(kept) else self.counts
        )
        return replace(self, counts=counts, columns={name: column[kept] for name, column in self.columns.items()})


class RouteCollector:
    """Takes the points of block after block, and thins all of them whenever they pass the budget."""

    def __init__(self) -> None:
        self.parts: list[RoutePoints] = []
        self.doublings = self._points = 0

    @property
    def square_m(self) -> float:
        return SQUARE_M * 2**self.doublings

    def add(self, part: RoutePoints) -> None:
        self.parts.append(part.thinned(self.doublings) if self.doublings else part)
        self._points += _count(self.parts[-1:])
        while self._points > MOST_POINTS and self.doublings < MOST_DOUBLINGS:
            self.doublings += 1
            for position, held in enumerate(self.parts):
                self.parts[position] = held.thinned(self.doublings)
            self._points = _count(self.parts)


def _count(parts: Iterable[RoutePoints]) -> int:
    return sum(int(part.counts.sum()) for part in parts)


def route_points(
    person: NDArray[np.int32], tracks: Tracks, anchors: NDArray[np.int64], closings: NDArray[np.int64]
) -> RoutePoints:
    """A stop has the fixes anchor:closing. The steps into and out of it belong to the route."""
    changes = np.zeros(len(person) + 1, np.int8)
    changes[anchors] = 1
    changes[closings] -= 1
    stopped = np.cumsum(changes[:-1], dtype=np.int8).view(np.bool_)
    moving = ~stopped
    moving[closings - 1] = True
    moving[tracks.offsets[1:] - 1] = False  # no step leaves a track's last fix
    steps = np.flatnonzero(moving)
    lengths_m, taken_us = step_lengths_m(tracks, steps), tracks.time_us[steps + 1] - tracks.time_us[steps]
    joined = (taken_us <= LONGEST_STEP_US) & (lengths_m <= FASTEST_M_PER_S * taken_us / 1e6)
    if tracks.unit_m is None:
        joined &= np.abs(tracks.x[steps + 1] - tracks.x[steps]) <= 180

    # A line has a point at each end, and a fix outside any stop counts even if no line reaches it.
    samples = (~stopped).astype(np.int64)
    samples[steps[joined]] = 1 + np.ceil(lengths_m[joined] / SAMPLE_M)
    rows = np.flatnonzero(samples)
    offsets = run_offsets(person[rows])
    people, samples = person[rows[offsets[:-1]]], samples[rows]
    squares_a_unit = np.full((2, len(people)), (tracks.unit_m or EARTH_RADIUS_M * RADIANS) / SQUARE_M)
    if tracks.unit_m is None:
        squares_a_unit[0] *= np.cos(tracks.y[rows[offsets[:-1]]] * RADIANS)
    most_squares = (1 + MOST_DOUBLINGS) * int(np.add.reduceat(samples, offsets[:-1]).max()) if len(rows) else 0
    # Only as much of these is touched as there are distinct squares.
    table = empty_buckets(most_squares // 2), np.empty((1 + MOST_DOUBLINGS) * samples.sum() + 2, np.int64)
    (x, y), doublings = np.empty((2, samples.sum())), np.empty(samples.sum(), np.uint8)
    counts = np.zeros(len(people), np.int64)
    _follow(
        offsets,
        rows,
        samples,
        read_only(tracks.x),
        read_only(tracks.y),
        squares_a_unit,
        *table,
        counts,
        x,
        y,
        doublings,
    )
    columns = {name: one[: counts.sum()].copy() for name, one in (("x", x), ("y", y), ("doublings", doublings))}
    return RoutePoints(people, counts, columns, len(steps), int(np.count_nonzero(joined)))


@kernel
def _follow(
    offsets: NDArray,
    rows: NDArray,
    samples: NDArray,
    x: NDArray,
    y: NDArray,
    squares_a_unit: NDArray,
    buckets: NDArray,
    keys: NDArray,
    counts: NDArray,
    kept_x: NDArray,
    kept_y: NDArray,
    doublings: NDArray,
) -> None:
    """Spread `samples` points from each of the `rows` to the next fix, and keep those that are first in a square."""
    free, kept, mask = np.uint32(1), 0, (1 << _AXIS_BITS) - 1
    for person in range(len(counts)):
        first = free
        for at in range(offsets[person], offsets[person + 1]):
            row, pieces = rows[at], samples[at] - 1
            run, rise = (x[row + 1] - x[row], y[row + 1] - y[row]) if pieces else (0.0, 0.0)
            for piece in range(pieces + 1):
                along = piece / max(pieces, 1)
                east, north = x[row] + along * run, y[row] + along * rise
                column = math.floor(east * squares_a_unit[0, person])
                line = math.floor(north * squares_a_unit[1, person])
                new_in = 0  # sizes of square
                while new_in <= MOST_DOUBLINGS:
                    key = (new_in << _AXIS_BITS | column >> new_in & mask) << _AXIS_BITS | line >> new_in & mask
                    if row_of(key, buckets, keys, first, free) != free:
                        break
                    free, new_in = np.uint32(free + 1), new_in + 1
                if new_in:
                    kept_x[kept], kept_y[kept], doublings[kept] = east, north, new_in - 1
                    kept += 1
                    counts[person] += 1
