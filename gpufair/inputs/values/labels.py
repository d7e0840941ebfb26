"""Predictions, truths and strata, with each value spelled one way."""

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpufair.inputs.arrays import blank_out, encode, from_numpy, from_texts, matches, nulls, take
from gpufair.inputs.values.numbers import (
    MISSING,
    PLAIN_NUMBER,
    decimal_mark,
    floats,
    is_numeric,
    narrowed,
    parse_numbers,
    plain_floats,
)
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_SPREADSHEET_ERRORS = r"#(?:VALUE!|DIV/0!|REF!|NUM!|NAME\?|NULL!)"
_MISSING_AMONG_NUMBERS = r"(?i)none|-+|\x{2013}|\x{2014}|\?|\."  # among words, "none" may well be a class
# Lists as NumPy, Python, Spark, R and databases print them. An interval such as (0, 5] is a class.
_ITEM = rf"""(?:{PLAIN_NUMBER}|'[^']*'|"[^"]*"|[\w.]+\({PLAIN_NUMBER}\))"""
_ITEMS = rf"\s*{_ITEM}(?:[\s,;:]+{_ITEM})+[\s,]*"
_FRACTION = r"[01]\.\d*(?:[eE]-\d+)?"
_SEVERAL_VALUES = (
    rf"(?s)[\w.]*\(?\[+{_ITEMS}\]+.*|\w*\({_ITEMS}\)|\{{.*[,:].*\}}|\(\d+,\[.*\]\)|{_FRACTION}(?:[\s,;|]+{_FRACTION})+"
)
_ONE_IN_BRACKETS = rf"^\[+\s*({PLAIN_NUMBER})\s*\]+$"  # a model's output of shape (people, 1)


def join_parts(parts: list[pa.Array], where: str) -> pa.Array:
    """One column from the chunks of all files, which may differ in type."""
    for part in parts:
        if pa.types.is_nested(part.type):
            raise InputError(f"{where} holds {part.type} values, not one value a person. Name another with --columns.")
    if any(part.type != parts[0].type for part in parts) or not is_numeric(parts[0].type):
        try:
            parts = [part.cast(pa.string()) for part in parts]
        except pa.ArrowException as error:
            raise InputError(f"{where} holds neither text nor numbers. Name another with --columns.") from error
    return pa.concat_arrays(parts)


def clean_labels(column: pa.Array, where: str, options: ReadingOptions, log: RunLog, *, semicolons: bool) -> pa.Array:
    """float64 if the column is all numbers, or else text; null where a value is missing."""
    if column.type == pa.float32():
        column = column.cast(pa.string())  # so that 0.7 is the 0.7 of a CSV file and of --threshold
        return _numbers(floats(column), where)
    if column.type != pa.string():
        return _numbers(floats(column), where)
    distinct, codes = encode(column)
    text = _present(distinct)
    if pc.any(pc.starts_with(text, "[")).as_py():
        text = pc.replace_substring_regex(text, _ONE_IN_BRACKETS, r"\1")
    bare = blank_out(text, matches(text, _MISSING_AMONG_NUMBERS))
    values = _as_numbers(bare, where, options, log, semicolons)
    if values is not None:
        return _numbers(values[codes], where)
    if (matches(bare, f"(?i){'|'.join(_BOOLEANS)}|[01](?:[.,]0+)?") | nulls(bare)).all():
        return take(_booleans(bare), codes)
    if (several := matches(text, _SEVERAL_VALUES)).any() and not matches(text, r"\(.*\]|\[.*\)").any():
        raise InputError(
            f"{where} holds more than one value a person, such as {text[int(several.argmax())].as_py()[:60]!r}. Save "
            "the predicted class, or the probability of one class, in a column of its own."
        )
    if matches(text, PLAIN_NUMBER).any():
        log.warn(f"{where} holds both numbers and words. Each is taken to be the name of a class.")
    return take(_words(_whole_numbers(text)), codes)


def _whole_numbers(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, r"^(-?\d+)\.0+$", r"\1")


def clean_strata(column: pa.Array) -> pa.Array:
    """Text. Strata are names, so "01" is not "1", and only 1.0 is read as 1."""
    distinct, codes = encode(column.cast(pa.string()))
    return take(_words(_whole_numbers(_present(distinct))), codes)


def _present(text: pa.Array) -> pa.Array:
    text = pc.utf8_trim_whitespace(narrowed(text))
    return blank_out(text, matches(text, f"(?i){MISSING.replace('|None', '')}|{_SPREADSHEET_ERRORS}"))


def _numbers(values: np.ndarray, where: str) -> pa.Array:
    if np.isinf(values).any():
        raise InputError(f"{where} is infinite for some people. Give a number there, or leave it empty.")
    return from_numpy(values + 0.0, np.isnan(values))  # adding 0 makes -0 and 0 one value


def _as_numbers(
    text: pa.Array, where: str, options: ReadingOptions, log: RunLog, semicolons: bool
) -> np.ndarray | None:
    if options.decimal != "," and not semicolons and (values := plain_floats(text)) is not None:
        return values
    percent = matches(text, r".*\d\s?%")
    text = pc.replace_substring_regex(text, r"[\s\x{a0}\x{202f}]?%$", "")
    unreadable = parse_numbers(text, ".")[1] & parse_numbers(text, ",")[1]
    if unreadable.any():
        numbers = len(text) - text.null_count - int(unreadable.sum())
        if numbers > max(20, int(unreadable.sum())):
            raise InputError(
                f"{where} holds numbers, but also text such as {text[int(unreadable.argmax())].as_py()[:60]!r}. "
                "Give a number there, leave it empty, or name that text with --missing if it stands for no value."
            )
        return None
    # Semicolons between fields are the habit of countries where a point sets off thousands.
    mark = decimal_mark([text], where, options.decimal, points_in_doubt=semicolons)
    values, unreadable = parse_numbers(text, mark)
    if unreadable.any():
        example = text[int(unreadable.argmax())].as_py()
        raise InputError(f"{where} holds {example!r}, which is no number with --decimal {mark}. Check that option.")
    if mark == "," and options.decimal is None:
        log.notice(f"{where} was read with decimal commas.")
    if percent.any():
        log.notice(f"{where} holds percentages, which were read as fractions: 50% is 0.5.")
        values = np.array([float(f"{value:.15g}") for value in np.where(percent, values / 100, values)])
    return values


def _booleans(text: pa.Array) -> pa.Array:
    """One pair of words for a column that may mix true, yes and 1."""
    words = [(word or "").lower() for word in text.to_pylist()]
    pair = ("false", "true") if {"true", "false"} & set(words) else ("no", "yes")
    return from_texts([word and pair[int(_BOOLEANS.get(word, word[0] == "1"))] for word in words])


def _words(text: pa.Array) -> pa.Array:
    """Of the spellings that differ only in case or spacing, the first in code point order stands for all."""
    words = [" ".join(unicodedata.normalize("NFC", word or "").split()) for word in text.to_pylist()]
    spelling = {word.casefold(): word for word in sorted(words, reverse=True)} | {word: word for word in _BOOLEANS}
    return from_texts([spelling[word.casefold()] for word in words])
