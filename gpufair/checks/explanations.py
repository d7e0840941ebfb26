"""What else may set people apart: how much data they have, where they live, or a disparity too broad to outline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.activity import ActivityControl
from gpufair.hotspots.estimates import Comparisons, group_contrast
from gpufair.hotspots.evidence import Evidence, critical_ratios
from gpufair.hotspots.records import Hotspot
from gpufair.outcomes.records import Outcomes
from gpufair.outcomes.strata import activity_strata, home_strata
from gpufair.patterns.packing import batches
from gpufair.runtime.options import ScanOptions
from gpufair.scan.records import Findings
from gpufair.trajectories.records import Stops

BROAD_SHARE = 0.25  # of everyone
PATTERNS_JUDGED = 15  # the strongest, for whether the amount of data is the story
MOST_PATTERNS_COVERED = 2_000  # for how many people the remaining patterns hold
FEWEST_ON_A_SIDE = 10


@dataclass(frozen=True)
class Explanations:
    median_stops_inside: float
    median_stops_outside: float
    # The rate or mean of other people with a like number of stops, and of the members' nearest neighbours.
    expected_from_activity: float
    expected_from_home: float
    # The part of the net gap that each predicts. None if it was held alike, or is the same for everyone.
    share_from_activity: float | None
    share_from_home: float | None


@dataclass(frozen=True)
class ActivitySplit:
    """The people with at least so many stops, against the rest."""

    least_stops: int
    people: int
    inside: float
    outside: float
    expected: float | None
    shown_class: str | None


@dataclass(frozen=True)
class Disparity:
    """How much of an unfair verdict its hotspots describe, and what the rest is."""

    broad: bool  # the hotspots and the patterns left hold many of the people
    people_in_hotspots: int
    patterns_left: int  # significant without the hotspots' members, and beyond the amount of data if that is the story
    activity: ActivitySplit | None  # if the amount of data predicts most of the strongest patterns' gaps


class Explainer:
    def __init__(self, outcomes: Outcomes, stops: Stops, groups: Sequence[NDArray[np.int32]]) -> None:
        """`groups` are all that will be explained."""
        self._outcomes, self._stops, self._counts = outcomes, stops, stops.counts
        self._wanted = _in_any(groups, stops.people)
        self._comparisons = Comparisons(outcomes)
        self._activity = ActivityControl(self._comparisons, self._counts)
        self.applies = bool(self._counts.max() > 1) and stops.unit != "trip"  # a point or trip has no home

    def explain(self, members: NDArray[np.int32], shown_class: int | None) -> Explanations:
        def expected(strata: NDArray[np.int32], factor: str) -> float:
            controlled = replace(self._outcomes, strata=strata, given=(factor,), fitted=None)
            values = group_contrast(controlled, members, shown_class).expected
            assert values is not None
            return float(values[0])

        from_home = self._comparisons.of_class(shown_class).share_predicted(members, self._neighbours)
        return Explanations(
            median_stops_inside=float(np.median(self._counts[members])),
            median_stops_outside=float(np.median(np.delete(self._counts, members))),
            expected_from_activity=expected(self._as_active, "activity"),
            expected_from_home=expected(self._neighbours, "home"),
            share_from_activity=self._activity.beyond(members).share_predicted if self._activity.applies else None,
            share_from_home=None if "home" in self._outcomes.given else from_home,
        )

    @cached_property
    def _as_active(self) -> NDArray[np.int32]:
        return activity_strata(self._counts, self._outcomes.truths)

    @cached_property
    def _neighbours(self) -> NDArray[np.int32]:
        return home_strata(self._stops.homes_m, self._outcomes.truths, self._wanted)


def explain_verdict(
    outcomes: Outcomes, stops: Stops, findings: Findings, hotspots: Sequence[Hotspot], options: ScanOptions
) -> Disparity:
    """For an unfair verdict."""
    groups = findings.significant.groups
    control = ActivityControl(Comparisons(outcomes), stops.counts)
    judged = [control.predicts_most(groups.row(row)) for row in range(min(len(groups), PATTERNS_JUDGED))]
    split = _activity_split(outcomes, stops.counts, options) if 2 * sum(judged) > len(judged) else None

    covered = _in_any([hotspot.members for hotspot in hotspots], stops.people)
    in_hotspots, left = int(np.count_nonzero(covered)), np.empty(0, np.int64)
    if stops.people - in_hotspots > 1 and np.ptp(outcomes.values[~covered]):
        rest = Evidence(control.held_alike if split else outcomes, np.flatnonzero(~covered), options)
        left = np.flatnonzero(rest.group_ratios(groups, np.arange(len(groups))) > critical_ratios(findings))
    if split and control.held_alike is outcomes:  # nothing tells what the amount of data leaves of them
        left = left[:0]
    for _, block in batches(groups, left[:: 1 + len(left) // MOST_PATTERNS_COVERED]):
        covered[block.members] = True
    return Disparity(bool(covered.mean() > BROAD_SHARE), in_hotspots, len(left), split)


def _activity_split(outcomes: Outcomes, counts: NDArray[np.int64], options: ScanOptions) -> ActivitySplit | None:
    """The number of stops that divides the results most."""
    everyone = np.arange(len(counts))
    ratios = Evidence(outcomes, everyone, replace(options, direction="both")).ratios_from_level(everyone, counts)
    sizes = np.bincount(counts)[::-1].cumsum()[::-1]
    ratios[(np.minimum(sizes, len(counts) - sizes) < FEWEST_ON_A_SIDE) | (np.bincount(counts) == 0)] = 0
    if not ratios.any():
        return None
    least_stops = int(ratios.argmax())
    figures = group_contrast(outcomes, np.flatnonzero(counts >= least_stops))
    return ActivitySplit(
        least_stops,
        int(sizes[least_stops]),
        float(figures.inside[0]),
        float(figures.outside[0]),
        None if figures.expected is None else float(figures.expected[0]),
        None if figures.shown_class is None else outcomes.classes[figures.shown_class[0]],
    )


def _in_any(groups: Sequence[NDArray[np.int32]], people: int) -> NDArray[np.bool_]:
    inside = np.zeros(people, bool)
    for members in groups:
        inside[members] = True
    return inside
