"""Which groups are tested: the paper's, or those of the thorough search too. No prediction is seen here."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Backend, LoadedPoints, SearchingBackend, StopPositions
from gpufair.patterns.combinations import VisitedPlaces
from gpufair.patterns.families import GroupFamily
from gpufair.patterns.places import Places
from gpufair.patterns.visits import LEAST_STOPS, SMALLEST_GROUP, VisitPlan, plan_visits, side_by_side
from gpufair.runtime.log import Advance, RunLog
from gpufair.runtime.memory import check_memory
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.scan.calibration import LARGEST_SET, calibrate, count_sample
from gpufair.trajectories.records import Stops
from gpufair.zonings.discs import Discs, UnequalDiscs, disc_radii_m
from gpufair.zonings.visited import VisitedRegions
from gpufair.zonings.zoning import Regions, Zoning

LARGEST_DISC_SET = 2
SHIFT_STEP = 3  # discs already follow one region or two closely, so every third shift of a grid is enough for those
DOUBLING_STEPS = 2  # from a radius to its double


class VisitKind(NamedTuple):
    """What counts as a visit. The miner sees only points, so every kind is mined, scanned and listed alike."""

    points: StopPositions  # by person; each is one visit to the regions that hold it
    worded: Callable[[Regions, int], Regions]  # the regions with their condition, given the visits that it asks for


def visit_kinds(stops: Stops, options: ScanOptions) -> list[VisitKind]:
    return [VisitKind(stops.arrays, VisitedRegions)]


class _Tiling(NamedTuple):
    regions: Zoning | Discs
    every_level: bool  # of visits; otherwise they are tested at one visit only


class _Planned(NamedTuple):
    regions: Zoning | Discs
    plan: VisitPlan


def searched_groups(
    stops: Stops,
    zonings: Sequence[Zoning],
    places: Sequence[Places],
    options: ScanOptions,
    log: RunLog,
    order: NDArray[np.int64] | None = None,
    backend: Backend | None = None,
) -> tuple[Sequence[Regions], Sequence[GroupFamily]]:
    """The zonings and top cells as given, followed by whatever the search adds to them. `order` is a `scan_order`."""
    if options.search == "paper":
        return zonings, places
    if order is not None:
        places = list(thread_map(lambda one: one.in_order(order), places, options.threads))
    smallest_group = max(SMALLEST_GROUP, options.min_people)
    kinds, tilings = visit_kinds(stops, options), _tilings(stops, zonings)
    regions: list[Regions] = list(zonings)
    by_kind, plans = [], []
    with log.stage("visits", len(kinds) * len(tilings)) as advance:
        for kind in kinds:
            points = kind.points if order is None else kind.points.in_order(order)
            loaded = backend.load_points(points) if isinstance(backend, SearchingBackend) else points
            planned = list(_plan(loaded, tilings, smallest_group, options.threads, advance))
            del loaded
            found = [*_levels(planned, smallest_group), *_unequal_discs(planned, smallest_group, options.threads)]
            regions += [kind.worded(own, int(LEAST_STOPS[family.level])) for own, family in found]
            by_kind.append([family for _, family in found])
            plans += [one.plan for one in planned]
    _review(plans, stops.people, smallest_group, log)
    with log.stage("calibration"):
        return regions, calibrate(places, by_kind, [count_sample(own, options.threads, backend) for own in by_kind])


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


def _plan(
    points: StopPositions | LoadedPoints,
    tilings: Sequence[_Tiling],
    smallest_group: int,
    threads: int,
    advance: Advance,
) -> Iterator[_Planned]:
    """The visits to each tiling in which some region has enough visitors."""

    def count(tiling: _Tiling) -> VisitPlan | None:
        largest_set = LARGEST_DISC_SET if isinstance(tiling.regions, Discs) else LARGEST_SET
        return plan_visits(points, tiling.regions, largest_set, smallest_group, every_level=tiling.every_level)

    for done, (tiling, plan) in enumerate(zip(tilings, thread_map(count, tilings, threads), strict=True), 1):
        advance(1)
        if plan is not None:
            check_memory(
                plan.visits.nbytes * (len(tilings) - done) / 2,
                f"The visits of {plan.visits.people:,} people",
                "Give fewer or coarser --resolutions, or use --search paper.",
            )
            yield _Planned(tiling.regions, plan)


def _levels(planned: Sequence[_Planned], smallest_group: int) -> Iterator[tuple[Regions, VisitedPlaces]]:
    for regions, plan in planned:
        for level in plan.levels:
            yield regions, VisitedPlaces(plan.visits, level, plan.most_cells, smallest_group)


def _unequal_discs(
    planned: Sequence[_Planned], smallest_group: int, threads: int
) -> Iterator[tuple[Regions, VisitedPlaces]]:
    """Pairs of a disc and one of twice its radius."""
    discs = [(regions, plan) for regions, plan in planned if isinstance(regions, Discs)]

    def pair(position: int) -> tuple[Regions, VisitedPlaces]:
        (smaller, first), (larger, second) = discs[position], discs[position + DOUBLING_STEPS]
        visits = side_by_side(first, second)
        unbounded = (len(visits.keys),) * 2  # each side has been bounded already
        return UnequalDiscs(smaller, larger), VisitedPlaces(
            visits, 0, unbounded, smallest_group, len(first.visits.keys)
        )

    return thread_map(pair, range(len(discs) - DOUBLING_STEPS), threads)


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
