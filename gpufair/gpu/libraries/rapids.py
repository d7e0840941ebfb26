"""Importing cuDF and cuSpatial, and trying them, when they are first needed: their import takes seconds."""

import importlib
import importlib.util
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufair.compute.backend import NO_CELL
from gpufair.gpu.device import Device, one_line, version_text
from gpufair.gpu.libraries.quadtree import Quadtree
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.zonings.squares import SquareGrid


class Rapids:
    """Each library is a module, or None if it is absent or broken. Ask for none in a turn."""

    def __init__(self, device: Device, log: RunLog) -> None:
        self._device, self._log = device, log
        self._tried: dict[str, Any] = {}
        self._lock = threading.Lock()

    @property
    def cudf(self) -> Any:
        return self._library("cudf", _try_cudf)

    @property
    def cuspatial(self) -> Any:
        return self.cudf and self._library("cuspatial", _try_cuspatial)

    def _library(self, name: str, trial: Callable[[Device, Any], None]) -> Any:
        """One may import without complaint and fail at its first column."""
        with self._lock:
            if name not in self._tried:
                try:
                    with self._device.alone():  # in a turn, CuPy would refuse cuDF's change of allocator
                        library = _import(self._device, name)
                    if library:
                        trial(self._device, library)
                except Exception as error:
                    library, reason = None, one_line(error.__cause__ or error)
                    self._log.notice(f"{name} is installed but does not work ({reason}), so it is not used.")
                self._tried[name] = library
            return self._tried[name]


def _import(device: Device, name: str) -> Any:
    if importlib.util.find_spec(name) is None:
        return None
    cupy = device.cupy
    # With its own binding, the numba-cuda of cuDF 25.04 crashes on drivers 580 and later. It reads this setting from
    # Numba when it is first imported, and the CPU kernels may have made Numba read the environment already.
    os.environ.setdefault("NUMBA_CUDA_USE_NVIDIA_BINDING", "1")
    importlib.import_module("numba.core.config").reload_config()
    # That binding breaks cuDF's probe of versions, which would warn with a traceback. The probe only decides whether
    # Numba's linker is patched for a runtime newer than the driver, and nothing here links a Numba kernel.
    version = version_text(cupy.cuda.runtime.driverGetVersion())
    os.environ.setdefault("PTXCOMPILER_CHECK_NUMBA_CODEGEN_PATCH_NEEDED", "0")
    for part in ("DRIVER", "RUNTIME"):
        os.environ.setdefault(f"PTXCOMPILER_KNOWN_{part}_VERSION", version)
    return importlib.import_module(name)


def _try_cudf(device: Device, cudf: Any) -> None:
    cupy = device.cupy
    with device.turn():
        cupy.asnumpy(cudf.DataFrame({"trial": cupy.arange(2)})["trial"].to_cupy())


def _try_cuspatial(device: Device, cuspatial: Any) -> None:
    """The CPU settles every stop that cuSpatial loses, so no later check would notice it losing them all."""
    cupy, grid = device.cupy, SquareGrid(10.0, 0.0)
    x_m, y_m = np.random.default_rng(0).uniform(0, 20, (2, 64))
    tree = Quadtree(device, cuspatial, x_m, y_m)
    cores = tree.cores(grid)
    assert cores
    with device.turn():
        cells = cupy.asnumpy(tree.sure_cells(cores))
    placed = cells != NO_CELL
    if placed.mean() < 0.5 or (cells != grid.locate(x_m, y_m))[placed].any():
        raise GpufairError("it lost or misplaced the points of a trial")
