import time

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cpu_fallback.numba_backend import NumbaBackend
from gpufair.gpu import packed_product, product, sparse_product
from gpufair.gpu.backend import open_gpu
from gpufair.gpu.checks import GpuMismatch
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions
from gpufair.runtime.threads import thread_map
from tests.gpu.cases import SquareScorer, essential, gather, make_product, scan, variant

KERNEL, CUSPARSE = "cupy.RawKernel.__call__", "cupyx.scipy.sparse.csr_matrix.__matmul__"
each_product = pytest.mark.parametrize(("kind", "packed"), [(1, True), (1, False), (3, False), ("real", False)])


@pytest.fixture
def backend(machine):
    backend = open_gpu(BackendOptions(), NumbaBackend(), RunLog())
    machine.calls.clear()
    return backend


@each_product
@settings(derandomize=True, max_examples=8, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(people=st.integers(1, 300), columns=st.sampled_from([1, 31, 33, 64, 65, 1000, 1024]), rows=st.integers(1, 9))
def test_entries_match_the_oracle(gpu, kind, packed, people, columns, rows):
    case = make_product(kind, people, people, columns, rows)
    assert scan(variant(gpu, packed=packed), case) == case.expected


def test_the_kernel_counts_past_sixteen_bits(gpu):
    case = make_product(1, people=140_000, columns=3, rows=2)
    assert max(case.expected.values()) > (1 << 16,)
    assert scan(variant(gpu, packed=True), case) == case.expected


@each_product
def test_a_scorer_keeps_column_zero_and_each_best(gpu, kind, packed):
    case = make_product(kind)
    scorer = SquareScorer(case.block)
    assert scan(variant(gpu, packed=packed), case, scorer) == essential(case.expected, scorer)


@each_product
def test_threads_take_turns_and_labels_are_uploaded_once(machine, backend, kind, packed):
    case = make_product(kind)
    loaded = variant(backend, packed=packed).load_labels(case.labels)
    results = thread_map(lambda _: gather(loaded.notable(case.block, case.limits)), range(8), 4)
    assert all(found == case.expected for found in results)
    assert machine.uploads.count((case.labels.order if kind == "real" else case.labels.bits).shape) == 1
    assert machine.calls[KERNEL if packed else CUSPARSE] == 8  # one product for all columns and channels


def test_a_paused_scan_does_not_hold_the_device(machine, backend):
    case = make_product(1)
    paused = backend.load_labels(case.labels).notable(case.block, case.limits)
    next(paused)
    assert machine.user is None


@each_product
@pytest.mark.parametrize("honest", [True, False], ids=["blocks fit free memory", "out of memory retries"])
def test_little_memory(machine, backend, kind, packed, honest):
    case = make_product(kind, rows=12 if kind == 3 else 40)
    scorer = SquareScorer(case.block)
    machine.claimed_free_bytes = None if honest else 1 << 30
    machine.memory_bytes = machine.used_bytes + (140_000 if kind == "real" else 100_000)
    found = scan(variant(backend, packed=packed), case, scorer)
    assert essential(found, scorer) == essential(case.expected, scorer)
    assert machine.calls[KERNEL if packed else CUSPARSE] > 1
    assert honest or machine.refusals > 0


def test_no_memory_at_all_is_a_clear_error(machine, backend):
    case = make_product(3)
    loaded = backend.load_labels(case.labels)
    machine.memory_bytes = machine.used_bytes
    with pytest.raises(GpufairError, match="too little free memory.*--backend cpu"):
        next(loaded.notable(case.block, case.limits))


@each_product
def test_a_flood_of_entries_comes_in_bounded_batches(gpu, monkeypatch, kind, packed):
    for module in (packed_product, sparse_product):
        monkeypatch.setattr(module, "MOST_ENTRIES", 150)
    case = make_product(kind)
    batches = list(variant(gpu, packed=packed).load_labels(case.labels).notable(case.block, case.limits))
    assert max(len(entries.rows) for entries in batches) <= 150 < len(case.expected)
    assert gather(batches) == case.expected


def test_counts_beyond_float32_use_float64(machine, backend, monkeypatch):
    monkeypatch.setattr(sparse_product, "FLOAT32_EXACT", 149)
    types = []
    machine.faults[CUSPARSE] = lambda result, *_: types.append(result.dtype) or result
    for people in (149, 150):
        scan(variant(backend, packed=False), make_product(1, people=people))
    assert types == [np.float32, np.float64]


@pytest.mark.parametrize(("slow", "fast"), [(KERNEL, CUSPARSE), (CUSPARSE, KERNEL)])
def test_the_faster_product_is_kept(machine, backend, monkeypatch, slow, fast):
    monkeypatch.setattr(product, "MEMBERS_TO_TELL", 1000)
    monkeypatch.setattr(time, "perf_counter", lambda: 10 * machine.calls[slow] + machine.calls[fast])
    scan(backend, make_product(1, rows=2))
    assert machine.calls[CUSPARSE] == 0  # too small to tell
    case = make_product(1)
    assert scan(backend, case) == case.expected
    machine.calls.clear()
    assert scan(backend, case) == case.expected
    assert (machine.calls[slow], machine.calls[fast]) == (0, 1)


def test_the_kernel_wins_if_the_floats_do_not_fit(machine, backend, monkeypatch):
    monkeypatch.setattr(product, "MEMBERS_TO_TELL", 1000)

    def refuse(*_):
        raise RuntimeError("CUSPARSE_STATUS_ALLOC_FAILED")

    machine.faults[CUSPARSE] = refuse
    case = make_product(1)
    assert scan(backend, case) == scan(backend, case) == case.expected
    assert machine.calls[CUSPARSE] == 1


def test_products_that_differ_in_one_count_are_caught_in_the_race(machine, backend, monkeypatch):
    monkeypatch.setattr(product, "MEMBERS_TO_TELL", 1000)

    def spoil(sums, *_):
        sums.held[0, 5] += 1
        return sums

    machine.faults[CUSPARSE] = spoil
    with pytest.raises(GpuMismatch, match="two products"):
        scan(backend, make_product(1))


def _kernel_fault(change):
    def fault(_, kernel, grid, block, arguments):
        *_, entries, _, used, _ = arguments
        change(entries.held, used.held)

    return fault


FAULTS = {
    "sums off by one": (CUSPARSE, lambda sums, *_: sums + 1),
    "nothing is notable": ("cupy.ndarray.any", lambda notable, *_: notable & False),
    "everything is notable": ("cupy.ndarray.any", lambda notable, *_: notable | True),
    "kernel reports nothing": (KERNEL, _kernel_fault(lambda entries, used: used.fill(0))),
    "kernel loses half": (KERNEL, _kernel_fault(lambda entries, used: used.fill(used[0] // 2))),
    "kernel miscounts": (KERNEL, _kernel_fault(lambda entries, used: entries[:, 2].__iadd__(1))),
    "kernel invents a row": (KERNEL, _kernel_fault(lambda entries, used: entries[:1, 0].fill(999))),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_device_is_caught_before_anything_is_yielded(machine, backend, fault):
    call, machine.faults[call] = FAULTS[fault]
    case = make_product(1)
    with pytest.raises(GpuMismatch, match="no result"):
        next(variant(backend, packed=call == KERNEL).load_labels(case.labels).notable(case.block, case.limits))


@pytest.mark.parametrize("kind", [1, 3, "real"])
def test_a_reduction_that_drops_the_best_is_caught(machine, backend, kind):
    machine.faults["cupy.maximum.at"] = lambda _, maxima, *rest: maxima.held.fill(1e300)
    case = make_product(kind)
    with pytest.raises(GpuMismatch, match="which counts matter"):
        scan(variant(backend, packed=False), case, SquareScorer(case.block))
