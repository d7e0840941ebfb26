"""Every kernel, one by one: a fault in it is caught by the checks of an audit, and sanitizers find none."""

import subprocess

import numpy as np
import pytest

from cpu_fallback.numba_backend import NumbaBackend
from gpufair.gpu import kernels, scan_checks
from gpufair.gpu.backend import open_gpu
from gpufair.gpu.checks import GpuMismatch
from gpufair.gpu.device import open_device
from gpufair.patterns.combinations import VisitedPlaces
from gpufair.patterns.places import number_cells
from gpufair.patterns.visits import plan_visits, side_by_side
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions, ScanOptions
from gpufair.scan.permutation_test import run_test
from gpufair.zonings.discs import Discs
from gpufair.zonings.hexagons import HexagonGrid
from gpufair.zonings.squares import SquareGrid
from tests.gpu import host, standins
from tests.gpu.cases import QUARTERS, make_product, make_stops, scan, spoil
from tests.gpu.test_scanning import town
from tests.scan.cases import assert_same, findings_of, outcomes_of, random_values


def ranking(rule):
    return lambda backend: backend.load_stops(make_stops(people=200)).numbered_cells(rule, 3)


def scanning(model, strata=0, search="paper"):
    options = ScanOptions(permutations=199, search=search, threads=1)
    return lambda backend: run_test(*town(1, 200, model, strata, search), backend, options, RunLog())


def listing(kind, people=150):
    return lambda backend: scan(backend, make_product(kind, people=people, rows=8))


def one_large_group(people, model, strata):
    places = [number_cells((np.arange(people)[:, None] > 100).astype(np.int64))]
    values = random_values(np.random.default_rng(0), people, model)
    return places, outcomes_of(values, model, np.arange(people) % strata if strata else None)


def large_group_in_strata(backend):
    return run_test(*one_large_group(1200, "bernoulli", 3), backend, ScanOptions(permutations=99, threads=1), RunLog())


def visiting(backend):
    counter = backend.load_points(make_stops(people=200))
    smaller, larger = (plan_visits(counter, Discs(radius_m, ""), 2, 5) for radius_m in (20, 40))
    smaller.visits.bounded(10)
    side_by_side(smaller, larger)
    backend.count_sizes(VisitedPlaces(smaller.visits, 0, smaller.most_cells, 5), (1, 2))


SQUARES, HEXAGONS, LEAVES = map(ranking, (SquareGrid(50, 0), HexagonGrid(50, 0), QUARTERS))
CLASSES, SCORES, VISITS = scanning("multinomial", strata=3), scanning("normal"), scanning("bernoulli", 0, "thorough")
LARGE_CLASSES, LARGE_SCORES = listing(3, people=1600), listing("real", people=2600)


def now_and_then(array, change, step=7):
    """Spoils one element in so many, and leaves the rest right."""
    part = array.held.reshape(-1)[::step]
    part[:] = change(part)


def _miscount_pairs(given):
    counts = given.span.pairs.held[1::2]
    counts[counts > 1] *= np.arange(np.count_nonzero(counts > 1), dtype=np.uint32) % 3 > 0


FAULTS = {
    "locate_squares": (SQUARES, lambda given: now_and_then(given.cells, lambda cells: cells + 1, 50)),
    "locate_hexagons": (HEXAGONS, lambda given: now_and_then(given.cells, lambda cells: cells + 1, 50)),
    "locate_leaves": (LEAVES, lambda given: now_and_then(given.cells, lambda cells: cells * 0, 50)),
    "rank_cells": (SQUARES, lambda given: now_and_then(given.ranked, lambda cells: cells * 0 - 1, 20)),
    "count_holders": (SQUARES, lambda given: now_and_then(given.top, lambda buckets: buckets * 0 - 1, 20)),
    "number_cells": (SQUARES, lambda given: now_and_then(given.top, lambda numbers: numbers // 2, 20)),
    "open_top_cells": (CLASSES, lambda given: now_and_then(given.open, lambda slots: slots & slots - 1)),
    "locate_patches": (visiting, lambda given: now_and_then(given.cells, lambda patches: patches ^ 4, 50)),
    "tally_visits": (visiting, lambda given: now_and_then(given.tallies.times, lambda times: times + 1)),
    "list_visits": (visiting, lambda given: now_and_then(given.keys, lambda keys: keys + 1, 20)),
    "hash_visits": (visiting, lambda given: given.hashes.held.__iadd__(np.arange(len(given.hashes), dtype=np.uint64))),
    "sort_visits": (visiting, lambda given: now_and_then(given.numbering.words, lambda words: words & ~np.uint32(1))),
    "pack_visits": (visiting, lambda given: now_and_then(given.cells, lambda cells: cells // 2, 20)),
    "count_levels": (visiting, lambda given: now_and_then(given.people[1:], lambda people: people // 2, 2)),
    "select_visits": (VISITS, lambda given: now_and_then(given.kept.counts, lambda slots: slots // 2)),
    "count_sizes": (visiting, lambda given: given.counts.held.__setitem__(..., np.roll(given.counts.held, 1, axis=1))),
    "count_pairs": (CLASSES, _miscount_pairs),
    "choose_children": (CLASSES, lambda given: now_and_then(given.children.shared, lambda shared: shared & 0xFFFE, 3)),
    "deal_members": (CLASSES, lambda given: now_and_then(given.children.open, lambda slots: slots * 0)),
    "intersect_cells": (CLASSES, lambda given: now_and_then(given.level.shared, lambda shared: shared | 0xFFFF)),
    "settle_rows": (CLASSES, lambda given: now_and_then(given.level.slot_offsets, lambda slots: slots * 0, 3)),
    "limit_classes": (VISITS, lambda given: given.limits.low.held.fill(-1)),
    "screen_classes": (CLASSES, lambda given: given.screen.used.held.__ifloordiv__(2)),
    "spread_scores": (SCORES, lambda given: now_and_then(given.rounded, lambda steps: steps // 2, 2)),
    "limit_scores": (SCORES, lambda given: given.limits.high.held.__imul__(2)),
    "screen_scores": (SCORES, lambda given: now_and_then(given.screen.ratios, lambda ratios: ratios * 1.001, 50)),
    "select_entries": (CLASSES, lambda given: given.selection.entries.held.__ifloordiv__(2)),
    "select_rows": (CLASSES, lambda given: now_and_then(given.selection.reasons, lambda why: np.minimum(why, 1), 3)),
    "pack_selection": (CLASSES, lambda given: now_and_then(given.parcel.members, lambda members: members ^ 1, 50)),
    "count_pieces": (LARGE_CLASSES, lambda given: now_and_then(given.pieces.planes, lambda planes: ~planes)),
    "add_pieces": (LARGE_SCORES, lambda given: given.pieces.rough.held.__ifloordiv__(2)),
    "refine_pieces": (LARGE_SCORES, lambda given: now_and_then(given.pieces.exact, lambda sums: sums + 1, 3)),
    "expect_pieces": (large_group_in_strata, lambda given: given.piece_expected.held.__iadd__(1)),
    "list_classes": (listing(3), lambda given: given.listing.entries.held[:, 3].__iadd__(1)),
    "list_scores": (listing("real"), lambda given: given.listing.entries.held[:, 2].__iadd__(1)),
}


@pytest.mark.parametrize("kernel", kernels.signatures())
def test_a_fault_is_caught(backend, monkeypatch, kernel):
    monkeypatch.setattr(scan_checks, "SAMPLED_HOLDERS", 40)  # a true sample, as in a large city
    monkeypatch.setattr(scan_checks, "PROBED_COLUMNS", 200)  # two zonings get a third of the probes of the usual 40
    work, fault = FAULTS[kernel]
    spoil(monkeypatch, kernel, fault)
    with pytest.raises(GpuMismatch):
        work(backend)


@pytest.fixture(scope="module")
def recording():
    """Of the same work with no fault, and with so few threads that each takes several items."""
    recording = host.Recording()
    with standins.installed(launch=recording), pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "MOST_THREADS", 256)
        backend = open_gpu(BackendOptions(), NumbaBackend(), RunLog())
        for work in dict.fromkeys(work for work, _ in FAULTS.values()):
            work(backend)
    assert set(recording.names) == set(kernels.signatures())
    return recording


@pytest.mark.parametrize("sanitizers", ["thread", "address,undefined,float-cast-overflow"])
def test_sanitizers_find_nothing(recording, tmp_path, sanitizers):
    program = tmp_path / "replay"
    text = host.program(kernels.source()) + (host.FOLDER / "replay.cpp").read_text()
    host.compile_text(text, program, f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all")

    def replay(launches):
        return subprocess.run([program], input=b"".join(launches.parts), capture_output=True, check=False)

    finished = replay(recording)
    assert (finished.returncode, finished.stdout.strip(), finished.stderr) == (0, b"%d" % len(recording.names), b"")
    assert b"Sanitizer" in replay(_faulty_launch(race=sanitizers == "thread")).stderr


def _faulty_launch(race):
    """A table that is also its own numbering, or an array that is too short, shows that the sanitizer is watching."""
    recording = host.Recording(run_too=False)
    with standins.installed(launch=recording):
        device = open_device()
        top = device.cupy.zeros(64, dtype="int32")
        device.launch("number_cells", 64, top if race else top[1:2], 0, 64 if race else 65, 1, top)
    return recording


def test_loads_and_stores_are_counted():
    counting = host.Counting(every=1, optimisation="-O0")
    with standins.installed(launch=counting):
        device = open_device()
        numbers, top = (device.cupy.zeros(640, dtype="int32") for _ in range(2))
        device.launch("number_cells", 640, numbers, 0, 640, 1, top)
    (read, read_in_sectors), (written, written_in_sectors) = counting.bytes["number_cells"]
    assert (read, written) == (640 * 3 * 4, 640 * 4)
    warps = 640 // 32  # each reads one number, and four sectors of the table or, if that is not aligned, five
    assert written_in_sectors in (warps * 4 * 32, warps * 5 * 32) and read_in_sectors == written_in_sectors + warps * 32


@pytest.mark.parametrize(("model", "strata"), [("bernoulli", 3), ("normal", 0)])
def test_no_thread_goes_through_a_whole_large_group(model, strata):
    """A thread waits for each load, and no faster card shortens that."""
    people, counting = 40_000, host.Counting(every=1, optimisation="-O0")
    places, outcomes = one_large_group(people, model, strata)
    with standins.installed(launch=counting):
        backend = open_gpu(BackendOptions(), NumbaBackend(), RunLog())
        found = run_test(places, outcomes, backend, ScanOptions(permutations=3, alpha=0.5, threads=1), RunLog())
    assert_same(found, findings_of(places, outcomes, permutations=3, alpha=0.5))
    assert 1000 < max(counting.most_loads.values()) < people / 2


def test_arguments_are_held_against_the_kernels_text(backend):
    device, top = backend.device, backend.device.cupy.zeros(4, dtype="int32")
    with pytest.raises(TypeError, match="numbers must be a contiguous array of int32"):
        device.launch("number_cells", 2, top.astype("int64"), 0, 2, 2, top)
    with pytest.raises(TypeError, match="top must be a contiguous"):
        device.launch("number_cells", 2, top, 0, 2, 1, top[::2])
    with pytest.raises(ValueError, match="shorter"):
        device.launch("number_cells", 2, top, 0, 2, 2)
