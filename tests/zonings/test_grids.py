import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.zonings.hexagons import HexagonGrid
from gpufair.zonings.squares import SquareGrid, columns_and_rows
from tests.oracles import zonings as oracle
from tests.zonings.helpers import build, stops_at, town

coordinates = st.floats(-2e7, 2e7) | st.integers(-400, 400).map(lambda step: step * 5.0)


@settings(derandomize=True, deadline=None)
@given(coordinates, coordinates, st.sampled_from([1, 50, 75, 333.3]), st.integers(0, 4))
def test_squares_match_the_oracle_on_and_off_their_edges(x, y, size, step):
    grid = SquareGrid(size, size * step / 5)
    assert grid.label(grid.locate(np.array([x]), np.array([y]))[0]) == str(oracle.square_cell(x, y, *grid.grid))


def test_keys_are_ordered_by_column_then_row():
    keys = SquareGrid(10, 0).locate(np.array([-15.0, -15, -5, 5, 5]), np.array([-5.0, 2e7, -2e7, -5, 5]))
    assert keys[0] >= 0 and (np.diff(keys) > 0).all()


@pytest.mark.parametrize("size, shift", [(50, 0), (75, 45), (1000, 200)])
def test_hexagons_match_the_oracle(size, shift):
    points = np.vstack((town(300), np.random.default_rng(1).uniform(-2000, 2000, (300, 2))))
    cells = np.transpose(columns_and_rows(HexagonGrid(size, shift).locate(*points.T)))
    assert list(map(tuple, cells.tolist())) == [oracle.hexagon_cell(x, y, size, shift) for x, y in points]


@pytest.mark.parametrize("shape", [SquareGrid, HexagonGrid])
def test_outlines_tile_the_plane_and_hold_their_points(shape):
    grid = shape(75, 30)
    x, y = np.random.default_rng(0).uniform(-400, 400, (2, 2000))
    assert shapely.intersects_xy(grid.outlines(grid.locate(x, y)), x, y).all()
    outlines = grid.outlines(grid.cells_within((-400, -400, 400, 400), 1000))
    assert shapely.area(outlines) == pytest.approx(75**2)
    assert shapely.coverage_is_valid(outlines)
    assert shapely.union_all(outlines).covers(shapely.box(-400, -400, 400, 400))


@pytest.mark.parametrize("cells", ["square", "hexagon", "adaptive"])
def test_cells_within_misses_no_cell(cells):
    points = town(1000)
    zoning = build(stops_at(points), cells=cells, resolutions=(200,), shifts=2)[1]
    for corner, extent in zip(points[:100], np.random.default_rng(2).uniform(0, 300, (100, 2)), strict=True):
        inside = corner + extent * np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1).T
        listed = zoning.cells_within((*corner, *(corner + extent)), 1000)
        assert set(zoning.locate(*inside.T)) - {-1} <= set(listed)
        assert (np.diff(listed) > 0).all()
    assert zoning.cells_within((*points.min(axis=0), *points.max(axis=0)), 5) is None


def test_the_default_is_the_papers_forty_grids():
    zonings = build(stops_at(town(5)))
    sizes = (50, 75, 100, 200, 400, 600, 800, 1000)
    assert [zoning.grid for zoning in zonings] == [(size, size * step / 5) for size in sizes for step in range(5)]
    assert (zonings[16].name, zonings[16].scale) == ("square 200 m shift 40 m", "200")
    assert len({zoning.name for zoning in zonings}) == 40
