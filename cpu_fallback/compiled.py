"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk.

    Kernels are serial and release the GIL. Plain threads spread them over the cores, which compiles faster than
    `prange`, is safe inside other people's thread pools, and lets Ctrl-C through between calls.
    """
    return numba.njit(nogil=True, cache=True, error_model="numpy", no_cfunc_wrapper=True)(function)
