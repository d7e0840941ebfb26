"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _QuickCache(FunctionCache):
    """Loads machine code without first setting up the whole compiler, which costs most of a second.

    Compiled code needs only Numba's runtime. On a miss, the compiler sets itself up as usual.
    """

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


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk.

    Kernels are serial and release the GIL. Plain threads spread them over the cores, which compiles faster than
    `prange`, is safe inside other people's thread pools, and lets Ctrl-C through between calls.
    """
    compiled: Any = numba.njit(**FLAGS)(function)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles for itself
        compiled._cache = _QuickCache(function)
    return compiled
