"""The GPU back end, and the trial that it must pass before it is offered."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpufair.compute.backend import NO_CELL, WORDS, Backend, BitLabels, Labels, Limits, Membership, StopArrays
from gpufair.gpu.device import USE_THE_CPU, Device, import_rapids, one_line
from gpufair.gpu.packed_product import load_kernel
from gpufair.gpu.product import Choice, GpuProduct
from gpufair.gpu.quadtree import Quadtree
from gpufair.gpu.stops import GpuStops
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions
from gpufair.zonings.squares import SquareGrid


class GpuBackend:
    """`cudf` and `cuspatial` are modules, or None to do without. `packed` settles the race of the two products."""

    name = "gpu"

    def __init__(
        self, device: Device, cudf: Any, cuspatial: Any, reference: Backend, log: RunLog, packed: bool | None = None
    ) -> None:
        self.device, self.cudf, self.cuspatial = device, cudf, cuspatial
        self.reference = reference  # the CPU back end that checks its work
        self._log, self._choice = log, Choice(packed)
        with device.turn():
            self._kernel = load_kernel(device)

    def load_stops(self, stops: StopArrays) -> GpuStops:
        return GpuStops(self.device, self.cudf, self.cuspatial, self.reference, stops, self._log)

    def load_labels(self, labels: Labels) -> GpuProduct:
        return GpuProduct(self.device, self._kernel, labels, self._choice, self._log)

    def describe(self) -> str:
        return f"cells by {'cuSpatial' if self.cuspatial else 'CuPy'}, ranked by {'cuDF' if self.cudf else 'CuPy'}"


def start_on(device: Device, options: BackendOptions, reference: Backend, log: RunLog) -> GpuBackend:
    """The back end with the libraries that work here."""
    cudf = _optional(device, "cudf", _try_cudf, log)
    cuspatial = _optional(device, "cuspatial", _try_cuspatial, log) if cudf and options.gpu_cells != "cupy" else None
    if options.gpu_cells == "cuspatial" and cuspatial is None:
        raise GpufairError("--gpu-cells cuspatial needs a working cuSpatial and cuDF (environment.yml has both)")
    try:
        for packed in (True, False):
            _try_product(GpuBackend(device, None, None, reference, log, packed))
    except GpufairError as error:
        raise GpufairError(f"a trial on {device.name} went wrong: {str(error).removesuffix(USE_THE_CPU)}") from error
    backend = GpuBackend(device, cudf, cuspatial, reference, log)
    log.notice(f"Running on {device.name}: {backend.describe()}.")
    return backend


def _optional(device: Device, name: str, trial: Callable[[Device, Any], None], log: RunLog) -> Any:
    """A RAPIDS library, or None. One may import without complaint and fail at its first column."""
    try:
        with device.turn():
            library = import_rapids(name)
        if library:
            trial(device, library)
    except GpufairError as error:
        reason = one_line(error.__cause__) if error.__cause__ else error
        log.notice(f"{name} is installed but does not work ({reason}), so CuPy takes its place.")
        return None
    return library


def _try_cudf(device: Device, cudf: Any) -> None:
    cupy = device.cupy
    with device.turn():
        cupy.asnumpy(cudf.DataFrame({"trial": cupy.arange(2)})["trial"].to_cupy())


def _try_cuspatial(device: Device, cuspatial: Any) -> None:
    """The CPU settles every stop that cuSpatial loses, so no later check would notice it losing them all."""
    cupy, grid = device.cupy, SquareGrid(10.0, 0.0)
    x_m, y_m = np.random.default_rng(0).uniform(0, 20, (2, 64))
    sure = Quadtree(device, cuspatial, x_m, y_m).sure_cells(grid)
    with device.turn():
        cells = cupy.asnumpy(sure)
    placed = cells != NO_CELL
    if placed.mean() < 0.5 or (cells != grid.locate(x_m, y_m))[placed].any():
        raise GpufairError("it lost or misplaced the points of a trial")


def _try_product(backend: GpuBackend) -> None:
    """NVRTC and cuSPARSE load on first use: find a missing one now, while `auto` can still choose the CPU."""
    bits = np.arange(3 * WORDS, dtype=np.uint64).reshape(1, 3, WORDS) * np.uint64(0x9E3779B97F4A7C15)
    block = Membership(np.array([0, 2, 5]), np.array([0, 2, 0, 1, 2], np.int32))
    limits = Limits(np.zeros((2, 1), np.int64), block.sizes[:, None])
    list(backend.load_labels(BitLabels(bits, 64 * WORDS)).notable(block, limits))  # every product checks itself
