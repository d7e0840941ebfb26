"""The CUDA kernels' text, and launching them with arguments that are held against it.

CuPy checks neither the number nor the types of a kernel's arguments, and a wrong one would corrupt memory silently.
"""

import re
import struct
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

FILES = ("common.cu", "top_cells.cu", "mining.cu", "products.cu", "screening.cu")
OPTIONS = ("--fmad=false",)  # a fused multiply-add could put a stop in another hexagon than the CPU does
THREADS_PER_BLOCK = 128
MOST_THREADS = 1 << 18  # about as many as the largest devices run at once; they loop over any further items
DTYPES = {
    "unsigned char": "uint8",
    "short": "int16",
    "int": "int32",
    "Word": "uint32",
    "Long": "int64",
    "Bits": "uint64",
    "double": "float64",
}
_POINTEES = {f"{name}*": np.dtype(dtype) for name, dtype in DTYPES.items()}

Declarations = list[tuple[str, str]]  # types and names


@cache
def source() -> str:
    return "\n".join(files(__name__).joinpath(name).read_text(encoding="utf-8") for name in FILES)


@cache
def signatures() -> dict[str, Declarations]:
    found = re.findall(r"__global__ void (\w+)\((.*?)\)", source(), re.DOTALL)
    return {name: _declarations(parameters.split(",")) for name, parameters in found}


@cache
def fields(struct_name: str) -> Declarations:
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
        self._functions = {name: module.get_function(name) for name in signatures()}

    def launch(self, name: str, items: int, *arguments: Any) -> None:
        """With about a thread an item. A struct is given as any object that has its fields, and null as None."""
        packed = tuple(
            _by_value(_encode(kind, argument, parameter))
            for (kind, parameter), argument in zip(signatures()[name], arguments, strict=True)
        )
        self._functions[name]((launched_threads(items) // THREADS_PER_BLOCK,), (THREADS_PER_BLOCK,), packed)


def _encode(kind: str, value: Any, name: str) -> bytes:
    if kind in _POINTEES:
        if value is not None and (value.dtype != _POINTEES[kind] or not value.flags.c_contiguous):
            raise TypeError(f"{name} must be a contiguous array of {_POINTEES[kind]}")
        return struct.pack("Q", 0 if value is None else value.data.ptr)
    if kind in ("Long", "double"):
        return struct.pack("q" if kind == "Long" else "d", value)
    return b"".join(_encode(field_kind, getattr(value, field), field) for field_kind, field in fields(kind))


def _by_value(encoded: bytes) -> Any:
    """CuPy passes the bytes of a NumPy array of one element as they are."""
    return np.frombuffer(bytearray(encoded), f"V{len(encoded)}")
