"""What the input layer hands to later stages."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.runtime.array_records import array_record


@array_record
class Rows:
    """A batch of checked movement rows, in file order. Arrays are contiguous and may be read-only."""

    person: NDArray[np.int32]  # position in MovementSource.ids()
    x: NDArray[np.float64]  # longitude or easting, in the source's CRS
    y: NDArray[np.float64]
    start_us: NDArray[np.int64] | None  # UTC, or as written if the time has no zone; None for points
    end_us: NDArray[np.int64] | None  # only for stops and trips
    start_offset_s: NDArray[np.int32] | None  # local clock minus start_us; None if that is 0 throughout the batch
    end_offset_s: NDArray[np.int32] | None
    accuracy_m: NDArray[np.float32] | None = None  # only with --max-accuracy; infinite where it is not known
    end_x: NDArray[np.float64] | None = None  # only for trips with times, either end of which may be NaN
    end_y: NDArray[np.float64] | None = None


class MovementSource(Protocol):
    """An opened movement input."""

    name: str  # for messages
    crs: str  # for pyproj; "EPSG:4326" is longitude and latitude
    id_columns: list[str]  # the name of the id column, then those of the others that could have served
    has_time: bool
    has_end: bool
    has_trips: bool  # a trip with no time comes as a row for each of its ends
    named_local: bool  # whether the time column's name says that it holds local times
    zoned: bool  # whether times are true instants; final once the batches have been read
    timezone: str | None  # the zone of a typed time column; final once the batches have been read
    estimated_rows: int

    def batches(self) -> Iterator[Rows]:
        """Read in bounded memory. May be called again: rows and codes repeat, and nothing is counted twice."""

    def ids(self) -> pa.Array:
        """The distinct ids as given, by code. Complete once the batches have been read."""


@array_record
class Homes:
    """Where people are known to live; NaN for someone with no home."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    in_degrees: bool  # or else in the system of the movement data


@dataclass(frozen=True)
class PeopleColumns:
    """What a table says of each distinct id, in id order. Columns are as in `Predictions`."""

    name: str  # for messages
    ids: pa.Array
    columns: Mapping[str, pa.Array]
    homes: Homes | None
    has_stratum: bool  # whether the table has a column of that name


@dataclass(frozen=True)
class Predictions:
    """One row for each distinct id, in id order. A value column is float64 if it is all numbers, or else text.

    Text is trimmed, and spellings that differ only in case are one value. True/false and yes/no are "true",
    "false", "yes" and "no". Missing truths and strata are null; people with no prediction are already left out.
    """

    name: str  # for messages
    ids: pa.Array
    prediction: pa.Array
    truth: pa.Array | None
    stratum: pa.Array | None  # always text
    column_names: dict[str, str]  # role -> the column that was used
    empty_ids: pa.Array | None = None  # the people whose prediction is empty, in id order; they are counted already
    household: pa.Array | None = None  # always text
    columns: Mapping[str, pa.Array] = field(default_factory=dict)  # those that were wanted, by the name that was asked
    homes: Homes | None = None
    # For coverage, if rows were left out for want of an id or a position: these people in this order, and then those.
    with_lost_rows: "Predictions | None" = None
    riders: NDArray[np.int32] | None = None  # of trips, if this table names them; -1 where it does not
    rider_column: str | None = None
