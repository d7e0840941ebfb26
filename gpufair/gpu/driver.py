"""The GPU back end, and the trial that it must pass before it is offered."""

from typing import Any

import numpy as np

from cpu_fallback.protocol import WORDS, BitLabels, Labels, Limits, Membership, StopArrays
from gpufair.errors import GpufairError
from gpufair.gpu.device import USE_THE_CPU, Device, import_rapids, one_line
from gpufair.gpu.packed_product import load_kernel
from gpufair.gpu.product import Choice, GpuProduct
from gpufair.gpu.stops import GpuStops
from gpufair.ledger import Ledger
from gpufair.options import Options


class GpuBackend:
    """`cudf` and `cuspatial` are modules, or None to do without. `packed` settles the race of the two products."""

    name = "gpu"

    def __init__(self, device: Device, cudf: Any, cuspatial: Any, ledger: Ledger, packed: bool | None = None) -> None:
        self.device, self.cudf, self.cuspatial = device, cudf, cuspatial
        self._ledger, self._choice = ledger, Choice(packed)
        with device.turn():
            self._kernel = load_kernel(device)

    def load_stops(self, stops: StopArrays) -> GpuStops:
        return GpuStops(self.device, self.cudf, self.cuspatial, stops, self._ledger)

    def load_labels(self, labels: Labels) -> GpuProduct:
        return GpuProduct(self.device, self._kernel, labels, self._choice, self._ledger)

    def describe(self) -> str:
        return f"cells by {'cuSpatial' if self.cuspatial else 'CuPy'}, ranked by {'cuDF' if self.cudf else 'CuPy'}"


def start_on(device: Device, options: Options, ledger: Ledger) -> GpuBackend:
    """The back end with the libraries that work here."""
    cudf = _optional(device, "cudf", ledger)
    cuspatial = _optional(device, "cuspatial", ledger) if cudf and options.gpu_cells != "cupy" else None
    if options.gpu_cells == "cuspatial" and cuspatial is None:
        raise GpufairError("--gpu-cells cuspatial needs a working cuSpatial and cuDF (environment.yml has both)")
    try:
        for packed in (True, False):
            _try_product(GpuBackend(device, None, None, ledger, packed))
    except GpufairError as error:
        raise GpufairError(f"a trial on {device.name} went wrong: {str(error).removesuffix(USE_THE_CPU)}") from error
    backend = GpuBackend(device, cudf, cuspatial, ledger)
    ledger.notice(f"Running on {device.name}: {backend.describe()}.")
    return backend


def _optional(device: Device, name: str, ledger: Ledger) -> Any:
    """A RAPIDS library, or None. Recent ones import without complaint and fail at their first column."""
    cupy = device.cupy
    with device.turn():
        try:
            library = import_rapids(name)
            if library and name == "cudf":
                cudf = library
                cupy.asnumpy(cudf.DataFrame({"trial": cupy.arange(2)})["trial"].to_cupy())
        except Exception as error:
            ledger.notice(f"{name} is installed but does not work ({one_line(error)}), so CuPy takes its place.")
            return None
    return library


def _try_product(backend: GpuBackend) -> None:
    """NVRTC and cuSPARSE load on first use: find a missing one now, while `auto` can still choose the CPU."""
    bits = np.arange(3 * WORDS, dtype=np.uint64).reshape(1, 3, WORDS) * np.uint64(0x9E3779B97F4A7C15)
    block = Membership(np.array([0, 2, 5]), np.array([0, 2, 0, 1, 2], np.int32))
    limits = Limits(np.zeros((2, 1), np.int64), block.sizes[:, None])
    list(backend.load_labels(BitLabels(bits, 64 * WORDS)).notable(block, limits))  # every product checks itself
