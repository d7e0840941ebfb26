"""Dates and times that are written out, in any of the usual spellings."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.errors import InputError
from gpufair.inputs.arrays import Mask, from_numpy, matches, nulls, to_numpy
from gpufair.inputs.clocks import DAY_S, MICROSECONDS

DATE_ORDERS = ("day-first", "month-first", "year-first")
_MONTHS = "jan(?:uary)? feb(?:ruary)? mar(?:ch)? apr(?:il)? may june? july? aug(?:ust)? sep(?:t|tember)? oct(?:ober)?"
_MONTHS += " nov(?:ember)? dec(?:ember)?"
_CLOCK = (
    r"(?:(?:t|_|,? (?:at |- )?)(?P<hour>\d\d?)"
    r"(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)? ?"
    r"(?:(?P<sign>[+-])(?P<offset_hours>\d\d?)(?::?(?P<offset_minutes>\d\d))?(?: ?[\[(][^\])]*[\])]| [a-z]{3,5})?)?"
    r"(?:\[utc\])?)?"
)
_STAMP = rf"^(?P<first>\d{{4}}|\d\d?)[-/.] ?(?P<middle>\d\d?)[-/.] ?(?P<last>\d{{4}}|\d\d?)\.?{_CLOCK}$"
_NAME = r"([a-z]{3,9})\.?"
_DAY = r"(\d\d?)(?:st|nd|rd|th|\.)?"
_REWRITES = (  # each brings a rarer spelling closer to year-month-day
    (r"[\s\x{a0}\x{202f}]+", " "),
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
    (r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _]?(\d{4}.*|\d\d?:.*))?$", r"\1-\2-\3 \4"),
    (rf"^{_NAME} (\d\d?) (\d\d?:.*) (\d{{4}})$", r"\4-\1-\2 \3"),
    (rf"^{_NAME} {_DAY},? (\d{{4}})", r"\3-\1-\2"),
    (rf"^{_DAY}[ /-]?{_NAME},?[ /-]?(\d{{4}}):?", r"\3-\2-\1 "),
    (rf"^(\d\d?)[ /-]{_NAME}[ /-]([0-6]\d)\b", r"20\3-\2-\1"),
    (rf"^(\d\d?)[ /-]{_NAME}[ /-]([7-9]\d)\b", r"19\3-\2-\1"),
    *((f"^(\\d{{4}})[ /-]{name}[ /-]", f"\\1-{number}-") for number, name in enumerate(_MONTHS.split(), 1)),
    (r"^(\d{4}-\d+-\d+) +([ ,t])", r"\1\2"),
    (r" $", ""),
)


@dataclass(frozen=True)
class Written:
    clock_us: NDArray[np.int64]  # as written, before any offset
    offset_s: NDArray[np.int64]
    zoned: Mask
    readable: Mask


class _Parts:
    def __init__(self, text: pa.Array) -> None:
        text = pc.utf8_lower(text)
        self._fields = pc.extract_regex(text, _STAMP)
        if self._fields.null_count > text.null_count:
            unusual = from_numpy(nulls(self._fields))
            rewritten = text.filter(unusual)
            for pattern, replacement in _REWRITES:
                rewritten = pc.replace_substring_regex(rewritten, pattern, replacement)
            self._fields = pc.extract_regex(pc.replace_with_mask(text, unusual, rewritten), _STAMP)
        self.matched = ~nulls(self._fields)
        self.year_leads = self.length("first") == 4
        self.short_year = ~self.year_leads & (self.length("last") < 4)

    def text(self, name: str) -> pa.Array:
        return pc.struct_field(self._fields, name)

    def length(self, name: str) -> NDArray[np.int32]:
        return np.where(self.matched, to_numpy(pc.binary_length(self.text(name)), np.int32), 0)

    def number(self, name: str) -> NDArray[np.int64]:
        """0 where the part is absent."""
        digits = self.text(name)
        if name == "fraction":
            digits = pc.utf8_slice_codeunits(pc.ascii_rpad(digits, 6, "0"), 0, 6)
        return np.where(self.matched, to_numpy(pc.ascii_lpad(digits, 1, "0").cast(pa.int64()), np.int64), 0)

    def days(self, order: str) -> tuple[NDArray[np.int64], Mask]:
        """Days since 1970, and which of them are in the calendar."""
        first, middle, last = map(self.number, ("first", "middle", "last"))
        year_leads = self.year_leads | (order == "year-first")
        day, month = (middle, first) if order == "month-first" else (first, middle)
        year, month, day = (np.where(year_leads, *pair) for pair in ((first, last), (middle, month), (last, day)))
        year = np.where(self.short_year, year + np.where(year < 70, 2000, 1900), year)
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        begin, end = (bound.astype("datetime64[D]").astype(np.int64) for bound in (months, months + 1))
        return begin + day - 1, self.matched & (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - begin)


def parse_written(text: pa.Array, date_order: Callable[[], str]) -> Written:
    """Parse trimmed text. `date_order` is asked only if some date does not begin with its year."""
    parts = _Parts(text)
    days, readable = parts.days(date_order() if (parts.matched & ~parts.year_leads).any() else "year-first")
    hour, minute, second = map(parts.number, ("hour", "minute", "second"))
    twelve_hour = parts.length("half") > 0
    readable &= np.where(twelve_hour, hour <= 12, (hour < 24) | (hour + minute + second == 24)) & (hour <= 24)
    readable &= (minute < 60) & (second <= 60)
    hour = np.where(twelve_hour, hour % 12 + 12 * matches(parts.text("half"), "p"), hour)
    offset_hours, offset_minutes = parts.number("offset_hours"), parts.number("offset_minutes")
    readable &= (offset_hours <= 14) & (offset_minutes < 60)
    offset_s = np.where(matches(parts.text("sign"), "-"), -1, 1) * (offset_hours * 3600 + offset_minutes * 60)
    clock_us = (days * DAY_S + hour * 3600 + minute * 60 + second) * MICROSECONDS + parts.number("fraction")
    return Written(clock_us, offset_s, (parts.length("sign") > 0) | (parts.length("utc") > 0), readable)


def find_date_order(columns: Iterable[pa.Array], name: str) -> str:
    """The order that the dates of all these columns show, in whatever order they come."""
    only: dict[str, str] = {}  # order -> a date that can be read in no other of the first two
    example, short_years, differ = "", False, False
    for text in columns:
        parts = _Parts(text)
        (by_day, day_fits), (by_month, month_fits) = parts.days("day-first"), parts.days("month-first")
        for order, mask in (("day-first", day_fits & ~month_fits), ("month-first", month_fits & ~day_fits)):
            if mask.any():
                only.setdefault(order, text[int(mask.argmax())].as_py())
        short = parts.short_year & parts.days("year-first")[1]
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
