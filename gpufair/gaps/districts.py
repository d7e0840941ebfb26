"""Wide groups, which a test of tolerance takes besides the search's.

A gap that touches a third of a city is plain in many cells, but no cell holds enough people to show how large it is.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gpufair.compute.backend import Membership, StopPositions
from gpufair.patterns.combinations import VisitedPlaces
from gpufair.patterns.visits import SMALLEST_GROUP, plan_visits
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.trajectories.records import Stops
from gpufair.trajectories.visit_kinds import DESTINATION, ORIGIN, VisitKind
from gpufair.zonings.discs import Discs, disc_radii_m
from gpufair.zonings.zoning import Zoning

HOME = VisitKind("home")
DIRECTIONS = 16
SIDE_SHARES = np.array([0.1, 0.2, 0.3, 0.4, 0.5])  # of everyone who has a home


def district_groups(
    stops: Stops, zonings: Sequence[Zoning], options: ScanOptions, order: np.ndarray | None
) -> list[VisitedPlaces]:
    """Who has their home in each disc that is wider than the cells and, unless the search has that, who stops in it.

    The user's own zones, given alone, get no such company. `order` is a `scan_order`.
    """
    sizes_m = [zoning.size_m for zoning in zonings if not zoning.named]
    if not sizes_m:
        return []
    positions: list[StopPositions] = [stops.arrays] if options.search == "paper" else []
    if stops.unit == "person" and (stops.counts.max() > 1 or stops.known_homes_m is not None):
        positions.append(_points(HOME, stops, order))
    discs = [Discs(radius_m, stops.crs) for radius_m in disc_radii_m(stops.arrays, min(sizes_m))]
    tasks = [(one, disc) for one in positions for disc in discs if 2 * disc.radius_m > max(sizes_m)]
    smallest = max(SMALLEST_GROUP, options.min_people)
    plans = thread_map(lambda task: plan_visits(*task, 1, smallest, every_level=False), tasks, options.threads)
    return [VisitedPlaces(plan.visits, 0, plan.most_cells, smallest) for plan in plans if plan]


def sides_of_town(stops: Stops, zonings: Sequence[Zoning], order: np.ndarray | None) -> Iterator[Membership]:
    """Those whose homes, or the trips whose origins or destinations, lie furthest in each direction."""
    if all(zoning.named for zoning in zonings):
        return
    for kind in (HOME,) if stops.unit == "person" else (ORIGIN, DESTINATION):
        points = _points(kind, stops, order)
        placed = np.flatnonzero(np.diff(points.offsets)).astype(np.int32)  # nobody has two
        for angle in np.arange(DIRECTIONS if len(placed) else 0) * 2 * np.pi / DIRECTIONS:
            along_m = np.cos(angle) * points.x_m + np.sin(angle) * points.y_m
            groups = [placed[along_m > edge_m] for edge_m in np.quantile(along_m, 1 - SIDE_SHARES)]
            yield Membership(np.cumsum([0, *map(len, groups)]), np.concatenate(groups))


def _points(kind: VisitKind, stops: Stops, order: np.ndarray | None) -> StopPositions:
    points = kind.points(stops)
    return points if order is None else points.in_order(order)
