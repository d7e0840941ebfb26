"""One CUDA device: finding it, taking turns on it, and living within its memory."""

import importlib
import importlib.util
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gpufair.runtime.errors import GpufairError

DeviceArray = Any  # a cupy.ndarray; CuPy is optional, so its types cannot be named
Result = TypeVar("Result")

USE_THE_CPU = "Run `gpufair doctor`, and use --backend cpu meanwhile."
# Thrust and cuSPARSE report a failed allocation as a RuntimeError.
_OUT_OF_MEMORY_TEXTS = ("cudaErrorMemoryAllocation", "CUSPARSE_STATUS_ALLOC_FAILED", "out of memory", "bad_alloc")


class GpuFull(GpufairError):
    """Work that could not be made any smaller ran out of memory."""


def one_line(error: BaseException) -> str:
    """An error's type and the start of its text. CuPy's can run to a page, with rules of '=' signs."""
    text = " ".join(word for word in str(error).split() if word.strip("=-"))
    return f"{type(error).__name__}: {text[:200]}"


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or any(text in str(error) for text in _OUT_OF_MEMORY_TEXTS)


@dataclass(frozen=True)
class Device:
    cupy: Any
    sparse: Any  # cupyx.scipy.sparse
    number: int
    name: str
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Have the device alone, and make it current: CUDA keeps that for each thread. Never yield in a turn."""
        cupy = self.cupy
        try:
            with self._lock, cupy.cuda.Device(self.number):
                yield
        except GpufairError:
            raise
        except Exception as error:
            kind, what = (
                (GpuFull, "has too little free memory") if is_out_of_memory(error) else (GpufairError, "failed")
            )
            raise kind(f"The GPU {what} ({one_line(error)}). {USE_THE_CPU}") from error

    def free_bytes(self) -> int:
        """What the driver has left, and what CuPy's pool holds unused."""
        cupy = self.cupy
        return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())

    def release(self) -> None:
        cupy = self.cupy
        cupy.get_default_memory_pool().free_all_blocks()

    def wait(self) -> None:
        cupy = self.cupy
        cupy.cuda.runtime.deviceSynchronize()

    def in_chunks(
        self,
        work: Callable[[int, int], Result],
        total: int,
        fitting: Callable[[int], int],
        make_room: Callable[[], bool] = lambda: False,
    ) -> Iterator[tuple[int, int, Result]]:
        """Cover 0..total with (first, last, work(first, last)), each in a turn of its own.

        A chunk has `fitting(first)` items at most. One that runs out of memory is halved and tried again. When a single
        item is too much, `make_room` says whether it could free anything.
        """
        first, most = 0, total
        while first < total:
            with self.turn():
                last = first + max(1, min(most, total - first, fitting(first)))
                try:
                    done = [work(first, last)]
                except Exception as error:
                    if not is_out_of_memory(error) or (last - first == 1 and not make_room()):
                        raise
                    done, most = [], (last - first) // 2 or total
                if not done:
                    self.release()  # only here has the traceback let go of the failed attempt's arrays
            if done:
                yield first, last, done[0]
                first = last


def open_device() -> Device:
    """The current CUDA device, once it has really computed something. Raises GpufairError with a one-line reason."""
    if importlib.util.find_spec("cupy") is None:
        raise GpufairError("CuPy is not installed (it comes with gpufair's `gpu` extra)")
    try:
        cupy = importlib.import_module("cupy")
        number = cupy.cuda.runtime.getDevice()
        name = cupy.cuda.runtime.getDeviceProperties(number)["name"].decode()
        _load_wheel_libraries()
        sparse = importlib.import_module("cupyx.scipy.sparse")
        total = int(cupy.arange(4).sum())
    except Exception as error:
        raise GpufairError(f"CuPy finds no working CUDA device ({one_line(error)})") from error
    if total != 6:
        raise GpufairError(f"{name} gave a wrong sum")
    return Device(cupy, sparse, number, name)


def _load_wheel_libraries() -> None:
    """CuPy 13 does not look for CUDA libraries that pip installed. If one is truly absent, its first use says so."""
    for library in ("nvrtc", "cusparse"):
        with suppress(ImportError, RuntimeError):
            importlib.import_module("cuda.pathfinder").load_nvidia_dynamic_lib(library)


def import_rapids(name: str) -> Any:
    """Import cudf or cuspatial, or give None if it is not installed. A broken one may raise anything."""
    if importlib.util.find_spec(name) is None:
        return None
    # With its own binding, the numba-cuda of cuDF 25.04 crashes on drivers 580 and later. It reads this setting from
    # Numba when it is first imported, and the CPU kernels may have made Numba read the environment already.
    os.environ.setdefault("NUMBA_CUDA_USE_NVIDIA_BINDING", "1")
    importlib.import_module("numba.core.config").reload_config()
    return importlib.import_module(name)
