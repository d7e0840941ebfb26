"""CPU stand-ins for CuPy, cuDF and cuSpatial, on which the real driver code runs.

They offer only what the driver uses, have the libraries' awkward habits, and refuse what a device would get silently
wrong. tools/check_gpu_calls.py holds the calls that they receive against the real libraries' signatures.
"""

import os
import sys
import warnings
from contextlib import contextmanager
from importlib.machinery import ModuleSpec

from tests.gpu.standins import arrays, frames, spatial
from tests.gpu.standins.machine import Machine, set_allocator


@contextmanager
def installed(libraries=("cudf", "cuspatial"), **settings):
    """Make CuPy and the given libraries importable, and hide the others. Gives the Machine that they run on."""
    offered = {
        "cupy": arrays.CUPY,
        "cupyx": {},
        "cupyx.scipy": {},
        "cupyx.scipy.sparse": {"csr_matrix": arrays.csr_matrix},
        "cudf": frames.CUDF if "cudf" in libraries else None,
        "cuspatial": spatial.CUSPATIAL if "cuspatial" in libraries else None,
    }
    before = {name: sys.modules.pop(name) for name in offered if name in sys.modules}
    sys.modules.update({name: None for name, members in offered.items() if members is None})
    sys.meta_path.insert(0, importer := _Importer(offered))
    Machine.current = Machine(**settings)
    try:
        yield Machine.current
    finally:
        sys.meta_path.remove(importer)
        for name in offered:
            sys.modules.pop(name, None)
        sys.modules.update(before)


class _Importer:
    def __init__(self, offered):
        self._offered = offered

    def find_spec(self, name, *_):
        return ModuleSpec(name, self, is_package=True) if name in self._offered else None

    def create_module(self, spec):
        return None

    def exec_module(self, module):
        if module.__name__ == "cudf":
            _probe_versions()
            set_allocator("RMM's")
        vars(module).update(self._offered[module.__name__])


def _probe_versions():
    """As cuDF 25.04 does when it is imported."""
    if os.environ.get("PTXCOMPILER_CHECK_NUMBA_CODEGEN_PATCH_NEEDED") == "0":
        for part in ("DRIVER", "RUNTIME"):
            tuple(map(int, os.environ[f"PTXCOMPILER_KNOWN_{part}_VERSION"].split(".")))
    elif os.environ.get("NUMBA_CUDA_USE_NVIDIA_BINDING") == "1":
        warnings.warn("Error getting driver and runtime versions: Traceback ...", stacklevel=1)
