"""NVRTC, the compiler that CuPy uses, needs no driver. Where it can be installed, its absence fails these tests."""

import ctypes
import sys
from importlib.metadata import files as installed_files
from importlib.resources import files

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the test extra has NVRTC only on Linux")

KERNELS = sorted(path.name for path in files("gpufair.gpu").iterdir() if path.name.endswith(".cu"))


@pytest.fixture(scope="module")
def nvrtc():
    paths = {path.name: str(path.locate()) for path in installed_files("nvidia-cuda-nvrtc-cu12")}
    ctypes.CDLL(next(path for name, path in paths.items() if name.startswith("libnvrtc-builtins.so")))
    return ctypes.CDLL(paths["libnvrtc.so.12"])


def compile_for(nvrtc, source, *options):
    """(machine code or None, the compiler's log)"""

    def fetch(what):
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return buffer.raw

    program = ctypes.c_void_p()
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None) == 0
    encoded = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    failed = nvrtc.nvrtcCompileProgram(program, len(options), encoded)
    result = None if failed else fetch("CUBIN"), fetch("ProgramLog").decode().strip("\0")
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return result


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("architecture", "standard"), [(75, 11), (80, 17), (90, 11), (120, 17)])  # CuPy 13 and 14
def test_kernels_compile_cleanly_and_stay_in_registers(nvrtc, kernel, architecture, standard):
    source = files("gpufair.gpu").joinpath(kernel).read_text()
    options = (f"--gpu-architecture=sm_{architecture}", f"--std=c++{standard}", "--fmad=false", "--ptxas-options=-v")
    code, log = compile_for(nvrtc, source, *options)
    assert code and code.startswith(b"\x7fELF") and kernel.removesuffix(".cu").encode() in code, log
    assert "warning" not in log
    assert " 0 bytes stack frame, 0 bytes spill stores" in log


def test_a_faulty_kernel_does_not_compile(nvrtc):
    assert KERNELS
    code, log = compile_for(nvrtc, "__global__ void faulty() { missing(); }", "--gpu-architecture=sm_80")
    assert code is None and "missing" in log
