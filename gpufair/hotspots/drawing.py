"""One search: from a few significant patterns to the regions that may describe their bias, best first."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL
from gpufair.hotspots.conditions import Whereabouts
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.fitting.land import on_used_land
from gpufair.hotspots.fitting.outlines import OUTLINE_COST, OutlineFitter
from gpufair.hotspots.fitting.restructuring import Restructurer, Seed
from gpufair.hotspots.fitting.zones import ZoneJoiner, ZoneMap
from gpufair.hotspots.held_out import Redraw
from gpufair.hotspots.records import Condition, Region
from gpufair.hotspots.rules import Described, Rules
from gpufair.runtime.array_records import array_record
from gpufair.scan.records import Patterns
from gpufair.trajectories.visit_kinds import DESTINATION, ORIGIN
from gpufair.zonings.visited import VisitedRegions, kind_of, zoning_of
from gpufair.zonings.zoning import Regions

_FRAME_STEP_M = 100
_CELL_MARGIN = 0.00137  # in cell sides; not a round number, so that rounded coordinates miss a cell's outline


@array_record
class Find(Described):
    pattern: int  # that it grew from
    evidence: Evidence  # that it was fitted to


class Drawer:
    def __init__(
        self, whereabouts: Whereabouts, zonings: Sequence[Regions], patterns: Patterns, rules: Rules, threads: int
    ) -> None:
        self._whereabouts, self._zonings, self._patterns = whereabouts, zonings, patterns
        self._rules, self._threads = rules, threads
        self._zone_maps: dict[int, ZoneMap] = {}

    def seed(self, pattern: int, evidence: Evidence) -> Seed | None:
        """Without its cells that are too large to be places. None if all are."""
        cells = [cell for cell in self._cells(pattern) if not self._rules.holds_most_stops(cell)]
        group = self._patterns.groups.row(pattern).astype(np.int64)
        if self._whereabouts.of_trips and any(cell.condition.countable for cell in cells):
            cells = self._as_ends(cells, group, evidence)
        return Seed(pattern, cells, group) if cells else None

    def _as_ends(self, cells: list[Region], group: NDArray[np.int64], evidence: Evidence) -> list[Region]:
        """Top cells do not tell a trip's ends apart. These go in the direction that has most of the group's excess."""
        ways = [
            [replace(cell, condition=Condition(kind=end)) for cell, end in zip(cells, ends, strict=False)]
            for ends in ((ORIGIN, DESTINATION), (DESTINATION, ORIGIN))
        ]
        lean = evidence.excess(group)
        return max(ways, key=lambda way: float(evidence.excess(self._whereabouts.meeting(group, way)) @ lean))

    def is_named(self, pattern: int) -> bool:
        return self._zonings[self._patterns.zoning[pattern]].named

    def proposals(self, seeds: Sequence[Seed], evidence: Evidence, critical: float) -> Iterator[Find]:
        """The fitted regions and, as the last resort or if those are weak, the seeds' own cells."""
        if self.is_named(seeds[0].pattern):
            joined = [(ZoneJoiner(self._zone_map(seed.pattern), evidence).grow(seed.cells), seed) for seed in seeds]
            best, seed = max(joined, key=lambda pair: pair[0].merit)
            regions = best.regions
        else:
            regions, seed = Restructurer(self._whereabouts, evidence, self._threads).grow(seeds)
        finds = [self.finished(regions, seed.pattern, evidence)] if regions else []
        # Averaged outlines give up the noise that a best-scoring pattern holds, so they may score a little less.
        enough = max(critical, 0.8 * evidence.ratio(seeds[0].group) - OUTLINE_COST)
        if finds and evidence.ratio(finds[0].members) > enough:
            yield finds.pop()
        finds += [self.finished(seed.cells, seed.pattern, evidence) for seed in seeds]
        yield from sorted(finds, key=lambda find: -evidence.ratio(find.members))

    def finished(self, regions: Sequence[Region], pattern: int, evidence: Evidence) -> Find:
        """As it would be reported: over used land only, and in the fewest words."""
        if not self.is_named(pattern):
            regions = [replace(region, outline=region.outline.intersection(self._frame)) for region in regions]
            regions = [on_used_land(region, self._whereabouts) for region in self._overlaps(regions)]
        regions = sorted(regions, key=lambda region: region.condition.at_any_hour.kind == DESTINATION)
        group = self._rules.simplified(self._rules.described(regions))
        return Find(group.regions, group.members, pattern, evidence)

    def _overlaps(self, regions: Sequence[Region]) -> list[Region]:
        """A person's only stop, or one end of a trip, lies in several regions only where they overlap."""
        merged: dict[Condition | int, Region] = {}
        for at, region in enumerate(regions):
            key = region.condition if self._whereabouts.has_one_row(region.condition) else at
            outline = region.outline.intersection(merged[key].outline) if key in merged else region.outline
            merged[key] = replace(region, outline=outline)
        return list(merged.values())

    def redrawing(self, find: Find) -> Redraw:
        """How to fit a find's regions again, to other evidence."""
        if self.is_named(find.pattern):
            zone_map = self._zone_map(find.pattern)
            return lambda evidence, _: ZoneJoiner(zone_map, evidence).redrawn(find.regions)
        # Shapes are convex, and the people of a bay must not pull them about.
        hulls = self._rules.described([replace(one, outline=one.outline.convex_hull) for one in find.regions])
        kept = np.ones(len(self._whereabouts.everyone), bool)
        kept[hulls.members], kept[find.members] = False, True

        def redraw(evidence: Evidence, random: np.random.Generator) -> list[Region]:
            fitter = OutlineFitter(self._whereabouts, evidence if kept.all() else evidence.among(kept))
            return fitter.redrawn(find.regions, random)

        return redraw

    @cached_property
    def _frame(self) -> shapely.Geometry:
        """A round box well clear of every visit. Past the edge of the data, nothing else holds an outline back."""
        filled = [(one.x_m, one.y_m) for one in self._whereabouts.all_visits if len(one.x_m)]
        corners_m = np.array([[extreme(x_m), extreme(y_m)] for x_m, y_m in filled for extreme in (np.min, np.max)])
        extent_m = np.array([corners_m.min(axis=0), corners_m.max(axis=0)])
        low, high = (np.round(extent_m / _FRAME_STEP_M) + [[-1], [1]]) * _FRAME_STEP_M
        return shapely.box(*low, *high)

    def _zone_map(self, pattern: int) -> ZoneMap:
        zoning = zoning_of(self._zonings[self._patterns.zoning[pattern]])
        if id(zoning) not in self._zone_maps:
            self._zone_maps[id(zoning)] = ZoneMap(zoning, self._whereabouts)
        return self._zone_maps[id(zoning)]

    def _cells(self, pattern: int) -> list[Region]:
        zoning, cells = self._zonings[self._patterns.zoning[pattern]], self._patterns.cells[pattern]
        cells = cells[cells != NO_CELL]
        least_stops = zoning.least_stops if isinstance(zoning, VisitedRegions) else 1
        conditions = [Condition.of_kind(kind_of(zoning, cell), least_stops) for cell in cells.tolist()]
        if zoning.named:
            keys = zoning.own_keys(cells) if isinstance(zoning, VisitedRegions) else cells
            pairs = zip(keys[:, None], conditions, strict=True)
            return [region for key, condition in pairs for region in self._zone_map(pattern).regions_of(key, condition)]
        outlines: NDArray = zoning.outlines(cells)
        sides_m = np.sqrt(shapely.area(outlines))
        margins_m = np.maximum(self._whereabouts.smallest_m - sides_m / 2, 0) + _CELL_MARGIN * sides_m
        outlines = shapely.buffer(outlines, margins_m, join_style="mitre")
        return [Region(outline, None, condition) for outline, condition in zip(outlines, conditions, strict=True)]
