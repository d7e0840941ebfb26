"""Choosing the back end. Each is imported only when chosen."""

from cpu_fallback.protocol import Backend
from gpufair.errors import GpufairError, InputError
from gpufair.ledger import Ledger
from gpufair.options import Options


def choose_backend(options: Options, ledger: Ledger) -> Backend:
    if options.backend == "numpy":
        from cpu_fallback.numpy_backend import NumpyBackend

        return NumpyBackend()
    if options.backend != "cpu":
        from gpufair.gpu.backend import open_gpu

        try:
            return open_gpu(options, ledger)
        except GpufairError as error:
            reason = str(error).rstrip(".")
            if options.backend == "gpu":
                raise InputError(
                    f"--backend gpu cannot run: {reason}. Use --backend cpu, or see what `gpufair doctor` says."
                ) from None
            ledger.notice(f"Running on the CPU: {reason}.")
    from cpu_fallback.numba_backend import NumbaBackend

    return NumbaBackend(options.threads)
