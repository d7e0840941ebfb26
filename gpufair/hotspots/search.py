"""From many overlapping significant patterns to a few distinct hotspots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray

from cpu_fallback.protocol import NO_CELL
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.growing import Grower
from gpufair.hotspots.rates import describe_hotspot
from gpufair.hotspots.records import Hotspot, Region
from gpufair.hotspots.visits import Visits
from gpufair.hotspots.zones import ZoneGrower, ZoneMap
from gpufair.inputs.records import Outcomes
from gpufair.options import Options
from gpufair.scan.records import Findings
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning

MOST_SEARCHES = 10
_SEEDS = 6
_FINALISTS = 2
_SMALLEST_RADIUS_M = (5.0, 25.0)  # half of the finest cell, held within these
_CELL_MARGIN = 0.00137  # in cell sides; not a round number, so that rounded coordinates miss a cell's outline


@dataclass(frozen=True)
class _Find:
    regions: tuple[Region, ...]
    visitors: NDArray[np.int64]  # everyone who stops in every region, in another hotspot or not
    pattern: int


def find_hotspots(
    stops: Stops, outcomes: Outcomes, zonings: Sequence[Zoning], findings: Findings, options: Options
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


class _Search:
    def __init__(
        self, stops: Stops, outcomes: Outcomes, zonings: Sequence[Zoning], findings: Findings, options: Options
    ) -> None:
        self._outcomes, self._zonings, self._options = outcomes, zonings, options
        self._patterns, self._critical_value = findings.significant, findings.critical_value
        self._everyone = np.arange(stops.people)
        self._smallest_m = float(np.clip(min(zoning.size_m for zoning in zonings) / 2, *_SMALLEST_RADIUS_M))
        self._stops = Visits(stops.arrays.offsets, stops.arrays.x_m, stops.arrays.y_m)
        # The search needs each of a person's places only once. Members are always counted from all the stops.
        self._places = self._stops.without_repeats(self._smallest_m / 2)
        self._zone_maps: dict[int, ZoneMap] = {}

    def run(self) -> list[_Find]:
        whole = evidence = Evidence(self._outcomes, self._everyone, self._options)
        unexplained = np.arange(len(self._patterns))
        finds: list[_Find] = []
        for _ in range(MOST_SEARCHES):
            find = self._refine(unexplained, evidence)
            finds.append(find)
            people = np.setdiff1d(evidence.people, find.visitors, assume_unique=True)
            if len(people) < 2 or np.ptp(self._outcomes.values[people]) == 0:
                break
            evidence = Evidence(self._outcomes, people, self._options)
            unexplained = unexplained[unexplained != find.pattern]
            ratios = evidence.group_ratios(self._patterns.groups, unexplained)
            order = np.argsort(-ratios, kind="stable")
            unexplained = unexplained[order[ratios[order] > self._critical_value]]
            if len(unexplained) == 0:
                break
        return sorted(finds, key=lambda find: -whole.ratio(find.visitors))

    def _refine(self, candidates: NDArray[np.int64], evidence: Evidence) -> _Find:
        """One hotspot from the strongest of these patterns, which come strongest first."""
        zonings = self._patterns.zoning[candidates]
        firsts = np.sort(np.unique(zonings, return_index=True)[1])
        named = self._zonings[zonings[0]].named
        seeds = [int(candidates[at]) for at in firsts if self._zonings[zonings[at]].named == named][:_SEEDS]
        grown = self._grow_zones(seeds, evidence) if named else self._grow_shapes(seeds, evidence)
        if evidence.ratio(evidence.remaining(grown.visitors)) > self._critical_value:
            return grown
        plain = [self._find(self._cell_regions(seed), seed) for seed in seeds]
        return max([*plain, grown], key=lambda find: evidence.ratio(evidence.remaining(find.visitors)))

    def _grow_shapes(self, seeds: list[int], evidence: Evidence) -> _Find:
        grower = Grower(self._places, evidence, self._smallest_m)
        drafts = []
        for seed in seeds:
            cells = [region.outline for region in self._cell_regions(seed)]
            drafts.append((grower.start(cells, evidence.remaining(self._patterns.groups.row(seed))), seed))
        drafts.sort(key=lambda pair: -pair[0].score)
        finalists = [(grower.restructured(draft), seed) for draft, seed in drafts[:_FINALISTS]]
        draft, seed = max(finalists, key=lambda pair: pair[0].score)
        return self._find([Region(outline, None) for outline in grower.settled(draft)], seed)

    def _grow_zones(self, seeds: list[int], evidence: Evidence) -> _Find:
        trials = []
        for seed in seeds:
            zoning = int(self._patterns.zoning[seed])
            if zoning not in self._zone_maps:
                self._zone_maps[zoning] = ZoneMap(self._zonings[zoning], self._places)
            trials.append((*ZoneGrower(self._zone_maps[zoning], evidence).grow(self._cells(seed)), seed))
        _, regions, seed = max(trials, key=lambda trial: trial[0])
        return self._find(regions or self._cell_regions(seed), seed)

    def _cells(self, pattern: int) -> NDArray[np.int64]:
        cells = self._patterns.cells[pattern]
        return cells[cells != NO_CELL]

    def _cell_regions(self, pattern: int) -> list[Region]:
        zoning, cells = self._zonings[self._patterns.zoning[pattern]], self._cells(pattern)
        outlines = zoning.outlines(cells)
        if zoning.named:
            return [Region(outline, zoning.label(int(cell))) for cell, outline in zip(cells, outlines, strict=True)]
        sides_m = np.sqrt(shapely.area(outlines))
        margins_m = np.maximum(self._smallest_m - sides_m / 2, 0) + _CELL_MARGIN * sides_m
        return [Region(outline, None) for outline in shapely.buffer(outlines, margins_m, join_style="mitre")]

    def _find(self, regions: Sequence[Region], pattern: int) -> _Find:
        visitors = self._stops.in_every_outline(self._everyone, [region.outline for region in regions])
        return _Find(tuple(regions), visitors, pattern)
