"""Kernels' machine code on disk, in the folder that Numba chooses.

Numba's own cache keeps an index apart from the code, so a failed write can leave the index of a new source pointing at
the code of an old one. It also watches only a kernel's own file. Here each entry is one file, which opens with a digest
of its code and of all the source that went into it, and is used only if that still holds.

This leans on private parts of Numba, so `kernels.py` imports it only for releases that it was tested with.
"""

import logging
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
import xxhash
from numba.core.caching import CompileResultCacheImpl
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from gpufair.runtime.files.atomic import replacing_file

DIGEST_BYTES = 16
RUNTIME_PREFIX = b"NRT_"  # of the symbols that code takes from Numba's runtime
LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}  # known by their versions, not by their source
VERSIONS = (sys.implementation.cache_tag, numba.__version__, np.__version__)
COLLECTIONS: Any = (tuple, list, frozenset, numba.types.BaseTuple)


class KernelCache:
    """What a Numba dispatcher asks of its cache. An entry that is missing, stale or damaged is compiled again."""

    _warned = False

    def __init__(self, function: Any, flags: dict[str, Any]) -> None:
        self._function, self._flags = function, flags
        self._stem = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"

    @cached_property
    def _codec(self) -> Any:
        """Made on first use, as it tries out folders. None if none can be written: each process then compiles."""
        with suppress(RuntimeError):
            return CompileResultCacheImpl(self._function)
        return None

    @property
    def cache_path(self) -> Any:
        return self._codec and self._codec.locator.get_cache_path()

    def load_overload(self, signature: Any, context: Any) -> Any:
        if not self._codec:
            return None
        try:
            entry = self._path(signature, context).read_bytes()
            if entry[:DIGEST_BYTES] != self._digest(code := entry[DIGEST_BYTES:]):
                return None
        except OSError:
            return None
        # Compiled code needs Numba's runtime at most, and setting up the whole compiler costs most of a second. Any
        # other symbol that the code lacked would end the process, with no exception to catch.
        if RUNTIME_PREFIX in code:
            rtsys.initialize(context)
        return self._codec.rebuild(context, pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._codec or not self._codec.check_cachable(compiled):
            return
        code = dumps(self._codec.reduce(compiled))
        try:
            self._codec.locator.ensure_cache_path()
            with replacing_file(self._path(signature, compiled.target_context)) as draft:
                draft.write_bytes(self._digest(code) + code)
        except OSError as error:
            if not KernelCache._warned:
                KernelCache._warned = True
                logging.getLogger("gpufair").warning(
                    f"Cannot keep compiled code in {self.cache_path}: {error.strerror or error}. This run goes on, and "
                    "the next will compile again. Free some space there, or set NUMBA_CACHE_DIR to another folder."
                )

    def flush(self) -> None:
        for path in Path(self.cache_path).glob(f"{self._stem}.*.kernel") if self._codec else ():
            path.unlink(missing_ok=True)

    def _path(self, signature: Any, context: Any) -> Path:
        """Says nothing of the source, so that a new version's entry takes the place of the old one."""
        variant = (VERSIONS, context.codegen().magic_tuple(), self._function.__qualname__)
        marks = _marks((variant, signature, _enclosed(self._function)), set())
        return Path(self.cache_path, f"{self._stem}.{xxhash.xxh3_64_hexdigest(b'|'.join(marks))}.kernel")

    def _digest(self, code: bytes) -> bytes:
        marks = _marks((self._function, tuple(self._flags.items())), set())
        return xxhash.xxh3_128_digest(b"|".join([*marks, code]))


def _marks(value: Any, seen: set[Any]) -> Iterator[bytes]:
    """What Numba would compile in for a value, as bytes that are the same in every process."""
    value = getattr(value, "__wrapped__", value)  # the Python function of a kernel or an intrinsic
    if isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__qualname__}".encode()
        if value not in seen and _is_ours(value.__module__):
            seen.add(value)
            yield from _function_marks(value, seen)
    elif isinstance(value, CodeType):
        yield value.co_code
        yield from _marks((value.co_names, value.co_consts), seen)
    elif isinstance(value, COLLECTIONS):
        yield f"{len(value)} {getattr(value, 'fields', None) or getattr(value, '_fields', '')}".encode()
        for member in sorted(value, key=repr) if isinstance(value, frozenset) else value:
            yield from _marks(member, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape}".encode() + value.tobytes()
    elif isinstance(value, type):
        yield f"{value.__qualname__} {getattr(value, '_fields', '')}".encode()
    elif isinstance(value, ModuleType):
        yield value.__name__.encode()
    else:
        yield repr(value).encode()


def _function_marks(function: FunctionType, seen: set[Any]) -> Iterator[bytes]:
    """The code in memory counts as well as its file, which an upgrade may have replaced since it was imported."""
    if (file := function.__code__.co_filename) not in seen:
        seen.add(file)
        yield Path(file).read_bytes()
    names = _names(function.__code__)
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [value for value in used if isinstance(value, ModuleType) and _is_ours(value.__name__)]:
        used += [vars(module)[name] for name in names if name in vars(module)]
    yield from _marks((function.__code__, function.__defaults__, _enclosed(function), used), seen)


def _names(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return [*code.co_names, *inner]


def _enclosed(function: FunctionType) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] not in LIBRARIES
