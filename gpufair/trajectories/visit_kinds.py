"""What counts as a visit to a region. Every kind comes down to points, so all are mined, scanned and outlined alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import StopPositions
from gpufair.runtime.errors import InputError
from gpufair.runtime.windows import Window
from gpufair.trajectories.hours import overlapping
from gpufair.trajectories.records import Stops

_NOUNS = {
    "home": "home",
    "main_place": "most visited place",  # stands in for a home where the data shows no nights
    "passing": "a route",
    "origin": "origin",
    "destination": "destination",
}
EVENTS = ("stop", *_NOUNS)


@dataclass(frozen=True)
class VisitKind:
    event: str = "stop"  # one of EVENTS
    window: Window | None = None  # which a stop, or a trip's end, must overlap

    @property
    def is_home(self) -> bool:
        return self.event in ("home", "main_place")

    @property
    def countable(self) -> bool:
        """Whether a condition may ask for several. A route has as many points in a region as it is long there."""
        return self.event == "stop"

    @property
    def when(self) -> str:
        """To end a clause: " between 22:00 and 06:00", or nothing."""
        return f" {self.window.words}" if self.window else ""

    def noun(self, least: int = 1) -> str:
        """What a member has in a region: "at least 3 stops", "origin"."""
        return _NOUNS.get(self.event) or f"at least {least:,} {'stop' if least == 1 else 'stops'}"

    def record(self) -> dict[str, Any]:
        """For JSON. A stop at any hour has no keys, so that what was stored before there were kinds reads as one."""
        event = {"visit": self.event} if self.event != "stop" else {}
        return event | ({"hours": self.window.name} if self.window else {})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "VisitKind":
        """Other keys are ignored."""
        event, hours = record.get("visit") or "stop", record.get("hours")
        if event not in EVENTS:
            raise ValueError(f"no kind of visit is called {event!r}")
        return cls(event, Window.parse(hours) if hours else None)

    def points(self, stops: Stops) -> StopPositions:
        """By person. Each is one visit to the regions that hold it."""
        if self.is_home:
            housed = ~np.isnan(stops.homes_m[0])
            return StopPositions(np.concatenate(([0], np.cumsum(housed))), *(axis[housed] for axis in stops.homes_m))
        if self.event == "passing":
            return _needed(stops.routes, "routes")
        kept = None
        if self.event != "stop":
            kept = _needed(stops.is_destination, "trips") == (self.event == "destination")
        if self.window:
            within = overlapping(_needed(stops.week_minutes, "times of day"), self.window)
            kept = within if kept is None else kept & within
        return stops.arrays if kept is None else _only(stops.arrays, kept)


STOP, PASSING, ORIGIN, DESTINATION = map(VisitKind, ("stop", "passing", "origin", "destination"))


def home_kind(stops: Stops) -> VisitKind:
    return VisitKind("main_place" if stops.home_basis == "visits" else "home")


def _needed(held: Any, what: str) -> Any:
    if held is None:
        raise InputError(
            f"The movement data holds no {what}. Give the data itself instead of an index, or prepare it again."
        )
    return held


def _only(points: StopPositions, kept: NDArray[np.bool_]) -> StopPositions:
    rows = np.flatnonzero(kept)
    return StopPositions(np.searchsorted(rows, points.offsets), points.x_m[rows], points.y_m[rows])
