"""Hotspot membership, one stop at a time."""

import numpy as np
import shapely


def people_in_every_outline(offsets, x_m, y_m, outlines):
    owners = np.arange(len(offsets) - 1).repeat(np.diff(offsets))
    people = set(range(len(offsets) - 1))
    for outline in outlines:
        people &= set(owners[shapely.intersects(outline, shapely.points(x_m, y_m))].tolist())
    return people
