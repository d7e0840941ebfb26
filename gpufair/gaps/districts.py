"""Wide groups, which a test of tolerance takes besides the search's.

A gap that touches a third of a city is plain in many cells, but no cell holds enough people to show how large it is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpufair.patterns.combinations import VisitedPlaces
from gpufair.patterns.visits import SMALLEST_GROUP, plan_visits
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.trajectories.records import Stops
from gpufair.zonings.discs import Discs, disc_radii_m
from gpufair.zonings.zoning import Zoning


def district_groups(
    stops: Stops, zonings: Sequence[Zoning], options: ScanOptions, order: np.ndarray | None
) -> list[VisitedPlaces]:
    """Who has their home in each disc that is wider than the cells and, unless the search has that, who stops in it.

    The user's own zones, given alone, get no such company. `order` is a `scan_order`.
    """
    sizes_m = [zoning.size_m for zoning in zonings if not zoning.named]
    if not sizes_m:
        return []
    positions = [stops.arrays] if options.search == "paper" else []
    if stops.counts.max() > 1 or stops.known_homes_m is not None:
        homes_m = stops.homes_m if order is None else stops.homes_m[:, order]
        housed = ~np.isnan(homes_m[0])
        offsets = np.concatenate(([0], np.cumsum(housed)))
        positions.append(replace(stops.arrays, offsets=offsets, x_m=homes_m[0, housed], y_m=homes_m[1, housed]))
    discs = [Discs(radius_m, stops.crs) for radius_m in disc_radii_m(stops.arrays, min(sizes_m))]
    tasks = [(one, disc) for one in positions for disc in discs if 2 * disc.radius_m > max(sizes_m)]
    smallest = max(SMALLEST_GROUP, options.min_people)
    plans = thread_map(lambda task: plan_visits(*task, 1, smallest, every_level=False), tasks, options.threads)
    return [VisitedPlaces(plan.visits, 0, plan.most_cells, smallest) for plan in plans if plan]
