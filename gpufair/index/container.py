"""One file of checksummed arrays and a JSON manifest, which is mapped into memory rather than read.

    MAGIC | version: uint32 | arrays, each on a 64-byte boundary | manifest | its length: uint64 | its XXH3: uint64

Numbers are little-endian. The manifest's "arrays" lists [offset, dtype, shape, XXH3] for each array.
"""

import json
import math
import mmap
import os
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from gpufair.runtime.errors import InputError

MAGIC = b"\x89gpufair index\r\n"
FORMAT_VERSION = 3
HEADER, FOOTER = struct.Struct(f"<{len(MAGIC)}sI"), struct.Struct("<QQ")
ALIGNMENT = 64
DTYPES = ("|u1", "<u2", "<i4", "<i8", "<f8")


def is_index(source: object) -> bool:
    """Whether this is a file that starts as an index does, however soon it ends."""
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(source):
        return False
    try:
        with open(source, "rb") as file:
            start = file.read(len(MAGIC))
    except OSError:  # the readers of movement explain this
        return False
    return len(start) > 1 and MAGIC.startswith(start)


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"The index {path} is damaged: {cause}. Copy it again, or make it anew with gpufair prepare.")


def narrowed(numbers: NDArray[Any], largest: int) -> NDArray[Any]:
    """Numbers from 0 to `largest`, in the smallest type that an index holds."""
    return numbers.astype(np.int32 if largest >> 16 else np.min_scalar_type(largest), copy=False)


class ContainerWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._arrays: list[list[Any]] = []
        file.write(HEADER.pack(MAGIC, FORMAT_VERSION))

    def add(self, array: NDArray[Any]) -> int:
        """Write an array, and give the number by which the manifest refers to it."""
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        content = array.reshape(-1).view(np.uint8).data
        self._file.write(bytes(-self._file.tell() % ALIGNMENT))
        self._arrays.append([self._file.tell(), array.dtype.str, array.shape, xxh3_64_intdigest(content)])
        self._file.write(content)
        return len(self._arrays) - 1

    def finish(self, manifest: dict[str, Any]) -> None:
        content = json.dumps({**manifest, "arrays": self._arrays}, allow_nan=False).encode()
        self._file.write(content + FOOTER.pack(len(content), xxh3_64_intdigest(content)))


class ContainerReader:
    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            # A private mapping is writable, so kernels need no second, read-only compilation. Nothing writes to it.
            self._mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        self._content = memoryview(self._mapping)
        if len(self._content) < HEADER.size + FOOTER.size:
            raise damaged(path, "it is cut short")
        if (version := HEADER.unpack_from(self._content)[1]) > FORMAT_VERSION:
            raise InputError(
                f"The index {path} has format {version}, and this gpufair reads formats up to {FORMAT_VERSION}. "
                "Upgrade gpufair, or make the index anew with gpufair prepare."
            )
        length, checksum = FOOTER.unpack(self._content[-FOOTER.size :])
        manifest = self._content[-FOOTER.size - length : -FOOTER.size]
        if version < 1 or len(manifest) != length or xxh3_64_intdigest(manifest) != checksum:
            raise damaged(path, "it is cut short or was altered")
        self.version: int = version
        self.manifest: dict[str, Any] = json.loads(bytes(manifest))

    def array(self, number: int, dtype: type[np.generic] | None = None) -> NDArray[Any]:
        """The array, once it has passed its checksum."""
        offset, stored, shape, checksum = self.manifest["arrays"][number]
        if stored not in DTYPES or (dtype is not None and np.dtype(stored) != dtype) or offset % ALIGNMENT:
            raise ValueError("unexpected array")
        end = offset + math.prod(shape) * np.dtype(stored).itemsize
        last = number + 1 == len(self.manifest["arrays"])
        before = self._content[HEADER.size : offset] if number == 0 else b""
        after = b"" if last else self._content[end : end + -end % ALIGNMENT]
        if xxh3_64_intdigest(self._content[offset:end]) != checksum or any(before) or any(after):
            raise damaged(self.path, "it was altered after it was written")
        return np.frombuffer(self._content[offset:end], stored).reshape(shape)

    def release(self, number: int) -> None:
        """Take an array out of the resident memory. It is read from the file again if it is used."""
        offset, stored, shape, _ = self.manifest["arrays"][number]
        length, before = math.prod(shape) * np.dtype(stored).itemsize, offset % mmap.PAGESIZE
        if length and hasattr(mmap, "MADV_DONTNEED"):
            self._mapping.madvise(mmap.MADV_DONTNEED, offset - before, before + length)
