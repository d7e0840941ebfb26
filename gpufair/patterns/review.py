"""What a user should know of how the zonings fit the people."""

from collections.abc import Sequence

import numpy as np

from gpufair.compute.backend import Backend, StopArrays
from gpufair.patterns.places import Places
from gpufair.runtime.log import RunLog
from gpufair.trajectories.loading import remark_on_people_with_no_stop
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning, is_inner_level

FEWEST_SHARING = 5  # people in a cell; fewer cannot differ from the rest by more than chance
BLIND_SHARE = 0.2  # of the people, in such cells
SUITED_PEOPLE = 20  # in the typical person's cell
_ROUND_SIZES_M = [digit * 10**power for power in range(1, 7) for digit in (1, 2, 5)]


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
            say = log.warn if 2 * outside > offsets[-1] and not is_inner_level(zoning) else log.notice
            say(f"{outside:,} of {offsets[-1]:,} stops lie outside every zone of {zoning.scale}.")
    if crowded:
        log.warn(
            f"One cell holds more than half of the people in {len(crowded)} of {len(zonings)} zonings (such as "
            f"{crowded[0]}). Such cells are too coarse to say where a difference lies; finer ones may do better."
        )


def warn_if_blind(stops: Stops, places: Sequence[Places], log: RunLog) -> None:
    """Where hardly anyone shares a cell in any zoning, there is no group to find."""
    people = int(np.count_nonzero(np.diff(stops.arrays.offsets)))
    if people < 3 * SUITED_PEOPLE:  # too few for any size of cell to help
        return
    crowded_first = sorted(places, key=lambda one: -one.most_people)
    if crowded_first[0].most_people >= BLIND_SHARE * people:  # which is over FEWEST_SHARING
        return
    if any(_share_in_shared_cells(one) >= BLIND_SHARE for one in crowded_first):
        return
    sizes = ",".join(map(str, _suited_sizes_m(stops.arrays)))
    log.warn(
        f"Hardly anyone shares a cell: in every zoning, under {BLIND_SHARE:.0%} of the people are in one that holds "
        f"{FEWEST_SHARING} or more, so even a large bias can go unseen. --search thorough adds discs that grow with "
        f"the extent of the data, and cells that suit it are --resolutions {sizes}."
    )


def _share_in_shared_cells(places: Places) -> float:
    """Of the people who have a cell."""
    shared = np.bincount(places.top.ravel(), minlength=len(places.keys) + 1) >= FEWEST_SHARING
    shared[-1] = False  # the padding
    with_a_cell = int(np.count_nonzero(places.top[:, 0] < len(places.keys)))
    return int(np.count_nonzero(shared[places.top].any(axis=1))) / max(1, with_a_cell)


def _suited_sizes_m(stops: StopArrays) -> list[int]:
    """From the first round size whose cells hold enough people, for as long as none holds a third of them all."""
    first = stops.offsets[:-1][np.diff(stops.offsets) > 0]
    sizes_m: list[int] = []
    for size_m in _ROUND_SIZES_M:
        cells = np.floor(stops.x_m[first] / size_m) + 1j * np.floor(stops.y_m[first] / size_m)
        people = np.unique(cells, return_counts=True)[1]
        if len(sizes_m) == 4 or (sizes_m and 3 * people.max() > len(first)):
            break
        if 2 * people[people >= SUITED_PEOPLE].sum() >= len(first):
            sizes_m.append(size_m)
    return sizes_m or _ROUND_SIZES_M[-1:]
