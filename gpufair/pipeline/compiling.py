"""Compiling the scan's kernels in a second process, while a first run is busy with those of the earlier stages."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numba.core import event

from gpufair.patterns.mining import mine
from gpufair.patterns.places import Places
from gpufair.pipeline.backends import choose_backend
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions
from gpufair.scan.permutations import pack_columns
from gpufair.scan.statistics.classes import two_class_statistic

# It imports from where this process does, and not from the working folder.
PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import compile_scan; compile_scan()"


class _Starter(event.Listener):
    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, _: Any) -> None:
        if self.process is None:
            with suppress(OSError):  # then this process compiles them itself
                quiet = subprocess.DEVNULL
                command = [sys.executable, "-c", PROGRAM, *sys.path]
                self.process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def compiling_ahead(threads: int) -> Iterator[None]:
    """Nothing is started unless something must be compiled. The two processes share only the cache on disk."""
    if threads == 1:
        yield
        return
    starter = _Starter()
    try:
        with event.install_listener("numba:compile", starter):
            yield
    finally:
        if starter.process:
            starter.process.kill()
            starter.process.wait()


def compile_scan() -> None:
    groups = next(mine(Places(np.arange(2), np.array([[0], [0], [1], [1]], np.int32), 0, 2), 1))
    backend = choose_backend(BackendOptions(backend="cpu"), RunLog())
    product = backend.load_labels(pack_columns([np.arange(4) < 2]))
    list(product.notable(groups, two_class_statistic(4, 2, 0).scorer(groups).limits(0.0)))
