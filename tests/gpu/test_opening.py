import os
import subprocess
import sys

import pytest

from cpu_fallback.numba_backend import NumbaBackend
from gpufair.gpu.backend import open_gpu
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions
from tests.gpu import standins
from tests.gpu.cases import make_product, scan
from tests.gpu.standins.frames import frame_of


def failing(message):
    def fault(*_):
        raise RuntimeError(message)

    return fault


def test_importing_touches_no_cuda_library():
    code = """
import sys
class Watch:
    def find_spec(self, name, *_):
        assert name.split(".")[0] not in ("cupy", "cupyx", "cudf", "cuspatial", "rmm") and name != "numba.cuda", name
sys.meta_path.insert(0, Watch())
import gpufair, gpufair.gpu.backend
assert "gpufair.gpu.driver" not in sys.modules
import gpufair.gpu.driver
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(GpufairError, match="CuPy is not installed"):
        open_gpu(BackendOptions(), NumbaBackend(), RunLog())


@pytest.mark.parametrize(
    "call", ["cupy.cuda.runtime.getDevice", "cupy.RawKernel.__call__", "cupyx.scipy.sparse.csr_matrix.__matmul__"]
)
def test_a_missing_driver_or_library_is_one_line(machine, call):
    machine.faults[call] = failing("=====\nit is\nmissing\n=====")
    with pytest.raises(GpufairError, match="RuntimeError: it is missing") as caught:
        open_gpu(BackendOptions(), NumbaBackend(), RunLog())
    assert "\n" not in str(caught.value)


def test_a_device_that_miscounts_is_not_offered(machine):
    machine.faults["cupyx.scipy.sparse.csr_matrix.__matmul__"] = lambda sums, *_: sums * 0
    with pytest.raises(GpufairError, match="a trial on a stand-in went wrong"):
        open_gpu(BackendOptions(), NumbaBackend(), RunLog())


@pytest.mark.parametrize(
    ("libraries", "gpu_cells", "said"),
    [
        (("cudf", "cuspatial"), "auto", "cells by cuSpatial, ranked by cuDF"),
        (("cudf", "cuspatial"), "cupy", "cells by CuPy, ranked by cuDF"),
        (("cudf",), "auto", "cells by CuPy, ranked by cuDF"),
        ((), "auto", "cells by CuPy, ranked by CuPy"),
    ],
)
def test_it_uses_what_is_installed_and_says_so(libraries, gpu_cells, said):
    log = RunLog()
    with standins.installed(libraries):
        open_gpu(BackendOptions(gpu_cells=gpu_cells), NumbaBackend(), log)
    assert log.notices == [f"Running on a stand-in: {said}."]
    assert os.environ.get("NUMBA_CUDA_USE_NVIDIA_BINDING") == ("1" if libraries else None)


def test_cuspatial_by_option_is_never_replaced():
    with standins.installed(["cudf"]), pytest.raises(GpufairError, match="needs a working cuSpatial"):
        open_gpu(BackendOptions(gpu_cells="cuspatial"), NumbaBackend(), RunLog())


def test_a_broken_cudf_is_replaced_by_cupy(machine):
    machine.faults["cudf.DataFrame.__init__"] = failing("no libcudf")
    log = RunLog()
    assert open_gpu(BackendOptions(), NumbaBackend(), log).describe() == "cells by CuPy, ranked by CuPy"
    assert "no libcudf" in log.notices[0]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (failing("no kernel image"), "RuntimeError: no kernel image"),
        (lambda hits, *_: frame_of(hits.held[:0]), "lost or misplaced"),
        (lambda hits, *_: frame_of(hits.held.assign(polygon_index=0)), "lost or misplaced"),
    ],
)
def test_a_cuspatial_that_imports_but_does_not_work_is_replaced(machine, fault, reason):
    machine.faults["cuspatial.quadtree_point_in_polygon"] = fault
    log = RunLog()
    assert open_gpu(BackendOptions(), NumbaBackend(), log).describe() == "cells by CuPy, ranked by cuDF"
    assert reason in log.notices[0]


def test_a_failure_in_mid_run_names_the_cure(machine):
    backend = open_gpu(BackendOptions(), NumbaBackend(), RunLog())
    machine.faults["cupy.RawKernel.__call__"] = failing("cudaErrorLaunchFailure")
    with pytest.raises(GpufairError, match="cudaErrorLaunchFailure.*--backend cpu"):
        scan(backend, make_product(1))
