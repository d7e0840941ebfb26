"""The cells of a square grid. Back ends that place stops themselves must give the same."""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import GRID_BIAS, GRID_STRIDE
from gpufair.compute.kernels import for_kernel, kernel


def grid_cells(x_m: NDArray[np.float64], y_m: NDArray[np.float64], size_m: float, shift_m: float) -> NDArray[np.int64]:
    cells = np.empty(len(x_m), np.int64)
    _fill_cells(for_kernel(x_m), for_kernel(y_m), size_m, shift_m, cells)
    return cells


@kernel
def _fill_cells(x_m: NDArray, y_m: NDArray, size_m: float, shift_m: float, cells: NDArray) -> None:
    for point in range(len(cells)):
        column, row = np.floor((x_m[point] - shift_m) / size_m), np.floor((y_m[point] - shift_m) / size_m)
        cells[point] = (np.int64(column) + GRID_BIAS) * GRID_STRIDE + np.int64(row) + GRID_BIAS
