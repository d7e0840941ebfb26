"""Choosing the back end."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpu_fallback.numba_backend import NumbaBackend
from gpufair.compute.backend import Backend, LabelShape
from gpufair.gpu.backend import open_gpu
from gpufair.gpu.device import returning_memory
from gpufair.gpu.jobs import Job
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.errors import GpufairError, InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions, BackendOptions, ScanOptions
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning

__all__ = ["BackendChoice", "choose_backend", "returning_memory"]


def choose_backend(options: BackendOptions, log: RunLog, job: Job | None = None) -> Backend:
    """With no job to judge, `auto` takes any working GPU."""
    if options.backend == "numpy":
        from cpu_fallback.numpy_backend import NumpyBackend  # brings in SciPy

        return NumpyBackend()
    cpu = NumbaBackend(options.threads)
    if options.backend != "cpu":
        try:
            return open_gpu(options, cpu, log, job if options.backend == "auto" else None)
        except GpufairError as error:
            reason = str(error).rstrip(".")
            if options.backend == "gpu":
                raise InputError(
                    f"--backend gpu cannot run: {reason}. Use --backend cpu, or see what `gpufair doctor` says."
                ) from None
            log.notice(f"Running on the CPU: {reason}.")
    return cpu


class BackendChoice:
    """`auto` waits until the size of the job is known. A named back end is opened at once, so that it fails early."""

    def __init__(self, options: BackendOptions, log: RunLog, *, on_cluster: bool) -> None:
        self._options, self._log = options, log
        self._is_open = options.backend == "auto" and not on_cluster  # on a cluster it is the workers that need a GPU
        self.meanwhile = choose_backend(
            replace(options, backend="cpu") if self._is_open or on_cluster else options, log
        )

    def for_job(
        self, stops: Stops, zonings: Sequence[Zoning], outcomes: Outcomes | None, options: AuditOptions, *, ranked: bool
    ) -> Backend:
        """With no outcomes, for an audit of two classes. `ranked` says that the top cells are known already."""
        if not self._is_open:
            return self.meanwhile
        model = "bernoulli" if outcomes is None else outcomes.model
        channels = len(outcomes.classes) if outcomes and model == "multinomial" else 1
        job = Job(
            stops=len(stops.arrays.x_m),
            zonings=len(zonings),
            top_cells=int(np.minimum(stops.counts, options.zonings.top_cells).sum()),
            labels=LabelShape(stops.people, channels, real=model == "normal"),
            permutations=options.scan.permutations,
            points=_points_by_kind(stops, options.scan),
            ranked=ranked,
            mined_on_host=self._options.gpu_product == "cusparse" or bool(outcomes and outcomes.fitted is not None),
        )
        return choose_backend(self._options, self._log, job)


def _points_by_kind(stops: Stops, options: ScanOptions) -> tuple[int, ...]:
    """About. A window is taken to hold a quarter of the stops."""
    if options.search == "paper":
        return ()
    count, routes = len(stops.arrays.x_m), [len(stops.routes.x_m)] if options.routes and stops.routes else []
    return count, *[count // 4] * len(options.windows), *routes
