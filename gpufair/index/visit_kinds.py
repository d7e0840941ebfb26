"""What hours, routes and trips need of an index, from format 3 on. Each part is there only if the data had it."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpufair.compute.backend import StopPositions
from gpufair.index.container import ContainerReader, ContainerWriter
from gpufair.index.soundness import are_offsets, fitting_together, require
from gpufair.runtime.errors import InputError
from gpufair.runtime.options import Visits
from gpufair.runtime.windows import WEEK_MINUTES
from gpufair.trajectories.records import Stops


def write_kinds(writer: ContainerWriter, stops: Stops) -> dict[str, Any]:
    record: dict[str, Any] = {}
    if stops.week_minutes is not None:
        record |= {"week_minutes": writer.add(stops.week_minutes), "clock_is_utc": stops.clock_is_utc}
    if stops.routes is not None:
        record["routes"] = [writer.add(part) for part in (stops.routes.offsets, stops.routes.x_m, stops.routes.y_m)]
        record["route_square_m"] = stops.route_square_m
    if stops.is_destination is not None:
        record["is_destination"] = writer.add(stops.is_destination.view(np.uint8))
    if stops.riders is not None:
        record |= {"riders": writer.add(stops.riders), "rider_column": stops.rider_column}
    return record


def with_kinds(reader: ContainerReader, stops: Stops, asked: Visits) -> Stops:
    record, count = reader.manifest.get("kinds", {}), len(stops.arrays.x_m)
    if "week_minutes" in record:
        minutes = reader.array(record["week_minutes"], np.uint16)
        require(minutes.shape == (2, count) and minutes[0].max(initial=0) < WEEK_MINUTES)
        stops = replace(stops, week_minutes=minutes, clock_is_utc=bool(record.get("clock_is_utc")))
    if "routes" in record:
        first, *others = record["routes"]
        offsets, (x_m, y_m) = reader.array(first, np.int64), (reader.array(number, np.float64) for number in others)
        require(len(offsets) == stops.people + 1 and are_offsets(offsets, len(x_m), 0) and x_m.shape == y_m.shape)
        require(np.isfinite(x_m).all() and np.isfinite(y_m).all() and float(record["route_square_m"]) > 0)
        stops = replace(stops, routes=StopPositions(offsets, x_m, y_m), route_square_m=record["route_square_m"])
    if "is_destination" in record:
        is_destination = reader.array(record["is_destination"], np.uint8) != 0
        require(is_destination.shape == (count,))
        stops = replace(stops, is_destination=is_destination, id_columns=tuple(map(str, reader.manifest["id_columns"])))
    if "riders" in record:
        riders = reader.array(record["riders"], np.int32)
        require(riders.shape == (stops.people,) and -1 <= riders.min() <= riders.max() < stops.people)
        stops = replace(stops, riders=riders, rider_column=str(record["rider_column"]))
    _refuse_what_is_lacking(reader, stops, asked)
    return stops


def check_unit(reader: ContainerReader, unit: str) -> None:
    """The words are true even when they are reworded for trips."""
    with fitting_together(reader.path):
        of_trips = "is_destination" in reader.manifest.get("kinds", {})
    if of_trips != (unit == "trip"):
        was, cure, anew = ("with", "Give", "without") if of_trips else ("without", "Drop", "with")
        raise InputError(
            f"The index {reader.path} was prepared {was} --unit trip. {cure} that option here, or run gpufair "
            f"prepare again {anew} it."
        )


def _refuse_what_is_lacking(reader: ContainerReader, stops: Stops, asked: Visits) -> None:
    check_unit(reader, asked.unit)
    if asked.hours and stops.week_minutes is None:
        untimed = stops.kind == "points" or "kinds" in reader.manifest  # since format 3, any times are kept
        cure = "Its data had no times" if untimed else "Run gpufair prepare again, which now keeps them"
        raise InputError(f"--hours needs times of day, and the index {reader.path} holds none. {cure}.")
    if asked.routes and stops.routes is None:
        cure = "Run gpufair prepare again with --routes" if stops.kind == "fixes" else "Its data had no fixes"
        raise InputError(f"--routes needs routes from GPS fixes, and the index {reader.path} holds none. {cure}.")
