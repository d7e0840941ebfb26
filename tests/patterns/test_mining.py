import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.patterns import mining
from gpufair.patterns.mining import mine
from gpufair.patterns.places import number_cells
from gpufair.patterns.stored import in_bands
from tests.oracles import audit as oracle
from tests.scan.cases import as_places, random_cell_sets


def mined(places, blocks):
    return sorted(
        (tuple(block.row(row).tolist()), tuple(cells[cells >= 0].tolist()))
        for block in blocks
        for row, cells in enumerate(places.shared_cells(block))
    )


def expected(cell_sets, smallest=1, below=np.inf):
    below = min(below, len(cell_sets))
    return sorted(item for item in oracle.groups(cell_sets).items() if smallest <= len(item[0]) < below)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.sets(st.integers(0, 7), max_size=5), min_size=1, max_size=14), st.integers(1, 4))
def test_each_group_comes_once_under_its_largest_pattern(cell_sets, smallest):
    places = as_places(cell_sets, 5)
    assert mined(places, mine(places, smallest)) == expected(cell_sets, smallest)


@pytest.mark.parametrize("most", [1, 3, 8, 12])
def test_small_blocks_and_shares_lose_nothing(most, monkeypatch):
    monkeypatch.setattr(mining, "BLOCK_ROWS", 7)
    monkeypatch.setattr(mining, "BLOCK_MEMBERS", 20)
    cell_sets = random_cell_sets(np.random.default_rng(most), 120, 16, most)
    places = as_places(cell_sets, most)
    blocks = [block for share in range(3) for block in mine(places, 2, below=30, share=(share, 3))]
    assert mined(places, blocks) == mined(places, in_bands(iter(blocks))) == expected(cell_sets, 2, 30)


def test_sixteen_cells_a_person():
    cell_sets = [set(range(16)), set(range(1, 17)), set(range(8, 24)), {15}]
    places = as_places(cell_sets, 16)
    assert mined(places, mine(places, 1)) == expected(cell_sets)


def test_a_part_of_the_people_is_mined_as_if_alone():
    cell_sets = random_cell_sets(np.random.default_rng(0), 60, 10, 4)
    places = as_places(cell_sets, 4).of_people(np.arange(0, 60, 2))
    assert mined(places, mine(places, 1)) == expected(cell_sets[::2])


def test_more_cells_than_the_first_hash_table_holds():
    cells = np.random.default_rng(0).permutation(60_000).reshape(-1, 3) << 31
    places = number_cells(cells)
    np.testing.assert_array_equal(places.keys[places.top], np.sort(cells, axis=1))
