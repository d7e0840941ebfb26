"""CPU stand-ins for CuPy, cuDF and cuSpatial, on which the real driver code runs.

They offer only what the driver uses, have the libraries' awkward habits, and refuse what a device would get silently
wrong. tools/check_gpu_calls.py holds the calls that they receive against the real libraries' signatures.
"""

import sys
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType

from tests.gpu.standins import arrays, frames, spatial
from tests.gpu.standins.machine import Machine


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
    before = {name: sys.modules[name] for name in offered if name in sys.modules}
    for name, members in offered.items():
        sys.modules[name] = None if members is None else _module(name, members)
    Machine.current = Machine(**settings)
    try:
        yield Machine.current
    finally:
        for name in offered:
            del sys.modules[name]
        sys.modules.update(before)


def _module(name, members):
    module = ModuleType(name)
    module.__spec__ = ModuleSpec(name, None)
    vars(module).update(members)
    return module
