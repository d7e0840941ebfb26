"""Choosing the back end."""

from cpu_fallback.numba_backend import NumbaBackend
from gpufair.compute.backend import Backend
from gpufair.gpu.backend import open_gpu
from gpufair.runtime.errors import GpufairError, InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions


def choose_backend(options: BackendOptions, log: RunLog) -> Backend:
    if options.backend == "numpy":
        from cpu_fallback.numpy_backend import NumpyBackend  # brings in SciPy

        return NumpyBackend()
    cpu = NumbaBackend(options.threads)
    if options.backend != "cpu":
        try:
            return open_gpu(options, cpu, log)
        except GpufairError as error:
            reason = str(error).rstrip(".")
            if options.backend == "gpu":
                raise InputError(
                    f"--backend gpu cannot run: {reason}. Use --backend cpu, or see what `gpufair doctor` says."
                ) from None
            log.notice(f"Running on the CPU: {reason}.")
    return cpu
