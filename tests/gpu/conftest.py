"""Tests that take `gpu` run twice: over the stand-ins, and (marked gpu) on a real device if there is one."""

import os
import warnings
from unittest import mock

import pytest

from cpu_fallback.numba_backend import NumbaBackend
from gpufair.gpu.backend import open_gpu
from gpufair.gpu.device import open_device
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions
from tests.gpu import standins


@pytest.fixture(autouse=True)
def _keep_the_environment():
    """Importing cuDF sets variables for the whole process, and Numba remarks that the stand-ins have no binding."""
    warnings.filterwarnings("ignore", "CUDA Python bindings requested")
    warnings.filterwarnings("error", "Error getting driver and runtime versions")
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def machine():
    with standins.installed() as machine:
        yield machine


@pytest.fixture
def backend(machine):
    """Over the stand-ins only, with nothing counted yet."""
    backend = open_gpu(BackendOptions(), NumbaBackend(), RunLog())
    machine.calls.clear()
    machine.traffic.clear()
    return backend


@pytest.fixture(params=["stand-ins", pytest.param("device", marks=pytest.mark.gpu)])
def gpu(request):
    if request.param == "stand-ins":
        request.getfixturevalue("machine")
        return open_gpu(BackendOptions(), NumbaBackend(), RunLog())
    try:
        open_device()
    except GpufairError as error:
        pytest.skip(str(error))
    return open_gpu(
        BackendOptions(), NumbaBackend(), RunLog()
    )  # on a device that exists, a failed trial is a failed test
