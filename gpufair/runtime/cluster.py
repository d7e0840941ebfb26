"""Running tasks on a dask.distributed cluster. Dask is imported only when one is asked for."""

import logging
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from gpufair.runtime.errors import GpufairError, InputError
from gpufair.runtime.options import BackendOptions

CONNECT_SECONDS = 10
WORKER_SECONDS = 60  # that a run waits while the cluster has no worker
POLL_SECONDS = 1


class _Sealed:
    """Hides a value from Dask, which would otherwise search it for tasks and rebuild its dataclasses."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _hold(shared: _Sealed) -> _Sealed:
    return shared


def _call(function: Callable[[Any, Any], Any], shared: _Sealed, item: _Sealed) -> tuple[Any, GpufairError | None]:
    try:
        return function(shared.value, item.value), None
    except GpufairError as error:  # for the user, not for the worker's log
        return None, error


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        threads = list(self._wait_for_worker().values())
        self.workers = len(threads)
        self.threads = min(threads)  # that each worker has

    def map(self, function: Callable[[Any, Any], Any], items: Iterable[Any], shared: Any = None) -> Iterator[Any]:
        """function(shared, item) for each item, in order, with only a few items in flight."""
        # Submitted, not scattered: the scheduler keeps a copy, so the work of a worker that dies can be redone.
        held = self._submit(_hold, _Sealed(shared))
        pending: deque[Any] = deque()
        try:
            for item in items:
                pending.append(self._submit(_call, function, held, _Sealed(item)))
                if len(pending) >= 2 * self.workers:
                    yield self._result(pending.popleft())
            while pending:
                yield self._result(pending.popleft())
        finally:
            for future in (*pending, held):
                future.release()

    def _submit(self, *call: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, pure=False)

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        while True:
            try:
                result, error = future.result(timeout=POLL_SECONDS)
            except TimeoutError:
                if future.status == "error":
                    raise
                self._wait_for_worker()
                continue
            except KilledWorker:
                raise GpufairError(
                    "The same task ended several workers of the cluster, most likely for lack of memory. "
                    "Give the workers more, or run without --scheduler."
                ) from None
            if error:
                raise error
            return result

    def _wait_for_worker(self) -> dict[str, int]:
        try:
            self._client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise GpufairError(
                f"The cluster has had no worker for {WORKER_SECONDS} s. Start one, or run without --scheduler."
            ) from None
        return self._client.nthreads()


@contextmanager
def open_cluster(scheduler: Any, options: BackendOptions) -> Iterator[Cluster | None]:
    """`scheduler` is None, an address, "local", or a Dask client, which is left open."""
    if scheduler is None:
        yield None
        return
    if find_spec("distributed") is None:
        raise InputError('--scheduler needs Dask. In the gpufair folder, run: pip install ".[cluster]"')
    from distributed import Client

    with ExitStack() as stack:
        if scheduler == "local":
            scheduler = stack.enter_context(Client(stack.enter_context(_local_cluster(options)), set_as_default=False))
        elif isinstance(scheduler, str):
            try:
                scheduler = stack.enter_context(Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at --scheduler {scheduler} ({error}). "
                    "Give its address, such as tcp://HOST:8786, or `local`."
                ) from None
        elif not isinstance(scheduler, Client):
            raise InputError("scheduler must be an address, 'local' or a dask.distributed.Client.")
        yield Cluster(scheduler)


def _local_cluster(options: BackendOptions) -> Any:
    """On loopback only, as the workers see everyone's stops."""
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.CRITICAL,
        "memory_limit": 0,  # or workers would spill stops to disk
    }
    if options.backend in ("auto", "gpu") and (gpus := _count_gpus()):
        from dask_cuda import LocalCUDACluster

        return LocalCUDACluster(threads_per_worker=max(1, options.threads // gpus), **settings)
    from distributed import LocalCluster

    workers = min(options.threads, max(2, options.threads // 4))
    return LocalCluster(n_workers=workers, threads_per_worker=options.threads // workers, **settings)


def _count_gpus() -> int:
    """Those that dask-cuda can use."""
    if find_spec("dask_cuda") is None or os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        return 0
    # Its workers import cuDF as they start, and without this numba-cuda 0.4 crashes on drivers 580 and later.
    os.environ.setdefault("NUMBA_CUDA_USE_NVIDIA_BINDING", "1")
    try:
        from dask_cuda.utils import get_n_gpus

        return int(get_n_gpus())
    except Exception:  # no driver; each worker then says why it runs on the CPU
        return 0
