"""Mining and screening on the device: against the oracles, against the CPU to the last bit, and with little memory."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gpufair.gpu import device, scanning, screening
from gpufair.gpu.device import GpuFull
from gpufair.patterns import visits
from gpufair.patterns.combinations import VisitedPlaces
from gpufair.patterns.packing import PackedGroups
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions
from gpufair.scan import findings, permutation_test
from gpufair.scan.calibration import calibrate, count_sample
from gpufair.scan.permutation_test import run_test, scan_pass
from gpufair.scan.statistics.choice import make_statistic
from gpufair.scan.statistics.classes import ClassStatistic
from gpufair.scan.tally import Tally
from gpufair.zonings.squares import SquareGrid, columns_and_rows
from tests.oracles import audit as oracle
from tests.oracles import thorough
from tests.scan.cases import (
    as_places,
    assert_same,
    findings_of,
    outcomes_of,
    random_cell_sets,
    random_values,
    random_walks,
    stop_arrays,
)


def seeded(examples):
    quiet = [HealthCheck.function_scoped_fixture]
    return settings(derandomize=True, max_examples=examples, deadline=None, suppress_health_check=quiet)


def mined(backend, places, smallest=1, parts=1, rows_at_once=None):
    """Every (cell numbers, members) that reaches the screen, which is replaced by a look at the level."""
    found = []

    def look(screener, level, *_):
        level.finish(*backend.device.download(level.counters))
        offsets, members, patterns = backend.device.download(level.offsets, level.members, level.patterns)
        for row, pattern in enumerate(patterns[: level.rows].tolist()):
            if cells := tuple(cell for cell in pattern if cell != level.holdings.padding):
                found.append((cells, tuple(sorted(members[offsets[row] : offsets[row + 1]].tolist()))))

    statistic = ClassStatistic(outcomes_of(np.arange(places.people) % 2, "bernoulli"), 0)
    product = backend.load_labels(statistic.labels(0, range(1), 1))
    options = ScanOptions(exhaustive=True, min_people=smallest)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(screening.Screener, "screen", look)
        patch.setattr(scanning, "FIRST_ROOTS", 2)
        for check in ("check_closed_groups", "check_combinations"):
            patch.setattr(scanning.scan_checks, check, lambda *_: None)
        if rows_at_once:
            patch.setattr(scanning.Level, "rows_fitting", lambda *_: rows_at_once)
        for part in range(parts):
            assert product.scan(
                Tally([places], statistic, np.empty(0), np.zeros(2), options), lambda _: None, (part, parts)
            )
    return found


@seeded(25)
@given(
    seed=st.integers(0, 10**6),
    people=st.integers(2, 40),
    most=st.sampled_from([1, 3, 6]),
    smallest=st.integers(1, 4),
    parts=st.integers(1, 2),
    rows_at_once=st.sampled_from([None, 7]),
    everyone_shares=st.booleans(),
)
def test_closed_groups_match_the_oracle(gpu, seed, people, most, smallest, parts, rows_at_once, everyone_shares):
    cell_sets = random_cell_sets(np.random.default_rng(seed), people, 9, most)
    cell_sets = [own + [99] * everyone_shares for own in cell_sets]
    places = as_places(cell_sets, most + everyone_shares)
    found = mined(gpu, places, smallest, parts, rows_at_once)
    assert sorted((members, tuple(sorted(places.keys[list(cells)]))) for cells, members in found) == sorted(
        item for item in oracle.groups(cell_sets).items() if smallest <= len(item[0]) < people
    )


def test_sixteen_top_cells(gpu):
    cell_sets = [list(range(16)), list(range(1, 17)), list(range(2, 18)), [0, 17]]
    expected = {(0,), (1,), (2,), (3,), (0, 1), (1, 2), (0, 1, 2), (0, 3), (2, 3)}
    assert sorted(members for _, members in mined(gpu, as_places(cell_sets, 16))) == sorted(expected)


@seeded(12)
@given(
    seed=st.integers(0, 10**6),
    people=st.integers(10, 40),
    smallest=st.integers(2, 5),
    budget=st.sampled_from([(200, 3000), (200, 12), (3, 6)]),
    parts=st.integers(1, 2),
    rows_at_once=st.sampled_from([None, 7]),
)
def test_combinations_match_the_oracle(gpu, seed, people, smallest, budget, parts, rows_at_once):
    walks = random_walks(np.random.default_rng(seed), people, places=9, most_stops=25)
    cells = [[cell for x, y in own for cell in thorough.square_around(x, y, 100, 20)] for own in walks]
    expected = thorough.combinations_by_level(cells, 3, smallest, *(part * people for part in budget))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in zip(("CELLS_A_PERSON", "SETS_A_PERSON", "LEAST_PEOPLE"), (*budget, 0), strict=True):
            patch.setattr(visits, name, value)
        plan = visits.plan_visits(stop_arrays(walks), SquareGrid(100, 20), 3, smallest)
    names = list(zip(*(part.tolist() for part in columns_and_rows(plan.visits.keys)), strict=True))
    for level, own in zip(plan.levels, expected.values(), strict=True):
        found = mined(gpu, VisitedPlaces(plan.visits, level, plan.most_cells, smallest), 1, parts, rows_at_once)
        assert sorted((tuple(names[cell] for cell in cells), members) for cells, members in found) == sorted(
            (key[1], group) for key, group in own.items()
        )


def town(seed, people, model, strata=0, search="paper", rate=0.4):
    """Zonings, and outcomes in which those who hold a popular cell stand out."""
    rng = np.random.default_rng(seed)
    places = [as_places(random_cell_sets(rng, people, 12, 5), 5) for _ in range(2)]
    values = random_values(rng, people, model, rate)
    values[(places[0].top == len(places[0].keys) - 3).any(axis=1)] = values.max()
    if search == "thorough":
        arrays = stop_arrays(random_walks(rng, people, places=7, most_stops=12))
        fine, coarse = (visits.plan_visits(arrays, SquareGrid(size_m, 0), 3, 5) for size_m in (100, 300))
        paired = visits.side_by_side(fine, coarse)
        visited = [VisitedPlaces(fine.visits, level, fine.most_cells, 5) for level in fine.levels[:2]]
        visited.append(VisitedPlaces(paired, 0, (len(paired.keys),) * 2, 5, split=len(fine.visits.keys)))
        places = calibrate(places, [visited], [count_sample(visited, 1)])
    return places, outcomes_of(values, model, rng.integers(0, strata, people) if strata else None)


def assert_as_on_the_cpu(backend, places, outcomes, **options):
    options = {"permutations": 99, "alpha": 0.05, "threads": 1, **options}
    ours = run_test(places, outcomes, backend, ScanOptions(**options), RunLog())
    assert_same(ours, findings_of(places, outcomes, **options))
    return ours


@pytest.mark.parametrize("search", ["paper", "thorough"])
@pytest.mark.parametrize("model", ["bernoulli", "multinomial", "normal"])
@seeded(8)
@given(
    seed=st.integers(0, 10**6),
    people=st.integers(30, 150),
    strata=st.sampled_from([0, 3, 25]),
    direction=st.sampled_from(["both", "lower", "higher"]),
    rate=st.sampled_from([0.03, 0.5]),
    min_people=st.sampled_from([1, 4]),
)
def test_findings_have_the_cpus_bits(gpu, model, search, seed, people, strata, direction, rate, min_people):
    direction = "both" if model == "multinomial" else direction
    places, outcomes = town(seed, people, model, strata, search, rate)
    assert_as_on_the_cpu(gpu, places, outcomes, search=search, direction=direction, min_people=min_people)


@pytest.mark.parametrize("model", ["bernoulli", "multinomial", "normal"])
def test_large_groups_in_strata(gpu, model):
    places, outcomes = town(3, 3000, model, strata=4)
    assert places[0].most_people > 1024
    assert assert_as_on_the_cpu(gpu, places, outcomes).unfair


def test_an_outlier_that_rounds_all_other_scores_to_nothing(gpu):
    places, outcomes = town(0, 80, "normal")
    outcomes.values[5] = 1e9
    assert_as_on_the_cpu(gpu, places, outcomes)


@pytest.mark.parametrize("model", ["bernoulli", "multinomial", "normal"])
def test_ties_among_people_who_are_alone_do_not_come_back(machine, backend, model):
    values = np.arange(600) % (2 if model == "bernoulli" else 3) * (np.arange(600) > 100)
    assert_as_on_the_cpu(backend, [as_places([[cell] for cell in range(600)], 1)], outcomes_of(values, model))
    assert machine.traffic["returned"] < 100 * 600  # all ties would take over 4 bytes an entry


def test_many_candidates_are_packed(gpu, monkeypatch):
    monkeypatch.setattr(findings, "PACKED_FROM", 50)
    monkeypatch.setattr(scanning, "MOST_WAITING", 100)
    places, outcomes = town(0, 300, "bernoulli")
    statistic, options = make_statistic(outcomes, "both"), ScanOptions(permutations=99)
    kept = permutation_test.scan_zonings(places, statistic, gpu, options, RunLog()).candidates
    assert len(kept) > len(places) and isinstance(kept[-1].groups, PackedGroups)
    assert assert_as_on_the_cpu(gpu, places, outcomes).unfair


def test_a_level_that_records_more_than_there_is_room_for_is_screened_again(machine, backend, monkeypatch):
    monkeypatch.setattr(screening, "FIRST_ROOM", 20)
    assert assert_as_on_the_cpu(backend, *town(0, 150, "bernoulli")).unfair
    assert machine.calls["screen_classes"] > machine.calls["settle_rows"]


def test_passes_and_known_maxima(gpu, monkeypatch):
    places, outcomes = town(0, 150, "bernoulli")
    statistic, options = make_statistic(outcomes, "both"), ScanOptions(permutations=99, threads=1)
    labels, results = statistic.labels(0, range(99), 1), []
    for product in (gpu.load_labels(labels), gpu.reference.load_labels(labels)):
        maxima = np.zeros(100)
        for part in range(3):
            tally = Tally(places, statistic, np.empty(0), maxima, options)
            scan_pass(tally, product, lambda _: None, (part, 3))
            maxima = tally.maxima
            results.append(maxima.tolist())
    assert results[:3] == results[3:] and results[0] != results[2]
    monkeypatch.setattr(permutation_test, "MAX_COLUMNS", 256)
    assert assert_as_on_the_cpu(gpu, places, outcomes, permutations=599).unfair


def test_a_statistic_that_no_kernel_knows_is_scanned_block_by_block(machine, backend, monkeypatch):
    class Halved(ClassStatistic):
        def ratios(self, *arguments):
            return super().ratios(*arguments) * 0.5

        def limits(self, sizes, expected, floor, bonus=None):
            return super().limits(sizes, expected, 2 * floor, bonus)

    places, outcomes = town(0, 150, "bernoulli")
    whole = findings_of(places, outcomes, permutations=99, alpha=0.05)
    monkeypatch.setattr(permutation_test, "make_statistic", lambda outcomes, _: Halved(outcomes, 0))
    halved = run_test(places, outcomes, backend, ScanOptions(permutations=99, alpha=0.05), RunLog())
    assert halved.null_maxima.tolist() == (whole.null_maxima / 2).tolist()
    assert machine.calls["list_classes"] and not machine.calls["count_pairs"]


@pytest.mark.parametrize("honest", [True, False], ids=["levels fit free memory", "out of memory retries"])
def test_little_memory(machine, backend, monkeypatch, honest):
    monkeypatch.setattr(device, "SORT_SPARE_BYTES", 0)
    monkeypatch.setattr(screening, "FIRST_ROOM", 500)
    places, outcomes = town(0, 1500, "bernoulli")
    assert_as_on_the_cpu(backend, places, outcomes, exhaustive=True)
    steps, machine.memory_bytes = machine.calls["count_pairs"], int(0.6 * machine.peak_bytes)
    machine.claimed_free_bytes = None if honest else 1 << 30
    machine.free_all_blocks()
    machine.calls.clear()
    assert assert_as_on_the_cpu(backend, places, outcomes, exhaustive=True).unfair
    assert machine.calls["count_pairs"] > steps and (honest or machine.refusals)
    machine.memory_bytes = 250_000
    with pytest.raises(GpuFull, match="--backend cpu"):
        assert_as_on_the_cpu(backend, places, outcomes)


def test_a_zoning_waits_once_a_level_and_three_times_more(machine, backend):
    places, outcomes = town(0, 400, "bernoulli")
    assert_as_on_the_cpu(backend, places, outcomes)
    assert machine.traffic["waits"] == machine.calls["count_pairs"] + 3 * len(places)
