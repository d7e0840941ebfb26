"""Which groups are tested: the paper's, or those of the thorough search too. No prediction is seen here."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.patterns.combinations import SearchedPlaces, VisitedPlaces
from gpufair.patterns.places import Places
from gpufair.patterns.visits import LEAST_STOPS, SMALLEST_GROUP, VisitPlan, plan_visits, side_by_side
from gpufair.runtime.log import RunLog
from gpufair.runtime.memory import check_memory
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.scan.calibration import LARGEST_SET, calibrate
from gpufair.trajectories.records import Stops
from gpufair.zonings.discs import Discs, UnequalDiscs, disc_radii_m
from gpufair.zonings.visited import VisitedRegions
from gpufair.zonings.zoning import Regions, Zoning

LARGEST_DISC_SET = 2
SHIFT_STEP = 3  # discs already follow one region or two closely, so every third shift of a grid is enough for those
DOUBLING_STEPS = 2  # from a radius to its double


class _ToVisit(NamedTuple):
    regions: Zoning | Discs
    every_level: bool  # of stops; otherwise they are tested at one stop only


def searched_groups(
    stops: Stops,
    zonings: Sequence[Zoning],
    places: Sequence[Places],
    options: ScanOptions,
    log: RunLog,
    order: NDArray[np.int64] | None = None,
) -> tuple[Sequence[Regions], Sequence[SearchedPlaces]]:
    """The zonings and top cells as given, followed by whatever the search adds to them. `order` is a `scan_order`."""
    if options.search == "paper":
        return zonings, places
    smallest_group = max(SMALLEST_GROUP, options.min_people)
    tilings = _regions_to_visit(stops, zonings)
    positions = stops.arrays if order is None else stops.arrays.in_order(order)
    if order is not None:
        places = list(thread_map(lambda one: one.in_order(order), places, options.threads))

    def plan(tiling: _ToVisit) -> VisitPlan | None:
        largest_set = LARGEST_DISC_SET if isinstance(tiling.regions, Discs) else LARGEST_SET
        return plan_visits(positions, tiling.regions, largest_set, smallest_group, every_level=tiling.every_level)

    added, visited, plans = [], [], []
    discs: list[tuple[Discs, VisitPlan]] = []
    with log.stage("visits", len(tilings)) as advance:
        for done, one in enumerate(thread_map(plan, tilings, options.threads), 1):
            regions = tilings[done - 1].regions
            advance(1)
            if one is None:
                continue
            check_memory(
                (one.visits.cells.nbytes + one.visits.levels.nbytes) * (len(tilings) - done) / 2,
                f"The visits of {stops.people:,} people",
                "Give fewer or coarser --resolutions, or use --search paper.",
            )
            plans.append(one)
            added += [VisitedRegions(regions, int(LEAST_STOPS[level])) for level in one.levels]
            visited += [VisitedPlaces(one.visits, level, one.most_cells, smallest_group) for level in one.levels]
            if isinstance(regions, Discs):
                discs.append((regions, one))
        pairs = list(zip(discs, discs[DOUBLING_STEPS:], strict=False))
        joined = thread_map(lambda pair: side_by_side(pair[0][1], pair[1][1]), pairs, options.threads)
        for ((smaller, one), (larger, _)), visits in zip(pairs, joined, strict=True):
            added.append(VisitedRegions(UnequalDiscs(smaller, larger), 1))
            visited.append(VisitedPlaces(visits, 0, (len(visits.keys),) * 2, smallest_group, len(one.visits.keys)))
    _review(plans, stops.people, smallest_group, log)
    with log.stage("calibration"):
        return [*zonings, *added], calibrate(places, visited, options.threads)


def _regions_to_visit(stops: Stops, zonings: Sequence[Zoning]) -> list[_ToVisit]:
    """The user's zones replace discs as they do grids. A single point's cell is its top cell, and adds nothing."""
    tilings: list[_ToVisit] = []
    sizes_m = sorted({zoning.size_m for zoning in zonings if not zoning.named})
    if np.diff(stops.arrays.offsets).max() > 1:
        # Only cells make triples, and only large ones have many people in common. Three must fit one shift at once.
        coarse_m = sizes_m[len(sizes_m) // 2 :]
        for _, shifts in groupby(zonings, lambda one: one.scale):
            numbered = [_ToVisit(one, number % SHIFT_STEP == 0) for number, one in enumerate(shifts)]
            tilings += [one for one in numbered if one.every_level or one.regions.size_m in coarse_m]
    if sizes_m:
        tilings += [_ToVisit(Discs(radius_m, stops.crs), True) for radius_m in disc_radii_m(stops.arrays, sizes_m[0])]
    return tilings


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
