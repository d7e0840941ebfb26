"""Convex regions whose sides face fixed directions, and the random move that reshapes them."""

import math
from dataclasses import replace

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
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


def _pushes() -> NDArray[np.float64]:
    """How far each side goes in a move: a smooth bulge of some width around some direction."""
    turn = np.abs((_ANGLES[None] - _ANGLES[:, None] + np.pi) % (2 * np.pi) - np.pi)
    bulges = [np.cos(np.minimum(turn / half_width, 1) * np.pi / 2) ** 2 for half_width in (0.7, 1.1, 1.7, 3.1)]
    return np.maximum(np.concatenate(bulges), 1e-3)


_PUSHES = _pushes()
_ALL_SIDES = np.ones(SIDES)
_ALL_SIDES.flags.writeable = False  # as the pushes are inside a kernel, so that one compilation serves both
_RESET = np.array([0, np.inf], np.float32)  # added to a running minimum, in place of a branch


@array_record
class Shape:
    """The points p with (p - origin) . normal[k] <= sides_m[k] for every k."""

    origin_m: NDArray[np.float64]
    sides_m: NDArray[np.float64]
    condition: Condition = ANY_STOP

    @classmethod
    def disc(cls, x_m: float, y_m: float, radius_m: float) -> "Shape":
        return cls(np.array([x_m, y_m]), np.full(SIDES, float(radius_m)))

    @property
    def radius_m(self) -> float:
        return float(self.sides_m.sum()) / SIDES

    def grown(self, radii: float) -> "Shape":
        return replace(self, sides_m=self.sides_m + radii * self.radius_m)

    @property
    def box(self) -> Box:
        east, north, west, south = self.sides_m[:: SIDES // 4].tolist()
        x_m, y_m = self.origin_m.tolist()
        return x_m - west, y_m - south, x_m + east, y_m + north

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

    def reshaped(
        self,
        x_m: NDArray[np.float32],
        y_m: NDArray[np.float32],
        owners: NDArray[np.int64],
        weights: NDArray[np.float64],
        missing: NDArray[np.int64],
        fewest: int,
        smallest_m: float,
        random: np.random.Generator,
    ) -> "Shape":
        """Take random steps, favouring regular shapes and a high sum of the weights of the owners who are inside.

        Points are given from the origin, with each owner's points together. An owner is inside if as many of them
        are as `missing` says. No step leaves fewer than `fewest` owners inside, or a radius under `smallest_m`.
        """
        last = np.ones(len(owners), np.uint8)
        last[:-1] = owners[1:] != owners[:-1]
        ends = np.flatnonzero(last) + 1
        weights, missing = weights[owners[ends - 1]], missing[owners[ends - 1]]
        # For each owner who needs several points: their rows, and how many of those are not enough.
        several = np.column_stack((ends - np.diff(ends, prepend=0), ends, missing - 1))[missing > 1].astype(np.uint64)
        sides_m, draws = self.sides_m.copy(), random.random((_MOVES, 3))
        tallies, needed_m = np.empty((3, 2 * _STEPS + 2)), np.empty_like(x_m)
        _reshape(x_m, y_m, last, several, weights, fewest, smallest_m, draws, self.sides_m, sides_m, tallies, needed_m)
        return replace(self, sides_m=sides_m)


@kernel
def _push_needed(x_m: NDArray, y_m: NDArray, sides_m: NDArray, push: NDArray, needed: NDArray) -> None:
    """For each point, the least t for which sides_m + t * push takes it in."""
    for row in range(len(x_m)):
        needed[row] = -np.inf
    for side in range(SIDES):
        east, north = np.float32(_NORMALS[0, side] / push[side]), np.float32(_NORMALS[1, side] / push[side])
        limit = np.float32(sides_m[side] / push[side])
        for row in range(len(x_m)):
            value = east * x_m[row] + north * y_m[row] - limit
            needed[row] = value if value > needed[row] else needed[row]


@kernel
def _length(sides: NDArray, side: int) -> float:
    """Of one side, scaled so that the lengths average to the radius."""
    neighbours = sides[(side + SIDES - 1) % SIDES] + sides[(side + 1) % SIDES]
    return (neighbours - 2 * _COSINE * sides[side]) / (2 - 2 * _COSINE)


@kernel
def _pass_over_nearest(needed_m: NDArray, several: NDArray) -> None:
    """Put out of reach the points of an owner that come in too early to decide."""
    for owner in range(len(several)):
        for _ in range(several[owner, 2]):
            nearest, least_m = several[owner, 0], np.float32(np.inf)
            for row in range(several[owner, 0], several[owner, 1]):
                nearest = row if needed_m[row] < least_m else nearest
                least_m = needed_m[row] if needed_m[row] < least_m else least_m
            needed_m[nearest] = np.inf


@kernel
def _tally(needed_m: NDArray, last: NDArray, weights: NDArray, step_m: float, gains: NDArray, counts: NDArray) -> None:
    """Count each person under the first position that takes in one of their stops. Overwrites `needed_m`."""
    person, least_m = np.uint64(0), np.float32(np.inf)
    for row in range(len(needed_m)):
        least_m = needed_m[row] if needed_m[row] < least_m else least_m
        needed_m[person] = least_m
        person += np.uint64(last[row])
        least_m += _RESET[last[row]]
    for position in range(len(gains)):
        gains[position], counts[position] = 0.0, 0.0
    per_metre, beyond = 1 / step_m, len(gains) - 1.0
    for index in range(len(weights)):
        place = needed_m[index] * per_metre + _STEPS + 1
        place = place if place > 0 else 0.0
        slot = np.uint32(place if place < beyond else beyond)
        gains[slot] += weights[index]
        counts[slot] += 1


@kernel
def _reshape(
    x_m: NDArray,
    y_m: NDArray,
    last: NDArray,
    several: NDArray,
    weights: NDArray,
    fewest: int,
    smallest_m: float,
    draws: NDArray,
    first_sides_m: NDArray,
    sides_m: NDArray,
    tallies: NDArray,
    needed_m: NDArray,
) -> None:
    """Gibbs moves: along one bulge at a time, draw among evenly spaced positions in proportion to their posterior.

    The prior favours sides of about equal length, and no size.
    """
    gains, counts, odds = tallies[0], tallies[1], tallies[2]
    longest_m = 0.0
    for side in range(SIDES):
        longest_m += LONGEST_PUSH * first_sides_m[side] / SIDES
    for move in range(len(draws)):
        push = _PUSHES[int(draws[move, 0] * len(_PUSHES))]
        step_m = longest_m / _STEPS * math.exp(-2 * draws[move, 1])
        _push_needed(x_m, y_m, sides_m, push, needed_m)
        _pass_over_nearest(needed_m, several)
        _tally(needed_m, last, weights, step_m, gains, counts)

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
