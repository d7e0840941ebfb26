"""Who stops where: the spatial queries of refinement."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
from gpufair.runtime.array_records import array_record

_RECENT_SLOTS = 1024
_PEOPLE_AT_ONCE = 100_000
_TILES = 32  # along each side of an outline's box
_FEWEST_TILED = 20_000  # points; fewer do not repay the tiles
_OUT, _IN, _BORDER = 0, 1, 2


class Box(NamedTuple):
    west_m: float
    south_m: float
    east_m: float
    north_m: float

    def holds(self, inner: "Box") -> bool:
        across = self.west_m <= inner.west_m and inner.east_m <= self.east_m
        return across and self.south_m <= inner.south_m and inner.north_m <= self.north_m


EVERYWHERE = Box(-np.inf, -np.inf, np.inf, np.inf)


@array_record
class Visits:
    """Person i has rows offsets[i]:offsets[i + 1]."""

    offsets: NDArray[np.int64]
    x_m: NDArray[np.float64]
    y_m: NDArray[np.float64]

    def without_repeats(self, within_m: float) -> "Visits":
        """Leave out most stops that lie within `within_m` of an earlier one of the same person."""
        offsets, x_m, y_m = np.zeros_like(self.offsets), np.empty_like(self.x_m), np.empty_like(self.y_m)
        recent = np.full(_RECENT_SLOTS, -1, np.int64)
        _drop_repeats(self.offsets, self.x_m, self.y_m, within_m, recent, offsets, x_m, y_m)
        return Visits(offsets, x_m[: offsets[-1]], y_m[: offsets[-1]])

    def in_box(self, people: NDArray[np.int64], box: Box) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The rows of these people that lie in the box, and for each row its person's position in `people`."""
        room = int((self.offsets[people + 1] - self.offsets[people]).sum())
        rows, owners = np.empty(room, np.int64), np.empty(room, np.int64)
        count = _rows_in_box(self.offsets, self.x_m, self.y_m, people, np.array(box, np.float64), rows, owners)
        return rows[:count], owners[:count]

    def often_in_box(self, people: NDArray[np.int64], box: Box, least_stops: int) -> NDArray[np.int64]:
        """Those of these people who have at least so many rows in the box."""
        counts = np.empty(len(people), np.int64)
        _count_in_box(self.offsets, self.x_m, self.y_m, people, np.array(box, np.float64), counts)
        return people[counts >= least_stops]

    def counts_in(self, people: NDArray[np.int64], outline: shapely.Geometry) -> NDArray[np.int64]:
        """How many rows each of these people has in the outline. Its boundary counts as inside."""
        counts = np.zeros(len(people), np.int64)
        if outline.area == 0:
            return counts
        tiled = _TiledOutline(outline)
        for first in range(0, len(people), _PEOPLE_AT_ONCE):
            batch = slice(first, first + _PEOPLE_AT_ONCE)
            rows, owners = self.in_box(people[batch], tiled.box)
            inside = owners[tiled.covers(self.x_m[rows], self.y_m[rows])]
            counts[batch] = np.bincount(inside, minlength=len(counts[batch]))
        return counts

    def in_outline(self, people: NDArray[np.int64], outline: shapely.Geometry, least_stops: int) -> NDArray[np.int64]:
        """Those of these people who have at least so many rows in the outline."""
        return people[self.counts_in(people, outline) >= least_stops]


class _TiledOutline:
    """Point-in-polygon that asks Shapely only about the points in tiles which the boundary crosses."""

    def __init__(self, outline: shapely.Geometry) -> None:
        outline = copy.copy(outline)  # a zone's own may be in use by another thread
        shapely.prepare(outline)
        self.outline = outline
        self.box = Box(*outline.bounds)
        self.tile_m = max(self.box.east_m - self.box.west_m, self.box.north_m - self.box.south_m) / _TILES

    @cached_property
    def kinds(self) -> NDArray[np.int8]:
        column, row = np.indices((_TILES + 1, _TILES + 1))
        x_m, y_m = self.box.west_m + column * self.tile_m, self.box.south_m + row * self.tile_m
        slack_m = self.tile_m / 100  # so that rounding cannot put a point outside its tile
        tiles = shapely.box(x_m - slack_m, y_m - slack_m, x_m + self.tile_m + slack_m, y_m + self.tile_m + slack_m)
        kinds = np.where(shapely.intersects(self.outline, tiles), _BORDER, _OUT).astype(np.int8)
        kinds[shapely.contains_properly(self.outline, tiles)] = _IN
        return kinds

    def covers(self, x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> NDArray[np.bool_]:
        """For points in the box."""
        if len(x_m) < _FEWEST_TILED:
            return shapely.intersects_xy(self.outline, x_m, y_m)
        column = ((x_m - self.box.west_m) / self.tile_m).astype(np.int64)
        row = ((y_m - self.box.south_m) / self.tile_m).astype(np.int64)
        kinds = self.kinds[column, row]
        covered, unsure = kinds == _IN, np.flatnonzero(kinds == _BORDER)
        covered[unsure] = shapely.intersects_xy(self.outline, x_m[unsure], y_m[unsure])
        return covered


@kernel
def _rows_in_box(
    offsets: NDArray, x_m: NDArray, y_m: NDArray, people: NDArray, box: NDArray, rows: NDArray, owners: NDArray
) -> int:
    x_min, y_min, x_max, y_max = box[0], box[1], box[2], box[3]
    count = np.uint64(0)  # unsigned indices need no test for wrapping around
    for position in range(len(people)):
        for row in range(np.uint64(offsets[people[position]]), np.uint64(offsets[people[position] + 1])):
            # Write first and keep by counting: a branch here would be mispredicted all the time.
            rows[count] = row
            owners[count] = position
            count += np.uint64((x_m[row] >= x_min) & (x_m[row] <= x_max) & (y_m[row] >= y_min) & (y_m[row] <= y_max))
    return int(count)


@kernel
def _count_in_box(offsets: NDArray, x_m: NDArray, y_m: NDArray, people: NDArray, box: NDArray, counts: NDArray) -> None:
    x_min, y_min, x_max, y_max = box[0], box[1], box[2], box[3]
    for position in range(len(people)):
        count = 0
        for row in range(np.uint64(offsets[people[position]]), np.uint64(offsets[people[position] + 1])):
            count += (x_m[row] >= x_min) & (x_m[row] <= x_max) & (y_m[row] >= y_min) & (y_m[row] <= y_max)
        counts[position] = count


@kernel
def _drop_repeats(
    offsets: NDArray,
    x_m: NDArray,
    y_m: NDArray,
    within_m: float,
    recent: NDArray,
    kept_offsets: NDArray,
    kept_x_m: NDArray,
    kept_y_m: NDArray,
) -> None:
    """`recent` remembers, by a hash of the neighbourhood, the row that was last kept there."""
    per_metre = 1 / (8 * within_m)
    count = 0
    for person in range(len(offsets) - 1):
        first_kept = count
        for row in range(offsets[person], offsets[person + 1]):
            x, y = x_m[row], y_m[row]
            slot = (int(x * per_metre) * 37 + int(y * per_metre)) & (_RECENT_SLOTS - 1)
            earlier = recent[slot]
            if earlier >= first_kept and (x - kept_x_m[earlier]) ** 2 + (y - kept_y_m[earlier]) ** 2 <= within_m**2:
                continue
            kept_x_m[count], kept_y_m[count] = x, y
            recent[slot] = count
            count += 1
        kept_offsets[person + 1] = count
