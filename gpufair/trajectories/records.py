"""What the trajectory stage hands to later stages."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.compute.backend import StopArrays, StopPositions
from gpufair.inputs.arrays import take
from gpufair.runtime.array_records import array_record
from gpufair.trajectories.homes import estimate_homes, shows_nights


@array_record
class Stops:
    """Everyone's stops in the plane. People are in id order, and may have no stop."""

    ids: pa.Array
    arrays: StopArrays  # writable and contiguous; a person's order of stops does not depend on the input's
    crs: str  # the plane, in metres, as pyproj reads it
    kind: str  # of the input: fixes, stops, checkins, points or trips
    id_columns: tuple[str, ...] = ()  # the input's id column, then its others that could have served
    input_crs: str | None = None  # of the input's own coordinates
    known_homes_m: NDArray[np.float64] | None = None  # (2, people), if the user gave them
    # What the other kinds of visit need, where they were asked for.
    week_minutes: NDArray[np.uint16] | None = None  # (2, stops), from `hours.minutes_of_week`
    clock_is_utc: bool = False  # for want of a time zone
    routes: StopPositions | None = None  # points along each person's moves
    route_square_m: float = 0.0  # a person has one of those points in each square of this size that they pass
    is_destination: NDArray[np.bool_] | None = None  # by stop, where each "person" is a trip and its stops its ends
    riders: NDArray[np.int32] | None = None  # by trip, as numbers; -1 if not known
    rider_column: str | None = None

    @property
    def unit(self) -> str:
        return "person" if self.is_destination is None else "trip"

    @property
    def people(self) -> int:
        return len(self.ids)

    @property
    def counts(self) -> NDArray[np.int64]:
        """Each person's number of stops, which is their amount of data."""
        return np.diff(self.arrays.offsets)

    @cached_property
    def homes_m(self) -> NDArray[np.float64]:
        """(2, people); NaN for someone with none."""
        if self.known_homes_m is not None:
            return self.known_homes_m
        arrays = self.arrays
        if self.kind == "trips":  # in a diary of one day, a long shift can outlast the night, so that counts double
            arrays = replace(arrays, duration_us=arrays.duration_us * (1 + (arrays.last_day > arrays.first_day)))
        return estimate_homes(arrays)

    @cached_property
    def home_basis(self) -> str:
        """What `homes_m` rest on: known, nights or visits. On visits alone, nobody may be said to live there."""
        if self.known_homes_m is not None:
            return "known"
        return "nights" if shows_nights(self.arrays, lambda: self.homes_m) else "visits"

    def of_people(self, people: NDArray[np.int64]) -> "Stops":
        """Only these people, given as ascending positions."""
        if len(people) == self.people:
            return self
        old = self.arrays
        counts = self.counts
        kept = np.zeros(self.people, bool)
        kept[people] = True
        rows = kept.repeat(counts)
        offsets = np.concatenate(([0], np.cumsum(counts[people])))
        columns = (old.x_m[rows], old.y_m[rows], old.first_day[rows], old.last_day[rows], old.duration_us[rows])
        homes_m = None if self.known_homes_m is None else self.known_homes_m[:, people]
        return replace(
            self,
            ids=take(self.ids, people),
            arrays=StopArrays(offsets, *columns),
            known_homes_m=homes_m,
            week_minutes=None if self.week_minutes is None else self.week_minutes.compress(rows, axis=1),
            routes=None if self.routes is None else self.routes.in_order(people),
            is_destination=None if self.is_destination is None else self.is_destination[rows],
            riders=None if self.riders is None else self.riders[people],
        )
