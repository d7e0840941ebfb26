"""A seeded city as tables and files, made a few thousand people at a time."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from gpufair.errors import InputError
from gpufair.experiment.guards import make_folder, require, spare_others_files
from gpufair.experiment.routines import DAY_S, Diary, live
from gpufair.experiment.town import Town
from gpufair.ledger import Ledger
from gpufair.report.atomic import replacing_file
from gpufair.threads import thread_map

PAPER_PEOPLE = 100_000
PAPER_SIDE_M = math.sqrt(4690 * 4830)
FIX_STEP_S = 120
FIRST_MIDNIGHT_S = 1_704_067_200  # Monday 1 January 2024, on the local clock
CENTRE = (-84.39, 33.76)  # Atlanta
METRES_PER_DEGREE = (92_650.0, 110_920.0)  # east and north, there
PERSON_DAYS_A_PART = 50_000
FIXES_A_TABLE = 1_000_000
# Fixes are rounded to about 10 cm. A power of two leaves the low bytes of each float zero, so that they compress.
FIX_UNITS_PER_DEGREE = 2.0**20

TIME = pa.timestamp("us")
STOP_SCHEMA = pa.schema({"id": pa.int64(), "lon": pa.float64(), "lat": pa.float64(), "start": TIME, "end": TIME})
FIX_SCHEMA = pa.schema({"id": pa.int64(), "time": TIME, "lon": pa.float64(), "lat": pa.float64()})


@dataclass(frozen=True)
class Simulation:
    people: int = PAPER_PEOPLE
    days: int = 10
    side_m: float | None = None  # None keeps the paper's density
    seed: int = 0

    def __post_init__(self) -> None:
        require(self.people >= 1, "--people must be 1 or more.")
        require(1 <= self.days <= 3660, "--days must be from 1 to 3660.")
        require(self.seed >= 0, "--seed must be 0 or more.")
        if not 0 < self.width_m <= 300_000:
            raise InputError(f"The city would be {self.width_m:g} m wide. Give a --side-m above 0 and up to 300000.")

    @property
    def width_m(self) -> float:
        return PAPER_SIDE_M * math.sqrt(self.people / PAPER_PEOPLE) if self.side_m is None else self.side_m

    def diaries(self) -> Iterator[tuple[int, Diary]]:
        """The city in parts, each with the id of its first person."""
        town = Town(self.width_m, np.random.default_rng([self.seed, 0]))
        step = PERSON_DAYS_A_PART // self.days
        for first in range(0, self.people, step):
            random = np.random.default_rng([self.seed, 1, first])
            yield first, live(town, min(step, self.people - first), self.days, random)

    def stop_table(self, first_id: int, diary: Diary) -> pa.Table:
        ids = (first_id + np.arange(len(diary.offsets) - 1)).repeat(np.diff(diary.offsets))
        times_us = (_microseconds(diary.start_s), _microseconds(diary.end_s))
        return numeric_table(STOP_SCHEMA, ids, *self._degrees(diary.position_m), *times_us)

    def fix_tables(self, first_id: int, diary: Diary, threads: int) -> Iterator[pa.Table]:
        people = len(diary.offsets) - 1
        step = max(1, FIXES_A_TABLE * FIX_STEP_S // (self.days * DAY_S))
        parts = (range(first, min(first + step, people)) for first in range(0, people, step))
        return thread_map(partial(self._fix_table, first_id, diary), parts, threads)

    def _fix_table(self, first_id: int, diary: Diary, people: range) -> pa.Table:
        """Fixes along straight lines between the stops, each off by up to 3 m along each axis."""
        span_s = self.days * DAY_S
        offsets = diary.offsets[people.start : people.stop + 1]
        rows = slice(offsets[0], offsets[-1])
        # With people laid end to end in time, one interpolation serves them all.
        shift_s = (2 * span_s * np.arange(len(people))).repeat(np.diff(offsets))
        knots_s = np.column_stack((diary.start_s[rows] + shift_s, diary.end_s[rows] + shift_s)).ravel()
        ticks_s = np.arange(0, span_s, FIX_STEP_S)
        times_s = np.add.outer(2.0 * span_s * np.arange(len(people)), ticks_s).ravel()
        random = np.random.default_rng([self.seed, 2, first_id + people.start])
        positions = []
        for degrees in self._degrees(diary.position_m[rows]):
            units = np.interp(times_s, knots_s, degrees.repeat(2) * FIX_UNITS_PER_DEGREE)
            np.rint(units, out=units)
            dice = random.bit_generator.random_raw(len(units) // 4 + 1).view(np.int8) & 31
            units += dice[: len(units)] - dice[-len(units) :]
            units /= FIX_UNITS_PER_DEGREE
            positions.append(units)
        ids = (first_id + np.arange(people.start, people.stop)).repeat(len(ticks_s))
        return numeric_table(FIX_SCHEMA, ids, np.tile(_microseconds(ticks_s), len(people)), *positions)

    def _degrees(self, position_m: NDArray[np.complex128]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return (
            CENTRE[0] + (position_m.real - self.width_m / 2) / METRES_PER_DEGREE[0],
            CENTRE[1] + (position_m.imag - self.width_m / 2) / METRES_PER_DEGREE[1],
        )


def write_city(simulation: Simulation, folder: Path, ledger: Ledger, *, fixes: bool, threads: int) -> dict[Path, int]:
    """Write stops.parquet, and fixes.parquet if asked. Gives the rows in each file."""
    stops_path, fixes_path = folder / "stops.parquet", folder / "fixes.parquet"
    schemas = {stops_path: STOP_SCHEMA, fixes_path: FIX_SCHEMA} if fixes else {stops_path: STOP_SCHEMA}
    ours = [path.name for path in (stops_path, fixes_path) if _is_simulated(path)]
    spare_others_files(folder, [path.name for path in schemas], ours)
    if not fixes and fixes_path.name in ours:
        ledger.warn(f"{fixes_path} is from an earlier run, and may describe another city. Add --fixes to renew it.")
    make_folder(folder)
    rows = dict.fromkeys(schemas, 0)
    with ExitStack() as stack:
        advance = stack.enter_context(ledger.stage("simulation", simulation.people))
        writers = {
            path: stack.enter_context(_writer(stack.enter_context(replacing_file(path)), schema))
            for path, schema in schemas.items()
        }

        def write(path: Path, table: pa.Table) -> None:
            writers[path].write_table(table)
            rows[path] += len(table)

        for first_id, diary in simulation.diaries():
            write(stops_path, simulation.stop_table(first_id, diary))
            if fixes:
                for table in simulation.fix_tables(first_id, diary, threads):
                    write(fixes_path, table)
            advance(len(diary.offsets) - 1)
    return rows


def numeric_table(schema: pa.Schema, *columns: NDArray[np.int64] | NDArray[np.float64]) -> pa.Table:
    """Wrap contiguous arrays without pa.array, which would import pandas."""
    arrays = [
        pa.Array.from_buffers(kind, len(column), [None, pa.py_buffer(column)])
        for kind, column in zip(schema.types, columns, strict=True)
    ]
    return pa.Table.from_arrays(arrays, schema=schema)


def _is_simulated(path: Path) -> bool:
    """Every simulated file has one of two schemas, and begins with person 0 at the first midnight."""
    try:
        with pq.ParquetFile(path) as file:
            if file.schema_arrow not in (STOP_SCHEMA, FIX_SCHEMA):
                return False
            columns = ["id", "start" if file.schema_arrow == STOP_SCHEMA else "time"]
            first_row = next(file.iter_batches(1, row_groups=[0], columns=columns))
    except (OSError, pa.ArrowException, StopIteration):
        return False
    return [column.view(pa.int64())[0].as_py() for column in first_row.columns] == [0, FIRST_MIDNIGHT_S * 1_000_000]


def _microseconds(seconds: NDArray[np.int64]) -> NDArray[np.int64]:
    return (FIRST_MIDNIGHT_S + seconds) * 1_000_000


def _writer(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    if schema is STOP_SCHEMA:  # nothing in them repeats, so they are left plain and quick to read
        return pq.ParquetWriter(path, schema, use_dictionary=["id"], compression="none")
    encodings = {"id": "DELTA_BINARY_PACKED", "time": "DELTA_BINARY_PACKED"}
    encodings |= {"lon": "BYTE_STREAM_SPLIT", "lat": "BYTE_STREAM_SPLIT"}
    return pq.ParquetWriter(path, schema, use_dictionary=False, column_encoding=encodings, write_statistics=["id"])
