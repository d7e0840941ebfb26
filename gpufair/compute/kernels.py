"""The one way in which kernels are compiled, and the aligned memory that they work in."""

import math
import zlib
from collections.abc import Callable
from contextlib import suppress
from numbers import Number
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numpy.typing import DTypeLike, NDArray

HASH_MULTIPLIER = 0x61C8864680B583EB  # for kernels' hash tables: odd, with well-mixed bits
FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _QuickCache(FunctionCache):
    """Loads machine code without first setting up the whole compiler, which costs most of a second.

    Compiled code needs only Numba's runtime. On a miss, the compiler sets itself up as usual.
    """

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba watches only a kernel's own file, so an upgrade could leave stale code from another inside it.
        return super()._index_key(sig, codegen), _borrowed(self._py_func)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # these two calls are not public, and a later Numba may change them
            pass
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a cache file that a crash left damaged
            self.flush()
            return None


def _borrowed(function: Any) -> tuple[Any, ...]:
    """A fingerprint of the constants, kernels and intrinsics that are compiled into a kernel."""
    marks: list[Any] = []
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        inner = getattr(value, "py_func", None) or getattr(value, "_defn", None)
        if isinstance(value, Number):
            marks.append(repr(value))
        elif inner is not None and inner is not function:
            marks += [zlib.crc32(Path(inner.__code__.co_filename).read_bytes()), _borrowed(inner)]
    return tuple(marks)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk.

    Kernels are serial and release the GIL. Plain threads spread them over the cores, which compiles faster than
    `prange`, is safe inside other people's thread pools, and lets Ctrl-C through between calls.
    """
    compiled: Any = numba.njit(**FLAGS)(function)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles for itself
        compiled._cache = _QuickCache(function)
    return compiled


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Starts on a pair of cache lines, which NumPy does not promise."""
    size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size_bytes + 128, np.uint8)
    start = -raw.ctypes.data % 128
    return raw[start : start + size_bytes].view(dtype).reshape(shape)
