"""Running tasks on a dask.distributed cluster. Dask is imported only when one is asked for."""

import logging
import operator
import os
import pickle
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

from gpufair.runtime.errors import GpufairError, InputError
from gpufair.runtime.library_warnings import ignoring_warnings
from gpufair.runtime.options import BackendOptions
from gpufair.runtime.version import running_source
from gpufair.runtime.worker import Job, describe_version, seal, version_question

CONNECT_SECONDS = 10
WORKER_SECONDS = 60  # that a run waits while the cluster has no worker
POLL_SECONDS = 0.5  # between looks for workers that have come or gone
WORKERS_NAMED = 5
MOST_DEATHS = 3  # after which a task is still tried again
DEADLY_TASK = (
    "The same task ended several workers of the cluster, most likely for lack of memory. "
    "Give the workers more, or run without --scheduler."
)


@dataclass(frozen=True)
class _Work:
    position: int
    item: bytes
    deaths: int = 0  # of workers that had it


@dataclass(frozen=True)
class _Task:
    work: _Work
    worker: str
    future: Any  # Dask's


class Cluster:
    """Deals out tasks itself, as Dask would put them all beside the value that they share.

    The choice of worker is only a preference, so Dask can pass over one that has paused for lack of memory.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads: dict[str, int] = {}  # of the workers whose version has been checked, by address
        self._last_worker_at = self._looked_at = time.monotonic()
        self._wait_for_worker()

    @property
    def workers(self) -> int:
        return max(1, len(self._threads))

    def map(
        self, function: Callable[[Any, Any], Any], items: Iterable[Any], shared: Any = None, **how: Any
    ) -> Iterator[Any]:
        """The results of `as_finished`, in the order of the items."""
        early: dict[int, Any] = {}
        wanted = 0
        for position, result in self.as_finished(function, items, shared, **how):
            early[position] = result
            while wanted in early:
                yield early.pop(wanted)
                wanted += 1

    def as_finished(
        self,
        function: Callable[[Any, Any], Any],
        items: Iterable[Any],
        shared: Any = None,
        *,
        set_up: Callable[[Any], Any] | None = None,
        one_thread: bool = False,
    ) -> Iterator[tuple[int, Any]]:
        """Each item's position and function(shared, item). An item is taken only when a worker is free for it.

        With `set_up`, each worker calls that on `shared` once, and uses what it gives. A task has its worker to itself,
        unless it needs only `one_thread`.
        """
        self._wait_for_worker()
        name = getattr(function, "__name__", "task").strip("_")
        # Submitted, not scattered: the scheduler keeps a copy, so the work of a worker that dies can be redone.
        job = Job(running_source(), seal((function, shared, set_up)), one_thread)
        held = self._submit("shared", None, bytes, seal(job))
        del job
        # Each worker's own, as Dask drops a mere copy between two tasks, and with it all that was set up.
        jobs: dict[str, Any] = {}
        new = (_Work(position, seal(item)) for position, item in enumerate(items))
        again: list[_Work] = []
        running: dict[Future[bytes], _Task] = {}
        given: Counter[str] = Counter()
        try:
            while True:
                while worker := self._free_worker(running.values(), given, one_thread):
                    if (work := again.pop() if again else next(new, None)) is None:
                        break
                    if worker not in jobs:
                        jobs[worker] = self._submit("job", worker, pickle.loads, held)
                    future = self._submit(name, worker, operator.call, jobs[worker], work.item)
                    running[self._download(future)] = _Task(work, worker, future)
                    given[worker] += 1
                if not running:
                    if worker:
                        return
                    self._wait_for_worker()
                for download in wait(running, POLL_SECONDS, FIRST_COMPLETED).done:
                    task = running.pop(download)
                    result = self._result(download)
                    task.future.release()
                    yield task.work.position, result
                if time.monotonic() > self._looked_at + POLL_SECONDS:
                    self._look()
                    again += self._take_back(running)
                    jobs = {worker: own for worker, own in jobs.items() if worker in self._threads}
        finally:
            with suppress(Exception):  # the scheduler may be what failed
                self._client.cancel([held, *jobs.values(), *(task.future for task in running.values())])

    def _take_back(self, running: dict[Future[bytes], _Task]) -> Iterator[_Work]:
        """The work of workers that have gone. If none is left for a moment, Dask would wait for them for ever."""
        for download, task in list(running.items()):
            if task.worker not in self._threads and not task.future.done():
                if task.work.deaths == MOST_DEATHS:
                    raise GpufairError(DEADLY_TASK)
                del running[download]
                with _explain_lost_scheduler():
                    task.future.cancel()
                yield replace(task.work, deaths=task.work.deaths + 1)

    def _free_worker(self, running: Iterable[_Task], given: Counter[str], one_thread: bool) -> str | None:
        """The least busy, and of those the one that has had the fewest tasks."""
        busy = Counter(task.worker for task in running)
        room = {worker: threads + 1 if one_thread else 1 for worker, threads in self._threads.items()}
        free = [worker for worker in room if busy[worker] < room[worker]]
        return min(free, key=lambda worker: (busy[worker] / room[worker], given[worker]), default=None)

    def _submit(self, name: str, worker: str | None, *call: Any) -> Any:
        key = f"gpufair_{name}-{os.urandom(16).hex()}"
        with ignoring_warnings(message="Sending large graph"), _explain_lost_scheduler():
            return self._client.submit(*call, key=key, workers=worker, allow_other_workers=worker is not None)

    def _download(self, future: Any) -> Future[bytes]:
        """In the background and with no time limit, which would cancel a slow transfer and start it again."""
        import asyncio

        async def gather() -> bytes:
            return await self._client.gather(future, asynchronous=True)

        return asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop)

    def _result(self, download: Future[bytes]) -> Any:
        from distributed import KilledWorker

        try:
            result, error = pickle.loads(download.result())
        except KilledWorker:
            raise GpufairError(DEADLY_TASK) from None
        except Exception:
            self._threads = {}
            self._look()  # which names the cause, if that is a worker's version or the scheduler
            raise
        if error:
            raise error
        return result

    def _wait_for_worker(self) -> None:
        self._last_worker_at = time.monotonic()
        self._look()
        while not self._threads:
            time.sleep(POLL_SECONDS)
            self._look()

    def _look(self) -> None:
        """Forget the workers that have gone, and check those that have come."""
        with _explain_lost_scheduler():
            present = self._client.nthreads()
            new = sorted(present.keys() - self._threads.keys())
            answers = self._client.run(version_question(), workers=new, on_error="return") if new else {}
        unreached = {worker for worker in new if isinstance(answers.get(worker, OSError()), OSError)}
        _check_versions({worker: answers[worker] for worker in new if worker not in unreached})
        self._threads = {worker: threads for worker, threads in present.items() if worker not in unreached}
        self._looked_at = time.monotonic()
        if self._threads:
            self._last_worker_at = self._looked_at
        elif self._looked_at > self._last_worker_at + WORKER_SECONDS:
            raise GpufairError(
                f"The cluster has had no worker for {WORKER_SECONDS} s. Start one, or run without --scheduler."
            )


@contextmanager
def _explain_lost_scheduler() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Dask's errors are of many kinds, by how far the client has got in closing
        raise GpufairError(
            f"The connection to the cluster's scheduler was lost ({type(error).__name__}). Check that it is running "
            "and has enough memory, and run again."
        ) from error


def _check_versions(answers: dict[str, Any]) -> None:
    faults = [
        f"{worker} {fault}" for worker, answer in answers.items() if (fault := _version_fault(answer, running_source()))
    ]
    if not faults:
        return
    own = describe_version()
    more = f"; and so do {len(faults) - WORKERS_NAMED} more" if len(faults) > WORKERS_NAMED else ""
    stale = " This program too began before gpufair was changed: restart it." * (own["running"] != own["installed"])
    raise GpufairError(
        f"Every worker needs this gpufair, {own['number']} (source {own['running']}), or results could differ. But "
        f"{'; '.join(faults[:WORKERS_NAMED])}{more}. Install the same one there, and restart the worker.{stale}"
    )


def _version_fault(answer: Any, source: str) -> str | None:
    if isinstance(answer, Exception):
        return f"cannot load gpufair ({type(answer).__name__}: {answer})"
    if isinstance(answer, str):
        return f"has {answer}"
    if answer["running"] != source:
        return f"runs gpufair {answer['number']} (source {answer['running']})"
    return "has had its gpufair changed since it started" if answer["installed"] != source else None


@contextmanager
def open_cluster(scheduler: Any, options: BackendOptions) -> Iterator[Cluster]:
    """`scheduler` is an address, "local", or a Dask client, which is left open."""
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
