"""What stays on the device between stages, and what is left when an audit is over."""

import gc

import numpy as np
import pytest

from gpufair.gpu import device
from gpufair.gpu.device import GpuFull
from gpufair.zonings.squares import SquareGrid
from tests.gpu.cases import make_product, make_stops, scan, spoil
from tests.gpu.test_audits import audit


def test_the_stand_in_pool_cannot_return_a_block_that_an_array_was_carved_from(machine, backend):
    cupy = backend.device.cupy
    backend.device.release()
    cupy.empty(1 << 20, dtype="uint8")
    small = cupy.empty(8, dtype="uint8")
    backend.device.release()
    assert machine.pooled_bytes == (1 << 20) - small.nbytes


def test_tables_stops_and_labels_hold_on_to_no_block_of_the_pool(machine, backend):
    backend.device.release()
    backend.device.cupy.empty(1 << 26, dtype="uint8")  # freed at once, and large enough to carve them all from
    loaded = backend.load_stops(make_stops(people=500))
    tables = [loaded.numbered_cells(SquareGrid(size_m, 0), 8).table for size_m in (20, 50, 100)]
    tables.append(tables[0].take(np.arange(500)[::-1], axis=0))
    case = make_product("real")
    labels = backend.load_labels(case.labels)
    assert list(labels.notable(case.block, case.limits)) and all(table.is_on_device for table in tables)
    backend.device.release()
    assert machine.pooled_bytes == 0 and machine.free_bytes() == backend.device.free_bytes()
    assert np.array_equal(tables[-1], np.asarray(tables[0])[::-1])


def test_tables_make_way_for_labels(machine, backend, monkeypatch):
    monkeypatch.setattr(device, "SORT_SPARE_BYTES", 0)
    machine.memory_bytes, case = 400_000, make_product("real", people=450, rows=3)
    loaded = backend.load_stops(make_stops(people=200))
    tables = [loaded.numbered_cells(SquareGrid(50, 0), 8).table for _ in range(30)]
    del loaded
    assert machine.used_bytes + 1.5 * case.labels.order.nbytes > machine.memory_bytes
    assert scan(backend, case) == case.expected
    assert all(np.array_equal(table, tables[0]) for table in tables)


@pytest.fixture
def no_collector():
    """Memory must come back at once, and not whenever Python next looks for cycles."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize(
    "options", [{"search": "thorough", "resolutions": (100,)}, {"model": "normal", "gpu_product": "cusparse"}]
)
def test_an_audit_gives_all_memory_back(machine, no_collector, options):
    result = audit("gpu", **options)
    assert result.summary["backend"] == "gpu" and machine.peak_bytes > 100_000
    assert (machine.used_bytes, machine.pooled_bytes, machine.pinned_bytes) == (0, 0, 0)


def test_so_does_one_whose_error_is_kept(machine, no_collector, monkeypatch):
    def run_out(_):
        raise MemoryError

    spoil(monkeypatch, "select_rows", run_out)
    with pytest.raises(GpuFull) as kept:
        audit("gpu")
    assert kept.traceback and (machine.used_bytes, machine.pooled_bytes) == (0, 0)


def test_uploads_lock_none_of_the_hosts_memory(machine, backend):
    backend.load_stops(make_stops()).numbered_cells(SquareGrid(50, 0), 3)
    scan(backend, make_product("real"))
    assert machine.traffic["uploaded"] and machine.pinned_bytes == 0
    backend.device.cupy.asarray(np.zeros(10))
    assert machine.pinned_bytes == 80
