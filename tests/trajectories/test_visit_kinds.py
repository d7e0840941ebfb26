"""The points of each kind of visit, against the slow versions."""

from datetime import UTC, datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions, StopOptions
from gpufair.runtime.windows import AUTO_WINDOWS, Window
from gpufair.trajectories import blocks
from gpufair.trajectories.hours import minutes_of_week, overlapping, warn_of_empty_windows
from gpufair.trajectories.loading import load_stops
from gpufair.trajectories.plane import from_wgs84, to_wgs84
from gpufair.trajectories.segmenting import routes
from gpufair.trajectories.visit_kinds import PASSING, VisitKind
from tests.oracles import visit_kinds as oracle

CRS, EAST, NORTH = "EPSG:32616", 740_000, 3_735_000
EPOCH = datetime(1970, 1, 1)


def load(table, stop_options=None, log=None, **reading):
    return load_stops(table, ReadingOptions(**reading), StopOptions(**stop_options or {}), log or RunLog())


def by_person(points):
    return np.split(np.column_stack((points.x_m, points.y_m)), points.offsets[1:-1])


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.sets(st.integers(0, 6), min_size=1),
    st.integers(0, 47),
    st.integers(1, 47),
    st.integers(-400, 400),
    st.integers(0, 4) | st.integers(0, 400),
    st.tuples(*[st.sampled_from([0, 0, 1, -1, 59_000_000])] * 2),
)
def test_a_stay_counts_if_it_overlaps_the_window(days, opens, length, start, lasts, off_us):
    """Times are half hours, give or take a little, so that they often meet the window's edges."""
    start_us = start * 1800 * 10**6 + off_us[0]
    end_us = max(start_us, (start + lasts) * 1800 * 10**6 + off_us[1])
    clocks = (EPOCH + timedelta(microseconds=one) for one in (start_us, end_us))
    found = overlapping(
        minutes_of_week(np.array([start_us]), np.array([end_us])), Window(tuple(days), 30 * opens, 30 * length)
    )
    assert found[0] == oracle.in_window(*clocks, days, 30 * opens, 30 * ((opens + length) % 48))


@pytest.mark.parametrize("change", [datetime(2024, 3, 10, tzinfo=UTC), datetime(2024, 11, 3, tzinfo=UTC)])
def test_windows_follow_the_local_clock_across_daylight_saving(change):
    random, zone = np.random.default_rng(0), ZoneInfo("America/Chicago")
    starts = [change + timedelta(minutes=15 * int(step)) for step in random.integers(-100, 200, 300)]
    ends = [start + timedelta(minutes=15 * int(random.integers(24))) for start in starts]
    table = pd.DataFrame({"id": range(300), "x": EAST + np.arange(300.0), "y": NORTH, "start": starts, "end": ends})
    stops = load(table, crs=CRS, timezone="America/Chicago", hours="auto")
    clocks = [[one.astimezone(zone).replace(tzinfo=None) for one in pair] for pair in zip(starts, ends, strict=True)]
    for window in AUTO_WINDOWS:
        edges = window.days, window.start_minute, (window.start_minute + window.minutes) % 1440
        expected = [oracle.in_window(*pair, *edges) for pair in clocks]
        assert np.diff(VisitKind("stop", window).points(stops).offsets).tolist() == expected


def checkins(times):
    return pd.DataFrame({"id": range(len(times)), "x": EAST + np.arange(len(times)), "y": NORTH, "time": times})


@pytest.mark.parametrize("written", ["{}", "{}T00:00:00Z"])
def test_dates_alone_serve_only_whole_days(written):
    times = [written.format(f"2024-03-{day:02}") for day in range(1, 29)] * 4
    read = partial(load, checkins(times), crs=CRS, timezone="America/Chicago")
    with pytest.raises(InputError, match="has only dates"):
        read(hours="auto")
    assert len(VisitKind("stop", Window.parse("Sat-Sun")).points(read(hours="Sat-Sun")).x_m) == 32


def test_many_midnights_and_an_empty_window_are_warned_of():
    times = [f"2024-03-04 {hour:02}:00" for hour in [0] * 20 + [*range(8, 18)] * 2]
    log = RunLog()
    warn_of_empty_windows(
        load(checkins(times), log=log, crs=CRS, hours="Sun 6-12"), [Window.parse("Sun 6-12")], 16, log
    )
    assert "20 of 40 stops are at exactly 00:00" in log.warnings[-2] and "Too few people (0)" in log.warnings[-1]


@pytest.mark.parametrize(("mark", "zone", "warned"), [("Z", None, True), ("Z", "UTC", False), ("", None, False)])
def test_hours_in_utc_are_warned_of_unless_that_was_chosen(mark, zone, warned):
    times, log = [f"2024-03-04T{hour:02}:10{mark}" for hour in range(20)], RunLog()
    load(checkins(times), log=log, crs=CRS, timezone=zone, hours="auto")
    assert any("times are in UTC" in one for one in log.warnings) == warned


@pytest.mark.parametrize(
    ("hours", "max_gap", "warned"), [("22-06", None, True), ("22-06", 60, False), ((), None, False)]
)
def test_a_night_with_no_fix_is_warned_of_under_hours(hours, max_gap, warned):
    times, log = pd.Timestamp("2024-03-04 17:00") + pd.to_timedelta([0, 10, 20, 900], "min"), RunLog()
    fixes = pd.DataFrame({"id": 1, "time": times, "x": EAST + np.array([0, 1, 2, 5000]), "y": NORTH})
    load(fixes, {"max_gap": max_gap}, log, crs=CRS, kind="fixes", hours=hours)
    assert any("bridges a gap of more than 4 hours" in one for one in log.warnings) == warned


def tracks(seed, people=12):
    """Stays, journeys, gaps and jumps, as (microseconds, x, y) by person."""
    random, everyone = np.random.default_rng(seed), []
    for _ in range(people):
        count = int(random.integers(1, 70))
        steps_m = random.choice([3, 200, 40_000], count // 7 + 1, p=[0.5, 0.45, 0.05]).repeat(7)[:count, None]
        positions = np.cumsum(steps_m * random.normal(size=(count, 2)), axis=0) + (EAST, NORTH)
        times_us = (1_709_510_400 + np.cumsum(random.choice([60, 120, 300, 301, 900], count))) * 10**6
        everyone.append([(time, *at) for time, at in zip(times_us.tolist(), positions.tolist(), strict=True)])
    return everyone


def fixes_table(everyone):
    table = pd.DataFrame(
        [(who, *fix) for who, own in enumerate(everyone) for fix in own], columns=["id", "time", "x", "y"]
    )
    return table.assign(time=pd.to_datetime(table["time"], unit="us"))


@pytest.mark.parametrize(("seed", "max_gap", "most_points"), [(0, None, 10**6), (1, 10, 10**6), (2, None, 3000)])
def test_route_points_match_the_oracle_in_any_order_and_blocks(seed, max_gap, most_points, monkeypatch):
    monkeypatch.setattr(routes, "MOST_POINTS", most_points)
    monkeypatch.setattr(routes, "SAMPLES_AT_ONCE", 500)
    monkeypatch.setattr(blocks, "BUDGET", blocks.Budget(40, 100, 60, 200))
    everyone = tracks(seed)
    sizes_m = [12.5, 25, 50, 100, 200]
    candidates = [[oracle.route_points(own, size_m, max_gap) for own in everyone] for size_m in sizes_m]
    at = next((at for at, own in enumerate(candidates) if sum(map(len, own)) <= most_points), -1)
    assert (at > 0) == (most_points == 3000)
    for table in (fixes_table(everyone), fixes_table(everyone).sample(frac=1, random_state=0)):
        stops = load(table, {"max_gap": max_gap}, crs=CRS, kind="fixes", routes=True)
        assert stops.route_square_m == sizes_m[at]
        for found, expected in zip(by_person(PASSING.points(stops)), candidates[at], strict=True):
            np.testing.assert_allclose(found, np.reshape(expected, (-1, 2)), rtol=0, atol=1e-6)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "EPSG:2240"])
def test_routes_lie_on_the_line_in_any_system(crs):
    """A stay, then 3 km due east in three steps."""
    minutes, east_m = [0, 4, 8, 12, 14, 16, 18], [0, 0, 0, 0, 1000, 2000, 3000]
    x, y = from_wgs84(crs, *to_wgs84(CRS, EAST + np.array(east_m, float), np.full(7, float(NORTH))))
    table = pd.DataFrame({"id": 1, "time": pd.to_datetime(minutes, unit="m", origin="2024-03-04"), "x": x, "y": y})
    stops = load(table, {"compress": True}, crs=crs, routes=True)
    x_m, y_m = from_wgs84(CRS, *to_wgs84(stops.crs, stops.routes.x_m, stops.routes.y_m))
    assert np.abs(y_m - NORTH).max() < 0.5 and np.diff([EAST, *x_m, EAST + 3000]).max() < 20


@pytest.mark.parametrize(
    ("table", "options", "reason"),
    [
        (checkins(["2024-03-04 10:00"] * 3), {"routes": True}, "read as check-ins, as nobody has more than one row"),
        (checkins(["2024-03-04 10:00"] * 3).assign(end="2024-03-04 11:00"), {"routes": True}, "read as stops"),
        (checkins([0] * 3).drop(columns="time"), {"hours": "auto"}, "--hours needs times"),
        (
            fixes_table(
                [[(1_709_510_400 * 10**6 + step * 1200 * 10**6, EAST + 900.0 * step, NORTH) for step in range(9)]]
            ),
            {"routes": True},
            "at most 5 minutes apart",
        ),
    ],
)
def test_data_that_cannot_tell_is_refused_with_the_reason(table, options, reason):
    with pytest.raises(InputError, match=reason):
        load(table, crs=CRS, **options)
