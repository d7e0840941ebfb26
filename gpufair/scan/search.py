"""Which groups are tested: the paper's, or those of the thorough search too. No prediction is seen here."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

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
from gpufair.scan.calibration import calibrate, count_sample
from gpufair.scan.people_order import along_z_curve
from gpufair.scan.visit_kinds import DOUBLING_STEPS, Side, Tiling, VisitClass, visit_classes
from gpufair.trajectories.hours import warn_of_empty_windows
from gpufair.trajectories.records import Stops
from gpufair.trajectories.visit_kinds import STOP, VisitKind
from gpufair.zonings.discs import Discs, UnequalDiscs
from gpufair.zonings.visited import VisitedRegions
from gpufair.zonings.zoning import Regions, Zoning

RULES = 1  # raise it with any change to how visits are counted, bounded or sampled: older indexes' are then passed over


class _Family(NamedTuple):
    regions: VisitedRegions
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
    if options.hours:
        warn_of_empty_windows(stops, options.windows, max(SMALLEST_GROUP, options.min_people), log)
    if order is not None:
        places = list(thread_map(lambda one: one.in_order(order), places, options.threads))
    search = _Search(stops, order, backend, options, log)
    by_class, samples = zip(
        *(search.run(one, prepared or {}) for one in visit_classes(stops, zonings, options)), strict=True
    )
    _review(
        [plan for (kind, _), plan in search.plans.items() if not kind.is_home], stops.people, search.smallest_group, log
    )
    regions = [*zonings, *(one.regions for families in by_class for one in families)]
    return regions, calibrate(places, [[one.places for one in families] for families in by_class], samples)


def prepare_visits(stops: Stops, zonings: Sequence[Zoning], options: ScanOptions, log: RunLog) -> PreparedVisits:
    """For an index: those of the first class. They serve any audit that has the same people and smallest group."""
    if not len(stops.arrays.x_m):
        return {}
    search = _Search(stops, along_z_curve(stops.arrays), None, options, log)

    def counter(kind: VisitKind, tilings: Sequence[Tiling]) -> Callable[[], CountedVisits]:
        return lambda: search.count(kind, tilings)[0]

    return {search.digest(*one): counter(*one) for one in visit_classes(stops, zonings, options)[0].tilings.items()}


class _Search:
    """From any kinds of visit to their families. The miner sees only points, so it treats all alike."""

    def __init__(
        self, stops: Stops, order: NDArray[np.int64] | None, backend: Backend | None, options: ScanOptions, log: RunLog
    ) -> None:
        self._stops, self._order, self._backend, self._threads, self._log = stops, order, backend, options.threads, log
        self.smallest_group = max(SMALLEST_GROUP, options.min_people)
        self.plans: dict[tuple[VisitKind, str], VisitPlan] = {}  # so far, by kind and name of the regions

    def run(self, searched: VisitClass, prepared: PreparedVisits) -> tuple[list[_Family], NDArray[np.int64]]:
        """A class's families, and its `count_sample`."""
        families, samples = [], []
        for kind, tilings in searched.tilings.items():
            if prepared and not kind.window and (load := prepared.get(self.digest(kind, tilings))):
                counted, own = self._reopen(load, kind, tilings)
            else:
                counted, own = self.count(kind, tilings)
            named = zip(tilings, counted.plans, strict=True)
            self.plans |= {(kind, tiling.regions.name): plan for tiling, plan in named if plan}
            families += own
            samples.append(counted.sample)
        if searched.mixed:
            with self._log.stage("calibration"):
                mixed = list(filter(None, thread_map(lambda sides: self._mixed(*sides), searched.mixed, self._threads)))
                samples.append(self._sample(mixed))
            families += mixed
        sample = sum(samples, self._sample([]))
        sample[0] //= searched.single_weight
        return families, sample

    def digest(self, kind: VisitKind, tilings: Sequence[Tiling]) -> str:
        """Of all that `count` depends on, among the zonings of one index."""
        named = [[tiling.regions.name, tiling.largest_set, tiling.every_level] for tiling in tilings]
        points = kind.points(self._stops)
        digest = xxhash.xxh3_128(json.dumps([RULES, int(self.smallest_group), named]).encode())
        for array in (points.offsets, points.x_m, points.y_m):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def count(self, kind: VisitKind, tilings: Sequence[Tiling]) -> tuple[CountedVisits, list[_Family]]:
        with self._log.stage("visits", len(tilings)) as advance:
            points = kind.points(self._stops)
            points = points if self._order is None else points.in_order(self._order)
            on_backend = isinstance(self._backend, SearchingBackend) and len(points.x_m)
            loaded = cast(SearchingBackend, self._backend).load_points(points) if on_backend else points
            plans = list(self._plan(loaded, tilings, advance)) if len(points.x_m) else [None] * len(tilings)
            del points, loaded
            families = self._families(kind, tilings, plans)
        with self._log.stage("calibration"):
            return CountedVisits(self._people, plans, self._sample(families)), families

    @property
    def _people(self) -> NDArray[np.int64]:
        return np.arange(self._stops.people) if self._order is None else self._order

    def _sample(self, families: Sequence[_Family]) -> NDArray[np.int64]:
        return count_sample([one.places for one in families], self._threads, self._backend)

    def _reopen(
        self, load: Callable[[], CountedVisits], kind: VisitKind, tilings: Sequence[Tiling]
    ) -> tuple[CountedVisits, list[_Family]]:
        with self._log.stage("index"):
            counted = load().in_order(self._people)
            return counted, self._families(kind, tilings, counted.plans)

    def _plan(
        self, points: StopPositions | LoadedPoints, tilings: Sequence[Tiling], advance: Advance
    ) -> Iterator[VisitPlan | None]:
        def count(one: Tiling) -> VisitPlan | None:
            return plan_visits(points, one.regions, one.largest_set, self.smallest_group, every_level=one.every_level)

        for done, plan in enumerate(thread_map(count, tilings, self._threads), 1):
            advance(1)
            if plan is not None:
                _check_memory(plan.visits.nbytes * (len(tilings) - done) / 2, plan.visits.people)
            yield plan

    def _families(self, kind: VisitKind, tilings: Sequence[Tiling], plans: Sequence[VisitPlan | None]) -> list[_Family]:
        """Each level of each tiling and, for stops at any hour, the pairs of a disc and one of twice its radius."""
        planned = [(one.regions, plan) for one, plan in zip(tilings, plans, strict=True) if plan and not kind.is_home]
        discs = [(regions, plan) for regions, plan in planned if isinstance(regions, Discs) and kind == STOP]

        def unequal(position: int) -> _Family:
            (smaller, first), (larger, second) = discs[position], discs[position + DOUBLING_STEPS]
            return _Family(VisitedRegions(UnequalDiscs(smaller, larger), 1), self._pairs(first, second))

        levels = [
            _Family(
                VisitedRegions(regions, int(LEAST_STOPS[level]), kind),
                VisitedPlaces(plan.visits, level, plan.most_cells, self.smallest_group),
            )
            for regions, plan in planned
            for level in plan.levels
        ]
        return [*levels, *thread_map(unequal, range(len(discs) - DOUBLING_STEPS), self._threads)]

    def _mixed(self, first: Side, second: Side) -> _Family | None:
        one, other = (self.plans.get((side.kind, side.regions.name)) for side in (first, second))
        if one is None or other is None:
            return None
        _check_memory(one.visits.nbytes + other.visits.nbytes, one.visits.people)
        regions: Regions = first.regions
        if isinstance(regions, Discs) and isinstance(second.regions, Discs) and regions != second.regions:
            regions = UnequalDiscs(regions, second.regions)
        return _Family(VisitedRegions(regions, 1, first.kind, second.kind), self._pairs(one, other))

    def _pairs(self, first: VisitPlan, second: VisitPlan) -> VisitedPlaces:
        visits = side_by_side(first, second)
        unbounded = (len(visits.keys),) * 2  # each side has been bounded already
        return VisitedPlaces(visits, 0, unbounded, self.smallest_group, len(first.visits.keys))


def _check_memory(needed_bytes: float, people: int) -> None:
    cure = "Give fewer or coarser --resolutions, fewer --hours, or use --search paper."
    check_memory(needed_bytes, f"The visits of {people:,} people", cure)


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
