"""Convex regions whose sides face fixed directions, and the random move that reshapes them."""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.kernels import inner_kernel, kernel
from gpufair.hotspots.records import ANY_STOP, Condition
from gpufair.hotspots.visits import Box
from gpufair.runtime.array_records import array_record

SIDES = 16
_ANGLES = 2 * np.pi * np.arange(SIDES) / SIDES
_NORMALS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
_COSINE = math.cos(2 * math.pi / SIDES)

LONGEST_PUSH = 0.4  # the farthest that a side goes in one call of `reshaped`, in radii
_MOVES = 24  # in one call
_STEPS = 12  # positions tried on each side of the present one
# The prior on the sides' lengths is Student's, whose heavy tails allow for slivers.
_ROUGHNESS = 3.3  # its scale, in mean lengths
_TAIL = 4  # its degrees of freedom
_EXCESS_COST = 100.0  # for each person too many. It is no ban, so that a shape that starts too large can shrink.


def _pushes() -> NDArray[np.float64]:
    """How far each side goes in a move: a smooth bulge of some width around some direction."""
    turn = np.abs((_ANGLES[None] - _ANGLES[:, None] + np.pi) % (2 * np.pi) - np.pi)
    bulges = [np.cos(np.minimum(turn / half_width, 1) * np.pi / 2) ** 2 for half_width in (0.7, 1.1, 1.7, 3.1)]
    return np.maximum(np.concatenate(bulges), 1e-3)


_PUSHES = _pushes()
_ALL_SIDES = np.ones(SIDES)
_ALL_SIDES.flags.writeable = False  # as the pushes are inside a kernel, so that one compilation serves both
_NEVER = 2 * _STEPS + 1  # the position of a point that no push of this move takes in
_QUARTER = SIDES // 4


@array_record
class Border:
    """The points that a move can take in or leave out, given from a shape's origin. Each person's are together."""

    x_m: NDArray[np.float32]
    y_m: NDArray[np.float32]
    ends: NDArray[np.int64]  # of each person's points
    weights: NDArray[np.float64]  # of each person
    missing: NDArray[np.int64]  # how many of their points must be inside


class Bounds(NamedTuple):
    """What a move keeps to."""

    fewest_people: float  # of the border's, inside
    most_people: float
    smallest_radius_m: float


@array_record
class Shape:
    """The points p with (p - origin) . normal[k] <= sides_m[k] for every k."""

    origin_m: NDArray[np.float64]
    sides_m: NDArray[np.float64]
    condition: Condition = ANY_STOP

    @classmethod
    def disc(cls, x_m: float, y_m: float, radius_m: float) -> "Shape":
        return cls(np.array([x_m, y_m]), np.full(SIDES, float(radius_m)))

    @classmethod
    def resembling(cls, outline: shapely.Geometry, condition: Condition) -> "Shape":
        """An oval of the outline's position, size and stretch, with none of its detail."""
        origin_m = np.array(outline.centroid.coords[0])
        waves = np.fft.rfft(((shapely.get_coordinates(outline) - origin_m) @ _NORMALS).max(axis=0))
        waves[3:] = 0
        oval = cls(origin_m, np.fft.irfft(waves), condition)
        area_m2 = oval.outline().area
        return oval.grown(math.sqrt(outline.convex_hull.area / area_m2) - 1) if area_m2 else oval

    @property
    def radius_m(self) -> float:
        return float(self.sides_m.sum()) / SIDES

    def grown(self, radii: float) -> "Shape":
        return self.widened(radii * self.radius_m)

    def widened(self, width_m: float) -> "Shape":
        return Shape(self.origin_m, self.sides_m + width_m, self.condition)

    @property
    def box(self) -> Box:
        east, north, west, south = self.sides_m[::_QUARTER].tolist()
        x_m, y_m = self.origin_m.tolist()
        return Box(x_m - west, y_m - south, x_m + east, y_m + north)

    def outline(self) -> shapely.Geometry:
        far_m = 4 * np.abs(self.sides_m).max()
        along = np.array([-_NORMALS[1], _NORMALS[0]]) * far_m
        front, back = _NORMALS * self.sides_m, _NORMALS * -far_m
        corners = np.array([front - along, front + along, back + along, back - along]).transpose(2, 0, 1)
        return shapely.intersection_all(shapely.polygons(corners + self.origin_m))

    def beyond_m(self, x_m: NDArray[np.float32], y_m: NDArray[np.float32]) -> NDArray[np.float32]:
        """How far each point, given from the origin, lies beyond the sides: 0 or less inside."""
        beyond_m = np.empty_like(x_m)
        _push_needed(x_m, y_m, self.sides_m, _ALL_SIDES, beyond_m)
        return beyond_m

    def reshaped(self, border: Border, bounds: Bounds, random: np.random.Generator) -> "Shape":
        """Take random steps, favouring regular shapes and a high sum of the weights of the people who are inside."""
        sides_m, draws = self.sides_m.copy(), random.random((_MOVES, 3))
        people = border.x_m, border.y_m, border.ends, border.weights, border.missing
        room = np.empty((3, _NEVER + 1)), np.empty_like(border.x_m), np.empty((3, len(border.x_m)), np.uint8)
        _reshape(*people, *map(float, bounds), draws, self.sides_m, sides_m, *room)
        return Shape(self.origin_m, sides_m, self.condition)


@kernel
def _push_needed(x_m: NDArray, y_m: NDArray, sides_m: NDArray, push: NDArray, needed_m: NDArray) -> None:
    """For each point, the least t for which sides_m + t * push takes it in. A pass does four sides at right angles."""
    for row in range(len(x_m)):
        needed_m[row] = -np.inf
    for front in range(_QUARTER):
        left, back, right = front + _QUARTER, front + 2 * _QUARTER, front + 3 * _QUARTER
        cosine, sine = np.float32(_NORMALS[0, front]), np.float32(_NORMALS[1, front])
        front_m, front_scale = np.float32(sides_m[front]), np.float32(1 / push[front])
        left_m, left_scale = np.float32(sides_m[left]), np.float32(1 / push[left])
        back_m, back_scale = np.float32(sides_m[back]), np.float32(1 / push[back])
        right_m, right_scale = np.float32(sides_m[right]), np.float32(1 / push[right])
        for row in range(len(x_m)):
            ahead_m, aside_m = cosine * x_m[row] + sine * y_m[row], cosine * y_m[row] - sine * x_m[row]
            lengthways_m = _larger((ahead_m - front_m) * front_scale, (-ahead_m - back_m) * back_scale)
            sideways_m = _larger((aside_m - left_m) * left_scale, (-aside_m - right_m) * right_scale)
            needed_m[row] = _larger(_larger(lengthways_m, sideways_m), needed_m[row])


@inner_kernel
def _larger(one: Any, other: Any) -> Any:
    """Unlike `max` it makes no promise about NaN, and so is one vector instruction."""
    return one if one > other else other


@inner_kernel
def _length(sides: NDArray, side: int) -> float:
    """Of one side, scaled so that the lengths average to the radius."""
    neighbours = sides[(side + SIDES - 1) % SIDES] + sides[(side + 1) % SIDES]
    return (neighbours - 2 * _COSINE * sides[side]) / (2 - 2 * _COSINE)


@inner_kernel
def _first_positions(needed_m: NDArray, step_m: float, positions: NDArray) -> None:
    """For each point, the first position of the move that takes it in."""
    per_metre, middle = np.float32(1 / step_m), np.float32(_STEPS + 1)
    for row in range(len(needed_m)):
        position = _larger(needed_m[row] * per_metre + middle, np.float32(0))
        positions[row] = np.int32(position if position < np.float32(_NEVER) else np.float32(_NEVER))


@inner_kernel
def _earliest_positions(positions: NDArray, is_last: NDArray, of_person: NDArray) -> None:
    """For people who need one point. `is_last` marks each one's last row: a branch there would be mispredicted."""
    person = np.uint64(0)
    earliest: Any = _NEVER
    for row in range(len(positions)):
        earliest = min(earliest, np.int64(positions[row]))
        of_person[person] = earliest
        person += np.uint64(is_last[row])
        earliest += _NEVER * np.int64(is_last[row])


@inner_kernel
def _deciding_position(positions: NDArray, first: int, end: int, missing: int) -> int:
    """The first position that takes in `missing` of these rows, by halving."""
    deciding = 0
    for half in (16, 8, 4, 2, 1):
        taken = 0
        for row in range(np.uint64(first), np.uint64(end)):
            taken += positions[row] < deciding + half
        deciding += half * (taken < missing)
    return deciding


@kernel
def _reshape(
    x_m: NDArray,
    y_m: NDArray,
    ends: NDArray,
    weights: NDArray,
    missing: NDArray,
    fewest: float,
    most: float,
    smallest_m: float,
    draws: NDArray,
    first_sides_m: NDArray,
    sides_m: NDArray,
    tallies: NDArray,
    needed_m: NDArray,
    marks: NDArray,
) -> None:
    """Gibbs moves: along one bulge at a time, draw among evenly spaced positions in proportion to their posterior.

    The prior favours sides of about equal length, and no size.
    """
    gains, counts, odds = tallies[0], tallies[1], tallies[2]
    positions, is_last, of_person = marks[0], marks[1], marks[2]
    for row in range(len(is_last)):
        is_last[row] = 0
    for end in ends:
        is_last[end - 1] = 1
    longest_m = 0.0
    for side in range(SIDES):
        longest_m += LONGEST_PUSH * first_sides_m[side] / SIDES
    for move in range(len(draws)):
        push = _PUSHES[int(draws[move, 0] * len(_PUSHES))]
        step_m = longest_m / _STEPS * math.exp(-2 * draws[move, 1])
        _push_needed(x_m, y_m, sides_m, push, needed_m)
        _first_positions(needed_m, step_m, positions)
        _earliest_positions(positions, is_last, of_person)
        for position in range(len(gains)):
            gains[position], counts[position] = 0.0, 0.0
        for person in range(len(ends)):
            position = int(np.int64(of_person[person]))
            if missing[person] > 1 and position < _NEVER:
                first = ends[person - 1] if person else 0
                position = _deciding_position(positions, first, ends[person], missing[person])
            gains[np.uint64(position)] += weights[person]
            counts[np.uint64(position)] += 1

        # After a push of t, the radius is linear in t, and the sum of the squared lengths is quadratic.
        radius_m, growth, constant, linear, square, lowest_m, highest_m = 0.0, 0.0, 0.0, 0.0, 0.0, -np.inf, np.inf
        for side in range(SIDES):
            length_m, stretch = _length(sides_m, side), _length(push, side)
            radius_m += sides_m[side] / SIDES
            growth += push[side] / SIDES
            constant += length_m * length_m
            linear += 2 * length_m * stretch
            square += stretch * stretch
            lowest_m = max(lowest_m, (first_sides_m[side] - longest_m - sides_m[side]) / push[side])
            highest_m = min(highest_m, (first_sides_m[side] + longest_m - sides_m[side]) / push[side])
        lowest_m = max(lowest_m, (smallest_m - radius_m) / growth)

        gain, count, best = 0.0, 0.0, -np.inf
        for position in range(2 * _STEPS + 1):
            gain += gains[position]
            count += counts[position]
            push_m, odds[position] = (position - _STEPS) * step_m, -np.inf
            if count >= fewest and lowest_m <= push_m <= highest_m:
                new_radius_m = radius_m + push_m * growth
                roughness = (constant + push_m * (linear + push_m * square)) / (new_radius_m * new_radius_m)
                irregularity = (SIDES - 3 + _TAIL) / 2 * math.log(_TAIL * _ROUGHNESS**2 + roughness - SIDES)
                odds[position] = gain - irregularity - (SIDES - 2) * math.log(new_radius_m)
                odds[position] -= _EXCESS_COST * max(0.0, count - most)
                best = max(best, odds[position])
        if best == -np.inf:
            continue
        total = 0.0
        for position in range(2 * _STEPS + 1):
            total += math.exp(odds[position] - best)
            odds[position] = total
        chosen = 0
        while chosen < 2 * _STEPS and odds[chosen] <= draws[move, 2] * total:
            chosen += 1
        for side in range(SIDES):
            sides_m[side] += (chosen - _STEPS) * step_m * push[side]
