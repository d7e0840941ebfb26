"""From many overlapping significant patterns to a few distinct hotspots."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.activity import ActivityControl
from gpufair.hotspots.conditions import SMALLEST_RADIUS_M, Whereabouts
from gpufair.hotspots.drawing import Drawer, Find
from gpufair.hotspots.estimates import Comparisons, GapEstimate
from gpufair.hotspots.evidence import Evidence, critical_ratios
from gpufair.hotspots.fitting.outlines import OUTLINE_COST
from gpufair.hotspots.fitting.restructuring import Seed
from gpufair.hotspots.held_out import deal_folds, has_strayed, held_out_gap, held_out_members
from gpufair.hotspots.overlaps import joinings, repeats_earlier
from gpufair.hotspots.rates import describe_hotspot
from gpufair.hotspots.records import Hotspot
from gpufair.hotspots.return_trips import on_the_unusual_side
from gpufair.hotspots.rules import Rules
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.options import ScanOptions
from gpufair.scan.records import Findings
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Regions

MOST_HOTSPOTS = 5
_MOST_FRUITLESS = 3  # searches that add no hotspot
_LEAST_IMPORTANCE = 0.03  # of the strongest find's ratio, for a pattern to be worth a further search
_SEEDS = 5
_MOST_SCREENED = 40  # patterns, for the seeds of one search
_MOST_SHARED = 0.2  # of a hotspot's people, for another to be ranked ahead of it
_TINIEST_RADIUS_M = 5.0


def find_hotspots(
    stops: Stops, outcomes: Outcomes, zonings: Sequence[Regions], findings: Findings, options: ScanOptions
) -> list[Hotspot]:
    """Describe an unfair verdict by one hotspot for each separate bias, strongest first. There may be none."""
    if not findings.unfair:
        return []
    search = _Search(stops, outcomes, zonings, findings, options)
    hotspots: list[Hotspot] = []
    taken, folds = np.zeros(stops.people, bool), deal_folds(outcomes)
    for find in search.run():
        if not search.rules.has_own_gap(find.members, taken):
            continue
        redraw = search.drawer.redrawing(find)
        held_out = held_out_members(redraw, find.evidence, folds, search.whereabouts, options.threads)
        comparison = search.comparisons.of_group(find.members)
        estimate, own = held_out_gap(comparison, find.members, held_out), comparison.gap(find.members)
        if estimate and own and has_strayed(estimate, own):
            estimate = None
        gap, interval = _quoted(estimate, outcomes) if estimate else (None, None)
        # The verdict vouches for the first. A further one must also show among the people who did not draw it.
        if hotspots and not (interval and min(search.comparisons.sign(find.members) * end for end in interval) > 0):
            continue
        taken[find.members] = True
        members, p_value = find.members.astype(np.int32), float(findings.p_values[find.pattern])
        number = len(hotspots) + 1
        hotspot = describe_hotspot(number, find.regions, members, find.pattern, p_value, outcomes, options.tolerance)
        hotspots.append(replace(hotspot, held_out_gap=gap, held_out_interval=interval))
    return hotspots


def _quoted(estimate: GapEstimate, outcomes: Outcomes) -> tuple[float, tuple[float, float]]:
    """The gap and its interval. Two rates differ by 1 at most."""
    widest = np.inf if outcomes.model == "normal" else 1.0
    gap, low, high = np.clip([estimate.gap, *estimate.interval()], -widest, widest).tolist()
    return gap, (low, high)


class _Search:
    def __init__(
        self, stops: Stops, outcomes: Outcomes, zonings: Sequence[Regions], findings: Findings, options: ScanOptions
    ) -> None:
        self._options, self._patterns = options, findings.significant
        self._critical = critical_ratios(findings)  # the regions that grow from a pattern are held to the same
        finest_m = min(zoning.size_m for zoning in zonings)
        smallest_m = float(np.clip(finest_m / 4, _TINIEST_RADIUS_M, SMALLEST_RADIUS_M))
        self.whereabouts = Whereabouts(stops, smallest_m, options.windows)
        self.comparisons = Comparisons(outcomes)
        self._whole = Evidence(outcomes, self.whereabouts.everyone, options)
        self.rules = Rules(self.comparisons, self.whereabouts, self._whole)
        self.drawer = Drawer(self.whereabouts, zonings, self._patterns, self.rules, options.threads)
        self._activity = ActivityControl(self.comparisons, stops.counts)
        self._fitted = outcomes  # once the amount of data is seen to mislead, it is held alike
        self._explained = np.zeros(stops.people, bool)
        self._finds: list[Find] = []

    def run(self) -> list[Find]:
        evidence, unexplained, fruitless = self._whole, np.arange(len(self._patterns)), 0
        if self._activity.predicts_most(self._patterns.groups.row(0)):
            evidence = self._hold_activity_alike()
            unexplained = self._still_significant(unexplained, evidence)
        while len(unexplained) and len(self._finds) < MOST_HOTSPOTS and fruitless < _MOST_FRUITLESS:
            candidates = on_the_unusual_side(unexplained, self._patterns.groups, self._fitted, evidence)
            seeds, unsuited = self._seeds(candidates, evidence)
            before, fitted = len(self._finds), self._fitted
            find = self._draw(seeds, evidence) if seeds else None
            if find:
                self._record(find, evidence)
                spent = [find.pattern]
            else:
                spent = [seed.pattern for seed in seeds] if fitted is self._fitted else []
            fruitless += len(self._finds) == before
            if np.count_nonzero(~self._explained) < 2 or np.ptp(self._fitted.values[~self._explained]) == 0:
                break
            evidence = self._evidence()
            unexplained = self._still_significant(unexplained[~np.isin(unexplained, spent + unsuited)], evidence)
        return self._ranked()

    def _evidence(self) -> Evidence:
        return Evidence(self._fitted, np.flatnonzero(~self._explained), self._options)

    def _hold_activity_alike(self) -> Evidence:
        self._fitted = self._activity.held_alike
        return self._evidence()

    def _still_significant(self, patterns: NDArray[np.int64], evidence: Evidence) -> NDArray[np.int64]:
        """Those of these patterns that are so, and worth a search, by falling margin."""
        ratios = evidence.group_ratios(self._patterns.groups, patterns)
        strongest = max((find.evidence.ratio(find.members) for find in self._finds), default=0.0)
        margins = np.where(ratios > _LEAST_IMPORTANCE * strongest, ratios - self._critical[patterns], 0)
        order = np.argsort(-margins, kind="stable")
        return patterns[order[margins[order] > 0]]

    def _seeds(self, candidates: NDArray[np.int64], evidence: Evidence) -> tuple[list[Seed], list[int]]:
        """The first suitable pattern in each of a few zonings, and the patterns that were found unsuitable.

        All seeds lean one way, and all are of the user's zones or all of other cells.
        """
        seeds: dict[int, Seed] = {}
        unsuited: list[int] = []
        screened = 0
        for pattern, zoning in zip(candidates.tolist(), self._patterns.zoning[candidates].tolist(), strict=True):
            first = next(iter(seeds.values()), None)
            if zoning in seeds or (first and self.drawer.is_named(pattern) != self.drawer.is_named(first.pattern)):
                continue
            seed = self.drawer.seed(pattern, evidence)
            if seed is None or self._activity.predicts_most(seed.group) or not self._leans_alike(seed.group, evidence):
                unsuited.append(pattern)
            elif first is None or evidence.agrees(first.group, seed.group):
                seeds[zoning] = seed
            screened += 1
            if len(seeds) == _SEEDS or screened == _MOST_SCREENED:
                break
        return list(seeds.values()), unsuited

    def _leans_alike(self, group: NDArray[np.int64], evidence: Evidence) -> bool:
        """Whether a group differs from everyone else in the way that it does from the unexplained."""
        return evidence is self._whole or float(evidence.excess(group) @ self._whole.excess(group)) > 0

    def _draw(self, seeds: list[Seed], evidence: Evidence) -> Find | None:
        """The first proposal that keeps every rule."""
        opposed = np.zeros(len(self._explained), bool)
        for earlier in self._finds:
            opposed[earlier.members] |= not self._whole.agrees(earlier.members, seeds[0].group)
        opposing = evidence.opposed_by(np.flatnonzero(opposed & self._explained))
        for find in self.drawer.proposals(seeds, opposing, self._critical[seeds[0].pattern]):
            least = self._critical[find.pattern] if self._finds else 0.0
            if min(evidence.ratio(find.members), self._whole.ratio(find.members)) <= least:
                continue
            if self.whereabouts.of_trips and not evidence.agrees(find.members, seeds[0].group):
                continue  # the fit has slipped to the way back
            if self._keeps_rules(find) and self._leans_alike(find.members, evidence):
                return find
            if self._activity.predicts_most(find.members) and self._fitted is not self._activity.held_alike:
                self._fitted = self._activity.held_alike
                return None  # to search again from the same patterns
        return None

    def _keeps_rules(self, find: Find) -> bool:
        is_place, members = self.rules.is_place(find), find.members
        return is_place and self.rules.has_clear_gap(members) and self._activity.leaves_clear_gap(members)

    def _record(self, find: Find, evidence: Evidence) -> None:
        """Set its people aside, and list it unless it is more of an earlier find."""
        ratio, new = self._whole.ratio, evidence.remaining(find.members)
        self._explained[find.members] = True
        for index, earlier in enumerate(self._finds):
            joined = joinings(earlier.regions, find.regions) if self._whole.agrees(earlier.members, new) else ()
            wider = [self.drawer.finished(regions, earlier.pattern, earlier.evidence) for regions in joined]
            both = ratio(np.union1d(earlier.members, find.members))
            needed = max(ratio(earlier.members), ratio(find.members), both - OUTLINE_COST)
            for one in sorted(wider, key=lambda one: -ratio(one.members)):
                if ratio(one.members) > needed and self._keeps_rules(one):
                    self._finds[index], self._explained[one.members] = one, True
                    return
            if repeats_earlier(earlier.regions, earlier.members, new, self.whereabouts, self._whole):
                return
        self._finds.append(find)

    def _ranked(self) -> list[Find]:
        """Strongest first, except that a core stays ahead of a wider find, which owes part of its gap to the core."""
        ranked: list[Find] = []
        for find in self._finds:
            place, ratio = len(ranked), self._whole.ratio(find.members)
            while place and ratio > self._whole.ratio(ahead := ranked[place - 1].members):
                if np.isin(ahead, find.members).mean() > _MOST_SHARED:
                    break
                place -= 1
            ranked.insert(place, find)
        return ranked
