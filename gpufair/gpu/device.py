"""One CUDA device: finding it, taking turns on it, and living within its memory."""

import gc
import importlib
import importlib.util
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from gpufair.gpu.kernels import Kernels
from gpufair.runtime.errors import GpufairError

DeviceArray = Any  # a cupy.ndarray; CuPy is optional, so its types cannot be named
Result = TypeVar("Result")

USE_THE_CPU = "Run `gpufair doctor`, and use --backend cpu meanwhile."
# Thrust and cuSPARSE report a failed allocation as a RuntimeError.
_OUT_OF_MEMORY_TEXTS = ("cudaErrorMemoryAllocation", "CUSPARSE_STATUS_ALLOC_FAILED", "out of memory", "bad_alloc")
SORT_BYTES_PER_ROW = 24  # the order and Thrust's copy of it take 16
SORT_SPARE_BYTES = 1 << 22  # the driver rounds each allocation up to 2 MiB

_opened: dict[int, Any] = {}  # CuPy, by the number of each device that this process has used


class GpuFull(GpufairError):
    """Work that could not be made any smaller ran out of memory."""


def one_line(error: BaseException) -> str:
    """An error's type and the start of its text. CuPy's can run to a page, with rules of '=' signs."""
    text = " ".join(word for word in str(error).split() if word.strip("=-"))
    return f"{type(error).__name__}: {text[:200]}"


def version_text(cuda_version: int) -> str:
    return f"{cuda_version // 1000}.{cuda_version % 1000 // 10}"


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError | GpuFull) or any(text in str(error) for text in _OUT_OF_MEMORY_TEXTS)


@dataclass(frozen=True)
class Device:
    cupy: Any
    number: int
    name: str
    _lock: Any = field(default_factory=threading.RLock)
    _kept: WeakKeyDictionary[Any, None] = field(default_factory=WeakKeyDictionary)  # `KeptArray`s, the oldest first

    @cached_property
    def sparse(self) -> Any:
        """cupyx.scipy.sparse, which is slow to import and seldom used."""
        _load_wheel_library("cusparse")
        return importlib.import_module("cupyx.scipy.sparse")

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Have the device alone, and make it current: CUDA keeps that for each thread."""
        cupy = self.cupy
        with self._lock, cupy.cuda.Device(self.number):
            yield

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Work on the device alone, and have its failures explained. Never yield in a turn.

        Arrays come from CuPy's pool, whatever the process uses: importing cuDF puts RMM in its place, with no pool.
        """
        cupy = self.cupy
        try:
            with self.alone(), cupy.cuda.using_allocator(cupy.get_default_memory_pool().malloc):
                yield
        except GpufairError:
            raise
        except Exception as error:
            kind, what = (
                (GpuFull, "has too little free memory") if is_out_of_memory(error) else (GpufairError, "failed")
            )
            raise kind(f"The GPU {what} ({one_line(error)}). {USE_THE_CPU}") from error

    def details(self) -> dict[str, str]:
        cupy = self.cupy
        with self.turn():
            properties = cupy.cuda.runtime.getDeviceProperties(self.number)
            free_gb, total_gb = self.free_bytes() / 1e9, cupy.cuda.runtime.memGetInfo()[1] / 1e9
            driver, runtime = cupy.cuda.runtime.driverGetVersion(), cupy.cuda.runtime.runtimeGetVersion()
        return {
            "GPU": f"{self.name}, sm_{properties['major']}{properties['minor']}",
            "GPU memory": f"{free_gb:.1f} of {total_gb:.1f} GB free",
            "CUDA": f"driver {version_text(driver)}, runtime {version_text(runtime)}",
        }

    def free_bytes(self) -> int:
        """What the driver has left, and what CuPy's pool holds unused."""
        cupy = self.cupy
        return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())

    def release(self) -> None:
        cupy = self.cupy
        cupy.get_default_memory_pool().free_all_blocks()

    def lasting(self, shape: int | tuple[int, ...], dtype: str) -> DeviceArray:
        """An array that outlives a step of the work, straight from the driver, to which it goes back when it is freed.

        The pool would carve it from a large free block, and could then return no part of that block.
        """
        cupy = self.cupy
        while True:
            try:
                with cupy.cuda.using_allocator(None):
                    return cupy.empty(shape, dtype=dtype)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                free_bytes = cupy.cuda.runtime.memGetInfo()[0]
                self.release()
                if cupy.cuda.runtime.memGetInfo()[0] <= free_bytes and not self.evict():
                    raise

    def keep(self, array: Any) -> None:
        self._kept[array] = None
        self.leave_room()

    def leave_room(self) -> None:
        """Kept arrays may take as much memory as they leave for the work."""
        while self.free_bytes() < sum(one.nbytes for one in self._kept if one.is_on_device):
            self.evict()

    def evict(self) -> bool:
        """Move the newest kept array to the host, if there is one."""
        on_device = [one for one in self._kept if one.is_on_device]
        if on_device:
            on_device[-1].move_to_host()
        return bool(on_device)

    @cached_property
    def _kernels(self) -> Kernels:
        return Kernels(self.cupy)

    def launch(self, kernel: str, items: int, *arguments: Any) -> None:
        self._kernels.launch(kernel, items, *arguments)

    def packing_once(self) -> AbstractContextManager[None]:
        return self._kernels.packing_once()

    def upload(self, array: NDArray[Any], dtype: str, *, lasting: bool = False) -> DeviceArray:
        """Not by `cupy.asarray`, which copies it to page-locked memory first, and keeps that."""
        cupy, array = self.cupy, np.ascontiguousarray(array, dtype)
        there = self.lasting(array.shape, dtype) if lasting else cupy.empty(array.shape, dtype=dtype)
        there.set(array)
        return there

    def download(self, *arrays: DeviceArray) -> list[NDArray[Any]]:
        """Contiguous arrays of 4 or 8 bytes an element, not all empty, in one copy: each copy waits for the device."""
        cupy = self.cupy
        words = cupy.asnumpy(cupy.concatenate([array.reshape(-1).view("uint32") for array in arrays if array.size]))
        parts = np.split(words, np.cumsum([array.nbytes // 4 for array in arrays[:-1]], dtype=np.int64))
        return [part.copy().view(one.dtype).reshape(one.shape) for part, one in zip(parts, arrays, strict=True)]

    def require_room_to_sort(self, rows: int) -> None:
        """Before 14.1, CuPy sorts into a null pointer if its workspace does not fit. Asking first fails cleanly."""
        cupy = self.cupy
        cupy.empty(SORT_BYTES_PER_ROW * rows + SORT_SPARE_BYTES, dtype="uint8")

    def whole(self, work: Callable[[], Result]) -> Result:
        """Work that cannot be split, in a turn. If it runs out of memory, it is tried again with fewer kept arrays."""
        ((_, _, result),) = self.in_chunks(lambda *_: work(), 1, lambda _: 1)
        return result

    def in_chunks(
        self,
        work: Callable[[int, int], Result],
        total: int,
        fitting: Callable[[int], int],
        make_room: Callable[[], bool] = lambda: False,
    ) -> Iterator[tuple[int, int, Result]]:
        """Cover 0..total with (first, last, work(first, last)), each in a turn of its own.

        A chunk has `fitting(first)` items at most. One that runs out of memory is halved and tried again. When a single
        item is too much, a kept array is evicted, or else `make_room` says whether it could free anything.
        """
        first, most = 0, total
        while first < total:
            with self.turn():
                last = first + max(1, min(most, total - first, fitting(first)))
                try:
                    done = [work(first, last)]
                except Exception as error:
                    if not is_out_of_memory(error) or (last - first == 1 and not (self.evict() or make_room())):
                        raise
                    done, most = [], (last - first) // 2 or total
                if not done:
                    self.release()  # only here has the traceback let go of the failed attempt's arrays
            if done:
                yield first, last, done.pop()
                first = last


def require_cupy() -> None:
    if importlib.util.find_spec("cupy") is None:
        raise GpufairError("CuPy is not installed (it comes with gpufair's `gpu` extra)")


def open_device() -> Device:
    """The current CUDA device, once it has really computed something. Raises GpufairError with a one-line reason."""
    require_cupy()
    try:
        cupy = importlib.import_module("cupy")
        number = cupy.cuda.runtime.getDevice()
        name = cupy.cuda.runtime.getDeviceProperties(number)["name"].decode()
        _load_wheel_library("nvrtc")
        _opened[number] = cupy
        total = int(cupy.arange(4).sum())
    except Exception as error:
        raise GpufairError(f"CuPy finds no working CUDA device ({one_line(error)})") from error
    if total != 6:
        raise GpufairError(f"{name} gave a wrong sum")
    return Device(cupy, number, name)


def _load_wheel_library(name: str) -> None:
    """CuPy 13 does not look for CUDA libraries that pip installed. If one is truly absent, its first use says so."""
    with suppress(ImportError, RuntimeError):
        importlib.import_module("cuda.pathfinder").load_nvidia_dynamic_lib(name)


@contextmanager
def returning_memory() -> Iterator[None]:
    """When the work ends, in any way, CuPy's pools give back the device's memory and the host's page-locked memory."""
    try:
        yield
    except (GpufairError, KeyboardInterrupt) as error:
        if _opened:  # a notebook keeps the last error, and with it the arrays of every function that it came through
            _forget_variables(error)
            gc.collect()
        raise
    finally:
        for number, cupy in list(_opened.items()):
            with suppress(Exception), cupy.cuda.Device(number):  # a device that has failed must not hide the error
                cupy.get_default_memory_pool().free_all_blocks()
                cupy.get_default_pinned_memory_pool().free_all_blocks()


def _forget_variables(error: BaseException | None) -> None:
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__
