"""How far a time zone's clock is from UTC."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import Mask, encode, nulls
from gpufair.inputs.names import simplified, words
from gpufair.runtime.errors import InputError

MICROSECONDS = 1_000_000
DAY_S = 86_400
_SPAN_S = 64 * DAY_S  # changes of the clock are looked up, and remembered, for this long at a time
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_THEN_ZONE = (
    r"^(?P<time>.*\d:\d\d[\d:.,]*(?: ?[AaPp][Mm])?(?: ?[+-]\d{2,4}|Z)?) ?[\[( ]"
    r"(?P<zone>[A-Z][A-Za-z]+(?:/[A-Za-z][\w+-]*)+|[A-Z]{2,4}T|MSK|WIB|WITA)[\])]?$"
)


def find_zone(name: str) -> tzinfo:
    """A zone from its IANA name, or from an offset such as +02:00."""
    name = name.strip()
    if name.upper() in ("UTC", "Z", "GMT"):
        return UTC
    try:
        if fixed := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?([0-5]\d)?", name):
            return timezone(int(f"{fixed[1]}1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)))
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(
            f"The time zone {name!r} is not known. Give --timezone a name such as America/New_York, or an offset "
            "such as +02:00."
        ) from error


def zone_in_name(name: str) -> tzinfo | None:
    """The zone that a column's name states, as in "start_utc", "Time (GMT-05:00)" or "time [Europe/Oslo]"."""
    stated = re.search(r"(?<![a-z])(?:utc|gmt) ?[+-]\d\d?(?::?\d\d)?(?!\d)", name, re.IGNORECASE)
    named = re.search(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+", name)
    with suppress(InputError):
        if stated:
            return find_zone(stated[0].upper().replace(" ", ""))
        if named:
            return find_zone(named[0])
    said = words(name)
    return UTC if {"utc", "gmt"} & set(said) or simplified(name) in ("utctime", "timeutc", "utctimestamp") else None


def split_zones(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Times without the zone's name or abbreviation that they end in, and that name, or null."""
    found = pc.extract_regex(text, _THEN_ZONE)
    return pc.coalesce(pc.struct_field(found, "time"), text), pc.struct_field(found, "zone")


def named_offsets_s(
    clock_us: NDArray[np.int64], names: pa.Array, local: tzinfo | None
) -> tuple[NDArray[np.int64], Mask]:
    """The offset of each time in the zone that is named beside it, and where that zone is known.

    An abbreviation may mean several zones, so it is known only if it is one of those of `local`.
    """
    offsets, known = np.zeros(len(clock_us), np.int64), np.zeros(len(clock_us), np.bool_)
    distinct, codes = encode(names)
    for code in np.flatnonzero(~nulls(distinct)).tolist():
        name, rows = distinct[code].as_py(), np.flatnonzero(codes == code)
        with suppress(InputError):
            zone = find_zone(name) if "/" in name or name == "GMT" else _abbreviated(name, local, clock_us[rows].max())
            if zone is not None:
                offsets[rows], known[rows] = (
                    (clock_us[rows] - to_instants_us(clock_us[rows], zone)) // MICROSECONDS,
                    True,
                )
    return offsets, known


def _abbreviated(name: str, local: tzinfo | None, around_us: int) -> tzinfo | None:
    moments = (_EPOCH + timedelta(days=days, microseconds=int(around_us)) for days in (0, -2, 2, -180))
    for moment in (moment.astimezone(local) for moment in moments) if local else ():
        if moment.tzname() == name:
            return timezone(moment.utcoffset() or timedelta())
    return None


def hours_and_minutes(length: timedelta) -> str:
    """As a timetable writes a time of day, which may be past 24:00."""
    hours, rest = divmod(length, timedelta(hours=1))
    return f"{hours}{str(rest)[1:]}"


def to_instants_us(clock_us: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int64]:
    """When the zone's clock showed these times. The offset at a first guess is right but for the hours of a change."""
    found = clock_us
    for _ in range(2):
        offsets = offsets_s(found, zone)
        found = clock_us if offsets is None else clock_us - offsets * np.int64(MICROSECONDS)
    return found


def offsets_s(instants_us: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int32] | None:
    """The zone's clock minus UTC at each instant, or None if that is 0 at all of them."""
    if zone is UTC or len(instants_us) == 0:
        return None
    first, last = (int(instant) // MICROSECONDS // _SPAN_S for instant in (instants_us.min(), instants_us.max()))
    changes = [change for span in range(first, last + 1) for change in _changes(zone, span)]
    offsets = np.array([_offset_s(zone, second) for second in (first * _SPAN_S, *changes)], np.int32)
    if not changes:
        return np.full(len(instants_us), offsets[0], np.int32) if offsets[0] else None
    return offsets[np.searchsorted(np.array(changes, np.int64) * MICROSECONDS, instants_us, side="right")]


def _offset_s(zone: tzinfo, second: int) -> int:
    return int(((_EPOCH + timedelta(seconds=second)).astimezone(zone).utcoffset() or timedelta()).total_seconds())


@lru_cache(maxsize=4096)
def _changes(zone: tzinfo, span: int) -> list[int]:
    """The first second of each new offset. No zone has changed its clock twice in one day."""
    found = []
    for before in range(span * _SPAN_S, (span + 1) * _SPAN_S, DAY_S):
        after, offset = before + DAY_S, _offset_s(zone, before)
        if _offset_s(zone, after) != offset:
            while after - before > 1:
                middle = (before + after) // 2
                before, after = (middle, after) if _offset_s(zone, middle) == offset else (before, middle)
            found.append(after)
    return found
