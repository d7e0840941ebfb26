"""The one way in which kernels are compiled, and the aligned memory that they work in."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import xxhash
from numpy.typing import DTypeLike, NDArray

HASH_MULTIPLIER = 0x61C8864680B583EB  # odd, with well-mixed bits
# Numba's private parts are used only in these releases. docs/architecture.md says how to add one.
TESTED_NUMBA = ("0.61", "0.62", "0.63", "0.64", "0.65", "0.66", "0.67", "0.68")
IS_TESTED_NUMBA = ".".join(numba.__version__.split(".")[:2]) in TESTED_NUMBA
PLAIN_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
# Kernels are given all of their memory. Without Numba's runtime they compile and load sooner, and count no references.
PRIVATE_FLAGS: dict[str, Any] = PLAIN_FLAGS | {"no_cfunc_wrapper": True, "_nrt": False}
PACKAGES = ("gpufair", "cpu_fallback")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk.

    Kernels are serial and release the GIL. Plain threads spread them over the cores, which compiles faster than
    `prange`, is safe inside other people's thread pools, and lets Ctrl-C through between calls.
    """
    if not IS_TESTED_NUMBA:
        return _plain_kernel(function)
    from gpufair.compute.kernel_cache import KernelCache  # whose imports another Numba may lack

    compiled: Any = numba.njit(**PRIVATE_FLAGS)(function)
    compiled._cache = KernelCache(function, PRIVATE_FLAGS)
    return compiled


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A part of other kernels, inlined and cached within them. It compiles sooner, as Python cannot call it."""
    flags = PRIVATE_FLAGS | {"no_cpython_wrapper": True} if IS_TESTED_NUMBA else PLAIN_FLAGS
    return numba.njit(**flags, forceinline=True)(function)


def _plain_kernel(function: Callable[..., Any]) -> Any:
    """With Numba's own cache. That watches only the kernel's own file, so its name is made to tell of the others."""
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return numba.njit(**PLAIN_FLAGS, cache=True)(function)
    except RuntimeError:  # no folder can be written
        return numba.njit(**PLAIN_FLAGS)(function)


@cache
def _source_digest() -> str:
    root = Path(__file__).parents[2]
    files = sorted(file for package in PACKAGES for file in (root / package).rglob("*.py"))
    return xxhash.xxh3_64_hexdigest(b"".join(file.read_bytes() for file in files))


def for_kernel(coordinates_m: NDArray[np.float64]) -> NDArray[np.float64]:
    """Contiguous and writable, as any other kind of array would compile a kernel again."""
    return np.require(coordinates_m, np.float64, ["C", "W"])


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Starts on a pair of cache lines, which NumPy does not promise."""
    size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size_bytes + 128, np.uint8)
    start = -raw.ctypes.data % 128
    return raw[start : start + size_bytes].view(dtype).reshape(shape)
