"""Running the text of a CUDA kernel on the host, through host_shim.h."""

import ctypes
import functools
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

POINTEES = {"int": np.int32, "long long": np.int64, "unsigned long long": np.uint64, "double": np.float64}


def launch(source, name, blocks, threads, arguments):
    """Unlike CuPy, this holds the arguments against the kernel's parameters."""
    function, types = _build(source, name)
    passed = []
    for declared, argument in zip(types, arguments, strict=True):
        if declared.endswith("*"):
            assert argument.dtype == POINTEES[declared[:-1]] and argument.flags.c_contiguous, declared
            passed.append(ctypes.c_void_p(argument.ctypes.data))
        else:
            assert declared == "long long" and type(argument) is int, declared
            passed.append(ctypes.c_longlong(argument))
    function(blocks, threads, *passed)


@functools.cache
def _build(source, name):
    parameters = re.search(rf'extern "C" __global__ void {name}\((.*?)\)', source, re.DOTALL)[1]
    types, names = zip(
        *(part.strip().removeprefix("const ").rsplit(" ", 1) for part in parameters.split(",")), strict=True
    )
    launcher = f"""extern "C" void launch(int blocks, int threads, {parameters}) {{
        FOR_EACH_THREAD(blocks, threads) {name}({", ".join(names)});
    }}"""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "kernel.so")
        flags = ["-std=c++11", "-O1", "-ffp-contract=off", "-fno-strict-aliasing", "-shared", "-fPIC"]
        shim = Path(__file__).with_name("host_shim.h")
        command = ["g++", *flags, "-include", shim, "-x", "c++", "-", "-o", library]
        subprocess.run(command, input=source + launcher, text=True, check=True)
        return ctypes.CDLL(str(library)).launch, types
