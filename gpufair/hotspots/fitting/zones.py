"""Growing a pattern of the user's zones into unions of whole, neighbouring zones."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL
from gpufair.hotspots.conditions import (
    LARGEST_SHARE,
    Whereabouts,
    conditions_cost,
    conditions_of,
)
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.fitting.rivals import best_rivals, score_conditions, to_count
from gpufair.hotspots.records import ANY_STOP, Condition, Region
from gpufair.hotspots.visits import Visits
from gpufair.zonings.zoning import Zoning

# The log-likelihood that a region's first zone must add, and each further one. A free outline costs more.
_FIRST_ZONE_COST, _ZONE_COST = 5.0, 2.0
_MOST_STEPS = 100
_NEIGHBOUR_GAP = 0.1  # in typical zone sides: files often leave streets and slivers between zones
_CONDITION_ROUNDS = 3

Zones = frozenset[int]  # positions among the zones that someone visits


class ZoneUnion(NamedTuple):
    zones: Zones
    condition: Condition = ANY_STOP


class _Unions(NamedTuple):
    merit: float
    unions: list[ZoneUnion]


class Joined(NamedTuple):
    merit: float
    regions: list[Region]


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
    """Who visits and who lives in each zone, and which zones are neighbours."""

    def __init__(self, zoning: Zoning, whereabouts: Whereabouts) -> None:
        self._zoning, self.population = zoning, len(whereabouts.everyone)
        self.whereabouts, self._tallies = whereabouts, cache(self._tallied)
        located = [zoning.locate(visits.x_m, visits.y_m) for visits in whereabouts.all_visits]
        self._cells = np.setdiff1d(np.concatenate([np.unique(cells) for cells in located]), [NO_CELL])
        stops = np.searchsorted(self._cells, located[0][located[0] != NO_CELL])
        self._stop_shares = np.bincount(stops, minlength=len(self._cells)) / len(located[0])
        self._zones_of: dict[shapely.Geometry, Zones] = {}
        self._outlines = zoning.outlines(self._cells)
        self._tree = shapely.STRtree(self._outlines)
        self._neighbours: dict[int, list[int]] = {}

    def _tallied(self, condition: Condition) -> _Tallies:
        visits = self.whereabouts.counted(condition)
        cells = self._zoning.locate(visits.x_m, visits.y_m)
        return _Tallies(np.where(cells == NO_CELL, -1, np.searchsorted(self._cells, cells)), visits, len(self._cells))

    def regions_of(self, cells: NDArray[np.int64], condition: Condition) -> list[Region]:
        """A region for each of the cells that someone visits."""
        zones = np.flatnonzero(np.isin(self._cells, cells)).tolist()
        return [self.region(ZoneUnion(frozenset([zone]), condition)) for zone in zones]

    def union_of(self, region: Region) -> ZoneUnion:
        """For a region that this map has made."""
        return ZoneUnion(self._zones_of[region.outline], region.condition)

    def share_of_stops(self, zones: Zones) -> float:
        return float(self._stop_shares[sorted(zones)].sum())

    def visitors(self, zone: int, condition: Condition) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """With how much each has there that counts towards the condition."""
        return self._tallies(condition.once).of_zone(zone)

    def counts(self, zones: Zones, condition: Condition) -> NDArray[np.int64]:
        """For each person, over all these zones."""
        people, counts = map(np.concatenate, zip(*(self.visitors(zone, condition) for zone in zones), strict=True))
        return np.bincount(people, counts, self.population).astype(np.int64)

    def around(self, region: Zones) -> set[int]:
        gap_m = _NEIGHBOUR_GAP * self._zoning.size_m
        for zone in region - self._neighbours.keys():
            self._neighbours[zone] = self._tree.query(self._outlines[zone], "dwithin", gap_m).tolist()
        return {other for zone in region for other in self._neighbours[zone]} - region

    def region(self, region: ZoneUnion) -> Region:
        zones = sorted(region.zones)
        names = tuple(dict.fromkeys(self._zoning.label(int(cell)) for cell in self._cells[zones]))
        outline = self._outlines[zones[0]] if len(zones) == 1 else shapely.union_all(self._outlines[zones])
        self._zones_of[outline] = region.zones
        return Region(outline, " + ".join(names), region.condition, names)


class ZoneJoiner:
    def __init__(self, zone_map: ZoneMap, evidence: Evidence) -> None:
        self._map, self._evidence = zone_map, evidence

    def grow(self, cells: Sequence[Region]) -> Joined:
        """The best regions found from a pattern's cells."""
        start = [ZoneUnion(self._map.union_of(cell).zones, cell.condition.once) for cell in cells]
        best = max(map(self._pruned, [start, *self._with_other_conditions(start)]), key=_merit)
        for _ in range(_CONDITION_ROUNDS):
            rival = max(map(self._pruned, self._with_other_conditions(best.unions)), key=_merit, default=best)
            if rival.merit <= best.merit:
                break
            best = rival
        return Joined(best.merit, [self._map.region(union) for union in best.unions])

    def redrawn(self, regions: Sequence[Region]) -> list[Region]:
        """Each zone in or beside the regions is judged again, on this evidence alone."""
        return [self._map.region(union) for union in self._climb(list(map(self._map.union_of, regions))).unions]

    def _pruned(self, regions: list[ZoneUnion]) -> _Unions:
        """Grown, and without the regions that do not pay."""
        best = self._climb(regions)
        while len(unions := best.unions) > 1:
            fewer = max((self._climb(unions[:at] + unions[at + 1 :]) for at in range(len(unions))), key=_merit)
            if fewer.merit <= best.merit:
                break
            best = fewer
        return best

    def _with_other_conditions(self, regions: list[ZoneUnion]) -> list[list[ZoneUnion]]:
        """The two other sets of conditions that fit these zones best."""
        people, now = self._evidence.people, conditions_of(regions)
        counts = {
            one: np.array([self._map.counts(region.zones, one)[people] for region in regions])
            for one in to_count(self._map.whereabouts, now)
        }
        scored = score_conditions(self._evidence, people, counts, now) if counts else ()
        merits = {rival: ratio - conditions_cost(rival) for rival, ratio in scored}
        return [
            [ZoneUnion(region.zones, condition) for region, condition in zip(regions, rival, strict=True)]
            for rival in best_rivals(merits, now, 0.0)
        ]

    def _members(self, regions: list[ZoneUnion]) -> NDArray[np.int64]:
        people = self._evidence.concerned
        for region in regions:
            people = people[self._map.counts(*region)[people] >= region.condition.least_stops]
        return people

    def _merit(self, regions: list[ZoneUnion]) -> float:
        members = self._members(regions)
        stop_share = max(self._map.share_of_stops(region.zones) for region in regions)
        if max(stop_share, len(members) / len(self._evidence.concerned)) > LARGEST_SHARE:
            return -np.inf
        cost = sum(_FIRST_ZONE_COST + _ZONE_COST * (len(region.zones) - 1) for region in regions)
        return self._evidence.merit(members, conditions_of(regions), cost)

    def _climb(self, regions: list[ZoneUnion]) -> _Unions:
        merit = self._merit(regions)
        if merit == -np.inf:
            return _Unions(merit, regions)
        for _ in range(_MOST_STEPS):
            before = merit
            for index in range(len(regions)):
                changes = self._changes(regions, index)
                # Changes can overlap in their people, so when all together fail, the better half is tried.
                while changes:
                    changed = regions[index]._replace(zones=regions[index].zones ^ frozenset(changes))
                    trial = [*regions[:index], changed, *regions[index + 1 :]]
                    if changed.zones and (trial_merit := self._merit(trial)) > merit:
                        merit, regions = trial_merit, trial
                        break
                    changes = changes[: len(changes) // 2]
            if merit == before:
                break
        return _Unions(merit, regions)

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


def _merit(trial: _Unions) -> float:
    return trial.merit
