"""What a region asks of its people: visits of some kind, or their home. Who meets that, and what it costs."""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.records import ANY_STOP, HOME, Condition, Region
from gpufair.hotspots.visits import Visits
from gpufair.runtime.windows import Window
from gpufair.trajectories.records import Stops
from gpufair.trajectories.visit_kinds import VisitKind

# The log-likelihood that a condition must add. A number of stops or a window is the best of many, and so costs more.
_STOPS_COST, _WINDOW_COST, _HOME_COST = 3.5, 4.5, 1.0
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
    """Everyone's stops, their places (the stops without most repeats), their homes and their other visits."""

    def __init__(self, stops: Stops, smallest_m: float = SMALLEST_RADIUS_M, windows: Sequence[Window] = ()) -> None:
        """`smallest_m` is the least radius of a region. A stop that near to an earlier one is a repeat."""
        self.smallest_m, self.everyone = smallest_m, np.arange(stops.people)
        self.stops = Visits(stops.arrays.offsets, stops.arrays.x_m, stops.arrays.y_m)
        self.of_trips = stops.unit == "trip"
        self.several_stops = bool(stops.counts.max() > 1) and not self.of_trips  # or else none is a home or a repeat
        events = ("origin", "destination") if self.of_trips else ("stop",)
        kinds = [VisitKind(event, window) for event in events for window in (None, *windows)]
        # What any region may ask for instead of its own condition. A passing is left to the patterns that have one.
        self.askable = [*map(Condition.of_kind, kinds), *[HOME] * self.several_stops]
        self._source, self._of_kind = stops, cache(self._visits)

    def _visits(self, kind: VisitKind) -> Visits:
        points = kind.points(self._source)
        return Visits(points.offsets, points.x_m, points.y_m)

    @cached_property
    def places(self) -> Visits:
        return self.stops.without_repeats(self.smallest_m)

    @property
    def homes(self) -> Visits:
        return self._of_kind(VisitKind("home"))

    @property
    def all_visits(self) -> list[Visits]:
        """The rows of every condition are among these."""
        events = ["stop", *["home"] * (not self.of_trips), *["passing"] * (self._source.routes is not None)]
        return [self._of_kind(VisitKind(event)) for event in events]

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
        if condition.once != ANY_STOP:
            return self._of_kind(condition.kind)
        return self.stops if detailed or condition.least_stops > 1 else self.places

    def has_one_row(self, condition: Condition) -> bool:
        """Whether nobody has more than one that counts."""
        return condition.kind.event != "passing" and not self.several_stops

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
    numbers = {one.least_stops for one in conditions} - {1}
    windows = {one.kind.window for one in conditions} - {None}
    return _STOPS_COST * len(numbers) + _WINDOW_COST * len(windows) + _HOME_COST * (HOME in conditions)
