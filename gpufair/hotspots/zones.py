"""Growing a pattern of the user's zones into unions of whole, neighbouring zones."""

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.records import Region
from gpufair.hotspots.visits import Visits
from gpufair.zonings.zoning import Zoning

_ZONE_COST = 2.0  # the log-likelihood that a zone must add to a region
_REGION_COST = 5.0
_MOST_STEPS = 100
_NEIGHBOUR_GAP = 0.1  # in typical zone sides: files often leave streets and slivers between zones
_MOST_NAMES = 6

Zones = frozenset[int]  # positions among the zones that someone stops in


class ZoneMap:
    """Who stops in each zone, and which zones are neighbours."""

    def __init__(self, zoning: Zoning, visits: Visits) -> None:
        self._zoning, self._population = zoning, len(visits.offsets) - 1
        cells = zoning.locate(visits.x_m, visits.y_m)
        people = np.arange(self._population).repeat(np.diff(visits.offsets))
        inside = cells != NO_CELL
        self._cells, zones = np.unique(cells[inside], return_inverse=True)
        pairs = np.sort(zones * self._population + people[inside])
        zones, self._visitors = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], self._population)
        self._offsets = np.searchsorted(zones, np.arange(len(self._cells) + 1))
        self._outlines = zoning.outlines(self._cells)
        self._tree = shapely.STRtree(self._outlines)
        self._neighbours: dict[int, list[int]] = {}

    def zones_of(self, cells: NDArray[np.int64]) -> list[Zones]:
        """A region for each of the cells in which the visits have a stop."""
        return [frozenset([zone]) for zone in np.flatnonzero(np.isin(self._cells, cells)).tolist()]

    def visitors(self, zone: int) -> NDArray[np.int64]:
        return self._visitors[self._offsets[zone] : self._offsets[zone + 1]]

    def zones_visited(self, region: Zones) -> NDArray[np.int64]:
        """By each person."""
        return np.bincount(np.concatenate([self.visitors(zone) for zone in region]), minlength=self._population)

    def around(self, region: Zones) -> set[int]:
        gap_m = _NEIGHBOUR_GAP * self._zoning.size_m
        for zone in region - self._neighbours.keys():
            self._neighbours[zone] = self._tree.query(self._outlines[zone], "dwithin", gap_m).tolist()
        return {other for zone in region for other in self._neighbours[zone]} - region

    def region(self, region: Zones) -> Region:
        zones = sorted(region)
        names = list(dict.fromkeys(self._zoning.label(int(cell)) for cell in self._cells[zones]))
        if len(names) > _MOST_NAMES:
            names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} more"]
        outline = self._outlines[zones[0]] if len(zones) == 1 else shapely.union_all(self._outlines[zones])
        return Region(outline, " + ".join(names))


class ZoneGrower:
    def __init__(self, zone_map: ZoneMap, evidence: Evidence) -> None:
        self._map, self._evidence = zone_map, evidence

    def grow(self, cells: NDArray[np.int64]) -> tuple[float, list[Region]]:
        """The best regions found from a pattern's cells, after their score."""
        regions = self._map.zones_of(cells)
        if not regions:
            return -np.inf, []
        score, regions = self._climb(regions)
        while len(regions) > 1:
            fewer = [self._climb(regions[:index] + regions[index + 1 :]) for index in range(len(regions))]
            best = max(fewer, key=lambda trial: trial[0])
            if best[0] <= score:
                break
            score, regions = best
        return score, [self._map.region(region) for region in regions]

    def _members(self, regions: list[Zones]) -> NDArray[np.int64]:
        people = self._evidence.people
        for region in regions:
            people = people[self._map.zones_visited(region)[people] > 0]
        return people

    def _score(self, regions: list[Zones]) -> float:
        ratio = self._evidence.ratio(self._members(regions))
        cost = sum(_REGION_COST + _ZONE_COST * (len(region) - 1) for region in regions)
        return ratio - cost if ratio > 0 else -np.inf

    def _climb(self, regions: list[Zones]) -> tuple[float, list[Zones]]:
        score = self._score(regions)
        if score == -np.inf:
            return score, regions
        for _ in range(_MOST_STEPS):
            before = score
            for index in range(len(regions)):
                changes = self._changes(regions, index)
                # Changes can overlap in their people, so when all together fail, the better half is tried.
                while changes:
                    trial = [*regions[:index], regions[index] ^ frozenset(changes), *regions[index + 1 :]]
                    if trial[index] and (trial_score := self._score(trial)) > score:
                        score, regions = trial_score, trial
                        break
                    changes = changes[: len(changes) // 2]
            if score == before:
                break
        return score, regions

    def _changes(self, regions: list[Zones], index: int) -> list[int]:
        """Zones that look worth adding to one region or taking from it, best first."""
        evidence, region = self._evidence, regions[index]
        visited = self._map.zones_visited(region)
        eligible = self._members(regions[:index] + regions[index + 1 :])
        weights = np.zeros(len(visited))
        weights[eligible] = evidence.weights(evidence.fit(eligible[visited[eligible] > 0]), eligible)
        joining, leaving = weights * (visited == 0), weights * (visited == 1)
        gains = {zone: joining[self._map.visitors(zone)].sum() - _ZONE_COST for zone in self._map.around(region)}
        gains |= {zone: _ZONE_COST - leaving[self._map.visitors(zone)].sum() for zone in region}
        return sorted((zone for zone in gains if gains[zone] > 0), key=lambda zone: (-gains[zone], zone))
