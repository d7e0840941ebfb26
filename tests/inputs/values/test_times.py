from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.runtime.errors import InputError
from tests.inputs.reading import STOPS, movement, stop_columns
from tests.oracles.inputs import microseconds, offset_seconds

TIMES = [start for *_, start, _ in STOPS]
EXPECTED = [microseconds(time) for time in TIMES]
NEW_YORK = ZoneInfo("America/New_York")


def read_times(times, other_columns=(), **options):
    count = len(times)
    frame = {"id": [1] * count, "lon": [1.5] * count, "lat": [2.5] * count, "time": times, **dict(other_columns)}
    return movement(frame, **options)


def written(pattern, times=TIMES):
    return [time.strftime(pattern) for time in times]


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%dT%H:%M:%S", " %Y-%m-%d %H:%M:%S.000000000 ", "%Y/%m/%d %H:%M:%S", "%Y-%m-%d %H:%M:%S,000"),
        *("%Y%m%dT%H%M%S", "%Y%m%d%H%M%S", "%Y%m%d %H:%M:%S", "%Y-%m-%d_%H.%M.%S"),
        *("%d/%m/%Y %H:%M:%S", "%d.%m.%Y, %H:%M:%S", "%m-%d-%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p"),
        *("%m/%d/%Y %I:%M:%S\u202f%p", "%d %b %Y %H:%M:%S", "%d-%b-%y %H:%M:%S", "%d%b%Y:%H:%M:%S"),
        *("%A, %B %d, %Y at %I:%M:%S %p", "%a %b %d %H:%M:%S %Y", "%Y-%b-%d %H:%M:%S"),
    ],
)
def test_spellings_with_no_zone_are_taken_as_written(pattern, any_batch_size):
    read = read_times(written(pattern), timezone="Asia/Tokyo")
    assert (read.column(3), set(read.offsets), read.source.zoned) == (EXPECTED, {0}, False)


@pytest.mark.parametrize(
    ("suffix", "offset_s"),
    [
        *[(suffix, 0) for suffix in ("Z", "z", " UTC", " GMT", "+00:00", "-00:00", "Z[UTC]", " +0000 UTC")],
        *[(suffix, 3600) for suffix in ("+01", "+0100", " +01:00", " UTC+1", " GMT+0100 (CET)", "+01:00[Europe/Rome]")],
        *[(suffix, -12600) for suffix in ("-03:30", "-0330", " -3:30", "\u221203:30", ".000-03:30")],
    ],
)
def test_offset_spellings(suffix, offset_s):
    read = read_times(written("%Y-%m-%d %H:%M:%S" + suffix))
    assert read.column(3) == [us - offset_s * 10**6 for us in EXPECTED]
    assert (set(read.offsets), read.source.zoned) == ({offset_s}, True)


def test_the_spelling_of_twitter_and_foursquare():
    assert read_times(written("%a %b %d %H:%M:%S +0000 %Y")).column(3) == EXPECTED


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.lists(st.tuples(st.datetimes(datetime(1901, 1, 1), datetime(2199, 1, 1)), st.integers(-720, 840)), min_size=1),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%d/%m/%Y %I:%M:%S.%f %p %z", "%B %d %Y %H:%M:%S.%f %z"]),
)
def test_mixed_offsets_on_the_fast_and_the_general_path(drawn, pattern):
    times = [time.replace(tzinfo=timezone(timedelta(minutes=minutes))) for time, minutes in drawn]
    read = read_times(written(pattern, times), date_order="day-first")
    assert read.column(3) == [microseconds(time) for time in times]
    assert read.offsets == [offset_seconds(time) for time in times]


@pytest.mark.parametrize("zone", [NEW_YORK, ZoneInfo("Australia/Lord_Howe")])
@pytest.mark.parametrize("year", [2024, 2050])
def test_both_clock_changes(zone, year):
    days = [datetime(year, 1, 1, tzinfo=UTC) + timedelta(days=day) for day in range(366)]
    changes = [day for day in days if day.astimezone(zone).dst() != (day + timedelta(days=1)).astimezone(zone).dst()]
    instants = [
        day + timedelta(minutes=30 * step, seconds=-early) for day in changes for step in range(49) for early in (1, 0)
    ]
    local = [instant.astimezone(zone) for instant in instants]
    typed = pa.array(instants, pa.timestamp("ms", "UTC"))
    assert len(changes) == 2
    for read in (
        read_times([time.isoformat() for time in local]),
        read_times(typed, timezone=zone.key),
        read_times(typed.cast(pa.timestamp("ns", zone.key))),
    ):
        assert read.column(3) == [microseconds(instant) for instant in instants]
        assert read.offsets == [offset_seconds(time) for time in local]


def test_objects_with_mixed_zones_keep_their_own():
    times = [TIMES[0].replace(tzinfo=NEW_YORK), TIMES[1].replace(tzinfo=UTC)]
    frame = pd.DataFrame({"id": 1, "lon": 1.5, "lat": 2.5, "time": pd.Series(times, dtype=object)})
    assert movement(frame).offsets == [-18000, 0]


@pytest.mark.parametrize("spell", [int, str, lambda ticks: f"{ticks} ", lambda ticks: pa.scalar(ticks, pa.uint64())])
@pytest.mark.parametrize("ticks_a_second", [1, 10**3, 10**6, 10**9])
def test_epochs_are_utc(spell, ticks_a_second):
    read = read_times([spell(us * ticks_a_second // 10**6) for us in EXPECTED], timezone="+02:00")
    assert (read.column(3), set(read.offsets), read.source.zoned) == (EXPECTED, {7200}, True)


@pytest.mark.parametrize("times", [[1709539507.25, None], ["1709539507.25", "NaN"], ["1709539507,25", ""]])
def test_fractions_of_seconds(times):
    read = read_times(times)
    assert (read.column(3), read.log.dropped) == ([1709539507_250000], {"rows_with_no_time": 1})


@pytest.mark.parametrize("numbers", [[0, 120, 240], [45355.25, 45355.5, 45356.0], [2024030408, 2024030409, 2024030410]])
def test_numbers_that_are_not_clearly_epochs_need_a_unit(numbers):
    with pytest.raises(InputError, match="--time-unit"):
        read_times(numbers)
    assert read_times(numbers, time_unit="s").column(3) == [number * 10**6 for number in numbers]


def test_dates_that_do_not_show_their_order_are_refused(any_batch_size):
    dates = ["01/02/2024"] * 20
    with pytest.raises(InputError, match="'01/02/2024'.*--date-order day-first or --date-order month-first"):
        read_times(dates)
    assert set(read_times(dates, date_order="month-first").column(3)) == {microseconds(datetime(2024, 1, 2))}
    for telling in ([*dates, "13/02/2024"], ["13/02/2024", *dates]):
        assert read_times(telling).column(3)[10] == microseconds(datetime(2024, 2, 1))
    with pytest.raises(InputError, match="day first.*month first"):
        read_times(["13/02/2024", *dates, "02/13/2024"])


def test_a_short_year_may_come_first():
    with pytest.raises(InputError, match="year-first"):
        read_times(written("%y-%m-%d %H:%M:%S"))
    assert read_times(written("%y-%m-%d %H:%M:%S"), date_order="year-first").column(3) == EXPECTED
    assert read_times(written("%d.%m.%y %H:%M:%S"), date_order="day-first").column(3) == EXPECTED


def test_noon_and_midnight():
    read = read_times(["1970-01-01 12:30 AM", "1970-01-01 12:30 p.m.", "1970-01-01 24:00"])
    assert [us / 3600e6 for us in read.column(3)] == [0.5, 12.5, 24]


@pytest.mark.parametrize(
    "dates",
    [
        written("%d/%m/%Y"),
        written("%m/%d/%Y 12:00:00 AM"),
        [time.date() for time in TIMES],
        [int(day) for day in written("%Y%m%d")],
    ]
    + [[datetime(time.year, time.month, time.day) for time in TIMES]],
)
@pytest.mark.parametrize(
    "clocks",
    [
        written("%I:%M:%S %p"),
        written("%H.%M.%S"),
        written("1899-12-30 %H:%M:%S"),
        [time.replace(1900, 1, 1) for time in TIMES],
        [time.time() for time in TIMES],
        written("%Y-%m-%d %H:%M:%S"),
        TIMES,
    ]
    + [[time - datetime(time.year, time.month, time.day) for time in TIMES]],
)
def test_separate_date_and_time(dates, clocks):
    assert read_times(clocks, {"date": dates}).column(3) == EXPECTED


def test_a_stop_past_midnight_under_one_date():
    read = read_times(["23:00"], {"date": ["1970-01-01"], "end": ["01:00"]})
    assert read.rows[0][3:] == (23 * 3600e6, 25 * 3600e6)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (text, "rows_with_an_unreadable_time")
        for text in ("2024-02-30", "2024-03-04 48:00", "2024-03-04 8:00 EST", "04 Mar 08:15")
    ]
    + [("9999-12-31 00:00:00", "rows_with_an_impossible_time"), ("NaT", "rows_with_no_time")],
)
def test_few_bad_times_are_counted_and_many_refused(bad, cause, any_batch_size):
    read = read_times([*map(str, TIMES), bad])
    assert (read.column(3), read.log.dropped) == (EXPECTED, {cause: 1})
    with pytest.raises(InputError, match="30 of 54 rows.*data row 25"):
        read_times([*map(str, TIMES), *[bad] * 30])


def test_missing_times_in_pandas():
    frame = pd.DataFrame(stop_columns())
    frame.loc[[3, 5], "end"] = frame.loc[[4, 5], "start"] = pd.NaT
    read = movement(frame)
    assert read.log.dropped == {"rows_with_no_time": 1}
    assert [row[3:] for row in read.rows[3:5]] == [
        (frame.start[3].value // 1000,) * 2,
        (frame.end[4].value // 1000,) * 2,
    ]
    assert "2 of 24 rows" in read.log.warnings[1] and "kept" in read.log.warnings[1]


def test_ends_before_starts():
    columns = stop_columns()
    columns["end"][5] = datetime(2020, 1, 1)
    assert movement(columns).log.dropped == {"rows_that_end_before_they_start": 1}
    with pytest.raises(InputError, match="end before their start"):
        movement(columns, columns={"start": "end", "end": "start"})


def test_times_with_and_without_a_zone_do_not_mix(any_batch_size):
    with pytest.raises(InputError, match="mixes times"):
        read_times([*map(str, TIMES), "2024-03-04T08:00:00Z"])


def test_single_precision_epochs_are_refused():
    with pytest.raises(InputError, match="32-bit"):
        read_times(pa.array([1709539507.0], pa.float32()))


def test_a_time_of_day_that_is_not_read_is_pointed_out():
    assert "midnight" in read_times(written("%Y-%m-%d"), {"hour": written("%H:%M")}).log.warnings[-1]
