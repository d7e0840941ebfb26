"""The one way in which kernels are compiled, and the aligned memory that they work in."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpufair.compute.kernel_cache import KernelCache

HASH_MULTIPLIER = 0x61C8864680B583EB  # for kernels' hash tables: odd, with well-mixed bits
# Kernels are given all of their memory. Without Numba's runtime they compile and load sooner, and count no references.
FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk.

    Kernels are serial and release the GIL. Plain threads spread them over the cores, which compiles faster than
    `prange`, is safe inside other people's thread pools, and lets Ctrl-C through between calls.
    """
    compiled: Any = numba.njit(**FLAGS)(function)
    compiled._cache = KernelCache(function, FLAGS)
    return compiled


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A part of other kernels, inlined and cached within them. It compiles sooner, as Python cannot call it."""
    flags: dict[str, Any] = FLAGS | {"no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(**flags)(function)


def for_kernel(coordinates_m: NDArray[np.float64]) -> NDArray[np.float64]:
    """Contiguous and writable, as any other kind of array would compile a kernel again."""
    return np.require(coordinates_m, np.float64, ["C", "W"])


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Starts on a pair of cache lines, which NumPy does not promise."""
    size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size_bytes + 128, np.uint8)
    start = -raw.ctypes.data % 128
    return raw[start : start + size_bytes].view(dtype).reshape(shape)
