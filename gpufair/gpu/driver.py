"""The GPU back end, and the trial that it must pass before it is offered."""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import (
    WORDS,
    Backend,
    BitLabels,
    Labels,
    LabelShape,
    Limits,
    Membership,
    StopArrays,
    StopPositions,
)
from gpufair.gpu.cells.locating import DevicePoints
from gpufair.gpu.cells.stops import GpuStops
from gpufair.gpu.device import USE_THE_CPU, Device
from gpufair.gpu.libraries.rapids import Rapids
from gpufair.gpu.product import GpuProduct
from gpufair.gpu.visits.counting import GpuVisitCounter
from gpufair.gpu.visits.sizes import count_sizes
from gpufair.patterns.combinations import VisitedPlaces
from gpufair.patterns.families import Share
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions


class GpuBackend:
    name = "gpu"

    def __init__(
        self, device: Device, rapids: Rapids, reference: Backend, options: BackendOptions, log: RunLog
    ) -> None:
        self.device, self.rapids, self.options = device, rapids, options
        self.reference = reference  # the CPU back end that checks its work
        self._log = log

    def load_stops(self, stops: StopArrays) -> GpuStops:
        cudf = self.rapids.cudf if self.options.gpu_cells in ("cudf", "cuspatial") else None
        return GpuStops(self.device, self._upload(stops), cudf, self.reference, stops)

    def load_points(self, points: StopPositions) -> GpuVisitCounter:
        return GpuVisitCounter(self.device, self._upload(points))

    def _upload(self, points: StopPositions) -> DevicePoints:
        return DevicePoints(self.device, self.rapids, self.options.gpu_cells, points, self._log)

    def count_sizes(self, places: VisitedPlaces, share: Share) -> NDArray[np.int64]:
        return count_sizes(self.device, places, share)

    def load_labels(self, labels: Labels) -> GpuProduct:
        return GpuProduct(self.device, labels, cusparse=self.options.gpu_product == "cusparse")

    def copy_bytes(self, shape: LabelShape, columns: int) -> int:
        return 0  # its copies are on the device

    def describe(self) -> str:
        cells = {"cuspatial": "cuSpatial and cuDF", "cudf": "cuDF"}.get(self.options.gpu_cells, "kernels")
        return f"top cells by {cells}, product by {'cuSPARSE' if self.options.gpu_product == 'cusparse' else 'kernels'}"


def start_on(device: Device, options: BackendOptions, reference: Backend, log: RunLog) -> GpuBackend:
    rapids = Rapids(device, log)
    if options.gpu_cells == "cuspatial" and not rapids.cuspatial:
        raise GpufairError("--gpu-cells cuspatial needs a working cuSpatial and cuDF (environment.yml has both)")
    if options.gpu_cells == "cudf" and not rapids.cudf:
        raise GpufairError("--gpu-cells cudf needs a working cuDF (environment.yml has it)")
    backend = GpuBackend(device, rapids, reference, options, log)
    try:
        _try_product(backend)
    except GpufairError as error:
        raise GpufairError(f"a trial on {device.name} went wrong: {str(error).removesuffix(USE_THE_CPU)}") from error
    log.notice(f"Running on {device.name}: {backend.describe()}.")
    return backend


def _try_product(backend: GpuBackend) -> None:
    """NVRTC and cuSPARSE load on first use: find a missing one now, while `auto` can still choose the CPU."""
    bits = np.arange(3 * WORDS, dtype=np.uint64).reshape(1, 3, WORDS) * np.uint64(0x9E3779B97F4A7C15)
    block = Membership(np.array([0, 2, 5]), np.array([0, 2, 0, 1, 2], np.int32))
    limits = Limits(np.zeros((2, 1), np.int64), block.sizes[:, None])
    list(backend.load_labels(BitLabels(bits, 64 * WORDS)).notable(block, limits))  # every product checks itself
