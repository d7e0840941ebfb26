"""Moving between Arrow and NumPy. Arrow's own converters import pandas, which takes longer than reading a city."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
_CACHED_VALUES = 1 << 16


def to_numpy(array: pa.Array, dtype: Any) -> NDArray[Any]:
    """A view of a fixed-width array's values as `dtype`, which has the same width. Null slots hold anything."""
    if len(array) == 0:
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * np.dtype(dtype).itemsize)


def to_mask(flags: pa.Array) -> Mask:
    """A boolean array, with null as false."""
    return to_numpy(flags.cast(pa.uint8()), np.bool_) & ~nulls(flags) if flags.null_count else _bits(flags)


def nulls(array: pa.Array) -> Mask:
    return _bits(array.is_null()) if array.null_count else np.zeros(len(array), np.bool_)


def _bits(flags: pa.Array) -> Mask:
    return to_numpy(flags.cast(pa.uint8()), np.bool_)


def from_numpy(values: NDArray[Any], missing: Mask | None = None) -> pa.Array:
    """Wrap numbers, booleans or times, with no copy where the layouts agree."""
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    validity = None if missing is None else pa.py_buffer(np.packbits(~missing, bitorder="little"))
    data = np.packbits(values, bitorder="little") if values.dtype == np.bool_ else np.ascontiguousarray(values)
    buffers = [validity, pa.py_buffer(data.view(np.uint8))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def from_bytes(values: Sequence[bytes]) -> pa.Array:
    """A binary array in which empty values are null."""
    lengths = np.fromiter(map(len, values), np.int32, len(values))
    offsets = np.zeros(len(values) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    buffers = [np.packbits(lengths > 0, bitorder="little"), offsets, b"".join(values)]
    return pa.Array.from_buffers(pa.binary(), len(values), [pa.py_buffer(buffer) for buffer in buffers])


def from_texts(values: Sequence[str]) -> pa.Array:
    """A string array in which empty values are null."""
    return from_bytes([value.encode(errors="replace") for value in values]).view(pa.string())


def one_array(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 0:
        return pa.nulls(0, column.type)
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The values without the wrappers that frames put on them: chunks, categories, extensions and views."""
    array = one_array(column)
    if isinstance(array, pa.ExtensionArray):
        return plain(array.storage)
    if pa.types.is_dictionary(array.type):
        return plain(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(array.type):
        return plain(pc.run_end_decode(array))
    if array.type in (pa.large_string(), pa.string_view(), pa.null()):
        return array.cast(pa.string())
    if array.type in (pa.large_binary(), pa.binary_view()):
        return array.cast(pa.binary())
    return array


def take(array: pa.Array, positions: NDArray[Any]) -> pa.Array:
    return array.take(from_numpy(positions))


def blank_out(array: pa.Array, mask: Mask) -> pa.Array:
    """The array with null wherever `mask` is true."""
    return array.take(from_numpy(np.arange(len(array)), mask)) if mask.any() else array


def matches(text: pa.Array, pattern: str) -> Mask:
    """Which values match a regular expression in full."""
    return to_mask(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def extremes(values: NDArray[Any]) -> tuple[Any, Any]:
    """The least and the greatest value, or NaN if there is one. Each block is still in cache for its second pass."""
    blocks = (values[begin : begin + _CACHED_VALUES] for begin in range(0, len(values), _CACHED_VALUES))
    least, greatest = np.array([(block.min(), block.max()) for block in blocks]).T
    return least.min(), greatest.max()


def encode(array: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """The distinct values in order of first appearance, null included, and each row's position among them."""
    encoded = pc.dictionary_encode(array, null_encoding="encode")
    return encoded.dictionary, to_numpy(encoded.indices, np.int32)


def alternating(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    return np.column_stack((first, second)).ravel()


def or_zeros(offsets_s: NDArray[np.int32] | None, rows: int) -> NDArray[np.int32]:
    return np.zeros(rows, np.int32) if offsets_s is None else offsets_s
