"""What refinement hands to the report."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from shapely import Geometry

from gpufair.trajectories.visit_kinds import STOP, VisitKind


@dataclass(frozen=True)
class Condition:
    """What a member has in a region: at least so many visits of some kind, or their home."""

    least_stops: int = 1
    home: bool = False
    kind: VisitKind = STOP  # and STOP for a home

    @classmethod
    def of_kind(cls, kind: VisitKind, least_stops: int = 1) -> "Condition":
        return cls(home=True) if kind.is_home else cls(least_stops if kind.countable else 1, kind=kind)

    @property
    def countable(self) -> bool:
        return self.kind.countable and not self.home

    @property
    def once(self) -> "Condition":
        return replace(self, least_stops=1)

    @property
    def at_any_hour(self) -> "Condition":
        return replace(self, kind=VisitKind(self.kind.event))


ANY_STOP, HOME = Condition(), Condition(home=True)


@dataclass(frozen=True)
class Region:
    outline: Geometry  # in the plane
    name: str | None  # if it is made of the user's zones: all of their names, joined by " + "
    condition: Condition = ANY_STOP
    zones: tuple[str, ...] = ()  # those names, one by one


@dataclass(frozen=True, eq=False)
class Hotspot:
    """People who meet the condition of each of a few regions. Values are rates or, for the normal model, means."""

    number: int  # from 1, strongest first
    regions: tuple[Region, ...]
    members: NDArray[np.int32]  # everyone who meets the conditions, as ascending positions; hotspots may overlap
    inside: float
    inside_interval: tuple[float, float]  # 95%, not adjusted for the search
    outside: float
    outside_interval: tuple[float, float]
    gap: float  # inside - outside
    ratio: float | None  # inside / outside, where that means something
    expected: float | None  # with strata: what they predict inside
    shown_class: str | None  # multinomial: the class whose rates are given
    within_tolerance: bool | None  # None if no tolerance was set
    pattern: int  # position among the significant patterns of the one that it grew from
    p_value: float  # of that pattern
    # From people who played no part in drawing the outlines, and net of any controls. None if they are too few.
    held_out_gap: float | None = None
    held_out_interval: tuple[float, float] | None = None  # 95%

    @property
    def net_gap(self) -> float:
        """Inside less expected. Without controls it is the gap."""
        return self.gap if self.expected is None else self.inside - self.expected
