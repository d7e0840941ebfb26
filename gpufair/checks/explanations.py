"""What else may set a hotspot's people apart: how much data they have, and where they live."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.outcomes.records import Outcomes
from gpufair.outcomes.strata import activity_strata, home_strata
from gpufair.scan.contrasts import contrast
from gpufair.trajectories.records import Stops


@dataclass(frozen=True)
class Explanations:
    median_stops_inside: float
    median_stops_outside: float
    # The rate or mean of other people with a like number of stops, and of the members' nearest neighbours.
    expected_from_activity: float
    expected_from_home: float


class Explainer:
    def __init__(self, outcomes: Outcomes, stops: Stops, groups: Sequence[NDArray[np.int32]]) -> None:
        """`groups` are all that will be explained."""
        self._outcomes, self._stops, self._counts = outcomes, stops, stops.counts
        self._wanted = np.zeros(stops.people, bool)
        for members in groups:
            self._wanted[members] = True
        self.applies = bool(self._counts.max() > 1)  # single points leave nothing to tell apart

    def explain(self, members: NDArray[np.int32], shown_class: int | None) -> Explanations:
        group = Membership(np.array([0, len(members)]), members)
        by_activity, by_home = (contrast(one, group, shown_class).expected for one in self._controlled)
        assert by_activity is not None and by_home is not None
        medians = float(np.median(self._counts[members])), float(np.median(np.delete(self._counts, members)))
        return Explanations(*medians, float(by_activity[0]), float(by_home[0]))

    @cached_property
    def _controlled(self) -> list[Outcomes]:
        outcomes = self._outcomes
        return [
            replace(outcomes, strata=activity_strata(self._counts, outcomes.truths), given=("activity",)),
            replace(outcomes, strata=home_strata(self._stops.homes_m, outcomes.truths, self._wanted), given=("home",)),
        ]
