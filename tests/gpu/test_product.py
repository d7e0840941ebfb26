from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gpufair.compute.backend import JointLimit
from gpufair.gpu import kernel_product
from gpufair.gpu.checks import GpuMismatch
from gpufair.gpu.libraries import sparse_product
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.threads import thread_map
from tests.gpu.cases import SquareScorer, essential, gather, make_product, scan, spoil, variant

CUSPARSE = "cupyx.scipy.sparse.csr_matrix.__matmul__"
KERNEL_BYTES = {1: 60_000, 3: 80_000, "real": 115_000}  # the labels and a part of the block
each_product = pytest.mark.parametrize(
    ("kind", "product"), [(kind, product) for product in ("kernel", "cusparse") for kind in (1, 3, "real")]
)


def products(machine):
    return sum(machine.calls[name] for name in (CUSPARSE, "list_classes", "list_scores"))


@each_product
@settings(derandomize=True, max_examples=6, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(people=st.integers(1, 300), columns=st.sampled_from([1, 31, 33, 64, 65, 1000, 1024]), rows=st.integers(1, 9))
def test_entries_match_the_oracle(gpu, kind, product, people, columns, rows):
    case = make_product(kind, people, people, columns, rows)
    assert scan(variant(gpu, product=product), case) == case.expected


@pytest.mark.parametrize("kind", [1, 3, "real"])
@settings(derandomize=True, max_examples=4, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(people=st.sampled_from([1024, 1535, 2600]), columns=st.sampled_from([9, 70]), seed=st.integers(0, 99))
def test_large_groups_are_summed_in_pieces(gpu, kind, people, columns, seed):
    case = make_product(kind, seed, people, columns, rows=8)
    assert scan(gpu, case) == case.expected


def test_the_kernel_counts_past_sixteen_bits(gpu):
    case = make_product(1, people=140_000, columns=3, rows=2)
    assert max(case.expected.values()) > (1 << 16,)
    assert scan(variant(gpu, product="kernel"), case) == case.expected


@each_product
def test_a_scorer_keeps_column_zero_and_each_best(gpu, kind, product):
    case = make_product(kind)
    scorer = SquareScorer(case.block)
    assert scan(variant(gpu, product=product), case, scorer) == essential(case.expected, scorer)


@pytest.mark.parametrize("product", ["kernel", "cusparse"])
def test_the_joint_limit_of_several_classes_is_applied(gpu, product):
    case, random = make_product(3), np.random.default_rng(0)
    joint = JointLimit(random.normal(size=(3, 151)), random.normal(0, 0.01, (40, 3)), random.normal(size=40))
    expected = {
        (row, column): sums
        for (row, column), sums in case.expected.items()
        if sum(joint.terms[k, s] - joint.slopes[row, k] * s for k, s in enumerate(sums)) >= joint.least[row]
    }
    assert 0 < len(expected) < len(case.expected)
    assert scan(variant(gpu, product=product), replace(case, limits=replace(case.limits, joint=joint))) == expected


@each_product
def test_threads_take_turns_and_labels_are_uploaded_once(machine, backend, kind, product):
    case = make_product(kind)
    loaded = variant(backend, product=product).load_labels(case.labels)
    labels_bytes = machine.traffic["uploaded"]
    results = thread_map(lambda _: gather(loaded.notable(case.block, case.limits)), range(8), 4)
    assert all(found == case.expected for found in results)
    assert machine.traffic["uploaded"] < 2 * labels_bytes + 8 * (case.block.members.nbytes + 3 * case.limits.low.nbytes)
    assert products(machine) == 8  # one product for all columns and channels


def test_a_paused_scan_does_not_hold_the_device(machine, backend):
    case = make_product(1)
    paused = backend.load_labels(case.labels).notable(case.block, case.limits)
    next(paused)
    assert not machine.users


@each_product
@pytest.mark.parametrize("honest", [True, False], ids=["blocks fit free memory", "out of memory retries"])
def test_little_memory(machine, backend, kind, product, honest):
    case = make_product(kind, rows=12 if kind == 3 else 40)
    scorer = SquareScorer(case.block)
    machine.claimed_free_bytes = None if honest else 1 << 30
    machine.memory_bytes = (
        machine.used_bytes
        + ({1: 100_000, 3: 100_000, "real": 140_000} if product == "cusparse" else KERNEL_BYTES)[kind]
    )
    found = scan(variant(backend, product=product), case, scorer)
    assert essential(found, scorer) == essential(case.expected, scorer)
    assert products(machine) > 1
    assert honest or machine.refusals > 0


def test_no_memory_at_all_is_a_clear_error(machine, backend):
    case = make_product(3)
    loaded = backend.load_labels(case.labels)
    machine.memory_bytes = machine.used_bytes
    machine.free_all_blocks()
    with pytest.raises(GpufairError, match="too little free memory.*--backend cpu"):
        next(loaded.notable(case.block, case.limits))


@each_product
def test_a_flood_of_entries_comes_in_bounded_batches(gpu, monkeypatch, kind, product):
    for module in (kernel_product, sparse_product):
        monkeypatch.setattr(module, "MOST_ENTRIES", 150)
    case = make_product(kind)
    batches = list(variant(gpu, product=product).load_labels(case.labels).notable(case.block, case.limits))
    assert max(len(entries.rows) for entries in batches) <= 150 < len(case.expected)
    assert gather(batches) == case.expected


def test_counts_beyond_float32_use_float64(machine, backend, monkeypatch):
    monkeypatch.setattr(sparse_product, "FLOAT32_EXACT", 149)
    types = []
    machine.faults[CUSPARSE] = lambda result, *_: types.append(result.dtype) or result
    for people in (149, 150):
        scan(variant(backend, product="cusparse"), make_product(1, people=people))
    assert types == [np.float32, np.float64]


LIBRARY_FAULTS = {
    "sums off by one": (CUSPARSE, lambda sums, *_: sums + 1),
    "nothing is notable": ("cupy.ndarray.any", lambda notable, *_: notable & False),
    "everything is notable": ("cupy.ndarray.any", lambda notable, *_: notable | True),
}
KERNEL_FAULTS = {
    "reports nothing": lambda given: given.listing.used.held.fill(0),
    "loses half": lambda given: given.listing.used.held.__ifloordiv__(2),
    "miscounts": lambda given: given.listing.entries.held[:, 2].__iadd__(1),
    "invents a row": lambda given: given.listing.entries.held[:1, 0].fill(999),
}


@pytest.mark.parametrize("fault", LIBRARY_FAULTS)
def test_a_faulty_library_is_caught_before_anything_is_yielded(machine, backend, fault):
    call, machine.faults[call] = LIBRARY_FAULTS[fault]
    case = make_product(1)
    with pytest.raises(GpuMismatch, match="no result"):
        next(variant(backend, product="cusparse").load_labels(case.labels).notable(case.block, case.limits))


@pytest.mark.parametrize("fault", KERNEL_FAULTS)
@pytest.mark.parametrize(("kind", "kernel"), [(1, "list_classes"), ("real", "list_scores")])
def test_a_faulty_kernel_is_caught_before_anything_is_yielded(backend, monkeypatch, kind, kernel, fault):
    spoil(monkeypatch, kernel, KERNEL_FAULTS[fault])
    case = make_product(kind)
    with pytest.raises(GpuMismatch, match="no result"):
        next(backend.load_labels(case.labels).notable(case.block, case.limits))


@pytest.mark.parametrize("kind", [1, 3, "real"])
def test_a_reduction_that_drops_the_best_is_caught(machine, backend, kind):
    machine.faults["cupy.maximum.at"] = lambda _, maxima, *rest: maxima.held.fill(1e300)
    case = make_product(kind)
    with pytest.raises(GpuMismatch, match="which counts matter"):
        scan(variant(backend, product="cusparse"), case, SquareScorer(case.block))
