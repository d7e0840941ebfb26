import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.patterns import twins, visit_mining, visits
from gpufair.patterns.combinations import VisitedPlaces, mine_combinations, mine_levels
from gpufair.patterns.families import join_nested
from gpufair.zonings.discs import Discs, disc_radii_m
from gpufair.zonings.squares import SquareGrid, columns_and_rows
from tests.oracles import thorough as oracle
from tests.scan.cases import random_walks, stop_arrays


def as_pairs(keys):
    return tuple(zip(*(part.tolist() for part in columns_and_rows(keys)), strict=True))


def mined(plan, smallest, shares=1):
    found = {}
    for level in plan.levels if plan else ():
        places = VisitedPlaces(plan.visits, level, plan.most_cells, smallest)
        found[visits.LEAST_STOPS[level]] = sorted(
            (as_pairs(block.cells[row]), tuple(block.row(row).tolist()))
            for share in range(shares)
            for block in mine_combinations(places, (share, shares))
            for row in range(len(block))
        )
    return found


def mined_together(plan, smallest, shares):
    """All levels in one pass, each in its shares from another one on."""
    levels = plan.levels if plan else ()
    found = {visits.LEAST_STOPS[level]: [] for level in levels}
    families = [VisitedPlaces(plan.visits, level, plan.most_cells, smallest) for level in levels]
    joined = join_nested(families)
    assert len(joined) == bool(families)
    for share in range(shares if joined else 0):
        own = [((share + level) % shares, shares) for level in levels]
        for block in mine_levels(joined[0], own):
            groups = block.take(np.arange(len(block)))
            for row, family in enumerate(block.families):
                pattern = as_pairs(block.cells[row]), tuple(groups.row(row).tolist())
                found[visits.LEAST_STOPS[levels[family]]].append(pattern)
    return {least: sorted(own) for least, own in found.items()}


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    seed=st.integers(0, 10**6),
    people=st.integers(1, 40),
    discs=st.booleans(),
    smallest=st.integers(2, 6),
    budget=st.sampled_from([(200, 3000), (200, 12), (3, 6)]),
    shares=st.integers(1, 3),
)
def test_groups_match_the_oracle_in_any_blocks_and_under_any_bound(seed, people, discs, smallest, budget, shares):
    walks = random_walks(np.random.default_rng(seed), people, places=9, most_stops=25)
    around = (
        (lambda x, y: oracle.discs_around(x, y, 140)) if discs else lambda x, y: oracle.square_around(x, y, 100, 20)
    )
    cells = [[cell for x, y in own for cell in around(x, y)] for own in walks]
    expected = oracle.combinations_by_level(cells, 3 - discs, smallest, *(part * people for part in budget))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in zip(
            ("CELLS_A_PERSON", "SETS_A_PERSON", "LEAST_PEOPLE", "CHUNK_STOPS"), (*budget, 0, 50), strict=True
        ):
            patch.setattr(visits, name, value)
        patch.setattr(visit_mining, "BLOCK_ROWS", 5)
        patch.setattr(visit_mining, "BLOCK_MEMBERS", 30)
        regions = Discs(140.0, "EPSG:32616") if discs else SquareGrid(100, 20)
        plan = visits.plan_visits(stop_arrays(walks), regions, 3 - discs, smallest)
        found = mined(plan, smallest, shares)
        assert mined_together(plan, smallest, shares) == found
    assert found == {least: sorted((key[1], group) for key, group in own.items()) for least, own in expected.items()}


def test_every_point_lies_in_the_discs_that_a_ruler_gives():
    x_m, y_m = np.random.default_rng(0).uniform(-900, 900, (2, 3000))
    discs = Discs(70.0, "EPSG:32616")
    for x, y, keys in zip(x_m, y_m, discs.cover(discs.locate(x_m, y_m)), strict=True):
        assert sorted(as_pairs(keys[keys >= 0])) == oracle.discs_around(x, y, 70) != []


def test_radii_follow_the_finest_grid_and_the_extent_but_no_stray_stop():
    walks = [[(x, 0.0)] for x in np.linspace(0, 1000, 500)] + [[(1e6, 0.0)]]
    assert disc_radii_m(stop_arrays(walks), 50) == [35, 49, 70, 99, 140, 200, 280, 400]
    assert disc_radii_m(stop_arrays(walks), 400) == [280, 400]


def test_people_with_thousands_of_places_stay_within_the_bound():
    random = np.random.default_rng(0)
    walks = [random.uniform(0, 5000, (6000, 2)).tolist() for _ in range(20)] + random_walks(random, 80, 9, 5)
    plan = visits.plan_visits(stop_arrays(walks), SquareGrid(100, 0), 3, 16)
    assert plan.bounded_people.tolist() == [True] * 20 + [False] * 80
    most = plan.most_cells[-1]
    assert 50 < most < 200 and 20 * most * (most - 1) * (most - 2) / 6 <= visits.SETS_A_PERSON * visits.LEAST_PEOPLE


def test_cells_whose_hashes_collide_are_told_apart(monkeypatch):
    """Of five cells with as many visitors, two have the very same visits, and one differs only in a level."""
    spots = [[0, 1, 2, 2, 3], [0, 1, 2, 3, 4], [0, 1, 2, 4], [3, 4]]
    stops = stop_arrays([[(100.0 * spot, 0.0) for spot in own] for own in spots])
    hash_visits, salts = twins._hash_visits, []

    def collide_at_first(*arguments):
        salts.append(arguments[3])
        if len(salts) > 1:
            hash_visits(*arguments)

    monkeypatch.setattr(twins, "_hash_visits", collide_at_first)
    assert as_pairs(visits.plan_visits(stops, SquareGrid(100, 0), 3, 2).visits.keys) == ((0, 0), (2, 0), (3, 0), (4, 0))
    assert salts == [0, 1]
