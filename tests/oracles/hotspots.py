"""Hotspot membership, one stop at a time."""

from collections import Counter

import numpy as np
import shapely


def people_in_every_outline(offsets, x_m, y_m, outlines, least_stops=1):
    owners = np.arange(len(offsets) - 1).repeat(np.diff(offsets))
    people = set(range(len(offsets) - 1))
    for outline in outlines:
        counts = Counter(owners[shapely.intersects(outline, shapely.points(x_m, y_m))].tolist())
        people &= {person for person, count in counts.items() if count >= least_stops}
    return people
