"""Running the text of the CUDA kernels on the host's threads, through shim.h."""

import ctypes
import functools
import re
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent
FLAGS = ["-std=c++11", "-ffp-contract=off", "-fno-strict-aliasing", "-pthread", "-ftls-model=initial-exec"]


class Grid(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in ("blocks", "threads", "host_threads", "every", "which")]


@functools.cache
def kernels(source):
    """Each kernel's name, and the text of its parameters."""
    return dict(re.findall(r'extern "C" __global__ void (\w+)\((.*?)\)', source, re.DOTALL))


def program(source):
    """With launch(kernel's number, grid, arguments, their bytes), which refuses arguments of the wrong size."""
    cases = []
    for number, (name, parameters) in enumerate(kernels(source).items()):
        passed = ", ".join(f"given.{parameter.split()[-1]}" for parameter in parameters.split(","))
        cases.append(f"""case {number}: {{
            struct Given {{ {parameters.replace(",", ";")}; }} given;
            if (bytes != sizeof given) return false;
            memcpy(&given, arguments, bytes);
            run_grid(grid, [](const void* held) {{ auto& given = *(const Given*)held; {name}({passed}); }}, &given);
            return true;
        }}""")
    head = 'extern "C" UNSEEN bool launch(int kernel, Grid grid, const void* arguments, size_t bytes)'
    body = f"switch (kernel) {{ {''.join(cases)} }} return false;"
    return f"{(FOLDER / 'shim.h').read_text()}{source}{head} {{ {body} }}\n"


def compile_text(text, target, *flags):
    subprocess.run(["g++", *FLAGS, *flags, "-x", "c++", "-", "-o", target], input=text, text=True, check=True)


@functools.cache
def library(source, *flags):
    with tempfile.TemporaryDirectory() as folder:
        compile_text(program(source), Path(folder, "kernels.so"), "-shared", "-fPIC", *flags)
        return ctypes.CDLL(str(Path(folder, "kernels.so")))


def run(built, source, name, grid, arguments):
    built.launch.restype = ctypes.c_bool
    if not built.launch(list(kernels(source)).index(name), grid, arguments, ctypes.c_size_t(len(arguments))):
        raise TypeError(f"{name} takes another number of bytes than {len(arguments)}")


def launch(source, name, blocks, threads, arguments, arrays):
    """`arguments` are bytes, and `arrays` has what they point to, by address."""
    run(library(source, "-O1"), source, name, Grid(blocks, threads, 2, 1, 0), arguments)


def launch_quickly(source, name, blocks, threads, arguments, arrays):
    """For a whole city: on one thread, with no atomics."""
    run(
        library(source, "-O3", "-march=native", "-DONE_THREAD"), source, name, Grid(blocks, threads, 1, 1, 0), arguments
    )


class Recording:
    """A stand-in for `launch` that keeps each launch's arguments and arrays, for replay.cpp."""

    def __init__(self, run_too=True):
        self.names, self.parts, self._run_too = [], [], run_too

    def __call__(self, source, name, blocks, threads, arguments, arrays):
        words, addresses = np.frombuffer(arguments, np.int64).tolist(), list(arrays)
        head = [list(kernels(source)).index(name), blocks, threads, len(words), len(arrays)]
        array_of = [addresses.index(word) if word in arrays else -1 for word in words]
        self.names.append(name)
        self.parts.append(np.array([*head, *words, *array_of, *(one.nbytes for one in arrays.values())]).tobytes())
        self.parts += [one.tobytes() for one in arrays.values()]
        if self._run_too:
            launch(source, name, blocks, threads, arguments, arrays)


class Counting:
    """A stand-in for `launch` that counts the loads and stores of one warp in `every`, and scales them up."""

    def __init__(self, every, optimisation="-O3"):
        self._every, self._optimisation = every, optimisation
        self._random = np.random.default_rng(0)
        self.bytes = defaultdict(lambda: np.zeros((2, 2), np.int64))  # by kernel, as in counting.cpp
        self.most_loads = defaultdict(int)  # by kernel, of one thread

    def __call__(self, source, name, blocks, threads, arguments, arrays):
        which, counting = int(self._random.integers(self._every)), _counting_library(source, self._optimisation)
        counted = np.ctypeslib.as_array((ctypes.c_int64 * 2 * 2).in_dll(counting, "counted"))
        most_loads = ctypes.c_int64.in_dll(counting, "most_loads")
        counted[:] = most_loads.value = 0
        run(counting, source, name, Grid(blocks, threads, 1, self._every, which), arguments)
        self.bytes[name] += self._every * counted
        self.most_loads[name] = max(self.most_loads[name], most_loads.value)
        if self._every > 1:
            run(
                library(source, self._optimisation, "-DONE_THREAD"),
                source,
                name,
                Grid(blocks, threads, 1, -self._every, which),
                arguments,
            )


@functools.cache
def _counting_library(source, optimisation):
    """Compiled for the thread sanitizer, and linked without it."""
    with tempfile.TemporaryDirectory() as folder:
        code, built = Path(folder, "kernels.o"), Path(folder, "counted.so")
        hooks = ("-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0", "-DCOUNTED", "-DONE_THREAD")
        compile_text(program(source), code, "-c", "-fPIC", optimisation, *hooks)
        subprocess.run(["g++", "-O2", "-shared", "-fPIC", code, FOLDER / "counting.cpp", "-o", built], check=True)
        return ctypes.CDLL(str(built))
