"""A start from two of a pattern's cells, each at its own size, with the number of stops that fits best.

The top cells of people who often stop in two districts are several cells of each, and none is the size of its district.
From there no single step of a restructuring pays.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.conditions import Whereabouts, conditions_cost
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.fitting.rivals import by_least_stops
from gpufair.hotspots.fitting.shapes import Shape

_GROWTHS = (0.0, 0.5, 1.2, 2.2)  # in radii


class _CountedDisc(NamedTuple):
    shape: Shape
    stops: NDArray[np.int64]  # each person's, in it


def best_pair(discs: Sequence[Shape], whereabouts: Whereabouts, evidence: Evidence) -> tuple[Shape, ...]:
    """Empty if no pair's people differ from the rest."""
    best_score = 0.0
    best: tuple[Shape, ...] = ()
    for one, other in combinations([list(_sizes(disc, whereabouts, evidence.people)) for disc in discs], 2):
        shared = np.flatnonzero((one[-1].stops > 0) & (other[-1].stops > 0))
        for (first, first_stops), (second, second_stops) in product(one, other):
            stops = np.minimum(first_stops[shared], second_stops[shared])
            for condition, ratio in by_least_stops(evidence, evidence.people[shared], stops):
                if (score := ratio - conditions_cost((condition,))) > best_score:
                    best_score, best = score, tuple(replace(disc, condition=condition) for disc in (first, second))
    return best


def _sizes(disc: Shape, whereabouts: Whereabouts, people: NDArray[np.int64]) -> Iterator[_CountedDisc]:
    stops = whereabouts.stops
    rows, owners = stops.in_box(people, disc.grown(_GROWTHS[-1]).box)
    squares_m2 = (stops.x_m[rows] - disc.origin_m[0]) ** 2 + (stops.y_m[rows] - disc.origin_m[1]) ** 2
    for grown in map(disc.grown, _GROWTHS):
        yield _CountedDisc(grown, np.bincount(owners[squares_m2 <= grown.radius_m**2], minlength=len(people)))
