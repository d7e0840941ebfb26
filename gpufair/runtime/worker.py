"""The worker's side of a cluster's tasks.

Work travels as bytes, so the scheduler needs no gpufair, and Dask does not search it for tasks and rebuild it.
"""

import pickle
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from gpufair.runtime.errors import GpufairError
from gpufair.runtime.version import running_source, source_digest, version_number


def seal(value: Any) -> bytes:
    return pickle.dumps(value, protocol=5)


class Job:
    """What the tasks of one `Cluster.map` share. Each worker opens its own copy, once."""

    def __init__(self, source: str, content: bytes, one_thread: bool) -> None:
        """`content` holds the function, the shared value and what sets that up."""
        self._source, self._content, self._one_thread = source, content, one_thread
        self._opened: tuple[Callable[[Any, Any], Any], Any] | None = None
        self._opening, self._turn = threading.Lock(), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, (self._source, self._content, self._one_thread)

    def __sizeof__(self) -> int:
        """For Dask's accounts of memory and of transfers."""
        return len(self._content)

    def __call__(self, item: bytes) -> bytes:
        if running_source() != self._source:  # a dead worker's task can land on one that has not been checked yet
            raise RuntimeError("This worker has another version of gpufair.")
        try:
            function, shared = self._open()
            with nullcontext() if self._one_thread else self._turn:
                return seal((function(shared, pickle.loads(item)), None))
        except GpufairError as error:  # for the user, not for the worker's log
            return seal((None, error))

    def _open(self) -> tuple[Callable[[Any, Any], Any], Any]:
        with self._opening:
            if self._opened is None:
                function, shared, set_up = pickle.loads(self._content)
                self._opened = function, set_up(shared) if set_up else shared
            return self._opened


def worker_threads() -> int:
    from distributed import get_worker

    return int(get_worker().state.nthreads)


def describe_version() -> dict[str, str]:
    """Other versions call this, so its name and its keys must stay."""
    return {"number": version_number(), "running": running_source(), "installed": source_digest()}


def version_question() -> Callable[[], dict[str, str] | str]:
    """A function that any worker can run: Dask sends the code of an inner function, and not just its name."""

    def ask() -> dict[str, str] | str:
        from importlib import import_module, util

        if util.find_spec("gpufair") is None:
            return "no gpufair"
        if util.find_spec("gpufair.runtime") is None or util.find_spec("gpufair.runtime.worker") is None:
            return "gpufair 0.1"
        return import_module("gpufair.runtime.worker").describe_version()

    return ask
