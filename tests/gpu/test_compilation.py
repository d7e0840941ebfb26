"""NVRTC, the compiler that CuPy uses, needs no driver. Where it can be installed, its absence fails these tests."""

import ctypes
import os
import re
import sys
from importlib.metadata import files as installed_files

import pytest

from gpufair.gpu.kernels import OPTIONS, signatures, source

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the test extra has NVRTC only on Linux")

# Architectures, with the C++ of CuPy 13 or 14. Each takes seconds, so `make check-gpu-calls` compiles the rest.
OLDEST_AND_NEWEST = [(75, 11), (120, 17)]
EVERY_TARGET = [*OLDEST_AND_NEWEST, (80, 17), (86, 11), (89, 17), (90, 11), (100, 17)]


@pytest.fixture(scope="module")
def nvrtc():
    paths = {path.name: str(path.locate()) for path in installed_files("nvidia-cuda-nvrtc-cu12")}
    ctypes.CDLL(next(path for name, path in paths.items() if name.startswith("libnvrtc-builtins.so")))
    return ctypes.CDLL(paths["libnvrtc.so.12"])


def compile_for(nvrtc, text, *options):
    """(machine code or None, the compiler's log)"""

    def fetch(what):
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return buffer.raw

    program = ctypes.c_void_p()
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), text.encode(), b"kernel.cu", 0, None, None) == 0
    encoded = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    failed = nvrtc.nvrtcCompileProgram(program, len(options), encoded)
    result = None if failed else fetch("CUBIN"), fetch("ProgramLog").decode().strip("\0")
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return result


@pytest.mark.parametrize(("architecture", "standard"), EVERY_TARGET if "EVERY_GPU" in os.environ else OLDEST_AND_NEWEST)
def test_kernels_compile_cleanly_and_stay_in_registers(nvrtc, architecture, standard):
    options = (f"--gpu-architecture=sm_{architecture}", f"--std=c++{standard}", "--ftz=true", "--ptxas-options=-v")
    code, log = compile_for(nvrtc, source(), *OPTIONS, *options)
    assert code and code.startswith(b"\x7fELF") and "warning" not in log, log
    in_registers = re.findall(r"properties for (\w+)\n.* 0 bytes stack frame, 0 bytes spill stores", log)
    assert set(in_registers) >= set(signatures()), log


def test_a_faulty_kernel_does_not_compile(nvrtc):
    code, log = compile_for(nvrtc, "__global__ void faulty() { missing(); }", "--gpu-architecture=sm_80")
    assert code is None and "missing" in log
