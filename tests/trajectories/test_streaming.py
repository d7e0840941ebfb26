"""Every way through the loader gives the same stops, and the disk is used tidily."""

import errno
import os
import tempfile
import tracemalloc
from copy import deepcopy

import numpy as np
import pyarrow as pa
import pytest

from gpufair.inputs.records import Rows
from gpufair.runtime.errors import GpufairError
from gpufair.trajectories import blocks, loading
from tests.trajectories.helpers import MINUTE_US, assert_same_stops, detect, load, shuffled, times, wander

TINY = blocks.Budget(slice_rows=64, run_rows=200, block_rows=300, memory_rows=400)
ORDERS = {
    "person": lambda table: table,
    "backwards": lambda table: table.take(np.arange(len(table))[::-1]),
    "time": lambda table: table.sort_by("time"),
    "none": shuffled,
    "late upload": lambda table: pa.concat_tables([table[5:], table[:5]]),
}


def movement(kind):
    table = wander(4, people=9)
    if kind == "stops":
        ends = table["time"].cast(pa.int64()).to_numpy() + (table["lat"].to_numpy() * 1e7).astype(int) % 3 * MINUTE_US
        return table.append_column("end", pa.array(ends, pa.timestamp("us")))
    return table


@pytest.fixture
def spill_files(monkeypatch, tmp_path):
    """Tiny budgets, and the temporary files that get opened."""
    files, real = [], tempfile.TemporaryFile
    monkeypatch.setattr(blocks, "BUDGET", TINY)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: files.append(real(**options)) or files[-1])
    return files


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", ["auto", "stops", "checkins", "points"])
def test_order_block_size_and_threads_change_nothing(kind, order, monkeypatch):
    options = {"kind": kind, "columns": {"start": "time"} if kind == "stops" else {}}
    expected, expected_log = load(movement(kind), threads=1, **options)
    for budget, threads in ((blocks.Budget(), 1), (TINY, 3), (blocks.Budget(400, 500, 1, 0), 1)):
        monkeypatch.setattr(blocks, "BUDGET", budget)
        stops, log = load(ORDERS[order](movement(kind)), threads=threads, **options)
        assert_same_stops(stops, expected)
        for record in ("dropped", "warnings", "notices"):
            assert getattr(log, record) == getattr(expected_log, record)


def test_moves_survive_the_disk(spill_files):
    assert detect(shuffled(wander(5)), moves=True) == detect(wander(5), moves=True)
    assert len(spill_files) == 1  # input that is grouped by person needs none


def test_the_file_is_private_and_gone_afterwards(spill_files, tmp_path, monkeypatch):
    modes, real = [], loading.segment_block

    def watch(rules, rows):
        modes.extend(os.fstat(file.fileno()).st_mode & 0o077 for file in spill_files)
        return real(rules, rows)

    monkeypatch.setattr(loading, "segment_block", watch)
    load(shuffled(wander(5)))
    assert set(modes) == {0}
    assert spill_files[0].closed and not list(tmp_path.iterdir())


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_the_file_is_gone_after_a_failure(failure, spill_files, tmp_path, monkeypatch):
    def fail(rules, rows):
        raise failure

    monkeypatch.setattr(loading, "segment_block", fail)
    with pytest.raises(failure):
        load(shuffled(wander(5)))
    assert spill_files[0].closed and not list(tmp_path.iterdir())


def test_a_full_disk_is_explained(spill_files, monkeypatch):
    class FullDisk:
        def tell(self):
            return 0

        def write(self, data=None):
            raise OSError(errno.ENOSPC, "No space left on device")

        close = write

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: FullDisk())
    with pytest.raises(GpufairError, match="No space left on device.*TMPDIR"):
        load(shuffled(wander(5)))


class CopyingCluster:
    """Workers that share nothing with the client."""

    workers, calls = 2, 0

    def map(self, function, items, shared, one_thread):
        assert function.__qualname__ == function.__name__
        for item in items:
            self.calls += 1
            yield deepcopy(function(deepcopy(shared), deepcopy(item)))


@pytest.mark.parametrize("order", ORDERS)
def test_a_cluster_gives_the_same_stops(order, spill_files):
    cluster = CopyingCluster()
    assert_same_stops(load(ORDERS[order](wander(6)), cluster)[0], load(wander(6))[0])
    assert cluster.calls > 1


class Simulator:
    """Half a million fixes, made as they are read. The clock is an hour ahead in some batches only."""

    name, crs, has_time, has_end, zoned, estimated_rows = "log", "EPSG:4326", True, False, True, 500_000

    has_trips, named_local, id_columns = False, False, ()

    def __init__(self, by_time):
        self.by_time = by_time

    def ids(self):
        return pa.array(np.arange(500))

    def batches(self):
        for first in range(0, self.estimated_rows, 5000):
            row = np.arange(first, first + 5000)
            person, tick = (row % 500, row // 500) if self.by_time else (row // 1000, row % 1000)
            offset_s = (3600 * (tick >= 500)).astype(np.int32)
            position = 10 + person / 1000, 50 + tick // 345 / 100
            clock = offset_s if offset_s.any() else None
            yield Rows(person.astype(np.int32), *position, tick * 2 * MINUTE_US, None, clock, None)


def test_memory_does_not_grow_with_the_fixes(monkeypatch):
    load(shuffled(wander(5)).set_column(1, "time", times(np.arange(900), "UTC")))  # compilation is not measured
    monkeypatch.setattr(blocks, "BUDGET", blocks.Budget(5000, 25_000, 15_000, 0))
    monkeypatch.setattr(loading, "open_movement", lambda source, options, log: source)
    results = []
    for by_time in (False, True):
        tracemalloc.start()
        results.append(load(Simulator(by_time), threads=1)[0])
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak_bytes < 28 * Simulator.estimated_rows / 4
    assert_same_stops(*results)
    # The second stop ends at 23:00 UTC, which is the next day on the local clock.
    assert results[0].arrays.last_day[:3].tolist() == [0, 1, 1]
