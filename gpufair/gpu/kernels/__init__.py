"""The CUDA kernels' text, and launching them with arguments that are held against it.

CuPy checks neither the number nor the types of a kernel's arguments, and a wrong one would corrupt memory silently.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

FILES = ("common.cu", "top_cells.cu", "mining.cu", "visits.cu", "products.cu", "screening.cu")
OPTIONS = ("--fmad=false",)  # a fused multiply-add could put a stop in another hexagon than the CPU does
THREADS_PER_BLOCK = 128
MOST_THREADS = 1 << 18  # about as many as the largest devices run at once; they loop over any further items
_NUMBERS = {"Long": "q", "double": "d"}
_POINTEES = {
    "unsigned char*": np.dtype("uint8"),
    "short*": np.dtype("int16"),
    "int*": np.dtype("int32"),
    "Word*": np.dtype("uint32"),
    "Long*": np.dtype("int64"),
    "Bits*": np.dtype("uint64"),
    "double*": np.dtype("float64"),
}

Declarations = list[tuple[str, str]]  # types and names


@cache
def source() -> str:
    return "\n".join(files(__name__).joinpath(name).read_text(encoding="utf-8") for name in FILES)


@cache
def signatures() -> dict[str, Declarations]:
    found = re.findall(r"__global__ void (\w+)\((.*?)\)", source(), re.DOTALL)
    return {name: _declarations(parameters.split(",")) for name, parameters in found}


@cache
def _fields(struct_name: str) -> Declarations:
    (body,) = re.findall(rf"struct {struct_name} {{(.*?)}};", re.sub("//.*", "", source()), re.DOTALL)
    return _declarations(body.split(";")[:-1])


def _declarations(texts: list[str]) -> Declarations:
    parts = (text.strip().removeprefix("const ").rpartition(" ") for text in texts)
    return [(kind, name) for kind, _, name in parts]


def launched_threads(items: int) -> int:
    return max(1, -(-min(items, MOST_THREADS) // THREADS_PER_BLOCK)) * THREADS_PER_BLOCK


class Kernels:
    def __init__(self, cupy: Any) -> None:
        module = cupy.RawModule(code=source(), options=OPTIONS)
        self._kernels = {
            name: (module.get_function(name), [_Parameter(*declared) for declared in parameters])
            for name, parameters in signatures().items()
        }
        self._packed: dict[tuple[str, int], tuple[Any, NDArray[Any]]] | None = None

    @contextmanager
    def packing_once(self) -> Iterator[None]:
        """For launches between which no argument's fields change. Packing is most of what a launch costs the host."""
        self._packed = {}
        try:
            yield
        finally:
            self._packed = None

    def launch(self, name: str, items: int, *arguments: Any) -> None:
        """With about a thread an item. A struct is given as any object that has its fields, and null as None."""
        function, parameters = self._kernels[name]
        known, packed = {} if self._packed is None else self._packed, []
        for parameter, argument in zip(parameters, arguments, strict=True):
            if (key := (parameter.kind, id(argument))) not in known:
                known[key] = argument, parameter.pack(argument)  # held, so that no other object takes its id
            packed.append(known[key][1])
        function((launched_threads(items) // THREADS_PER_BLOCK,), (THREADS_PER_BLOCK,), tuple(packed))


class _Parameter:
    def __init__(self, kind: str, name: str) -> None:
        self.kind = kind
        is_struct = kind not in _POINTEES and kind not in _NUMBERS
        parts = _fields(kind) if is_struct else [(kind, name)]
        self._read = attrgetter(*(name for _, name in parts)) if is_struct else lambda value: (value,)
        self._pointers = [(at, name, _POINTEES[kind]) for at, (kind, name) in enumerate(parts) if kind not in _NUMBERS]
        self._layout = struct.Struct("".join(_NUMBERS.get(kind, "Q") for kind, _ in parts))
        self._dtype = np.dtype(f"V{self._layout.size}")

    def pack(self, argument: Any) -> NDArray[Any]:
        """CuPy passes the bytes of a NumPy array of one element as they are."""
        values = list(self._read(argument))
        for at, name, dtype in self._pointers:
            array = values[at]
            if array is not None and (array.dtype != dtype or not array.flags.c_contiguous):
                raise TypeError(f"{name} must be a contiguous array of {dtype}")
            values[at] = 0 if array is None else array.data.ptr
        return np.frombuffer(self._layout.pack(*values), self._dtype)
