"""What a user should know of how the zonings fit the people."""

from collections.abc import Sequence

from gpufair.compute.backend import Backend
from gpufair.patterns.places import Places
from gpufair.runtime.log import RunLog
from gpufair.trajectories.loading import remark_on_people_with_no_stop
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning


def review_places(
    stops: Stops, zonings: Sequence[Zoning], places: Sequence[Places], backend: Backend, log: RunLog
) -> None:
    """Say what the zonings miss of the population, or lump together."""
    offsets = stops.arrays.offsets
    remark_on_people_with_no_stop(offsets, log)
    crowded = []
    for zoning, one in zip(zonings, places, strict=True):
        if 2 * one.most_people > stops.people:
            crowded.append(zoning.name)
        if not zoning.named:
            continue
        outside = one.stops_outside
        if outside is None:
            outside = backend.load_stops(stops.arrays).top_cells(zoning, 1).stops_outside
        if outside:
            log.drop(f"stops_outside_{zoning.scale}", outside)
            say = log.warn if 2 * outside > offsets[-1] else log.notice
            say(f"{outside:,} of {offsets[-1]:,} stops lie outside every zone of {zoning.scale}.")
    if crowded:
        log.warn(
            f"One cell holds more than half of the people in {len(crowded)} of {len(zonings)} zonings (such as "
            f"{crowded[0]}). Such cells are too coarse to say where a difference lies; finer ones may do better."
        )
