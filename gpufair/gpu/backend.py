"""The way in. Every audit asks for a GPU by default, so where there is none this imports next to nothing."""

from typing import TYPE_CHECKING

from gpufair.compute.backend import Backend
from gpufair.gpu.device import open_device, require_cupy
from gpufair.gpu.jobs import LEAST_GPU_SECONDS, Job
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions

if TYPE_CHECKING:
    from gpufair.gpu.driver import GpuBackend


def open_gpu(options: BackendOptions, reference: Backend, log: RunLog, job: Job | None = None) -> "GpuBackend":
    """The back end on the current CUDA device.

    Raises GpufairError with a one-line reason if it cannot work, or if it does not suit the job.
    """
    require_cupy()
    if job and job.cpu_seconds / options.threads < LEAST_GPU_SECONDS:
        raise GpufairError("this job is too small to repay starting a GPU (--backend gpu would use one)")
    device = open_device()
    if job:
        with device.turn():
            free_bytes = device.free_bytes()
        if free_bytes < job.device_bytes:
            raise GpufairError(
                f"this job may need {job.device_bytes / 1e9:.2f} GB on {device.name}, "
                f"which has {free_bytes / 1e9:.2f} GB free"
            )
    from gpufair.gpu.driver import start_on

    return start_on(device, options, reference, log)
