"""Regular hexagons with a corner at the top. Odd rows lie half a cell to the east of even ones."""

import math

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import GRID_BIAS, GRID_STRIDE
from gpufair.compute.kernels import for_kernel, kernel
from gpufair.zonings.squares import Lattice, block_keys, columns_and_rows
from gpufair.zonings.zoning import Bounds

# Corners, anticlockwise, in half widths and half sides. Whole steps give neighbours the very same corners.
CORNERS = np.array([(0, -2), (1, -1), (1, 1), (0, 2), (-1, 1), (-1, -1)])


class HexagonGrid(Lattice):
    """Each cell has the area of a square of side size_m. Cell (0, 0) is centred on (shift_m, shift_m)."""

    shape = "hexagon"
    grid = None

    @property
    def side_m(self) -> float:
        return self.size_m * math.sqrt(2 / (3 * math.sqrt(3)))

    @property
    def width_m(self) -> float:
        return self.side_m * math.sqrt(3)

    def locate(self, x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> NDArray[np.int64]:
        cells = np.empty(len(x_m), np.int64)
        _nearest_centres(for_kernel(x_m), for_kernel(y_m), float(self.shift_m), self.width_m, 3 * self.side_m, cells)
        return cells

    def outlines(self, cells: NDArray[np.int64]) -> NDArray[np.object_]:
        import shapely

        columns, rows = columns_and_rows(cells)
        centres = np.stack((2 * columns + rows % 2, 3 * rows), axis=-1)
        return shapely.polygons((centres[:, None] + CORNERS) * (self.width_m / 2, self.side_m / 2) + self.shift_m)

    def cells_within(self, bounds_m: Bounds, most: int) -> NDArray[np.int64] | None:
        west, east = ((edge - self.shift_m) / self.width_m for edge in bounds_m[0::2])
        south, north = ((edge - self.shift_m) / (1.5 * self.side_m) for edge in bounds_m[1::2])
        columns = range(math.floor(west), math.floor(east + 0.5) + 1)
        return block_keys(columns, range(math.ceil(south - 2 / 3), math.floor(north + 2 / 3) + 1), most)


@kernel
def _nearest_centres(
    x_m: NDArray[np.float64],
    y_m: NDArray[np.float64],
    shift_m: float,
    width_m: float,
    two_rows_m: float,
    cells: NDArray[np.int64],
) -> None:
    """Even rows and odd rows each form a rectangular lattice: round to both, and keep the nearer centre."""
    for point in range(len(cells)):
        across, up = (x_m[point] - shift_m) / width_m, (y_m[point] - shift_m) / two_rows_m
        even_column, even_pair = np.floor(across + 0.5), np.floor(up + 0.5)
        odd_column, odd_pair = np.floor(across), np.floor(up)
        to_even = (across - even_column) ** 2 + 3 * (up - even_pair) ** 2
        to_odd = (across - odd_column - 0.5) ** 2 + 3 * (up - odd_pair - 0.5) ** 2
        column = even_column if to_even <= to_odd else odd_column
        row = 2 * even_pair if to_even <= to_odd else 2 * odd_pair + 1
        cells[point] = (int(column) + GRID_BIAS) * GRID_STRIDE + int(row) + GRID_BIAS
