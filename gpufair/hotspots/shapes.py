"""Convex regions whose sides face fixed directions, and the random move that reshapes them."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray

from cpu_fallback.compiled import kernel
from gpufair.hotspots.visits import Box

SIDES = 16
_ANGLES = 2 * np.pi * np.arange(SIDES) / SIDES
_NORMALS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
_COSINE = math.cos(2 * math.pi / SIDES)

REACH = 0.4  # the farthest that a side goes in one call of `reshaped`, in radii
_MOVES = 24  # in one call
_STEPS = 12  # positions tried on each side of the present one
_ROUGHNESS = 2.3  # prior standard deviation of a side's length, in mean lengths


def _pushes() -> NDArray[np.float64]:
    """How far each side goes in a move: a smooth bulge of some width around some direction."""
    turn = np.abs((_ANGLES[None] - _ANGLES[:, None] + np.pi) % (2 * np.pi) - np.pi)
    bulges = [np.cos(np.minimum(turn / half_width, 1) * np.pi / 2) ** 2 for half_width in (0.7, 1.1, 1.7, 3.1)]
    return np.maximum(np.concatenate(bulges), 1e-3)


_PUSHES = _pushes()


@dataclass(frozen=True)
class Shape:
    """The points p with (p - origin) . normal[k] <= sides_m[k] for every k."""

    origin_m: NDArray[np.float64]
    sides_m: NDArray[np.float64]

    @classmethod
    def disc(cls, x_m: float, y_m: float, radius_m: float) -> "Shape":
        return cls(np.array([x_m, y_m]), np.full(SIDES, float(radius_m)))

    @property
    def radius_m(self) -> float:
        return float(self.sides_m.sum()) / SIDES

    def grown(self, radii: float) -> "Shape":
        return Shape(self.origin_m, self.sides_m + radii * self.radius_m)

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
        _push_needed(x_m, y_m, self.sides_m, np.ones(SIDES), beyond_m)
        return beyond_m

    def reshaped(
        self,
        x_m: NDArray[np.float32],
        y_m: NDArray[np.float32],
        owners: NDArray[np.int64],
        weights: NDArray[np.float64],
        fewest: int,
        smallest_m: float,
        random: np.random.Generator,
    ) -> "Shape":
        """Take random steps, favouring regular shapes and a high sum of the weights of the owners who stop inside.

        Points are given from the origin, with each owner's points together. No step leaves fewer than `fewest`
        owners inside, or a radius under `smallest_m`.
        """
        sides_m = self.sides_m.copy()
        last_rows = np.flatnonzero(np.diff(owners, append=-1))
        draws = random.random((_MOVES, 3))
        tallies, needed = np.empty((3, 2 * _STEPS + 2)), np.empty_like(x_m)
        limits_m = np.array([self.grown(-REACH).sides_m, self.grown(REACH).sides_m])
        _reshape(
            x_m,
            y_m,
            last_rows,
            weights[owners[last_rows]],
            fewest,
            smallest_m,
            limits_m,
            draws,
            sides_m,
            tallies,
            needed,
        )
        return Shape(self.origin_m, sides_m)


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
def _log_prior(sides_m: NDArray, push: NDArray, distance_m: float, smallest_m: float, limits_m: NDArray) -> float:
    """Of sides_m + distance_m * push. Sides of about equal length are likeliest, and no size is favoured."""
    radius_m, squares = 0.0, 0.0
    for side in range(SIDES):
        before, after = (side + SIDES - 1) % SIDES, (side + 1) % SIDES
        moved_m = sides_m[side] + distance_m * push[side]
        if moved_m < limits_m[0, side] or moved_m > limits_m[1, side]:
            return -np.inf
        neighbours_m = sides_m[before] + sides_m[after] + distance_m * (push[before] + push[after])
        # A side's length, scaled so that the lengths average to the radius.
        squares += ((neighbours_m - 2 * _COSINE * moved_m) / (2 - 2 * _COSINE)) ** 2
        radius_m += moved_m / SIDES
    if radius_m < smallest_m:
        return -np.inf
    return -(squares / radius_m**2 - SIDES) / (2 * _ROUGHNESS**2) - (SIDES - 2) * math.log(radius_m)


@kernel
def _reshape(
    x_m: NDArray,
    y_m: NDArray,
    last_rows: NDArray,
    weights: NDArray,
    fewest: int,
    smallest_m: float,
    limits_m: NDArray,
    draws: NDArray,
    sides_m: NDArray,
    tallies: NDArray,
    needed: NDArray,
) -> None:
    """Gibbs moves: along one bulge at a time, draw among evenly spaced positions in proportion to their posterior."""
    gains, counts, odds = tallies[0], tallies[1], tallies[2]
    positions = 2 * _STEPS + 1
    reach_m = (limits_m[1, 0] - limits_m[0, 0]) / 2
    for move in range(len(draws)):
        push = _PUSHES[int(draws[move, 0] * len(_PUSHES))]
        step_m = reach_m / _STEPS * math.exp(-2 * draws[move, 1])
        _push_needed(x_m, y_m, sides_m, push, needed)

        # Tally each person under the first position that takes in one of their stops.
        for position in range(positions + 1):
            gains[position], counts[position] = 0.0, 0.0
        row = 0
        for person in range(len(last_rows)):
            least_m = np.float32(np.inf)
            while row <= last_rows[person]:
                least_m = needed[row] if needed[row] < least_m else least_m
                row += 1
            position = int(min(max(least_m / step_m + _STEPS + 1, 0.0), float(positions)))
            gains[position] += weights[person]
            counts[position] += 1

        gain, count, best = 0.0, 0.0, -np.inf
        for position in range(positions):
            gain += gains[position]
            count += counts[position]
            odds[position] = -np.inf
            if count >= fewest:
                odds[position] = gain + _log_prior(sides_m, push, (position - _STEPS) * step_m, smallest_m, limits_m)
            best = max(best, odds[position])
        if best == -np.inf:
            continue
        total = 0.0
        for position in range(positions):
            total += math.exp(odds[position] - best)
            odds[position] = total
        chosen = 0
        while odds[chosen] <= draws[move, 2] * total:
            chosen += 1
        for side in range(SIDES):
            sides_m[side] += (chosen - _STEPS) * step_m * push[side]
