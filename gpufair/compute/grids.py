"""The cells of a square grid, for the zoning's rule and for kernels that place stops themselves."""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import GRID_BIAS, GRID_STRIDE
from gpufair.compute.kernels import for_kernel, inner_kernel, kernel


def grid_cells(x_m: NDArray[np.float64], y_m: NDArray[np.float64], size_m: float, shift_m: float) -> NDArray[np.int64]:
    cells = np.empty(len(x_m), np.int64)
    _fill_cells(for_kernel(x_m), for_kernel(y_m), size_m, shift_m, cells)
    return cells


@inner_kernel
def grid_cell(x_m: float, y_m: float, size_m: float, shift_m: float) -> np.int64:
    column, row = np.int64(np.floor((x_m - shift_m) / size_m)), np.int64(np.floor((y_m - shift_m) / size_m))
    return (column + GRID_BIAS) * GRID_STRIDE + row + GRID_BIAS


@kernel
def _fill_cells(x_m: NDArray, y_m: NDArray, size_m: float, shift_m: float, cells: NDArray) -> None:
    for point in range(len(cells)):
        cells[point] = grid_cell(x_m[point], y_m[point], size_m, shift_m)
