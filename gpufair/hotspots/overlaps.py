"""Telling a further bias from more of one that is already found."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.hotspots.conditions import Whereabouts
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.records import Region

_FRINGE = 0.3  # the width of a region's fringe, in square roots of its area


def _with_fringe(region: Region) -> shapely.Geometry:
    return region.outline.buffer(_FRINGE * np.sqrt(region.outline.area), quad_segs=4)


def _loosened(region: Region) -> Region:
    """With its fringe, and asking for half of its stops."""
    condition = replace(region.condition, least_stops=(region.condition.least_stops + 1) // 2)
    return Region(_with_fringe(region), None, condition)


def joinings(earlier: Sequence[Region], later: Sequence[Region]) -> Iterator[list[Region]]:
    """If each earlier region has a later one at its fringe: the earlier ones extended by those, in two ways."""
    if any(region.name is not None for region in (*earlier, *later)):
        return  # unions of zones take any form as they grow
    parts = []
    for region in earlier:
        fringe = _with_fringe(region)
        alike = [other for other in later if other.condition == region.condition]
        near = [other for other in alike if fringe.intersects(_with_fringe(other))]
        if not near:
            return
        closest = min(near, key=lambda other: other.outline.centroid.distance(region.outline.centroid))
        parts.append(replace(region, outline=region.outline.union(closest.outline)))
    yield [replace(part, outline=part.outline.convex_hull) for part in parts]
    yield parts


def repeats_earlier(
    earlier: Sequence[Region],
    members: NDArray[np.int64],
    later: NDArray[np.int64],
    whereabouts: Whereabouts,
    whole: Evidence,
) -> bool:
    """Whether the `later` people stand out only because an earlier hotspot's outline missed some of its own."""
    fit = whole.fit(members)
    outside = np.setdiff1d(whole.people, members, assume_unique=True)
    others = np.setdiff1d(outside, later, assume_unique=True)
    if whole.weights(fit, others).sum() > 0:
        return True  # everyone else is like the members, so these people are the other side of the same divide
    in_fringe = whereabouts.meeting(later, [_loosened(region) for region in earlier])
    leans_alike = whole.weights(fit, later).mean() > whole.weights(fit, outside).mean()
    return bool(leans_alike and 2 * len(in_fringe) > len(later))
