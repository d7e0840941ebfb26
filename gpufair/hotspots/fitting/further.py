"""Where a hotspot may have one more region: the square whose people stand out most from its other members."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.conditions import SMALLEST_HOME_RADIUS_M, Conditions, Whereabouts, conditions_cost, conditions_of
from gpufair.hotspots.fitting.shapes import Shape
from gpufair.hotspots.records import ANY_STOP, HOME, Condition
from gpufair.hotspots.visits import EVERYWHERE
from gpufair.trajectories.visit_kinds import DESTINATION, ORIGIN

_SIDES_IN_RADII = 2.0 ** np.arange(8)  # a region that is stuck on one building may have a partner of any size
_OFTEN = Condition(3)
_RADIUS_A_SIDE = 0.56  # for a disc of the square's area


def further_region(
    shapes: Sequence[Shape],
    people: NDArray[np.int64],
    weights: NDArray[np.float64],
    whereabouts: Whereabouts,
    least_gain: float,
) -> Shape | None:
    """`people` are the members, with their weights. None if no square promises the least gain in log-likelihood."""
    if len(people) < 2 or np.ptp(weights) == 0:
        return None
    standard = (weights - weights.mean()) / weights.std()
    now = conditions_of(shapes)
    radius_m = min(shape.radius_m for shape in shapes)
    sides_m = np.unique(np.maximum(radius_m * _SIDES_IN_RADII, 2 * whereabouts.smallest_m))
    best = None
    for condition in _worth_trying(now, whereabouts):
        visits = whereabouts.counted(condition, detailed=False)
        rows, owners = visits.in_box(people, EVERYWHERE)
        points_m = np.array([visits.x_m[rows], visits.y_m[rows]])
        cost = conditions_cost((*now, condition)) - conditions_cost(now)
        allowed_m = sides_m[sides_m * _RADIUS_A_SIDE >= SMALLEST_HOME_RADIUS_M] if condition.home else sides_m
        for gain, disc in _best_squares(points_m, owners, standard, allowed_m, condition.least_stops):
            if gain - cost > least_gain:
                least_gain, best = gain - cost, replace(disc, condition=condition)
    return best


def _worth_trying(now: Conditions, whereabouts: Whereabouts) -> list[Condition]:
    if whereabouts.of_trips:
        asked = {one.at_any_hour.kind for one in now}
        return [Condition(kind=end) for end in (ORIGIN, DESTINATION) if end not in asked]
    if not whereabouts.several_stops:
        return [ANY_STOP]
    often = next((one for one in now if one.least_stops > 1), _OFTEN)
    timed = [one for one in now if one.kind.window]
    return list(dict.fromkeys([ANY_STOP, often, *timed, *[HOME] * (HOME not in now)]))


def _best_squares(
    points_m: NDArray[np.float64],
    owners: NDArray[np.int64],
    standard: NDArray[np.float64],
    sides_m: NDArray,
    least: int,
) -> Iterator[tuple[float, Shape]]:
    """Of each of two shifted grids of each side."""
    people = len(standard)
    for side_m in sides_m if len(owners) else ():
        for shift in (0, 0.5):
            squares = np.floor(points_m / side_m - shift).astype(np.int64)
            corner = squares.min(axis=1)
            height = int(squares[1].max() - corner[1]) + 1
            keys = (squares[0] - corner[0]) * height + squares[1] - corner[1]
            pairs, stops = np.unique(keys * people + owners, return_counts=True)
            keys, visitor = np.divmod(pairs[stops >= least], people)
            if not len(keys):
                continue
            starts = np.flatnonzero(np.diff(keys, prepend=-1))
            counts, sums = np.diff(starts, append=len(keys)), np.add.reduceat(standard[visitor], starts)
            gains = np.maximum(sums, 0) ** 2 / (2 * counts * (1 - counts / (people + 1)))
            x_m, y_m = (np.divmod(keys[starts[gains.argmax()]], height) + corner + 0.5 + shift) * side_m
            yield float(gains.max()), Shape.disc(x_m, y_m, _RADIUS_A_SIDE * side_m)
