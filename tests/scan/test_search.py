"""The thorough search, from stops to findings."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from gpufair.patterns.combinations import mine_combinations
from gpufair.patterns.places import find_places
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions
from gpufair.scan.datasets import StudyScanner
from gpufair.scan.people_order import scan_order
from gpufair.scan.search import searched_groups
from gpufair.trajectories.records import Stops
from gpufair.zonings.discs import disc_radii_m
from gpufair.zonings.squares import SquareGrid
from gpufair.zonings.visited import zoning_of
from tests.oracles import audit, thorough
from tests.scan.cases import BACKENDS, assert_same, findings_of, listed, outcomes_of, random_walks, stop_arrays

SIZE_M = 140
THOROUGH = {"search": "thorough", "permutations": 9, "alpha": 0.1, "threads": 1}


def search(walks, order=None, **options):
    stops = Stops(pa.array(range(len(walks))), stop_arrays(walks), "EPSG:32616", "checkins")
    grids = [SquareGrid(SIZE_M, 0)]
    places = find_places(stops, grids, BACKENDS["cpu"], 3, 1, RunLog())
    return searched_groups(stops, grids, places, ScanOptions(**THOROUGH | options), RunLog(), order)[1]


def oracle_groups(walks, min_people):
    """(zoning, first cell or pattern, people, bonus)"""
    rules = [(lambda x, y: thorough.square_around(x, y, SIZE_M, 0), 3)]
    for radius in disc_radii_m(stop_arrays(walks), SIZE_M):
        rules.append((lambda x, y, radius=radius: thorough.discs_around(x, y, radius), 2))
    layers, in_discs = [], []
    for around, largest in rules:
        cells = [[cell for stop in own for cell in around(*stop)] for own in walks]
        layers += thorough.combinations_by_level(cells, largest, max(16, min_people)).values()
        in_discs += [cells] * (largest == 2)
    layers += [thorough.unequal_pairs(*pair, max(16, min_people)) for pair in zip(in_discs, in_discs[2:], strict=False)]
    assert len(in_discs) > 2
    bonus = thorough.bonuses(layers)
    top = audit.groups([audit.top_cells([(x, y, 0, 0, 0) for x, y in own], SIZE_M, 0, 3) for own in walks])
    found = [(0, cells, people, bonus(None, len(people))) for people, cells in top.items() if len(people) >= min_people]
    for zoning, groups in enumerate(layers, 1):
        found += [(zoning, first, people, bonus(len(cells), len(people))) for (first, cells), people in groups.items()]
    return found


def biased_values(random, walks, model):
    x, y = max(walks, key=len)[0]
    scores = random.normal(size=len(walks)) + 3 * np.array(
        [any(np.hypot(a - x, b - y) < 40 for a, b in own) for own in walks]
    )
    return scores if model == "normal" else np.digitize(scores, [1] if model == "bernoulli" else [0, 2])


@pytest.mark.parametrize(
    ("model", "stratified", "direction", "min_people"),
    [
        ("bernoulli", False, "both", 1),
        ("bernoulli", True, "higher", 20),
        ("multinomial", False, "both", 1),
        ("multinomial", True, "both", 3),
        ("normal", False, "higher", 1),
        ("normal", True, "both", 1),
    ],
)
def test_scores_maxima_and_patterns_match_the_oracle(model, stratified, direction, min_people):
    random = np.random.default_rng(len(model) + stratified)
    walks = random_walks(random, 70, places=6, most_stops=14)
    values, strata = biased_values(random, walks, model), random.integers(2, size=70).tolist() if stratified else None
    groups = oracle_groups(walks, min_people)
    scores, maxima = audit.score_groups([group[2:] for group in groups], values.tolist(), model, strata, direction, 9)
    best = {}
    for group, score in zip(groups, scores, strict=True):
        if audit.p_value(score, maxima) <= 0.1:
            best[group[:2]] = max(score, best.get(group[:2], 0))

    options = THOROUGH | {"direction": direction, "min_people": min_people}
    places, outcomes = search(walks, **options), outcomes_of(values, model, strata)
    findings = findings_of(places, outcomes, **options)
    assert findings.null_maxima == pytest.approx(maxima, rel=1e-9)
    assert findings.significant.scores == pytest.approx(sorted(best.values(), reverse=True), rel=1e-9)
    assert max(zoning for zoning, _ in best) > 1 and max(group[3] for group in groups) > 0
    by_people = {
        (group[0], group[2], round(score, 6)): score - group[3] for group, score in zip(groups, scores, strict=True)
    }
    patterns = findings.significant
    for (zoning, _, people), score, ratio in zip(listed(patterns), patterns.scores, patterns.ratios, strict=True):
        assert by_people[zoning, people, round(score, 6)] == pytest.approx(ratio)
    for changes in ({"exhaustive": True}, {"threads": 3}, {"backend": "numpy"}):
        assert_same(findings_of(places, outcomes, **options | changes), findings)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("households", [False, True])
@pytest.mark.parametrize(("model", "stratified"), [("bernoulli", False), ("multinomial", False), ("normal", True)])
def test_numbering_people_by_place_changes_no_result(model, stratified, households, packed, monkeypatch):
    if packed:
        monkeypatch.setattr("gpufair.scan.findings.PACKED_FROM", 1)
        monkeypatch.setattr("gpufair.patterns.packing.BATCH_MEMBERS", 500)
        monkeypatch.setattr("gpufair.patterns.visit_mining.BLOCK_MEMBERS", 100)
    random = np.random.default_rng(2)
    walks = [[], *random_walks(random, 148, places=6, most_stops=14), []]
    outcomes = outcomes_of(biased_values(random, walks, model), model, [0, 1] * 75 if stratified else None)
    outcomes = replace(outcomes, households=np.arange(150, dtype=np.int32) // 2 if households else None)
    order = scan_order(stop_arrays(walks), outcomes, ScanOptions(**THOROUGH))
    assert sorted(order) == list(range(150)) != list(order)
    expected = findings_of(search(walks), outcomes, **THOROUGH)
    assert expected.unfair
    for backend in BACKENDS:
        found = findings_of(search(walks, order), replace(outcomes, scan_order=order), **THOROUGH, backend=backend)
        assert_same(found, expected)


@pytest.mark.parametrize("model", ["bernoulli", "multinomial", "normal"])
def test_matched_people_get_the_same_with_all_levels_in_one_pass_as_one_by_one(model):
    random = np.random.default_rng(4)
    walks = random_walks(random, 200, places=6, most_stops=14)
    outcomes = outcomes_of(biased_values(random, walks, model), model, random.permutation(200) // 8)
    outcomes = replace(outcomes, fitted=random.random((200, 3 if model == "multinomial" else 1)) / 10)
    families = search(walks)
    expected = findings_of(families, outcomes, **THOROUGH, backend="numpy")
    assert any(families[zoning].level for zoning in expected.significant.zoning if zoning)
    order = scan_order(stop_arrays(walks), outcomes, ScanOptions(**THOROUGH))
    assert_same(findings_of(search(walks, order), replace(outcomes, scan_order=order), **THOROUGH), expected)


@pytest.mark.parametrize("direction", ["both", "lower"])
def test_a_study_shares_work_and_finds_what_single_audits_find(direction):
    random = np.random.default_rng(1)
    walks = random_walks(random, 600, places=8, most_stops=14)
    options = THOROUGH | {"direction": direction, "permutations": 39}
    places = search(walks, **options)
    datasets = [outcomes_of(random.random(600) < 0.4, "bernoulli") for _ in range(14)]
    datasets += [outcomes_of(biased_values(random, walks, "bernoulli"), "bernoulli") for _ in range(2)]
    together = StudyScanner(places, BACKENDS["cpu"], ScanOptions(**options), RunLog()).run(datasets)
    for outcomes, findings in zip(datasets, together, strict=True):
        assert_same(findings, findings_of(places, outcomes, **options))


def test_the_other_shifts_of_the_coarser_grids_are_tested_at_one_stop():
    walks = random_walks(np.random.default_rng(0), 120, places=6, most_stops=14)
    stops = Stops(pa.array(range(len(walks))), stop_arrays(walks), "EPSG:32616", "checkins")
    grids = [SquareGrid(size, size * shift / 5) for size in (70, 140) for shift in range(5)]
    top = find_places(stops, grids, BACKENDS["cpu"], 3, 1, RunLog())
    regions, places = searched_groups(stops, grids, top, ScanOptions(**THOROUGH), RunLog())
    for number, grid in enumerate(grids):
        cells = [[cell for stop in own for cell in thorough.square_around(*stop, *grid.grid)] for own in walks]
        expected = thorough.combinations_by_level(cells, 3)
        assert len(expected) > 1
        wanted = list(expected) if number % 5 in (0, 3) else [1] * (number >= 5)
        found = {
            one.least_stops: sorted(
                tuple(block.row(row)) for block in mine_combinations(own) for row in range(len(block))
            )
            for one, own in zip(regions[len(grids) :], places[len(grids) :], strict=True)
            if zoning_of(one) is grid
        }
        assert found == {least: sorted(expected[least].values()) for least in wanted}
