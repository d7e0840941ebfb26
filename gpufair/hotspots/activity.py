"""How much of a group's gap its amount of data predicts. People with more data are seen in more places."""

from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.estimates import Comparison, Comparisons
from gpufair.outcomes.records import Outcomes
from gpufair.outcomes.strata import activity_strata

MOST_PREDICTED = 0.5  # of a gap; beyond it, the amount of data is the story
_CLEAR_Z = 2.5  # standard errors, for what it leaves of a gap
_WIDE_STRATA = 50  # people on average; narrower ones cannot be divided by activity too


class Beyond(NamedTuple):
    share_predicted: float
    z: float  # of the gap among people with as many stops; positive if it has the whole gap's sign


class ActivityControl:
    def __init__(self, comparisons: Comparisons, counts: NDArray[np.int64]) -> None:
        self._comparisons, self._outcomes, self._counts = comparisons, comparisons.outcomes, counts
        self.applies = "activity" not in self._outcomes.given and bool(counts.min() < counts.max())
        self._by_class = cache(self._regrouped)

    def beyond(self, members: NDArray[np.integer]) -> Beyond:
        """Members are compared with others only: if a place's visitors are active, their own bias is not activity's."""
        whole, alike = (one.gap(members) for one in self._by_class(self._comparisons.shown_class(members)))
        if whole is None or whole.gap == 0:
            return Beyond(0.0, 0.0)
        if alike is None:
            return Beyond(1.0, 0.0)
        return Beyond(1 - alike.gap / whole.gap, alike.z * np.sign(whole.gap))

    def predicts_most(self, members: NDArray[np.integer]) -> bool:
        return self.applies and self.beyond(members).share_predicted > MOST_PREDICTED

    def leaves_clear_gap(self, members: NDArray[np.integer]) -> bool:
        if not self.applies:
            return True
        beyond = self.beyond(members)
        return beyond.share_predicted <= 0 or (beyond.share_predicted <= MOST_PREDICTED and beyond.z >= _CLEAR_Z)

    @cached_property
    def held_alike(self) -> Outcomes:
        """The outcomes with strata that also hold the number of stops alike, if theirs leave room for that."""
        strata = self._outcomes.strata
        if self._outcomes.matched or (strata is not None and len(strata) < _WIDE_STRATA * (strata.max() + 1)):
            return self._outcomes
        return replace(self._outcomes, strata=activity_strata(self._counts, strata))

    def _regrouped(self, shown_class: int | None) -> tuple[Comparison, Comparison]:
        comparison = self._comparisons.of_class(shown_class)
        return comparison.regrouped(), comparison.regrouped(strata=activity_strata(self._counts, None))
