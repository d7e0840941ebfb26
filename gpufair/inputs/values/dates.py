"""Dates and times that are written out, in any of the usual spellings.

A column has few shapes, such as "00/00/0000 0:00 pm", however many values it has. Each shape is matched once, and
tells where the digits of each part lie in all the values that have it.
"""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import Mask, encode, to_numpy
from gpufair.inputs.values.clocks import DAY_S, MICROSECONDS
from gpufair.runtime.array_records import array_record
from gpufair.runtime.errors import InputError
from gpufair.runtime.options import DATE_ORDERS

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
_LONGEST_BYTES = 100
_ZERO_FOR_DIGITS = np.frombuffer(bytes.maketrans(b"123456789\t", b"000000000 "), np.uint8)

_CLOCK = (
    r"(?P<hour>00?)(?:[:.h]?(?P<minute>00)(?:[:.]?(?P<second>00)(?:[.,](?P<fraction>0{1,6})0*)?)?)?"
    r" *(?:(?P<am>a\.?m\.?)|(?P<pm>p\.?m\.?))? *(?P<utc>z|utc|gmt)? *"
    r"(?:(?:\+|(?P<minus>-))(?P<offset_hours>00?)(?::?(?P<offset_minutes>00))?(?: ?[\[(][^\])]*[\])]| [a-z]{3,5})?)?"
    r"(?:\[utc\])?"
)
_THEN_CLOCK = rf"(?:(?:[t_]|(?<=0000):|,? +(?:at |- )?){_CLOCK})?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th|\.)?"
_SPELLINGS = [  # compiled when first used, as most audits never need them
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?{spelling}"
    for spelling in (
        rf"(?P<year>0000)[-/.] ?(?P<month>00?)[-/.] ?(?P<day>00?)\.?{_THEN_CLOCK}",
        # Here the first two numbers may be the other way round, or the year may lead.
        rf"(?P<open_order>(?P<day>00?)[-/.] ?(?P<month>00?)[-/.] ?(?P<year>0000|00))\.?{_THEN_CLOCK}",
        rf"(?P<year>0000)(?P<month>00)(?P<day>00)(?:[t_ ]?{_CLOCK})?",
        rf"{_DAY}[ /-]?{_NAME},?[ /-]?(?P<year>0000|00){_THEN_CLOCK}",
        rf"{_NAME}[ /-]+{_DAY},?[ /-](?P<year>0000){_THEN_CLOCK}",
        rf"(?P<year>0000)[ /-]{_NAME}[ /-]{_DAY}{_THEN_CLOCK}",
        rf"{_NAME} +{_DAY} {_CLOCK} (?P<year>0000)",
    )
]


@array_record
class Written:
    clock_us: NDArray[np.int64]  # as written, before any offset
    offset_s: NDArray[np.int64]
    zoned: Mask
    readable: Mask


def _match(shape: bytes | None) -> re.Match[str] | None:
    if shape is None or len(shape) > _LONGEST_BYTES:
        return None
    # One character for each byte, so that positions hold.
    text = shape.replace("\u00a0".encode(), b"  ").replace("\u202f".encode(), b"   ").decode("latin-1")
    found = next(filter(None, (re.fullmatch(spelling, text) for spelling in _SPELLINGS)), None)
    return found if found and found.groupdict().get("name", "may") in _MONTHS else None


class _Parts:
    def __init__(self, text: pa.Array) -> None:
        text = pc.ascii_lower(text)
        validity, offsets, data = text.buffers()
        self._bytes = np.frombuffer(data or b"0", np.uint8)
        self._begins = to_numpy(text, np.int32)
        zeroed = pa.py_buffer(_ZERO_FOR_DIGITS[self._bytes])
        shapes, self._shape = encode(
            pa.Array.from_buffers(pa.binary(), len(text), [validity, offsets, zeroed], offset=text.offset)
        )
        self._matches = [_match(shape) for shape in shapes.to_pylist()]
        self.matched = self.has("day")
        self.open_order = self.has("open_order")
        self.short_year = self._length("year") == 2

    def _by_shape(self, part: str, measure: Callable[[re.Match[str]], int]) -> NDArray[np.int64]:
        known = [measure(found) if found and part in found.re.groupindex else 0 for found in self._matches]
        return np.array(known, np.int64)[self._shape]

    def _length(self, part: str) -> NDArray[np.int64]:
        return self._by_shape(part, lambda found: len(found[part] or ""))

    def has(self, part: str) -> Mask:
        return self._length(part) > 0

    def number(self, part: str) -> NDArray[np.int64]:
        """0 where the part is absent."""
        begins, lengths = self._begins + self._by_shape(part, lambda found: found.start(part)), self._length(part)
        number = np.zeros(len(begins), np.int64)
        for place in range(lengths.max(initial=0)):
            digit = self._bytes.take(begins + place, mode="clip") - ord("0")
            number = np.where(place < lengths, number * 10 + digit, number)
        return number

    def microsecond(self) -> NDArray[np.int64]:
        return self.number("fraction") * 10 ** (6 - self._length("fraction"))

    def days(self, *orders: str) -> list[tuple[NDArray[np.int64], Mask]]:
        """Under each order, the days since 1970, and which of them are in the calendar."""
        year, month, day = map(self.number, ("year", "month", "day"))
        month += self._by_shape("name", lambda found: _MONTHS[found["name"]])
        rearranged = {
            "day-first": (year, month, day),
            "month-first": (year, day, month),
            "year-first": (day, month, year),
        }
        return [
            self._calendar(
                *(np.where(self.open_order, *pair) for pair in zip(rearranged[order], (year, month, day), strict=True))
            )
            for order in orders
        ]

    def _calendar(self, year: NDArray, month: NDArray, day: NDArray) -> tuple[NDArray[np.int64], Mask]:
        year = np.where(self.short_year, year + np.where(year < 70, 2000, 1900), year)
        months, position = np.unique((year - 1970) * 12 + month - 1, return_inverse=True)
        begin, end = (
            bound.astype("M8[M]").astype("M8[D]").astype(np.int64)[position] for bound in (months, months + 1)
        )
        return begin + day - 1, self.matched & (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - begin)


def parse_written(text: pa.Array, date_order: Callable[[], str]) -> Written:
    """Parse trimmed text. `date_order` is asked only if the spelling of some date leaves it open."""
    parts = _Parts(text)
    ((days, readable),) = parts.days(date_order() if parts.open_order.any() else "day-first")
    hour, minute, second = map(parts.number, ("hour", "minute", "second"))
    twelve_hour = parts.has("am") | parts.has("pm")
    readable &= np.where(twelve_hour, hour <= 12, hour < 48)  # timetables and diaries count on past midnight
    readable &= (minute < 60) & (second <= 60)
    hour = np.where(twelve_hour, hour % 12 + 12 * parts.has("pm"), hour)
    offset_hours, offset_minutes = parts.number("offset_hours"), parts.number("offset_minutes")
    readable &= (offset_hours < 24) & (offset_minutes < 60)
    offset_s = np.where(parts.has("minus"), -1, 1) * (offset_hours * 3600 + offset_minutes * 60)
    clock_us = (days * DAY_S + hour * 3600 + minute * 60 + second) * MICROSECONDS + parts.microsecond()
    return Written(clock_us, offset_s, parts.has("offset_hours") | parts.has("utc"), readable)


def find_date_order(columns: Iterable[pa.Array], name: str) -> str:
    """The order that the dates of all these columns show, in whatever order they come."""
    only: dict[str, str] = {}  # order -> a date that can be read in no other of the first two
    example, short_years, differ = "", False, False
    for text in columns:
        parts = _Parts(text)
        (by_day, day_fits), (by_month, month_fits), (_, year_fits) = parts.days(*DATE_ORDERS)
        for order, mask in (("day-first", day_fits & ~month_fits), ("month-first", month_fits & ~day_fits)):
            if mask.any():
                only.setdefault(order, text[int(mask.argmax())].as_py())
        short = parts.open_order & parts.short_year & year_fits
        unclear = (day_fits & month_fits & (by_day != by_month)) | short
        if unclear.any():
            example, differ = example or text[int(unclear.argmax())].as_py(), True
        short_years |= bool(short.any())
    if len(only) == 2:
        raise InputError(
            f"{name} has dates with the day first, such as {only['day-first']!r}, and with the month first, such as "
            f"{only['month-first']!r}. Write them all one way, or give --date-order to leave out those that differ."
        )
    if "month-first" in only:
        return "month-first"
    if not differ or (only and not short_years):
        return "day-first"
    orders = [order for order in DATE_ORDERS[: 2 + short_years] if not (only and order == "month-first")]
    raise InputError(
        f"The dates in {name}, such as {example!r}, do not show the order of day, month and year. "
        f"Give {' or '.join(f'--date-order {order}' for order in orders)}."
    )
