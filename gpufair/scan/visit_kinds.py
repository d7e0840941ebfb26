"""Which kinds of visit the thorough search tests, in which regions, and which of them it pairs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from gpufair.runtime.options import ScanOptions
from gpufair.scan.calibration import LARGEST_SET
from gpufair.trajectories.records import Stops
from gpufair.trajectories.visit_kinds import DESTINATION, ORIGIN, PASSING, STOP, VisitKind, home_kind
from gpufair.zonings.discs import Discs, disc_radii_m
from gpufair.zonings.zoning import Zoning

LARGEST_DISC_SET = 2
SHIFT_STEP = 3  # discs already follow one region or two closely, so every third shift of a grid is enough for those
DOUBLING_STEPS = 2  # from a radius to its double
SMALLEST_PAIRED_ROUTE_M = 100.0  # a radius. Routes cross so many smaller discs that pairs would be most of the work
MOST_STOPS_SEARCHED_FINELY = 500_000  # beyond it, every radius and pair in every window would take gigabytes
FINE_STEPS = 4  # from a radius to the next
# One region at some hours, or passed, is the plainest bias of its kind and the one that its option is chosen for.
SINGLE_REGION_WEIGHT = 4

_Pairs = list[tuple[Zoning | Discs, Zoning | Discs]]


@dataclass(frozen=True)
class _DiscsBetween(Discs):
    """Of a radius between two of the usual ones. Results list them under the smaller."""

    below: Discs

    @property
    def scale(self) -> str:
        return self.below.scale


class Tiling(NamedTuple):
    regions: Zoning | Discs
    largest_set: int  # of its regions in one pattern
    every_level: bool = False  # of visits; otherwise they are tested at one visit only


class Side(NamedTuple):
    kind: VisitKind
    regions: Zoning | Discs


class VisitClass(NamedTuple):
    """Groups that are one another's rivals for the size bonus.

    All windows share a class. With one each, a bias that has no hours would pay for every window that is tried.
    """

    tilings: Mapping[VisitKind, Sequence[Tiling]]  # a home is counted in them only to be paired
    mixed: Sequence[tuple[Side, Side]] = ()  # pairs of one region of each side, at one visit
    single_weight: int = 1  # patterns of one region are scored as if they had so many times fewer rivals


def visit_classes(stops: Stops, zonings: Sequence[Zoning], options: ScanOptions) -> list[VisitClass]:
    """The user's zones replace discs as they do grids."""
    zones = [zoning for zoning in zonings if zoning.named]
    sizes_m = sorted({zoning.size_m for zoning in zonings if not zoning.named})
    discs = _discs(stops, sizes_m[0]) if sizes_m else []
    if stops.unit == "trip":
        return [_trips(zones, discs), *([_trips_by_hour(zones, discs, options)] if options.hours else [])]
    classes = [_stops(stops, zonings, sizes_m, discs)]
    if options.hours:
        classes.append(_hours(stops, zones, discs, options))
    if options.routes:
        # A road is narrower than a block, so its discs start smaller, as far as the routes' points allow.
        finest_m = max(sizes_m[0] / 4, stops.route_square_m) * 2**0.5 if sizes_m else None
        classes.append(_routes(home_kind(stops), zones, _discs(stops, finest_m) if finest_m else []))
    return classes


def _discs(stops: Stops, finest_cell_m: float) -> list[Discs]:
    return [Discs(radius_m, stops.crs) for radius_m in disc_radii_m(stops.arrays, finest_cell_m)]


def _stops(stops: Stops, zonings: Sequence[Zoning], sizes_m: Sequence[float], discs: Sequence[Discs]) -> VisitClass:
    """A single point's cell is its top cell, and adds nothing."""
    tilings: list[Tiling] = []
    if np.diff(stops.arrays.offsets).max() > 1:
        # Only cells make triples, and only large ones have many people in common. Three must fit one shift at once.
        coarse_m = sizes_m[len(sizes_m) // 2 :]
        for _, shifts in groupby(zonings, lambda one: one.scale):
            numbered = [Tiling(one, LARGEST_SET, number % SHIFT_STEP == 0) for number, one in enumerate(shifts)]
            tilings += [one for one in numbered if one.every_level or one.regions.size_m in coarse_m]
    return VisitClass({STOP: tilings + [Tiling(one, LARGEST_DISC_SET, True) for one in discs]})


def _hours(stops: Stops, zones: Sequence[Zoning], discs: Sequence[Discs], options: ScanOptions) -> VisitClass:
    """One region in a window, two in the same window, and one with a home. A large city gets fewer radii."""
    narrow = discs[:-DOUBLING_STEPS] or discs  # one that is half as wide as the data tells when, and hardly where
    if len(stops.arrays.x_m) <= MOST_STOPS_SEARCHED_FINELY:
        paired, homes, between = narrow, _pairs(zones, narrow), _between(narrow)
    else:
        paired, between = narrow[1::DOUBLING_STEPS], []
        homes = _with_wider_homes(zones, paired)
    tilings = [Tiling(one, 2, True) for one in zones]
    tilings += [Tiling(one, 2 if one in paired else 1, True) for one in narrow] + _alone(between)
    home, kinds = home_kind(stops), [VisitKind("stop", window) for window in options.windows]
    return VisitClass(
        {home: _alone(around for around, _ in homes), **dict.fromkeys(kinds, tilings)},
        [(Side(home, around), Side(kind, visited)) for kind in kinds for around, visited in homes],
        SINGLE_REGION_WEIGHT,
    )


def _between(discs: Sequence[Discs]) -> list[Discs]:
    """Each radius has centres of its own, so these also put the discs' edges in new places."""
    return [
        _DiscsBetween(radius_m, smaller.crs, smaller)
        for smaller, larger in pairwise(discs)
        for step in range(1, FINE_STEPS)
        if smaller.radius_m
        < (radius_m := float(f"{smaller.radius_m * 2 ** (step / FINE_STEPS / 2):.2g}"))
        < larger.radius_m
    ]


def _routes(home: VisitKind, zones: Sequence[Zoning], discs: Sequence[Discs]) -> VisitClass:
    """One region passed, with or without a home in another."""
    wide = [one for one in discs if one.radius_m >= SMALLEST_PAIRED_ROUTE_M]
    homes = _with_wider_homes(zones, wide[::DOUBLING_STEPS])
    return VisitClass(
        {home: _alone(around for around, _ in homes), PASSING: _alone((*zones, *discs))},
        [(Side(home, around), Side(PASSING, passed)) for around, passed in homes],
        SINGLE_REGION_WEIGHT,
    )


def _trips(zones: Sequence[Zoning], discs: Sequence[Discs]) -> VisitClass:
    """From here, to there, and both."""
    return VisitClass(
        dict.fromkeys((ORIGIN, DESTINATION), _alone((*zones, *discs))),
        [(Side(ORIGIN, origin), Side(DESTINATION, destination)) for origin, destination in _pairs(zones, discs)],
    )


def _trips_by_hour(zones: Sequence[Zoning], discs: Sequence[Discs], options: ScanOptions) -> VisitClass:
    """From here in a window, to there in a window, and from here in a window to there."""
    paired: list[Zoning | Discs] = [*zones, *discs[1::DOUBLING_STEPS]]
    origins, destinations = ([VisitKind(end.event, one) for one in options.windows] for end in (ORIGIN, DESTINATION))
    return VisitClass(
        dict.fromkeys((*origins, *destinations), _alone((*zones, *discs))),
        [(Side(origin, one), Side(DESTINATION, one)) for origin in origins for one in paired],
    )


def _alone(regions: Iterable[Zoning | Discs]) -> list[Tiling]:
    return [Tiling(one, 1) for one in {one.name: one for one in regions}.values()]


def _pairs(zones: Sequence[Zoning], discs: Sequence[Discs]) -> _Pairs:
    """Zones of one file, equal discs, and discs of which either is twice as wide as the other."""
    unequal = list(zip(discs, discs[DOUBLING_STEPS:], strict=False))
    return [*((one, one) for one in zones), *((one, one) for one in discs), *unequal, *(pair[::-1] for pair in unequal)]


def _with_wider_homes(zones: Sequence[Zoning], doubling: Sequence[Discs]) -> _Pairs:
    return [*((one, one) for one in zones), *((wider, narrower) for narrower, wider in pairwise(doubling))]
