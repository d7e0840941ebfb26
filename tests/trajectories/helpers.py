"""Small movement inputs."""

from dataclasses import fields

import numpy as np
import pyarrow as pa

from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions, StopOptions
from gpufair.trajectories.loading import load_stops, stop_table

MINUTE_US = 60_000_000
MIDNIGHT_US = 19_800 * 1440 * MINUTE_US  # 18 March 2024
METRE = 180 / np.pi / 6_371_000  # in degrees of latitude


def times(minutes, zone=None):
    return pa.array(MIDNIGHT_US + np.round(np.asarray(minutes) * MINUTE_US).astype(np.int64), pa.timestamp("us", zone))


def walk(*fixes, ids=None, zone=None):
    """Fixes given as (minute, metres north) in Oslo."""
    minutes, north_m = np.array(fixes, float).T
    ids = [1] * len(fixes) if ids is None else ids
    return pa.table({"id": ids, "time": times(minutes, zone), "lon": [10.75] * len(ids), "lat": 59.9 + north_m * METRE})


def wander(seed, people=6, fixes=150, lon=10.75, lat=59.9):
    """Tracks with pauses, jitter, jumps near the radius, gaps, repeated rows and ties in time."""
    random = np.random.default_rng(seed)
    shape = (people, fixes)
    reach_m = random.choice([0, 0.4, 8, 45, 400], shape, p=[0.3, 0.3, 0.25, 0.1, 0.05])
    east_m, north_m = (random.normal(size=(2, *shape)) * reach_m).cumsum(axis=2).reshape(2, -1)
    minutes = random.choice([0, 1, 2, 5, 90], shape, p=[0.1, 0.3, 0.4, 0.18, 0.02]).cumsum(axis=1).ravel()
    return pa.table(
        {
            "id": random.permutation(people).repeat(fixes),
            "time": times(minutes),
            "lon": (lon + east_m * METRE / np.cos(np.radians(lat)) + 180) % 360 - 180,
            "lat": np.minimum(lat + north_m * METRE, 90),
        }
    )


def shuffled(table, seed=0):
    return table.take(np.random.default_rng(seed).permutation(len(table)))


def plain_rows(table, *names):
    columns = (table[name] for name in names)
    numbers = (column.cast(pa.int64()) if pa.types.is_timestamp(column.type) else column for column in columns)
    return list(zip(*(column.to_pylist() for column in numbers), strict=True))


def spans(table):
    """Each row's start and end, in minutes."""
    return [tuple((us - MIDNIGHT_US) / MINUTE_US for us in row) for row in plain_rows(table, "start", "end")]


def detect(source, moves=False, **options):
    return stop_table(source, ReadingOptions.pick(options), StopOptions.pick(options), RunLog(), moves=moves)


def load(source, cluster=None, **options):
    log = RunLog()
    return load_stops(source, ReadingOptions.pick(options), StopOptions.pick(options), log, cluster), log


def assert_same_stops(one, other):
    assert (one.ids, one.crs) == (other.ids, other.crs)
    for field in fields(one.arrays):
        np.testing.assert_array_equal(getattr(one.arrays, field.name), getattr(other.arrays, field.name), strict=True)


def mentions(messages, text):
    return any(text in message for message in messages)
