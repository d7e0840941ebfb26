"""Time zones that a column's name states, and advice about clocks."""

from datetime import UTC, datetime

import pytest

from tests.inputs.reading import movement
from tests.oracles.inputs import microseconds
from tests.trajectories.helpers import load, mentions

PLACE = {"id": [1], "lon": [-74.0], "lat": [41.0]}


@pytest.mark.parametrize(
    ("name", "utc_hour", "offset_hours"),
    [
        ("utc_time", 12, 0),
        ("Timestamp (UTC)", 12, 0),
        ("trackedAtGMT", 12, 0),
        ("Time (GMT-05:00)", 17, -5),
        ("time [America/New_York]", 16, -4),
    ],
)
def test_a_zone_in_a_name_is_heeded(name, utc_hour, offset_hours):
    read = movement(PLACE | {name: ["2024-07-01 12:00"]})
    assert read.source.zoned and read.offsets == [offset_hours * 3600]
    assert read.column(3) == [microseconds(datetime(2024, 7, 1, utc_hour))]
    assert movement(PLACE | {name: ["2024-07-01 12:00"]}, timezone="America/Denver").offsets == [-6 * 3600]


def test_both_ends_share_a_stated_zone_and_a_written_offset_comes_first():
    read = movement(PLACE | {"start_utc": ["2024-07-01 12:00+02:00"], "end": ["2024-07-01 11:00"]})
    assert read.rows[0][3:] == tuple(microseconds(datetime(2024, 7, 1, hour)) for hour in (10, 11))


def test_local_times_that_are_marked_utc_get_no_harmful_advice():
    times = {"utc_time": [datetime(2024, 3, 1, 0, tzinfo=UTC)], "local_time": [datetime(2024, 2, 29, 19, tzinfo=UTC)]}
    assert load(PLACE | times, columns={"time": "local_time"})[1].warnings == []
    moved = load(PLACE | times, columns={"time": "local_time"}, timezone="America/New_York")[1]
    assert mentions(moved.warnings, "drop --timezone")
    assert mentions(load(PLACE | times, columns={"time": "utc_time"})[1].warnings, "Set --timezone")


@pytest.mark.parametrize(
    ("name", "hour", "advised"), [("gone", 14, True), ("joined", 9, False), ("received", 14, False)]
)
def test_only_a_column_that_could_be_the_end_is_suggested(name, hour, advised):
    read = movement(PLACE | {"time": [datetime(2024, 3, 1, 12)], name: [datetime(2024, 3, 1, hour)]})
    assert mentions(read.log.warnings, "end=NAME") == advised
