"""Ids: opaque, never passed through floats, and ordered alike whether they came as integers or as digits.

Points with no id column get row numbers for ids. Those come as an ordered dictionary array, whose order is that of
the rows' contents, so that the order of the file changes no result. `take` and `filter` keep that order.
"""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import encode, from_numpy, from_texts, matches, nulls, one_array, plain, take, to_numpy
from gpufair.inputs.values.faults import EMPTY_SHARE, Fault, Screen
from gpufair.inputs.values.numbers import floats, tidy
from gpufair.runtime.errors import InputError

_CANONICAL_INTEGER = r"0|-?[1-9][0-9]*"
_ZERO_FRACTION = r"[.,](?:00?|0{4,})"  # three zeros may be thousands
_SHORTEST_MEAN_RUN = 4  # below this, hashing every row is cheaper than finding runs
_NO_ID = Fault(
    "rows_with_no_id",
    "no id",
    "Give every row its id, also below a merged cell, or name the right column with --columns.",
    EMPTY_SHARE,
)


def row_ids(numbers: NDArray[np.int64], order: NDArray[np.int64]) -> pa.Array:
    """Row numbers as ids, for which `id_order` gives `order`."""
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return pa.DictionaryArray.from_arrays(from_numpy(rank), from_numpy(numbers[order]), ordered=True)


def are_row_ids(ids: pa.Array) -> bool:
    return bool(pa.types.is_dictionary(ids.type) and ids.type.ordered)


def id_order(ids: pa.Array) -> NDArray[np.int64]:
    """The positions that sort ids: canonical integers by value, then all other text by code point."""
    ids = one_array(ids)
    ids = ids.indices if are_row_ids(ids) else plain(ids)
    if pa.types.is_integer(ids.type):
        return _sorted_positions(ids)
    text = ids.cast(pa.string())
    by_text = _sorted_positions(text)
    integer = matches(text, _CANONICAL_INTEGER)
    sign = np.where(matches(text, "-.*"), -1, 1)
    # Of two integers the longer is further from zero, and those of one length compare as their text does.
    signed_length = np.where(integer, sign * to_numpy(pc.binary_length(text), np.int32), np.iinfo(np.int64).max)
    rank = np.empty_like(by_text)
    rank[by_text] = np.arange(len(text))
    return np.lexsort((np.where(integer, sign * rank, rank), signed_length)).astype(np.int64, copy=False)


def _sorted_positions(array: pa.Array) -> NDArray[np.int64]:
    return to_numpy(pc.array_sort_indices(array), np.int64).copy()


def match_ids(left: pa.Array, right: pa.Array) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The ascending positions of the ids that two arrays share. Each array is distinct and in id order."""
    left, right = one_array(left), one_array(right)
    if are_row_ids(left) != are_row_ids(right):
        raise InputError(
            "The movement data has no id column, so it cannot be joined to predictions from another table: rows are "
            "never paired by position. Give both an id column (--columns id=NAME), or keep the predictions in a "
            "column beside the points and give that one table alone."
        )
    left, right = _one_type([plain(left), plain(right)])
    found = pc.index_in(left, value_set=right)
    in_left = np.flatnonzero(~nulls(found))
    return in_left, to_numpy(found, np.int32)[in_left].astype(np.int64)


def _one_type(arrays: list[pa.Array]) -> list[pa.Array]:
    if all(array.type == arrays[0].type for array in arrays):
        return arrays
    integers = all(pa.types.is_integer(array.type) and array.type != pa.uint64() for array in arrays)
    return [array.cast(pa.int64() if integers else pa.string()) for array in arrays]


class ChunkIds:
    """The ids of a chunk: its distinct ones, and which of them each run of rows has."""

    def __init__(self, column: pa.Array, where: str, screen: Screen) -> None:
        self._lengths = _run_lengths(column)
        heads = column if self._lengths is None else take(column, np.cumsum(self._lengths) - 1)
        distinct, self._codes = _encode_ids(_hashable(heads, where))
        self.distinct = _cleaned(distinct, where)
        if self.distinct.null_count:
            screen.reject(_NO_ID, self.spread(nulls(self.distinct)))

    def spread(self, by_id: NDArray) -> NDArray:
        """Each row's entry of an array that has one for each distinct id."""
        by_run = by_id[self._codes]
        return by_run if self._lengths is None else np.repeat(by_run, self._lengths)

    def repeat(self, times: int) -> None:
        """Stand for each row so many times over."""
        self._lengths = np.full(len(self._codes), times) if self._lengths is None else self._lengths * times

    def filter(self, keep: NDArray[np.bool_]) -> None:
        """Keep only these rows, and the ids that they have."""
        codes = self.spread(np.arange(len(self.distinct), dtype=np.int32))[keep]
        used = np.bincount(codes, minlength=len(self.distinct)) > 0
        self._codes, self._lengths = (np.cumsum(used, dtype=np.int32) - 1)[codes], None
        self.distinct = self.distinct.filter(from_numpy(used))


def whole_ids(parts: list[pa.Array], where: str) -> pa.Array:
    """The id of each row of a column's chunks, or null."""
    encoded = [_encode_ids(_hashable(part, where)) for part in parts]
    rows = pa.concat_arrays(_one_type([take(_cleaned(distinct, where), codes) for distinct, codes in encoded]))
    return _without_zero_fractions(rows)


def _without_zero_fractions(ids: pa.Array) -> pa.Array:
    """Integers that were written as floats."""
    if ids.type == pa.string() and len(known := ids.drop_null()):
        tail = re.search(f"(?:{_ZERO_FRACTION})$", known[0].as_py())
        if tail and matches(known, f"(?:{_CANONICAL_INTEGER}){re.escape(tail[0])}").all():
            return pc.utf8_slice_codeunits(ids, 0, -len(tail[0]))
    return ids


def _encode_ids(ids: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """`encode`, without hashing for integers that are already in order."""
    if ids.type == pa.int64() and len(ids) and not ids.null_count:
        values = to_numpy(ids, np.int64)
        if (values[1:] >= values[:-1]).all():
            new = np.concatenate([[True], values[1:] != values[:-1]])
            return from_numpy(values[new]), np.cumsum(new, dtype=np.int32) - 1
    return encode(ids)


def _run_lengths(column: pa.Array) -> NDArray[np.int64] | None:
    if len(column) < 2 or column.null_count:
        return None
    if pa.types.is_integer(column.type):
        values = to_numpy(column, f"u{column.type.byte_width}")
    elif pa.types.is_dictionary(column.type):
        return _run_lengths(column.indices)
    elif column.type == pa.string():
        changes = to_numpy(pc.not_equal(column[1:], column[:-1]).cast(pa.uint8()), np.bool_)
        return _lengths_between(changes)
    else:
        return None
    return _lengths_between(values[1:] != values[:-1])


def _lengths_between(changes: NDArray[np.bool_]) -> NDArray[np.int64] | None:
    if np.count_nonzero(changes) * _SHORTEST_MEAN_RUN > len(changes):
        return None
    return np.diff(np.flatnonzero(changes), prepend=-1, append=len(changes))


def _hashable(ids: pa.Array, where: str) -> pa.Array:
    ids = plain(ids)
    if pa.types.is_nested(ids.type) or pa.types.is_temporal(ids.type) or ids.type in (pa.bool_(), pa.float16()):
        raise InputError(f"{where} holds {ids.type} values, but ids are integers or text. Correct --columns.")
    return ids


def _cleaned(ids: pa.Array, where: str) -> pa.Array:
    if pa.types.is_integer(ids.type):
        return ids
    if pa.types.is_floating(ids.type):  # pandas makes floats of integers once one is missing
        values = floats(ids)
        missing = np.isnan(values)
        values = np.where(missing, 0, values)
        if (np.abs(values) >= (2**24 if ids.type == pa.float32() else 2**53)).any() or (values % 1).any():
            raise _rounded(where)
        return from_numpy(values.astype(np.int64), missing)
    if pa.types.is_decimal(ids.type):  # databases export whole numbers as 7.000000000
        digits = ["" if value is None else format(value, "f") for value in ids.to_pylist()]
        return from_texts([re.sub(r"\.0+$", "", text) for text in digits])
    if pa.types.is_fixed_size_binary(ids.type) or ids.type == pa.binary():
        ids = from_texts([_spelled(value or b"", ids.type) for value in ids.to_pylist()])
    text = tidy(ids.cast(pa.string()))
    if pc.any(pc.starts_with(text, '="')).as_py():  # how exports keep leading zeros from Excel
        text = tidy(pc.replace_substring_regex(text, '^="(.*)"$', r"\1"))
    if pc.any(pc.starts_with(text, "0E-")).as_py():  # how a decimal 0 is printed, beside 7.000000000
        text = from_texts([_decimal_zero(value or "") for value in text.to_pylist()])
    if (floating := matches(text, rf"\d(?:[.,]\d+)?[eE]\+\d\d|\d{{16,}}{_ZERO_FRACTION}")).any():
        digits = [_exact_digits(value, where) for value in text.filter(from_numpy(floating)).to_pylist()]
        text = pc.replace_with_mask(text, from_numpy(floating), from_texts(digits))
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():  # macOS writes an accent apart from its letter
        return from_texts([unicodedata.normalize("NFC", value or "") for value in text.to_pylist()])
    return text


def _decimal_zero(text: str) -> str:
    return re.sub(r"^0E-(\d\d?)$", lambda zero: "0." + "0" * int(zero[1]), text)


def _exact_digits(text: str, where: str) -> str:
    """R writes 100000 as 1e+05 where that is shorter, and NumPy gives every digit. Spreadsheets round, with an E."""
    value = float(text.replace(",", "."))
    digits = str(int(value))
    if "e" not in text or value % 1 or value >= 1e15 or len(digits) <= len(text) < len("1.0000000000000000e+00"):
        raise _rounded(where)
    return digits


def _spelled(value: bytes, kind: pa.DataType) -> str:
    if kind == pa.binary(16) and value:
        import uuid

        return str(uuid.UUID(bytes=value))
    text = value.decode(errors="replace")
    return text if text.isprintable() and "\ufffd" not in text else value.hex()


def _rounded(where: str) -> InputError:
    return InputError(
        f"{where} holds ids that were saved as floating-point numbers (such as 1.23E+15), so different people may "
        "have been rounded to one id. Export the ids again as text or integers."
    )


class Register:
    """Gives each id a code that holds for the whole input."""

    def __init__(self) -> None:
        self._known: pa.Array | None = None

    def __len__(self) -> int:
        return 0 if self._known is None else len(self._known)

    def codes(self, chunks: list[ChunkIds]) -> list[NDArray[np.int32]]:
        """The code of each row of each chunk."""
        known = [] if self._known is None else [self._known]
        self._known, codes = _encode_ids(pa.concat_arrays(_one_type([*known, *(chunk.distinct for chunk in chunks)])))
        ends = np.cumsum([sum(map(len, known)), *(len(chunk.distinct) for chunk in chunks)])
        return [chunk.spread(codes[begin:end]) for chunk, begin, end in zip(chunks, ends, ends[1:], strict=False)]

    def ids(self) -> pa.Array:
        return pa.nulls(0, pa.string()) if self._known is None else _without_zero_fractions(self._known)
