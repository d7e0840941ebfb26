"""Where people pass between their stops, as points on the lines between their fixes.

A person keeps the first such point in each square of 12.5 m, so a daily journey costs no more memory than one. Every
point lies on a route: nobody is said to pass a region that they do not, and only those who clip its edge are missed.
Where the points would be too many, the squares are doubled. The first point in a square is also the first in its
quarter, so that takes no second pass, and does not depend on the order of the input.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.hashing import empty_buckets, row_of
from gpufair.compute.kernels import kernel
from gpufair.runtime.array_records import array_record
from gpufair.trajectories.rows import read_only, run_offsets
from gpufair.trajectories.stays import EARTH_RADIUS_M, RADIANS, Tracks, step_lengths_m

SQUARE_M = 12.5
MOST_DOUBLINGS = 4
MOST_POINTS = 12_000_000  # at which the audit takes about 1.5 GB
SAMPLE_M = SQUARE_M / 2  # between the points that are tried along a line
LONGEST_STEP_US = 5 * 60 * 1_000_000  # after that, a straight line says little about the way taken
FASTEST_M_PER_S = 100.0  # no train does more; a jump of the signal does
SAMPLES_AT_ONCE = 1 << 20
_AXIS_BITS = 29


@array_record
class RoutePoints:
    """Of some people, in the order of `people`."""

    people: NDArray[np.int32]
    counts: NDArray[np.int64]
    columns: dict[str, NDArray[Any]]  # x, y, and the most doublings of the squares that the point outlasts

    def thinned(self, doublings: int) -> "RoutePoints":
        """A person's first point outlasts every doubling, so nobody is left with none."""
        kept = self.columns["doublings"] >= doublings
        counts = np.add.reduceat(kept, np.cumsum(self.counts) - self.counts, dtype=np.int64)
        return replace(self, counts=counts, columns={name: column[kept] for name, column in self.columns.items()})


@dataclass
class Routes:
    """Those of the people so far. All are thinned whenever their points pass the budget."""

    parts: list[RoutePoints] = field(default_factory=list)
    points: int = 0
    doublings: int = 0
    steps: int = 0  # from one fix to the next, outside stops
    joined_steps: int = 0

    @property
    def square_m(self) -> float:
        return SQUARE_M * 2**self.doublings

    def add(self, other: "Routes") -> None:
        self.steps, self.joined_steps = self.steps + other.steps, self.joined_steps + other.joined_steps
        self._thin(other.doublings)
        other._thin(self.doublings)
        self.parts, self.points = self.parts + other.parts, self.points + other.points
        while self.points > MOST_POINTS and self.doublings < MOST_DOUBLINGS:
            self._thin(self.doublings + 1)

    def _thin(self, doublings: int) -> None:
        if doublings > self.doublings:
            for position, part in enumerate(self.parts):
                self.parts[position] = part.thinned(doublings)
            self.points, self.doublings = sum(int(part.counts.sum()) for part in self.parts), doublings


def route_points(
    person: NDArray[np.int32], tracks: Tracks, anchors: NDArray[np.int64], closings: NDArray[np.int64]
) -> Routes:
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
    offsets, samples = run_offsets(person[rows]), samples[rows]
    before = np.append(0, np.cumsum(samples))[offsets]
    cuts = np.searchsorted(before, np.arange(0, before[-1], SAMPLES_AT_ONCE))
    routes = Routes(steps=len(steps), joined_steps=int(np.count_nonzero(joined)))
    for first, last in pairwise(sorted({*cuts.tolist(), len(offsets) - 1})):
        own = slice(offsets[first], offsets[last])
        part = _first_in_squares(person, tracks, rows[own], samples[own])
        routes.add(Routes([part], int(part.counts.sum())))
    return routes


def _first_in_squares(
    person: NDArray[np.int32], tracks: Tracks, rows: NDArray[np.int64], samples: NDArray[np.int64]
) -> RoutePoints:
    offsets = run_offsets(person[rows])
    first_rows, total = rows[offsets[:-1]], int(samples.sum())
    squares_a_unit = np.full((2, len(first_rows)), (tracks.unit_m or EARTH_RADIUS_M * RADIANS) / SQUARE_M)
    if tracks.unit_m is None:
        squares_a_unit[0] *= np.cos(tracks.y[first_rows] * RADIANS)
    most_squares = (1 + MOST_DOUBLINGS) * int(np.add.reduceat(samples, offsets[:-1]).max())
    table = empty_buckets(most_squares // 3), np.empty((1 + MOST_DOUBLINGS) * total + 2, np.int64)
    counts = np.zeros(len(first_rows), np.int64)
    kept: list[NDArray[Any]] = [np.empty(total), np.empty(total), np.empty(total, np.uint8)]
    _follow(offsets, rows, samples, read_only(tracks.x), read_only(tracks.y), squares_a_unit, *table, counts, *kept)
    columns = {name: one[: counts.sum()].copy() for name, one in zip(("x", "y", "doublings"), kept, strict=True)}
    return RoutePoints(person[first_rows], counts, columns)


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
