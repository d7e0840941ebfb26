"""Time columns of every type, as microseconds and the local clock's offset."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, timedelta, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import (
    Mask,
    blank_out,
    encode,
    extremes,
    from_numpy,
    from_texts,
    matches,
    nulls,
    or_zeros,
    take,
    to_numpy,
)
from gpufair.inputs.columns import headings
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.names import words
from gpufair.inputs.values.clocks import (
    DAY_S,
    MICROSECONDS,
    find_zone,
    hours_and_minutes,
    named_offsets_s,
    offsets_s,
    split_zones,
    to_instants_us,
    zone_in_name,
)
from gpufair.inputs.values.dates import Written, find_date_order, parse_written
from gpufair.inputs.values.faults import EMPTY_SHARE, Fault, Screen
from gpufair.inputs.values.numbers import PLAIN_NUMBER, floats, is_numeric, narrowed, tidy
from gpufair.runtime.array_records import array_record
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY_NUMBERS = "excel"  # the unit of spreadsheets: days since the end of 1899, on the local clock
_DAY_NUMBER_OF_1970 = 25_569
_POSSIBLE_S = (-2_208_988_800, 7_258_118_400)  # 1900 to 2200; beyond lie placeholders such as 9999-12-31
_EPOCH_S = (315_532_800, 4_102_444_800)  # 1980 to 2100: narrow enough that a number's size tells its unit
_EARLY_US = DAY_S * MICROSECONDS  # a count that starts again at midnight falls below this
_NOT_A_TIME = np.iinfo(np.int64).min
_COMPACT_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:\d{4}|\d{6})?"
_ROUNDED_NUMBER = r"\d(?:[.,]\d{1,5})?E\+\d\d"  # how a spreadsheet saves a long number
_CLOCK_ALONE = r"\d\d?(?::\d\d.*|\.\d\d\.\d\d| ?[AaPp]\.?[Mm]\.?)"
_FILLER_DATE = r"(?:1899-12-3[01]|1900-01-01|1970-01-01|0 days)[T ]"  # what programs put before a bare time of day
_MIDNIGHT = r"[T ](?:00?:00(?::00(?:\.0+)?)?|12:00(?::00)? ?[Aa][Mm])$"

_NO_TIME = Fault("rows_with_no_time", "no time", "Name the right column with --columns.", EMPTY_SHARE)
_UNREADABLE = Fault(
    "rows_with_an_unreadable_time",
    "a time that cannot be read",
    "Write times as 2024-03-04 08:30:00, with any offset or zone's name after it. If they end in an abbreviation "
    "such as EST, name its zone with --timezone. If the date has a column of its own, give --columns date=NAME; "
    "check --date-order too. If it stands for no time, name it with --missing.",
)
_NO_UNIT = Fault(
    _UNREADABLE.cause,
    "a number for a time that is no Unix time between 1980 and 2100",
    "If it counts seconds or their fractions, give --time-unit s, ms, us or ns. "
    "If it is a spreadsheet's day number, give --time-unit excel. If it is a time of day, write it as 08:30:00.",
)
_ROUNDED = Fault(
    _UNREADABLE.cause,
    "a time that a spreadsheet has rounded to a few digits",
    "Export the times again from their source, without saving them from a spreadsheet.",
)
_FOR_EVER = Fault("rows_with_an_impossible_time", "the year 9999 for a time", "Leave those empty.", EMPTY_SHARE)
_YEAR_9999_S = 253_370_764_800  # how databases write "no end yet"
_IMPOSSIBLE = Fault(
    "rows_with_an_impossible_time", "a time before 1900 or after 2200", "Correct them, or check --time-unit."
)
_BACKWARDS = Fault(
    "rows_that_end_before_they_start",
    "an end before their start",
    "If the columns are the wrong way round, exchange them with --columns start=NAME,end=NAME.",
)


@array_record
class Times:
    us: NDArray[np.int64]
    zoned: bool | Mask  # of all rows, or of each
    own_offset_s: NDArray[np.int32] | None = None  # as written
    own_zone: tzinfo | None = None  # of a typed column

    def filter(self, keep: Mask) -> "Times":
        zoned = self.zoned if isinstance(self.zoned, bool) else self.zoned[keep]
        return Times(
            self.us[keep], zoned, None if self.own_offset_s is None else self.own_offset_s[keep], self.own_zone
        )


class TimeReader:
    def __init__(self, dataset: Dataset, options: ReadingOptions, log: RunLog) -> None:
        self._dataset, self._options, self._log = dataset, options, log
        self._zone = None if options.timezone is None else find_zone(options.timezone)
        self._one_date = all(roles.get("start_date", -1) == roles.get("end_date") for roles in dataset.roles)
        names: dict[str, set[str]] = {
            role: {headings(table)[roles[role]] for table, roles in zip(dataset.tables, dataset.roles, strict=True)}
            for role in ("start", "end")
            if role in dataset.roles[0]
        }
        self.named_local = any("local" in words(name) for name in names.get("start", ()))
        self._named_zones = self._zones_in(names)

    def _zones_in(self, names: dict[str, set[str]]) -> dict[str, tzinfo]:
        """By role. A column whose name is silent shares the zone that the other's name states."""
        zones = {role: set(map(zone_in_name, spellings)) for role, spellings in names.items()}
        if any(len(found) > 1 for found in zones.values()):
            self._log.warn(
                f"The files of {self._dataset.name} differ in the time zone that their column names state, so no name "
                "was heeded. Check that their times are on one clock."
            )
            return {}
        stated = {role: zone for role, (zone,) in zones.items() if zone is not None}
        return dict.fromkeys(names, next(iter(stated.values()))) | stated if stated else {}

    def read(self, columns: Columns, screen: Screen) -> list[Times]:
        """The starts and the ends, as far as the input has them."""
        roles = [role for role in ("start", "end") if role in columns]
        screens = [screen.branch(), screen.branch()] if len(roles) == 2 else [screen]
        found = [
            self._in_named_zone(self._read(self._whole(columns, role), own), role, own)
            for role, own in zip(roles, screens, strict=False)
        ]
        if len(found) == 2 and any(own.findings for own in screens):
            screen.need_either(screens[0], screens[1], "They are kept, and last no time.")
            found = [self._filled(found[at], ~screens[at].kept(), found[1 - at], screen) for at in (0, 1)]
        if "start_date" in columns and self._options.time_unit and (found[0].us[screen.kept()] < _EARLY_US).any():
            self._log.warn(
                f"The times in {self._dataset.name} are small numbers, which are not joined to its date column. If "
                "they are times of day, all days have run together: write them as 08:30:00."
            )
        if len(found) == 2 and (backwards := found[1].us < found[0].us).any():
            if self._one_date and (overnight := backwards & _clocks_alone(columns["end"])).any():
                self._log.notice("Stops that end at an earlier hour than they start were taken to end the next day.")
                found[1] = replace(found[1], us=found[1].us + overnight * DAY_S * MICROSECONDS)
                backwards &= ~overnight
            screen.reject(_BACKWARDS, backwards, columns["start"], columns["end"])
        return found

    def _filled(self, times: Times, lacking: Mask, other: Times, screen: Screen) -> Times:
        """With the row's other time where it lacks this one."""
        if not lacking.any():
            return times
        if not (screen.kept() & ~lacking).any():
            return other
        offsets = [or_zeros(one.own_offset_s, len(lacking)) for one in (other, times)]
        us, zoned = np.where(lacking, other.us, times.us), np.where(lacking, other.zoned, times.zoned)
        return Times(us, zoned, np.where(lacking, *offsets), times.own_zone)

    def _in_named_zone(self, times: Times, role: str, screen: Screen) -> Times:
        zone = self._named_zones.get(role)
        unzoned = screen.kept() & ~np.asarray(times.zoned) if zone else None
        if zone is None or unzoned is None or not unzoned.any():
            return times
        self._log.notice(f"The times in {self._dataset.name} were read as {zone}, as the name of their column says.")
        us = times.us.copy()
        us[unzoned] = to_instants_us(us[unzoned], zone)
        return Times(us, True, own_zone=zone)

    def offsets_s(self, times: Times) -> NDArray[np.int32] | None:
        """The local clock minus `times.us`, for rows that have passed the checks."""
        zone = self._zone or times.own_zone
        if not np.any(times.zoned):
            return None
        offsets = times.own_offset_s if zone is None else offsets_s(times.us, zone)
        if self.named_local and self._zone and offsets is not None and _is_on_utc(times):
            self._log.warn(
                f"The time column of {self._dataset.name} is called local, but its times were moved to --timezone as "
                "if they were UTC. If they are local times that are only marked as UTC, drop --timezone."
            )
        return offsets if offsets is not None and offsets.any() else None

    def _whole(self, columns: Columns, role: str) -> pa.Array:
        """A time column, with the date put before each value that is only a time of day."""
        column, date = columns[role], columns.get(f"{role}_date")
        if pa.types.is_duration(column.type) and date is not None:
            distinct, codes = encode(column.cast(pa.duration("us"), safe=False).view(pa.int64()))
            lengths = [None if us in (None, _NOT_A_TIME) else timedelta(microseconds=us) for us in distinct.to_pylist()]
            column = take(from_texts(["" if one is None else hours_and_minutes(one) for one in lengths]), codes)
        if date is None:
            return column
        if column.type == pa.string() and pc.any(pc.starts_with(column, "1 day")).as_py():
            distinct, codes = encode(column)
            column = take(from_texts([_past_24(clock or "") for clock in distinct.to_pylist()]), codes)
        if pa.types.is_timestamp(column.type) and _has_filler_dates(column):
            ticks = to_numpy(column, np.int64)
            column = self._as_text(blank_out(column, ticks == _NOT_A_TIME))
        if not (alone := _clocks_alone(column)).any():
            return column
        day = pc.replace_substring_regex(tidy(self._as_text(date)), _MIDNIGHT, "")
        clock = pc.replace_substring_regex(tidy(column.cast(pa.string())), f"^{_FILLER_DATE}", "")
        return pc.if_else(from_numpy(alone), pc.binary_join_element_wise(day, clock, from_texts([" "])[0]), clock)

    def _as_text(self, column: pa.Array) -> pa.Array:
        try:
            return column.cast(pa.string())
        except pa.ArrowException as error:
            raise InputError(
                f"A time column of {self._dataset.name} holds {column.type} values. Name another with --columns."
            ) from error

    def _read(self, column: pa.Array, screen: Screen) -> Times:
        if pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("ms"), safe=False)
        if pa.types.is_duration(column.type):  # since a simulation began
            column = column.view(pa.timestamp(column.type.unit))
        if pa.types.is_timestamp(column.type):
            return self._typed(column, column, screen)
        if is_numeric(column.type):
            return self._numbers(column, screen) or self._spelled(self._digits(column), screen)
        text = self._as_text(column)
        return self._standard(text, screen) or self._spelled(text, screen)

    @staticmethod
    def _digits(numbers: pa.Array) -> pa.Array:
        if pa.types.is_floating(numbers.type):
            return from_texts([np.format_float_positional(value, trim="-") for value in floats(numbers)])
        return numbers.cast(pa.string())

    def _typed(self, column: pa.Array, shown: pa.Array, screen: Screen) -> Times:
        ticks, rate = to_numpy(column, np.int64), _TICKS_A_SECOND[column.type.unit]
        earliest, latest = (max(_NOT_A_TIME + 1, min(bound * rate, 2**63 - 1)) for bound in _POSSIBLE_S)
        first, last = extremes(ticks)
        if column.null_count or first < earliest or last > latest:
            screen.reject(_NO_TIME, nulls(column) | (ticks == _NOT_A_TIME))
            screen.reject(_FOR_EVER, ticks // rate >= _YEAR_9999_S, shown)
            screen.reject(_IMPOSSIBLE, (ticks < earliest) | (ticks > latest), shown)
        zone = find_zone(column.type.tz) if column.type.tz and (self._zone is None or self.named_local) else None
        return Times(_microseconds(ticks, rate), bool(column.type.tz), own_zone=zone)

    def _standard(self, text: pa.Array, screen: Screen) -> Times | None:
        """The fast paths: ISO 8601 throughout, with or without offsets, or numbers throughout."""
        for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.int64()):
            try:
                text.slice(0, 16).cast(kind)  # a cast that fails on every row is slow
                column = text.cast(kind)
            except pa.ArrowInvalid:
                continue
            if kind == pa.int64():
                return self._numbers(column, screen)
            if kind.tz is None:
                return self._typed(column, text, screen)
            tails, codes = encode(pc.utf8_slice_codeunits(text, -6) if _has_offsets(text) else text.slice(0, 0))
            offsets = np.array([_tail_offset_s(tail or "Z") for tail in tails.to_pylist()], np.int32)
            return Times(self._typed(column, text, screen).us, True, offsets[codes] if len(codes) else None)
        return None

    def _numbers(self, column: pa.Array, screen: Screen) -> Times | None:
        """Unix times in one unit, or None if each value needs a look."""
        if column.type in (pa.float32(), pa.float16()):
            raise InputError(
                f"The times in {self._dataset.name} are {column.type.bit_width}-bit floats, which have lost their "
                "seconds. Export them again as integers or timestamps."
            )
        if not (pa.types.is_signed_integer(column.type) or column.type == pa.float64()):
            return None
        values = floats(column) if column.type == pa.float64() else to_numpy(column.cast(pa.int64()), np.int64)
        missing = nulls(column) | (values != values)
        if missing.any():
            values = np.where(missing, values[missing.argmin()], values)
        first, last = extremes(values)
        for unit, (low, high) in self._epoch_ranges().items():
            if not missing.all() and low <= first and last <= high:
                self._note_epochs(unit)
                screen.reject(_NO_TIME, missing)
                return Times(_microseconds(values, _TICKS_A_SECOND[unit]), True)
        return None

    def _epoch_ranges(self) -> dict[str, tuple[int, int]]:
        asked = self._options.time_unit
        low, high = _EPOCH_S if asked is None else _POSSIBLE_S
        return {unit: (low * rate, high * rate) for unit, rate in _TICKS_A_SECOND.items() if asked in (None, unit)}

    def _note_epochs(self, unit: str) -> None:
        if unit == "s" and self._options.time_unit is None:
            self._dataset.once("epochs", self._refuse_hour_stamps)
        self._log.notice(f"Numbers in the time columns of {self._dataset.name} were read as Unix time ({unit}, UTC).")

    def _refuse_hour_stamps(self) -> None:
        for columns in self._dataset.scan("start"):
            column = columns["start"]
            stamps = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d[0-2]\d"
            for part in (column.slice(0, 64), column):
                text = tidy(self._digits(part) if is_numeric(part.type) else self._as_text(part))
                if not (matches(text, stamps) | nulls(text)).all():
                    return
        raise InputError(
            f"The times in {self._dataset.name} could be Unix seconds or year, month, day and hour run together. "
            "Give --time-unit s for the first; for the second, write them as 2024-03-04 08:00."
        )

    def _spelled(self, shown: pa.Array, screen: Screen) -> Times:
        """The general path. Each distinct value is read once, and by itself."""
        distinct, codes = encode(shown)
        text = tidy(narrowed(distinct))
        numeric = matches(text, rf"{PLAIN_NUMBER}|\d+,\d+")
        if self._options.time_unit is None:
            numeric &= ~matches(text, _COMPACT_DATE)
        written = self._written(blank_out(text, numeric))
        us = written.clock_us - written.offset_s * MICROSECONDS
        is_epoch = np.zeros(len(text), np.bool_)
        counts_days = self._options.time_unit == _DAY_NUMBERS
        if numeric.any():
            numbers = pc.replace_substring(pc.utf8_ltrim(text.filter(from_numpy(numeric)), "+"), ",", ".")
            us[numeric], is_epoch[numeric] = _day_numbers(numbers) if counts_days else self._epochs(numbers)
            screen.reject(_ROUNDED, matches(text, _ROUNDED_NUMBER)[codes], shown)
        impossible = (us < _POSSIBLE_S[0] * MICROSECONDS) | (us > _POSSIBLE_S[1] * MICROSECONDS)
        screen.reject(_NO_TIME, nulls(text)[codes])
        screen.reject(_IMPOSSIBLE if self._options.time_unit else _NO_UNIT, (numeric & ~is_epoch)[codes], shown)
        screen.reject(_UNREADABLE, (~numeric & ~written.readable)[codes], shown)
        screen.reject(_FOR_EVER, (~numeric & (us >= _YEAR_9999_S * MICROSECONDS))[codes], shown)
        screen.reject(_IMPOSSIBLE, impossible[codes], shown)
        zoned = written.zoned if counts_days else written.zoned | numeric
        return Times(us[codes], zoned[codes], written.offset_s.astype(np.int32)[codes])

    def _written(self, text: pa.Array) -> Written:
        text, zones = split_zones(text)
        written = parse_written(text, self._date_order)
        if zones.null_count == len(zones):
            return written
        needed = written.readable & ~written.zoned & (np.abs(written.clock_us) <= _POSSIBLE_S[1] * MICROSECONDS)
        offsets, known = named_offsets_s(written.clock_us, blank_out(zones, ~needed), self._zone)
        readable = written.readable & (known | nulls(zones) | ~needed)
        return Written(written.clock_us, written.offset_s + offsets, written.zoned | known, readable)

    def _epochs(self, text: pa.Array) -> tuple[NDArray[np.int64], Mask]:
        values = floats(text)
        whole = matches(text, r"-?\d+") & (np.abs(values) < 9e18)
        integers = to_numpy(blank_out(text, ~whole).cast(pa.int64()), np.int64)
        us, known = np.zeros(len(text), np.int64), np.zeros(len(text), np.bool_)
        for unit, (low, high) in self._epoch_ranges().items():
            if (fits := (values >= low) & (values <= high)).any():
                self._note_epochs(unit)
                rate = _TICKS_A_SECOND[unit]
                us[fits] = np.where(whole[fits], _microseconds(integers[fits], rate), _microseconds(values[fits], rate))
                known |= fits
        return us, known

    def _date_order(self) -> str:
        return self._options.date_order or self._dataset.once("date order", self._survey_date_order)

    def _survey_date_order(self) -> str:
        def texts() -> Iterator[pa.Array]:
            for columns in self._dataset.scan("start", "start_date", "end", "end_date"):
                for role in columns.keys() & {"start", "end"}:
                    column = self._whole(columns, role)
                    if column.type == pa.string():
                        yield split_zones(tidy(narrowed(pc.unique(column))))[0]

        order = find_date_order(texts(), self._dataset.name)
        self._log.notice(f"The dates in {self._dataset.name} were read as {order}, the only order that fits them.")
        return order


def _is_on_utc(times: Times) -> bool:
    return times.own_zone in (None, UTC) and (times.own_offset_s is None or not times.own_offset_s.any())


def _day_numbers(text: pa.Array) -> tuple[NDArray[np.int64], Mask]:
    """To the millisecond, as spreadsheets keep them."""
    days = floats(text) - _DAY_NUMBER_OF_1970
    known = (days >= _POSSIBLE_S[0] / DAY_S) & (days <= _POSSIBLE_S[1] / DAY_S)
    return np.rint(np.where(known, days, 0) * DAY_S * 1000).astype(np.int64) * 1000, known


def _past_24(clock: str) -> str:
    """pandas writes 24:35:00 as "1 days 00:35:00"."""
    return re.sub(r"^1 days?,? (\d\d?)(?=:)", lambda found: str(24 + int(found[1])), clock)


def _has_filler_dates(column: pa.Array) -> bool:
    return bool((to_numpy(column, np.int64) < DAY_S * _TICKS_A_SECOND[column.type.unit]).any())


def _clocks_alone(column: pa.Array) -> Mask:
    if column.type == pa.string():
        return matches(column, rf"\s*(?:{_FILLER_DATE})?{_CLOCK_ALONE}\s*")
    return np.full(len(column), pa.types.is_time(column.type) or pa.types.is_duration(column.type))


def _microseconds(ticks: NDArray, rate: int) -> NDArray[np.int64]:
    if ticks.dtype.kind == "f":
        return np.rint(ticks * (MICROSECONDS / rate)).astype(np.int64)
    if rate == MICROSECONDS:
        return ticks
    return ticks * (MICROSECONDS // rate) if rate < MICROSECONDS else ticks // (rate // MICROSECONDS)


def _has_offsets(text: pa.Array) -> bool:
    return not pc.all(pc.ends_with(text, "Z")).as_py()


def _tail_offset_s(tail: str) -> int:
    """The offset in the last six characters of a time that Arrow has accepted: Z, +01, +0100 or +01:00."""
    if tail.endswith("Z"):
        return 0
    sign = max(tail.rfind("+"), tail.rfind("-"))
    digits = tail[sign + 1 :].replace(":", "")
    return int(f"{tail[sign]}1") * (int(digits[:2]) * 3600 + int(digits[2:] or 0) * 60)
