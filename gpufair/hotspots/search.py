"""From many overlapping significant patterns to a few distinct hotspots."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import call

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL
from gpufair.hotspots.conditions import Whereabouts
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.growing import REGION_COST, Draft, Grower, Start
from gpufair.hotspots.overlaps import joinings, repeats_earlier
from gpufair.hotspots.rates import describe_hotspot
from gpufair.hotspots.records import Condition, Hotspot, Region
from gpufair.hotspots.zones import ZoneGrower, ZoneMap
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.array_records import array_record
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.scan.records import Findings
from gpufair.trajectories.records import Stops
from gpufair.zonings.visited import VisitedRegions, zoning_of
from gpufair.zonings.zoning import Regions

_MOST_SEARCHES = 10
_SEEDS = 5
_OTHER_STARTS = 3  # of those, the ones that are also tried with other conditions
_PAIR_STARTS = 2  # and those that are also tried as two regions of other sizes
_MOST_FOR_PAIRS = 2_000  # people; a larger group has evidence enough to find its way without
_CLOSE_SHARE = 0.6  # of the best start's score
_MOST_SHARED = 0.2  # of a hotspot's people, for another to be ranked ahead of it
_SMALLEST_RADIUS_M = (5.0, 12.5)  # a quarter of the finest cell, held within these
_FRAME_STEP_M = 100
_CELL_MARGIN = 0.00137  # in cell sides; not a round number, so that rounded coordinates miss a cell's outline


@array_record
class _Find:
    regions: tuple[Region, ...]
    visitors: NDArray[np.int64]  # everyone who meets every region's condition, in another hotspot or not
    pattern: int


def find_hotspots(
    stops: Stops, outcomes: Outcomes, zonings: Sequence[Regions], findings: Findings, options: ScanOptions
) -> list[Hotspot]:
    """Describe an unfair verdict by one hotspot for each separate bias, strongest first."""
    if not findings.unfair:
        return []
    search = _Search(stops, outcomes, zonings, findings, options)
    hotspots: list[Hotspot] = []
    taken = np.zeros(stops.people, bool)
    for find in search.run():
        members = find.visitors[~taken[find.visitors]].astype(np.int32)
        if len(members) >= options.min_people:
            taken[members] = True
            p_value = float(findings.p_values[find.pattern])
            number = len(hotspots) + 1
            hotspots.append(
                describe_hotspot(number, find.regions, members, find.pattern, p_value, outcomes, options.tolerance)
            )
    return hotspots


def _score(start: tuple[Draft, int]) -> float:
    return start[0].score


class _Search:
    def __init__(
        self, stops: Stops, outcomes: Outcomes, zonings: Sequence[Regions], findings: Findings, options: ScanOptions
    ) -> None:
        self._outcomes, self._zonings, self._options = outcomes, zonings, options
        self._patterns = findings.significant
        # What each pattern's plain ratio must exceed. The regions that grow from it are held to the same.
        self._critical = findings.critical_value - (self._patterns.scores - self._patterns.ratios)
        self._everyone = np.arange(stops.people)
        self._whole = Evidence(outcomes, self._everyone, options)
        self._smallest_m = float(np.clip(min(zoning.size_m for zoning in zonings) / 4, *_SMALLEST_RADIUS_M))
        self._whereabouts = Whereabouts(stops, self._smallest_m)
        self._zone_maps: dict[int, ZoneMap] = {}

    def run(self) -> list[_Find]:
        evidence, unexplained = self._whole, np.arange(len(self._patterns))
        finds: list[_Find] = []
        for _ in range(_MOST_SEARCHES):
            seeds = self._seeds(unexplained)
            find = self._refine(seeds, evidence)
            if not finds and self._whole.ratio(find.visitors) == 0:
                return [self._pattern_itself(seeds[0])]
            if evidence.ratio(evidence.remaining(find.visitors)) > (self._critical[find.pattern] if finds else 0):
                find = self._record(find, finds, evidence)
                people = np.setdiff1d(evidence.people, find.visitors, assume_unique=True)
                if len(people) < 2 or np.ptp(self._outcomes.values[people]) == 0:
                    break
                evidence, spent = Evidence(self._outcomes, people, self._options), [find.pattern]
            else:
                spent = seeds
            unexplained = unexplained[~np.isin(unexplained, spent)]
            margins = evidence.group_ratios(self._patterns.groups, unexplained) - self._critical[unexplained]
            order = np.argsort(-margins, kind="stable")
            unexplained = unexplained[order[margins[order] > 0]]
            if len(unexplained) == 0:
                break
        return self._ranked(finds)

    def _ranked(self, finds: list[_Find]) -> list[_Find]:
        """Strongest first, except that a core stays ahead of a wider find, which would take its people."""
        ranked: list[_Find] = []
        for find in finds:
            place, ratio = len(ranked), self._whole.ratio(find.visitors)
            while place and ratio > self._whole.ratio(ahead := ranked[place - 1].visitors):
                if np.isin(ahead, find.visitors).mean() > _MOST_SHARED:
                    break
                place -= 1
            ranked.insert(place, find)
        return ranked

    def _record(self, find: _Find, finds: list[_Find], evidence: Evidence) -> _Find:
        """Add to `finds`, unless this is more of an earlier one. Gives the find whose people are now explained."""
        ratio = self._whole.ratio
        for index, earlier in enumerate(finds):
            wider = [self._find(regions, earlier.pattern) for regions in joinings(earlier.regions, find.regions)]
            if wider:
                joined = max(wider, key=lambda trial: ratio(trial.visitors))
                both = ratio(np.union1d(earlier.visitors, find.visitors))
                if ratio(joined.visitors) > max(ratio(earlier.visitors), ratio(find.visitors), both - REGION_COST):
                    finds[index] = joined
                    return _Find(joined.regions, np.union1d(joined.visitors, find.visitors), find.pattern)
            if repeats_earlier(
                earlier.regions, earlier.visitors, evidence.remaining(find.visitors), self._whereabouts, self._whole
            ):
                return find
        finds.append(find)
        return find

    def _seeds(self, candidates: NDArray[np.int64]) -> list[int]:
        """The first of these patterns in each of a few zonings: all of the user's zones, or all of other cells."""
        zonings = self._patterns.zoning[candidates]
        firsts = np.sort(np.unique(zonings, return_index=True)[1])
        named = self._zonings[zonings[0]].named
        return [int(candidates[at]) for at in firsts if self._zonings[zonings[at]].named == named][:_SEEDS]

    def _refine(self, seeds: list[int], evidence: Evidence) -> _Find:
        """The grown regions or, if those are weaker than a seed's own cells, the cells."""

        def ratio(find: _Find) -> float:
            return evidence.ratio(evidence.remaining(find.visitors))

        named = self._zonings[self._patterns.zoning[seeds[0]]].named
        grown = self._grow_zones(seeds, evidence) if named else self._grow_shapes(seeds, evidence)
        # Averaged outlines give up the noise that a best-scoring pattern holds, so they may score a little less.
        strongest = evidence.ratio(evidence.remaining(self._patterns.groups.row(seeds[0])))
        if ratio(grown) > max(self._critical[seeds[0]], strongest - REGION_COST):
            return grown
        return max([grown, *(self._find(self._cell_regions(seed), seed) for seed in seeds)], key=ratio)

    def _pattern_itself(self, pattern: int) -> _Find:
        """The last resort, for when everybody stops in these cells and only the time spent there sets people apart."""
        return _Find(tuple(self._cell_regions(pattern)), self._patterns.groups.row(pattern).astype(np.int64), pattern)

    def _grow_shapes(self, seeds: list[int], evidence: Evidence) -> _Find:
        grower = Grower(self._whereabouts, evidence, self._smallest_m, self._options.threads)
        groups = [evidence.remaining(self._patterns.groups.row(seed)) for seed in seeds]
        cells = [[one.outline for one in self._cell_regions(seed)] for seed in seeds]
        starts = list(zip(map(grower.start, cells, groups), seeds, strict=True))
        starts += self._further_starts(grower, starts, with_pairs=len(groups[0]) <= _MOST_FOR_PAIRS)
        drafts = list(zip(grower.trials([one for one, _ in starts]), [seed for _, seed in starts], strict=True))
        plain, others = drafts[: len(seeds)], drafts[len(seeds) :]
        leaders = [max(plain + others, key=_score)]
        # A pattern's people are its cells' frequent visitors, which flatters other conditions at the start.
        if _CLOSE_SHARE * _score(leaders[0]) < _score(best_plain := max(plain, key=_score)) < _score(leaders[0]):
            leaders.append(best_plain)
        draft, seed = max(((grower.restructured(one), seed) for one, seed in leaders), key=_score)
        frame = self._frame()
        regions = [replace(region, outline=region.outline.intersection(frame)) for region in grower.settled(draft)]
        if not self._whereabouts.several_stops:  # whoever has one stop meets several regions only where they overlap
            regions = [Region(shapely.intersection_all([region.outline for region in regions]), None)]
        too_small = min(region.outline.area for region in regions) < self._smallest_m**2
        unfit = too_small or self._whereabouts.exposes_homes(regions)
        return self._find(self._cell_regions(seed) if unfit else regions, seed)

    def _further_starts(
        self, grower: Grower, starts: list[tuple[Start, int]], *, with_pairs: bool
    ) -> list[tuple[Start, int]]:
        """Variants of the leading starts, each with the seed that it comes from."""
        ways = [(grower.other_starts, _OTHER_STARTS), (grower.pair_starts, _PAIR_STARTS if with_pairs else 0)]
        searches = [(partial(vary, start), seed) for vary, leading in ways for start, seed in starts[:leading]]
        found = thread_map(call, [search for search, _ in searches], self._options.threads)
        return [(start, seed) for variants, (_, seed) in zip(found, searches, strict=True) for start in variants]

    def _frame(self) -> shapely.Geometry:
        """A round box well clear of every stop. Past the edge of the data, nothing else holds an outline back."""
        places = self._whereabouts.places
        axes = np.array([(values.min(), values.max()) for values in (places.x_m, places.y_m)])
        low, high = (np.round(axes.T / _FRAME_STEP_M) + [[-1], [1]]) * _FRAME_STEP_M
        return shapely.box(*low, *high)

    def _grow_zones(self, seeds: list[int], evidence: Evidence) -> _Find:
        trials = []
        for seed in seeds:
            zoning = zoning_of(self._zonings[self._patterns.zoning[seed]])
            if id(zoning) not in self._zone_maps:
                self._zone_maps[id(zoning)] = ZoneMap(zoning, self._whereabouts)
            trials.append((*ZoneGrower(self._zone_maps[id(zoning)], evidence).grow(self._cells(seed)), seed))
        _, regions, seed = max(trials, key=lambda trial: trial[0])
        unfit = not regions or self._whereabouts.exposes_homes(regions)
        return self._find(self._cell_regions(seed) if unfit else regions, seed)

    def _cells(self, pattern: int) -> NDArray[np.int64]:
        cells = self._patterns.cells[pattern]
        return cells[cells != NO_CELL]

    def _cell_regions(self, pattern: int) -> list[Region]:
        zoning, cells = self._zonings[self._patterns.zoning[pattern]], self._cells(pattern)
        outlines = zoning.outlines(cells)
        condition = Condition(zoning.least_stops if isinstance(zoning, VisitedRegions) else 1)
        if zoning.named:
            names = map(zoning.label, cells.tolist())
            return [Region(outline, name, condition) for outline, name in zip(outlines, names, strict=True)]
        sides_m = np.sqrt(shapely.area(outlines))
        margins_m = np.maximum(self._smallest_m - sides_m / 2, 0) + _CELL_MARGIN * sides_m
        return [Region(outline, None, condition) for outline in shapely.buffer(outlines, margins_m, join_style="mitre")]

    def _find(self, regions: Sequence[Region], pattern: int) -> _Find:
        return _Find(tuple(regions), self._whereabouts.meeting(self._everyone, regions), pattern)
