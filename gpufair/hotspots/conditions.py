"""What a region asks of its people: a stop, several stops, or their home. Who meets that, and which fits best."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.records import ANY_STOP, HOME, Condition, Region
from gpufair.hotspots.visits import Visits
from gpufair.trajectories.records import Stops

LEAST_STOPS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100])
# The log-likelihood that a condition must add. A number of stops is the best of many, and so costs more.
_STOPS_COST, _HOME_COST = 3.5, 1.0
# A region is called anyone's home only if it is a neighbourhood's.
FEWEST_RESIDENTS = 20
SMALLEST_HOME_RADIUS_M = 50.0

Conditions = tuple[Condition, ...]  # one for each region


class Whereabouts:
    """Everyone's stops, their places (the stops without most repeats) and their homes."""

    def __init__(self, stops: Stops, within_m: float) -> None:
        self.stops = Visits(stops.arrays.offsets, stops.arrays.x_m, stops.arrays.y_m)
        self.places = self.stops.without_repeats(within_m)
        self.several_stops = bool(stops.counts.max() > 1)  # or else all conditions are one
        self.homes = self.stops
        if self.several_stops:
            housed = stops.counts > 0
            self.homes = Visits(np.concatenate(([0], np.cumsum(housed))), *(axis[housed] for axis in stops.homes_m))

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
        members = self.meeting(np.arange(len(self.stops.offsets) - 1), regions)
        return len(members) < FEWEST_RESIDENTS or homes[0].outline.area < (1.5 * SMALLEST_HOME_RADIUS_M) ** 2


def conditions_cost(conditions: Conditions) -> float:
    """Regions that share a condition pay for it once."""
    return sum(_HOME_COST if one.home else _STOPS_COST for one in set(conditions) - {ANY_STOP})


def by_least_stops(
    evidence: Evidence, people: NDArray[np.int64], stops: NDArray[np.int64]
) -> Iterator[tuple[Condition, float]]:
    """The ratio of those of these people who have at least each number of stops."""
    rows = np.flatnonzero(stops)
    ratios = evidence.ratios_from_level(people[rows], np.searchsorted(LEAST_STOPS, stops[rows], "right") - 1)
    return zip(map(Condition, LEAST_STOPS.tolist()), ratios.tolist(), strict=False)


def score_conditions(
    evidence: Evidence, people: NDArray[np.int64], stops: NDArray[np.int64], homes: NDArray[np.int64], now: Conditions
) -> Iterator[tuple[Conditions, float]]:
    """The ratio with another condition in one region, or one number of stops in all, and with those of `now`.

    `stops` and `homes` are (regions, people) counts.
    """
    met = np.array([homes[at] > 0 if one.home else stops[at] >= one.least_stops for at, one in enumerate(now)])
    for at in range(len(now)):
        elsewhere = np.delete(met, at, axis=0).all(axis=0)
        for condition, ratio in by_least_stops(evidence, people, stops[at] * elsewhere):
            yield (*now[:at], condition, *now[at + 1 :]), ratio
        residents = people[elsewhere & (homes[at] > 0)]
        if len(residents) >= FEWEST_RESIDENTS and HOME not in now[:at] + now[at + 1 :]:
            yield (*now[:at], HOME, *now[at + 1 :]), evidence.ratio(residents)
    if len(now) > 1:
        for condition, ratio in by_least_stops(evidence, people, stops.min(axis=0)):
            yield (condition,) * len(now), ratio
