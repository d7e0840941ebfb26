"""Rows that are not one person each: repeated visits, counts of people, and trips."""

import math
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest

import gpufair
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from tests.inputs.reading import as_text, movement, predictions
from tests.oracles.inputs import microseconds

RANDOM = np.random.default_rng(0)
WHO = np.arange(200) // 10
POINTS = {"lon": 10 + RANDOM.random(200), "lat": 45 + RANDOM.random(200), "prediction": WHO % 2}


def warnings_of(added, **options):
    log = RunLog()
    predictions(POINTS | added, log, beside_movement=True, **options)
    return log.warnings + movement(POINTS | added, **options).log.warnings


@pytest.mark.parametrize("others", [{}, {"id": np.arange(200)}])
def test_an_id_that_is_not_recognised_is_refused(others):
    with pytest.raises(InputError, match="'rider'.*--columns id=rider"):
        warnings_of({"rider": WHO} | others)
    assert "'rider'" in warnings_of({"rider": WHO} | others, kind="points")[0]
    assert len(predictions(POINTS | {"rider": WHO} | others, beside_movement=True, columns={"id": "rider"})) == 20


def test_an_id_of_any_name_is_told_by_its_predictions():
    assert "--columns id=badge" in warnings_of({"badge": [f"b{number}" for number in WHO]})[0]


@pytest.mark.parametrize(
    "columns",
    [
        {"venue_id": RANDOM.integers(0, 20, 200)},
        {"tract": WHO},
        {"height": WHO / 7},
        {"rider": np.arange(200)},
        {"driver": ["yes", "no"] * 100},
        {"count": [1] * 200},
        {"user_id": np.arange(200), "count": WHO, "badge": WHO},
    ],
)
def test_other_columns_raise_no_warning(columns):
    assert warnings_of(columns) == []


def test_counts_and_weights_that_are_not_used_are_pointed_out():
    assert "--columns count=n_people" in warnings_of({"n_people": WHO})[0]
    assert "Weights cannot be used" in warnings_of({"sample_weight": WHO / 7})[0]


COUNTED = [(10 + place / 20, 45, label, count) for place in range(6) for label, count in ((1, 80), (0, 20))]
COUNTED[:2] = [(10, 45, 1, 10), (10, 45, 0, 90)]


def test_counted_points_are_audited_as_their_people(save, any_batch_size):
    path = save(as_text([("lon", "lat", "prediction", "n"), *COUNTED, (11, 45, 1, 0)]))
    result = gpufair.audit(path, columns={"count": "n"}, resolutions=[400], shifts=1, verdict_only=True)
    cells = [(10, 100, 410), (90, 100, 190), (400, 500, 410), (100, 500, 190)]
    expected = sum(seen * math.log(seen * 600 / (people * total)) for seen, people, total in cells)
    assert (result.summary["people"], result.summary["warnings"]) == (600, [])
    assert result.statistic == pytest.approx(expected)


@pytest.mark.parametrize(
    ("columns", "complaint"),
    [
        ({"n": WHO / 7}, "not a whole number"),
        ({"n": WHO * 10**12}, "add up to"),
        ({"n": WHO * 0}, "add up to 0"),
        ({"n": WHO, "user_id": WHO}, "ids of people"),
    ],
)
def test_counts_that_cannot_be_people_are_refused(columns, complaint):
    with pytest.raises(InputError, match=complaint):
        movement(POINTS | columns, columns={"count": "n"})


def test_counted_means_are_doubted():
    assert "their mean" in warnings_of({"n": WHO, "prediction": WHO / 7}, columns={"count": "n"})[0]


LEAVES = datetime(2024, 3, 4, 8)
TRIPS = [
    (row // 3, 10 + row / 8, 45.5, 11 + row / 8, 46.5, LEAVES + timedelta(row), LEAVES + timedelta(row, 1200))
    for row in range(9)
]
VISITS = [(*trip[:5], *map(microseconds, trip[5:])) for trip in TRIPS]


def trips(names, rows=TRIPS):
    return pa.table(list(zip(*rows, strict=True)), names=["user_id", *names.split(",")])


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ("start_lng,start_lat,end_lng,end_lat,started_at,ended_at", {}),
        ("pickup_longitude,pickup_latitude,dropoff_longitude,dropoff_latitude,pickup_datetime,dropoff_datetime", {}),
        ("origin_x,origin_y,dest_x,dest_y,departure_time,arrival_time", {}),
        ("lon,lat,end_lon,end_lat,start,end", {"kind": "trips"}),
        ("a,b,c,d,start,end", {"columns": "lon=a,lat=b,end_lon=c,end_lat=d"}),
    ],
)
def test_both_ends_of_a_trip_are_read(names, options, any_batch_size):
    gaps = [(9, None, 45, None, None, LEAVES, LEAVES)]
    read = movement(trips(names, TRIPS[:4] + gaps + TRIPS[4:]), **options)
    assert (read.rows, read.log.dropped) == (VISITS, {"rows_with_no_position": 1})


def test_a_trip_with_one_end_and_no_time_is_a_point_there():
    read = movement(trips("start_lng,start_lat,end_lng,end_lat", [(1, 10, 45, 11, 46), (2, 0, 0, 12, 47)]))
    assert (read.rows, read.log.dropped) == ([(1, 10, 45), (1, 11, 46), (2, 12, 47)], {})


def test_an_end_that_is_not_used_is_pointed_out_and_the_cure_works():
    table, columns = trips("start_lng,start_lat,end_lng,end_lat,started_at,ended_at"), "lon=start_lng,lat=start_lat"
    (warning,) = movement(table, columns=columns).log.warnings
    assert "'end_lng' and 'end_lat'" in warning and "--kind trips" in warning
    cured = movement(table, columns=columns, kind="trips")
    assert (cured.rows, cured.log.warnings) == (VISITS, [])
    assert movement(trips("x,y,dx,dy,start,end")).log.warnings == []
