"""A seeded city as tables, made a few thousand people at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.experiment.city.routines import DAY_S, Diary, live
from gpufair.experiment.city.town import Town
from gpufair.experiment.options import CityOptions
from gpufair.runtime.threads import thread_map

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


class Simulation(CityOptions):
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

    def fix_tables(self, first_id: int, diary: Diary) -> Iterator[pa.Table]:
        people = len(diary.offsets) - 1
        step = max(1, FIXES_A_TABLE * FIX_STEP_S // (self.days * DAY_S))
        parts = (range(first, min(first + step, people)) for first in range(0, people, step))
        return thread_map(partial(self._fix_table, first_id, diary), parts, self.threads)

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


def numeric_table(schema: pa.Schema, *columns: NDArray[np.int64] | NDArray[np.float64]) -> pa.Table:
    """Wrap contiguous arrays without pa.array, which would import pandas."""
    arrays = [
        pa.Array.from_buffers(kind, len(column), [None, pa.py_buffer(column)])
        for kind, column in zip(schema.types, columns, strict=True)
    ]
    return pa.Table.from_arrays(arrays, schema=schema)


def _microseconds(seconds: NDArray[np.int64]) -> NDArray[np.int64]:
    return (FIRST_MIDNIGHT_S + seconds) * 1_000_000
