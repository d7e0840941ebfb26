"""What every hotspot must be, however it was found: a place, in the fewest words, with a clear gap of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.hotspots.conditions import LARGEST_SHARE, Whereabouts, conditions_cost, conditions_of
from gpufair.hotspots.estimates import Comparison, Comparisons, GapEstimate
from gpufair.hotspots.evidence import REGION_SHARE, Evidence
from gpufair.hotspots.records import ANY_STOP, Region
from gpufair.runtime.array_records import array_record

_CLEAR_Z = 3.0  # standard errors, for a hotspot's gap
_CONDITION_Z = 2.5  # and for its members against the people whom only one condition keeps out
_MOST_TAKEN = 1 / 3  # of a hotspot's members, by earlier hotspots


@array_record
class Described:
    regions: tuple[Region, ...]
    members: NDArray[np.int64]  # everyone who meets every region's condition


class Rules:
    """Groups are judged as a reader would, among everyone. Gaps are net of the controls."""

    def __init__(self, comparisons: Comparisons, whereabouts: Whereabouts, whole: Evidence) -> None:
        self._comparisons, self._whereabouts, self._whole = comparisons, whereabouts, whole

    def described(self, regions: Sequence[Region]) -> Described:
        return Described(tuple(regions), self._whereabouts.meeting(self._whereabouts.everyone, regions))

    def holds_most_stops(self, region: Region) -> bool:
        stops, sample_m = self._whereabouts.stops, self._whereabouts.sampled_stops_m
        if shapely.intersects_xy(region.outline, *sample_m).mean() < 0.8 * LARGEST_SHARE:
            return False  # by more than ten standard errors
        return bool(stops.counts_in(self._whereabouts.everyone, region.outline).sum() > LARGEST_SHARE * len(stops.x_m))

    def is_place(self, group: Described) -> bool:
        whereabouts, regions = self._whereabouts, group.regions
        return (
            self._whole.fewest <= len(group.members) <= LARGEST_SHARE * len(whereabouts.everyone)
            and all(region.name is not None or region.outline.area >= whereabouts.smallest_m**2 for region in regions)
            and not any(map(self.holds_most_stops, regions))
            and not whereabouts.exposes_homes(regions)
        )

    def has_clear_gap(self, members: NDArray[np.int64]) -> bool:
        if self._whole.ratio(members) == 0:
            return False
        return self._is_clear(self._comparisons.of_group(members).gap(members), members, _CLEAR_Z)

    def has_own_gap(self, members: NDArray[np.int64], taken: NDArray[np.bool_]) -> bool:
        """Whether it would stand without the people who are `taken` by earlier hotspots."""
        if not taken.any():
            return True
        rest = Comparison.of(self._comparisons.outcomes, self._comparisons.shown_class(members), ~taken)
        return bool(taken[members].mean() <= _MOST_TAKEN) and self._is_clear(rest.gap(members), members, _CLEAR_Z)

    def simplified(self, group: Described) -> Described:
        """Without the regions and conditions that do not earn their place."""
        while self._whole.ratio(group.members) > 0:
            idle = [wider for wider in map(self.described, _simpler(group.regions)) if not self._beats(group, wider)]
            if not idle:
                break
            group = max(idle, key=lambda wider: self._whole.ratio(wider.members))
        return group

    def _beats(self, group: Described, wider: Described) -> bool:
        """Whether the group stands out more than the wider one that fewer words describe, and stands out within it."""
        needed = 1 + REGION_SHARE / 2 * (len(group.regions) - len(wider.regions))
        cost = conditions_cost(conditions_of(group.regions)) - conditions_cost(conditions_of(wider.regions))
        if self._whole.ratio(group.members) - cost <= needed * self._whole.ratio(wider.members):
            return False
        among = np.zeros(len(self._whereabouts.everyone), bool)
        among[group.members] = among[wider.members] = True
        within = self._comparisons.of_group(group.members).regrouped(among=among)
        return self._is_clear(within.gap(group.members), group.members, _CONDITION_Z)

    def _is_clear(self, estimate: GapEstimate | None, members: NDArray[np.int64], least_z: float) -> bool:
        return estimate is not None and self._comparisons.sign(members) * estimate.z >= least_z


def _simpler(regions: tuple[Region, ...]) -> Iterator[tuple[Region, ...]]:
    for at, region in enumerate(regions):
        if len(regions) > 1:
            yield regions[:at] + regions[at + 1 :]
        condition = region.condition
        for looser in (ANY_STOP,) if condition.home else (condition.once, condition.at_any_hour):
            if looser != condition:
                yield (*regions[:at], replace(region, condition=looser), *regions[at + 1 :])
