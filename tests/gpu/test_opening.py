import os
import subprocess
import sys

import pytest

from cpu_fallback.numba_backend import NumbaBackend
from gpufair.gpu.backend import open_gpu
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions
from gpufair.zonings.squares import SquareGrid
from tests.gpu import standins
from tests.gpu.cases import AwkwardZones, expected_ranking, make_product, make_stops, scan
from tests.gpu.standins.frames import frame_of
from tests.gpu.standins.machine import Misuse

JOIN = "cuspatial.quadtree_point_in_polygon"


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
    ("call", "product"),
    [
        ("cupy.cuda.runtime.getDevice", "kernel"),
        ("cupy.RawModule.get_function", "kernel"),
        ("cupyx.scipy.sparse.csr_matrix.__matmul__", "cusparse"),
    ],
)
def test_a_missing_driver_or_library_is_one_line(machine, call, product):
    machine.faults[call] = failing("=====\nit is\nmissing\n=====")
    with pytest.raises(GpufairError, match="RuntimeError: it is missing") as caught:
        open_gpu(BackendOptions(gpu_product=product), NumbaBackend(), RunLog())
    assert "\n" not in str(caught.value)


def test_a_device_that_miscounts_is_not_offered(machine):
    machine.faults["cupyx.scipy.sparse.csr_matrix.__matmul__"] = lambda sums, *_: sums * 0
    with pytest.raises(GpufairError, match="a trial on a stand-in went wrong"):
        open_gpu(BackendOptions(gpu_product="cusparse"), NumbaBackend(), RunLog())


@pytest.mark.parametrize(
    ("options", "said", "imported"),
    [
        ({}, "top cells by kernels, product by kernels", []),
        ({"gpu_cells": "cudf", "gpu_product": "cusparse"}, "top cells by cuDF, product by cuSPARSE", ["cudf"]),
        ({"gpu_cells": "cuspatial"}, "top cells by cuSpatial and cuDF, product by kernels", ["cudf", "cuspatial"]),
    ],
)
def test_it_imports_what_it_is_asked_to_use_and_says_so(machine, options, said, imported):
    log = RunLog()
    open_gpu(BackendOptions(**options), NumbaBackend(), log).load_stops(make_stops()).numbered_cells(
        SquareGrid(50, 0), 3
    )
    assert log.notices == [f"Running on a stand-in: {said}."]
    assert [name for name in ("cudf", "cuspatial") if name in sys.modules] == imported
    assert ("cupyx.scipy.sparse" in sys.modules) == ("cuSPARSE" in said)
    assert os.environ.get("NUMBA_CUDA_USE_NVIDIA_BINDING") == ("1" if imported else None)
    assert os.environ.get("PTXCOMPILER_KNOWN_DRIVER_VERSION") == ("12.8" if imported else None)


def test_arrays_come_from_the_pool_though_cudf_has_replaced_the_allocator(machine, backend):
    assert backend.rapids.cudf
    case = make_product(1)
    assert scan(backend, case) == case.expected
    assert machine.pooled_bytes > 0 and backend.device.free_bytes() == machine.memory_bytes - machine.used_bytes
    with pytest.raises(Misuse, match="RMM"):  # the rest of the process keeps what cuDF chose
        backend.device.cupy.arange(2)


@pytest.mark.parametrize(("libraries", "way"), [(["cudf"], "cuspatial"), ([], "cudf")])
def test_a_library_that_is_asked_for_is_never_replaced(libraries, way):
    with standins.installed(libraries), pytest.raises(GpufairError, match=f"--gpu-cells {way} needs a working"):
        open_gpu(BackendOptions(gpu_cells=way), NumbaBackend(), RunLog())


@pytest.mark.parametrize(
    ("call", "fault", "reason"),
    [
        ("cudf.DataFrame.__init__", failing("no libcudf"), "no libcudf"),
        (JOIN, failing("no kernel image"), "RuntimeError: no kernel image"),
        (JOIN, lambda hits, *_: frame_of(hits.held[:0]), "lost or misplaced"),
        (JOIN, lambda hits, *_: frame_of(hits.held.assign(polygon_index=0)), "lost or misplaced"),
    ],
)
def test_zones_do_without_a_library_that_imports_but_does_not_work(machine, call, fault, reason):
    machine.faults[call] = fault
    log, stops, zones = RunLog(), make_stops(), AwkwardZones()
    ranking = open_gpu(BackendOptions(), NumbaBackend(), log).load_stops(stops).top_cells(zones, 3)
    assert ranking.cells.tolist() == expected_ranking(stops, zones, 3)[0]
    assert reason in log.notices[1] and machine.calls[JOIN] <= 1


def test_a_failure_in_mid_run_names_the_cure(machine):
    backend = open_gpu(BackendOptions(), NumbaBackend(), RunLog())
    machine.faults["cupy.RawKernel.__call__"] = failing("cudaErrorLaunchFailure")
    with pytest.raises(GpufairError, match="cudaErrorLaunchFailure.*--backend cpu"):
        scan(backend, make_product(1))
