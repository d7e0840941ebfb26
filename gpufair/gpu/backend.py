"""The way in. Every audit asks for a GPU by default, so where there is none this imports next to nothing."""

from typing import TYPE_CHECKING

from gpufair.compute.backend import Backend
from gpufair.gpu.device import open_device
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions

if TYPE_CHECKING:
    from gpufair.gpu.driver import GpuBackend


def open_gpu(options: BackendOptions, reference: Backend, log: RunLog) -> "GpuBackend":
    """The back end on the current CUDA device. Raises GpufairError with a one-line reason if it cannot work."""
    device = open_device()
    from gpufair.gpu.driver import start_on

    return start_on(device, options, reference, log)
