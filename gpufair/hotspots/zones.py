"""Growing a pattern of the user's zones into unions of whole, neighbouring zones."""

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL
from gpufair.hotspots.conditions import FEWEST_RESIDENTS, Whereabouts, conditions_cost, score_conditions
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.records import ANY_STOP, HOME, Condition, Region
from gpufair.hotspots.visits import Visits
from gpufair.zonings.zoning import Zoning

_ZONE_COST = 2.0  # the log-likelihood that a zone must add to a region
_REGION_COST = 5.0
_MOST_STEPS = 100
_NEIGHBOUR_GAP = 0.1  # in typical zone sides: files often leave streets and slivers between zones
_MOST_NAMES = 6
_CONDITION_ROUNDS = 3

Zones = frozenset[int]  # positions among the zones that someone stops in


class ZoneUnion(NamedTuple):
    zones: Zones
    condition: Condition = ANY_STOP


class _Tallies:
    """For each zone, the people who have rows in it, and how many each has."""

    def __init__(self, zones: NDArray[np.int64], visits: Visits, zone_count: int) -> None:
        """`zones` has each row's, or -1."""
        population = len(visits.offsets) - 1
        pairs = (zones * population + np.arange(population).repeat(np.diff(visits.offsets)))[zones >= 0]
        pairs, self._counts = np.unique(pairs, return_counts=True)
        zones, self._people = np.divmod(pairs, population)
        self._offsets = np.searchsorted(zones, np.arange(zone_count + 1))

    def of_zone(self, zone: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        rows = slice(self._offsets[zone], self._offsets[zone + 1])
        return self._people[rows], self._counts[rows]


class ZoneMap:
    """Who stops and who lives in each zone, and which zones are neighbours."""

    def __init__(self, zoning: Zoning, whereabouts: Whereabouts) -> None:
        self._zoning, self._population = zoning, len(whereabouts.stops.offsets) - 1
        self.several_stops = whereabouts.several_stops
        rows = whereabouts.stops, whereabouts.homes
        located = [zoning.locate(visits.x_m, visits.y_m) for visits in rows]
        self._cells = np.unique(located[0][located[0] != NO_CELL])  # a home is one of the stops
        self._stops, self._homes = (
            _Tallies(np.where(cells == NO_CELL, -1, np.searchsorted(self._cells, cells)), visits, len(self._cells))
            for cells, visits in zip(located, rows, strict=True)
        )
        self._outlines = zoning.outlines(self._cells)
        self._tree = shapely.STRtree(self._outlines)
        self._neighbours: dict[int, list[int]] = {}

    def zones_of(self, cells: NDArray[np.int64]) -> list[ZoneUnion]:
        """A region for each of the cells in which someone stops."""
        return [ZoneUnion(frozenset([zone])) for zone in np.flatnonzero(np.isin(self._cells, cells)).tolist()]

    def visitors(self, zone: int, condition: Condition) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """With how much each has there that counts towards the condition."""
        return (self._homes if condition.home else self._stops).of_zone(zone)

    def counts(self, zones: Zones, condition: Condition) -> NDArray[np.int64]:
        """For each person, over all these zones."""
        people, counts = map(np.concatenate, zip(*(self.visitors(zone, condition) for zone in zones), strict=True))
        return np.bincount(people, counts, self._population).astype(np.int64)

    def around(self, region: Zones) -> set[int]:
        gap_m = _NEIGHBOUR_GAP * self._zoning.size_m
        for zone in region - self._neighbours.keys():
            self._neighbours[zone] = self._tree.query(self._outlines[zone], "dwithin", gap_m).tolist()
        return {other for zone in region for other in self._neighbours[zone]} - region

    def region(self, region: ZoneUnion) -> Region:
        zones = sorted(region.zones)
        names = list(dict.fromkeys(self._zoning.label(int(cell)) for cell in self._cells[zones]))
        if len(names) > _MOST_NAMES:
            names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} more"]
        outline = self._outlines[zones[0]] if len(zones) == 1 else shapely.union_all(self._outlines[zones])
        return Region(outline, " + ".join(names), region.condition)


class ZoneGrower:
    def __init__(self, zone_map: ZoneMap, evidence: Evidence) -> None:
        self._map, self._evidence = zone_map, evidence

    def grow(self, cells: NDArray[np.int64]) -> tuple[float, list[Region]]:
        """The best regions found from a pattern's cells, after their score."""
        regions = self._map.zones_of(cells)
        if not regions:
            return -np.inf, []
        score, regions = max(map(self._pruned, [regions, *self._with_other_conditions(regions)]), key=_first)
        for _ in range(_CONDITION_ROUNDS):
            best = max(map(self._pruned, self._with_other_conditions(regions)), key=_first, default=(score, regions))
            if best[0] <= score:
                break
            score, regions = best
        return score, [self._map.region(region) for region in regions]

    def _pruned(self, regions: list[ZoneUnion]) -> tuple[float, list[ZoneUnion]]:
        """Grown, and without the regions that do not pay."""
        score, regions = self._climb(regions)
        while len(regions) > 1:
            best = max((self._climb(regions[:at] + regions[at + 1 :]) for at in range(len(regions))), key=_first)
            if best[0] <= score:
                break
            score, regions = best
        return score, regions

    def _with_other_conditions(self, regions: list[ZoneUnion]) -> list[list[ZoneUnion]]:
        """The two other sets of conditions that fit these zones best."""
        if not self._map.several_stops:
            return []
        people, now = self._evidence.people, tuple(region.condition for region in regions)
        stops, homes = (
            np.array([self._map.counts(region.zones, condition)[people] for region in regions])
            for condition in (ANY_STOP, HOME)
        )
        scored = score_conditions(self._evidence, people, stops, homes, now)
        scores = {rival: ratio - conditions_cost(rival) for rival, ratio in scored if ratio > 0 and rival != now}
        return [
            [ZoneUnion(region.zones, condition) for region, condition in zip(regions, rival, strict=True)]
            for rival in sorted(scores, key=scores.__getitem__, reverse=True)[:2]
        ]

    def _members(self, regions: list[ZoneUnion]) -> NDArray[np.int64]:
        people = self._evidence.people
        for region in regions:
            people = people[self._map.counts(*region)[people] >= region.condition.least_stops]
        return people

    def _score(self, regions: list[ZoneUnion]) -> float:
        members, conditions = self._members(regions), tuple(region.condition for region in regions)
        ratio = 0.0 if HOME in conditions and len(members) < FEWEST_RESIDENTS else self._evidence.ratio(members)
        cost = sum(_REGION_COST + _ZONE_COST * (len(region.zones) - 1) for region in regions)
        return ratio - cost - conditions_cost(conditions) if ratio > 0 else -np.inf

    def _climb(self, regions: list[ZoneUnion]) -> tuple[float, list[ZoneUnion]]:
        score = self._score(regions)
        if score == -np.inf:
            return score, regions
        for _ in range(_MOST_STEPS):
            before = score
            for index in range(len(regions)):
                changes = self._changes(regions, index)
                # Changes can overlap in their people, so when all together fail, the better half is tried.
                while changes:
                    changed = regions[index]._replace(zones=regions[index].zones ^ frozenset(changes))
                    trial = [*regions[:index], changed, *regions[index + 1 :]]
                    if changed.zones and (trial_score := self._score(trial)) > score:
                        score, regions = trial_score, trial
                        break
                    changes = changes[: len(changes) // 2]
            if score == before:
                break
        return score, regions

    def _changes(self, regions: list[ZoneUnion], index: int) -> list[int]:
        """Zones that look worth adding to one region or taking from it, best first."""
        evidence, (zones, condition) = self._evidence, regions[index]
        counts, least = self._map.counts(zones, condition), condition.least_stops
        eligible = self._members(regions[:index] + regions[index + 1 :])
        weights = np.zeros(len(counts))
        weights[eligible] = evidence.weights(evidence.fit(eligible[counts[eligible] >= least]), eligible)

        def gain(zone: int) -> float:
            sign, (people, there) = -1 if zone in zones else 1, self._map.visitors(zone, condition)
            crossing = (counts[people] >= least) != (counts[people] + sign * there >= least)
            return sign * (weights[people[crossing]].sum() - _ZONE_COST)

        gains = {zone: gain(zone) for zone in self._map.around(zones) | zones}
        return sorted((zone for zone in gains if gains[zone] > 0), key=lambda zone: (-gains[zone], zone))


def _first(trial: tuple[float, list[ZoneUnion]]) -> float:
    return trial[0]
