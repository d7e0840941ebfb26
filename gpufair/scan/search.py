"""Which groups are tested: the paper's, or those of the thorough search too. No prediction is seen here."""

import json
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from gpufair.compute.backend import Backend, LoadedPoints, SearchingBackend, StopPositions
from gpufair.patterns.combinations import VisitedPlaces
from gpufair.patterns.families import GroupFamily
from gpufair.patterns.places import Places
from gpufair.patterns.visits import (
    LEAST_STOPS,
    SMALLEST_GROUP,
    CountedVisits,
    PreparedVisits,
    VisitPlan,
    plan_visits,
    side_by_side,
)
from gpufair.runtime.log import Advance, RunLog
from gpufair.runtime.memory import check_memory
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.scan.calibration import LARGEST_SET, calibrate, count_sample
from gpufair.scan.people_order import along_z_curve
from gpufair.trajectories.records import Stops
from gpufair.zonings.discs import Discs, UnequalDiscs, disc_radii_m
from gpufair.zonings.visited import VisitedRegions
from gpufair.zonings.zoning import Regions, Zoning

LARGEST_DISC_SET = 2
SHIFT_STEP = 3  # discs already follow one region or two closely, so every third shift of a grid is enough for those
DOUBLING_STEPS = 2  # from a radius to its double
RULES = 1  # raise it with any change to how visits are counted, bounded or sampled: older indexes' are then passed over


class VisitKind(NamedTuple):
    """What counts as a visit. The miner sees only points, so every kind is mined, scanned and listed alike."""

    points: StopPositions  # by person; each is one visit to the regions that hold it
    worded: Callable[[Regions, int], Regions]  # the regions with their condition, given the visits that it asks for


def visit_kinds(stops: Stops, options: ScanOptions) -> list[VisitKind]:
    return [VisitKind(stops.arrays, VisitedRegions)]


class _Tiling(NamedTuple):
    regions: Zoning | Discs
    every_level: bool  # of visits; otherwise they are tested at one visit only


class _Family(NamedTuple):
    regions: Regions
    places: VisitedPlaces


def searched_groups(
    stops: Stops,
    zonings: Sequence[Zoning],
    places: Sequence[Places],
    options: ScanOptions,
    log: RunLog,
    order: NDArray[np.int64] | None = None,
    backend: Backend | None = None,
    prepared: PreparedVisits | None = None,
) -> tuple[Sequence[Regions], Sequence[GroupFamily]]:
    """The zonings and top cells as given, followed by whatever the search adds to them. `order` is a `scan_order`."""
    if options.search == "paper":
        return zonings, places
    if order is not None:
        places = list(thread_map(lambda one: one.in_order(order), places, options.threads))
    search = _Search(_tilings(stops, zonings), options, log)
    regions: list[Regions] = list(zonings)
    by_kind, samples, plans = [], [], []
    for kind in visit_kinds(stops, options):
        if prepared and (load := prepared.get(search.digest(kind.points))):
            counted, families = search.reopen(load, order)
        else:
            counted, families = search.count(kind.points, order, backend)
        regions += [kind.worded(one.regions, int(LEAST_STOPS[one.places.level])) for one in families]
        by_kind.append([one.places for one in families])
        samples.append(counted.sample)
        plans += filter(None, counted.plans)
    _review(plans, stops.people, search.smallest_group, log)
    return regions, calibrate(places, by_kind, samples)


def prepare_visits(stops: Stops, zonings: Sequence[Zoning], options: ScanOptions, log: RunLog) -> PreparedVisits:
    """For an index. They serve any audit that has the same people and smallest group."""
    if not len(stops.arrays.x_m):
        return {}
    search, order = _Search(_tilings(stops, zonings), options, log), along_z_curve(stops.arrays)

    def counter(points: StopPositions) -> Callable[[], CountedVisits]:
        return lambda: search.count(points, order, None)[0]

    return {search.digest(kind.points): counter(kind.points) for kind in visit_kinds(stops, options)}


def _tilings(stops: Stops, zonings: Sequence[Zoning]) -> list[_Tiling]:
    """The user's zones replace discs as they do grids. A single point's cell is its top cell, and adds nothing."""
    tilings: list[_Tiling] = []
    sizes_m = sorted({zoning.size_m for zoning in zonings if not zoning.named})
    if np.diff(stops.arrays.offsets).max() > 1:
        # Only cells make triples, and only large ones have many people in common. Three must fit one shift at once.
        coarse_m = sizes_m[len(sizes_m) // 2 :]
        for _, shifts in groupby(zonings, lambda one: one.scale):
            numbered = [_Tiling(one, number % SHIFT_STEP == 0) for number, one in enumerate(shifts)]
            tilings += [one for one in numbered if one.every_level or one.regions.size_m in coarse_m]
    if sizes_m:
        tilings += [_Tiling(Discs(radius_m, stops.crs), True) for radius_m in disc_radii_m(stops.arrays, sizes_m[0])]
    return tilings


class _Search:
    """From the points of any kind of visit to its families."""

    def __init__(self, tilings: Sequence[_Tiling], options: ScanOptions, log: RunLog) -> None:
        self._tilings, self._threads, self._log = tilings, options.threads, log
        self.smallest_group = max(SMALLEST_GROUP, options.min_people)

    def digest(self, points: StopPositions) -> str:
        """Of all that `count` depends on, among the zonings of one index."""
        tilings = [[tiling.regions.name, tiling.every_level] for tiling in self._tilings]
        digest = xxhash.xxh3_128(json.dumps([RULES, int(self.smallest_group), tilings]).encode())
        for array in (points.offsets, points.x_m, points.y_m):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def count(
        self, points: StopPositions, order: NDArray[np.int64] | None, backend: Backend | None
    ) -> tuple[CountedVisits, list[_Family]]:
        people = len(points.offsets) - 1
        with self._log.stage("visits", len(self._tilings)) as advance:
            points = points if order is None else points.in_order(order)
            loaded = backend.load_points(points) if isinstance(backend, SearchingBackend) else points
            plans = list(self._plan(loaded, advance))
            del points, loaded
            families = self._families(plans)
        with self._log.stage("calibration"):
            sample = count_sample([one.places for one in families], self._threads, backend)
        return CountedVisits(np.arange(people) if order is None else order, plans, sample), families

    def reopen(
        self, load: Callable[[], CountedVisits], order: NDArray[np.int64] | None
    ) -> tuple[CountedVisits, list[_Family]]:
        with self._log.stage("index"):
            counted = load()
            counted = counted.in_order(np.arange(len(counted.order)) if order is None else order)
            return counted, self._families(counted.plans)

    def _plan(self, points: StopPositions | LoadedPoints, advance: Advance) -> Iterator[VisitPlan | None]:
        def count(tiling: _Tiling) -> VisitPlan | None:
            largest_set = LARGEST_DISC_SET if isinstance(tiling.regions, Discs) else LARGEST_SET
            return plan_visits(points, tiling.regions, largest_set, self.smallest_group, every_level=tiling.every_level)

        for done, plan in enumerate(thread_map(count, self._tilings, self._threads), 1):
            advance(1)
            if plan is not None:
                check_memory(
                    plan.visits.nbytes * (len(self._tilings) - done) / 2,
                    f"The visits of {plan.visits.people:,} people",
                    "Give fewer or coarser --resolutions, or use --search paper.",
                )
            yield plan

    def _families(self, plans: Sequence[VisitPlan | None]) -> list[_Family]:
        """Each level of each tiling, and then the pairs of a disc and one of twice its radius."""
        planned = [(tiling.regions, plan) for tiling, plan in zip(self._tilings, plans, strict=True) if plan]
        discs = [(regions, plan) for regions, plan in planned if isinstance(regions, Discs)]

        def unequal(position: int) -> _Family:
            (smaller, first), (larger, second) = discs[position], discs[position + DOUBLING_STEPS]
            visits = side_by_side(first, second)
            unbounded = (len(visits.keys),) * 2  # each side has been bounded already
            places = VisitedPlaces(visits, 0, unbounded, self.smallest_group, len(first.visits.keys))
            return _Family(UnequalDiscs(smaller, larger), places)

        levels = [
            _Family(regions, VisitedPlaces(plan.visits, level, plan.most_cells, self.smallest_group))
            for regions, plan in planned
            for level in plan.levels
        ]
        return [*levels, *thread_map(unequal, range(len(discs) - DOUBLING_STEPS), self._threads)]


def _review(plans: Sequence[VisitPlan], people: int, smallest_group: int, log: RunLog) -> None:
    if not plans:
        log.notice(f"The thorough search found no further group of {smallest_group} people or more to test.")
    if bounded := [plan for plan in plans if plan.bounded_people.any()]:
        count = np.count_nonzero(np.logical_or.reduce([plan.bounded_people for plan in bounded]))
        log.notice(
            f"{count:,} of {people:,} people visit so many places that, in {len(bounded)} of {len(plans)} zonings, "
            "the thorough search combines only those where they stop most "
            f"(never fewer than {min(plan.most_cells[-1] for plan in bounded):,})."
        )
