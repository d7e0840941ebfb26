"""Kinds, repeated rows, local days and the table of stops."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.runtime.errors import InputError
from gpufair.trajectories import blocks
from tests.oracles import stops as oracle
from tests.trajectories.helpers import (
    MINUTE_US,
    assert_same_stops,
    detect,
    load,
    mentions,
    shuffled,
    times,
    walk,
    wander,
)

DAY = 19_800


def in_new_york(**columns):
    size = len(next(iter(columns.values())))
    return pa.table({"id": [1] * size, "lon": [-74.0] * size, "lat": [40.7] * size, **columns})


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.lists(st.sampled_from([0, 11, 29, 30, 31, 32, 500]), max_size=4), min_size=1, max_size=4))
def test_the_kind_follows_the_exact_median_step(steps):
    people = [[(minute * MINUTE_US, 0, 0) for minute in np.cumsum([0, *each]).tolist()] for each in steps]
    ids = [person for person, fixes in enumerate(people) for _ in fixes]
    table = walk(*((time_us / MINUTE_US, 0) for fixes in people for time_us, _, _ in fixes), ids=ids)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BUDGET", blocks.Budget(4, 4, 1, 100))
        assert load(table)[0].kind == load(shuffled(table))[0].kind == oracle.kind(people)


@pytest.mark.parametrize("steps, kind", [((29, 31), "fixes"), ((29, 32), "checkins"), ((30,), "fixes")])
def test_the_kind_is_announced_and_can_be_overridden(steps, kind):
    table = walk(*((minute, 0) for minute in np.cumsum([0, *steps])))
    stops, log = load(table)
    assert stops.kind == kind and mentions(log.notices, "--kind")
    assert len(load(table, kind="checkins")[0].arrays.x_m) == len(table)
    assert len(load(table, kind="fixes")[0].arrays.x_m) == 1


def test_a_kind_needs_its_columns():
    with pytest.raises(InputError, match="end"):
        load(walk((0, 0)), kind="stops")
    with pytest.raises(InputError, match="time"):
        load(walk((0, 0)).drop_columns("time"), kind="fixes")
    with pytest.raises(InputError, match="--kind fixes"):
        detect(in_new_york(start=times([0]), end=times([5])))


def test_repeats_count_once_but_one_instant_may_have_two_places():
    table = walk((0, 0), (0, 70), (0, 0), (99, 0), (0, 0), ids=[1, 1, 1, 1, 2])
    stops, log = load(table, kind="checkins")
    assert stops.arrays.offsets.tolist() == [0, 3, 4]
    assert log.dropped == {"duplicate_rows": 1}


def test_stops_with_different_ends_are_not_repeats():
    stops, _ = load(in_new_york(start=times([0, 0, 0]), end=times([9, 5, 9])))
    assert stops.arrays.duration_us.tolist() == [5 * MINUTE_US, 9 * MINUTE_US]


def test_points_have_no_time_and_so_no_repeats():
    stops, log = load(in_new_york(id=[1, 1]))
    assert (stops.kind, stops.arrays.duration_us.tolist(), log.dropped) == ("points", [0, 0], {})


def test_days_include_both_ends_and_times_with_no_zone_are_taken_as_written():
    table = in_new_york(start=times([-DAY * 1440 - 1, 60, 1439]), end=times([-DAY * 1440, 1439, 2880]))
    stops, log = load(table, timezone="Asia/Tokyo")
    assert stops.arrays.first_day.tolist() == [-1, DAY, DAY]
    assert stops.arrays.last_day.tolist() == [0, DAY, DAY + 2]
    assert not mentions(log.warnings, "longitude suggests")


def test_a_clock_far_from_the_longitude_is_warned_of():
    table = in_new_york(start=times([60], "UTC"), end=times([300], "UTC"))
    stops, log = load(table)
    assert stops.arrays.first_day.tolist() == [DAY] and mentions(log.warnings, "suggests about UTC-5")
    stops, log = load(table, timezone="America/New_York")
    assert (stops.arrays.first_day.tolist(), stops.arrays.last_day.tolist()) == ([DAY - 1], [DAY])
    assert log.warnings == []


def test_the_date_line_does_not_make_a_clock_wrong():
    samoa = pa.table({"id": [1], "lon": [-171.8], "lat": [-13.8], "time": times([0], "Pacific/Apia")})
    assert load(samoa)[1].warnings == []


SPRING = ["2024-03-10T01:56:00-05:00", "2024-03-10T03:02:00-04:00", "2024-03-10T03:08:00-04:00"]
AUTUMN = ["2024-11-03T01:56:00-04:00", "2024-11-03T01:02:00-05:00", "2024-11-03T01:08:00-05:00"]


@pytest.mark.parametrize("written", [SPRING, AUTUMN])
def test_a_stop_over_a_change_of_clocks_has_its_true_length(written):
    table = in_new_york(time=written)
    assert load(table)[0].arrays.duration_us.tolist() == [12 * MINUTE_US]
    assert detect(table).select(["start", "end"]).to_pylist() == [{"start": written[0], "end": written[-1]}]


def test_days_stay_in_order_when_a_clock_goes_back_over_midnight():
    starts = ["2024-03-19T00:10:00-04:00", "2024-03-18T23:40:00-05:00"]
    stops, _ = load(in_new_york(start=starts, end=[starts[1], "2024-03-18T23:50:00-05:00"]))
    assert stops.arrays.first_day.tolist() == stops.arrays.last_day.tolist() == [DAY, DAY + 1]
    assert stops.arrays.duration_us.tolist() == [10 * MINUTE_US, 30 * MINUTE_US]


@pytest.mark.parametrize("zone", [None, "UTC", "+05:30", "Europe/Oslo"])
def test_the_table_keeps_ids_and_zones_as_given(zone):
    stops = detect(walk((0, 0), (20, 0), (0, 0), (20, 0), ids=["7", "7", "007", "007"], zone=zone))
    assert stops.column_names == ["id", "lon", "lat", "start", "end", "fixes"]
    assert sorted(stops["id"].to_pylist()) == ["007", "7"]
    assert stops["start"].combine_chunks() == times([0, 0], zone)


@pytest.mark.parametrize("suffix, write", [("csv", pyarrow.csv.write_csv), ("parquet", pyarrow.parquet.write_table)])
@pytest.mark.parametrize("zone", [None, "Pacific/Auckland"])
def test_the_written_table_audits_like_the_fixes(suffix, write, zone, tmp_path):
    fixes = wander(7, fixes=400)
    fixes = fixes.set_column(1, "time", fixes["time"].cast(pa.timestamp("us", zone)))
    write(detect(fixes), tmp_path / f"stops.{suffix}")
    (again, _), (expected, _) = load(tmp_path / f"stops.{suffix}"), load(fixes)
    assert again.kind == "stops" and again.ids.cast(pa.int64()) == expected.ids
    assert_same_stops(type(again)(expected.ids, again.arrays, again.crs, again.kind), expected)
