"""What a region asks of its people: a stop, several stops, or their home. Who meets that, and which fits best."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.records import ANY_STOP, Condition, Region
from gpufair.hotspots.visits import Visits
from gpufair.trajectories.records import Stops

# The log-likelihood that a condition must add. A number of stops is the best of many, and so costs more.
_STOPS_COST, _HOME_COST = 3.5, 1.0
# A region is called anyone's home only if it is a neighbourhood's.
FEWEST_RESIDENTS = 20
SMALLEST_HOME_RADIUS_M = 50.0
SMALLEST_RADIUS_M = 12.5  # of any other region, unless the cells are finer than four times that
LARGEST_SHARE = 0.5  # of the stops in a region, and of the people in a hotspot: beyond it, it is no place
_SAMPLED_STOPS = 4096

Conditions = tuple[Condition, ...]  # one for each region


class _Conditional(Protocol):
    @property
    def condition(self) -> Condition: ...


def conditions_of(regions: Iterable[_Conditional]) -> Conditions:
    return tuple(region.condition for region in regions)


class Whereabouts:
    """Everyone's stops, their places (the stops without most repeats) and their homes."""

    def __init__(self, stops: Stops, smallest_m: float = SMALLEST_RADIUS_M) -> None:
        """`smallest_m` is the least radius of a region. A stop that near to an earlier one is a repeat."""
        self.smallest_m, self.everyone = smallest_m, np.arange(stops.people)
        self.stops = Visits(stops.arrays.offsets, stops.arrays.x_m, stops.arrays.y_m)
        self.several_stops = bool(stops.counts.max() > 1)  # or else all conditions are one
        self._source = stops

    @cached_property
    def places(self) -> Visits:
        return self.stops.without_repeats(self.smallest_m)

    @cached_property
    def homes(self) -> Visits:
        housed = ~np.isnan(self._source.homes_m[0])
        return Visits(np.concatenate(([0], np.cumsum(housed))), *(axis[housed] for axis in self._source.homes_m))

    @cached_property
    def sampled_stops_m(self) -> NDArray[np.float64]:
        """(2, stops): enough to tell a region's share of them."""
        count = len(self.stops.x_m)
        rows = np.random.default_rng(0).choice(count, min(count, _SAMPLED_STOPS), replace=False)
        return np.array([self.stops.x_m[rows], self.stops.y_m[rows]])

    def least_radius_m(self, condition: Condition) -> float:
        return SMALLEST_HOME_RADIUS_M if condition.home else self.smallest_m

    def counted(self, condition: Condition, *, detailed: bool = True) -> Visits:
        """The rows that count towards a condition. Unless it is `detailed`, one stop can stand for its repeats."""
        if condition.home:
            return self.homes
        return self.stops if detailed or condition.least_stops > 1 else self.places

    def meeting(self, people: NDArray[np.int64], regions: Sequence[Region]) -> NDArray[np.int64]:
        """Those of these people who meet every region's condition."""
        for region in regions:
            people = self.counted(region.condition).in_outline(people, region.outline, region.condition.least_stops)
        return people

    def exposes_homes(self, regions: Sequence[Region]) -> bool:
        homes = [region for region in regions if region.condition.home]
        if not homes:
            return False
        members = self.meeting(self.everyone, regions)
        return len(members) < FEWEST_RESIDENTS or homes[0].outline.area < (1.5 * SMALLEST_HOME_RADIUS_M) ** 2


def conditions_cost(conditions: Conditions) -> float:
    """Regions that share a condition pay for it once."""
    return sum(_HOME_COST if one.home else _STOPS_COST for one in set(conditions) - {ANY_STOP})
