from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from gpufair.trajectories import blocks
from gpufair.trajectories.plane import to_wgs84
from tests.oracles.stops import stays_between_trips
from tests.trajectories.helpers import (
    METRE,
    MIDNIGHT_US,
    MINUTE_US,
    assert_same_stops,
    load,
    mentions,
    shuffled,
    times,
)

DAY_US = 1440 * MINUTE_US


def trips(*rows):
    """Each is (person, leaves, from, arrives, to), in hours and in metres north in Oslo."""
    person, leaves, origin, arrives, destination = np.array(rows, float).T
    lon = [10.75] * len(rows)
    ends = {"start_lon": lon, "start_lat": 59.9 + origin * METRE, "end_lon": lon, "end_lat": 59.9 + destination * METRE}
    return pa.table(
        {"id": person.astype(int), "start_time": times(leaves * 60), "end_time": times(arrives * 60)} | ends
    )


def stays(stops, person=0):
    """Each is (metres north, first day, last day, hours)."""
    arrays, day = stops.arrays, MIDNIGHT_US // DAY_US
    north_m = np.rint((to_wgs84(stops.crs, arrays.x_m, arrays.y_m)[1] - 59.9) / METRE)
    columns = (north_m, arrays.first_day - day, arrays.last_day - day, arrays.duration_us / (60 * MINUTE_US))
    return list(zip(*columns, strict=True))[arrays.offsets[person] : arrays.offsets[person + 1]]


def test_a_day_of_a_travel_survey_is_a_stay_at_work_and_a_night_at_home():
    stops, log = load(trips((1, 8, 0, 9, 5000), (1, 17, 5090, 18, 30)))
    assert (stops.kind, stays(stops)) == ("trips", [(5000, 0, 0, 8), (30, 0, 1, 14)])
    assert mentions(log.notices, "travel diary")


def test_nobody_is_taken_to_stay_between_hired_rides_that_do_not_join():
    stops, log = load(trips((1, 8, 0, 9, 5000), (1, 17, 7000, 18, 0)))
    assert stays(stops) == [(north_m, 0, 0, 0) for north_m in (0, 5000, 7000, 0)]
    assert not mentions(log.notices, "diary")


def test_a_long_gap_is_no_stay_unless_max_gap_allows_it():
    table = trips((1, 8, 0, 9, 5000), (1, 249, 5000, 250, 9000))
    assert [stay[3] for stay in stays(load(table)[0])] == [0, 0, 0, 0]
    assert (5000, 0, 10, 240) in stays(load(table, max_gap=20_000)[0])


def test_trips_with_only_a_departure_time_or_a_date():
    table = trips((1, 8, 0, 9, 5000), (1, 17, 5000, 18, 0)).drop(["end_time"])
    assert stays(load(table)[0]) == [(5000, 0, 0, 9), (0, 0, 1, 15)]
    dated = trips((1, 0, 0, 0, 5000), (1, 0, 5000, 0, 0), (1, 24, 0, 24, 5000))
    assert [stay[3] for stay in stays(load(dated)[0])] == [0] * 6


def random_trips(seed, joining):
    random, rows = np.random.default_rng(seed), []
    for person in range(40):
        hour, place = random.integers(1, 20) + 0.25, 0.0
        for _ in range(random.integers(1, 7)):
            origin = place + random.choice([0, 150]) if random.random() < joining else random.integers(9) * 1000
            place, length = random.integers(4) * 1000, random.choice([0.5, 1, 3])
            rows.append((person, hour, origin, hour + length, np.nan if random.random() < 0.05 else place))
            hour += random.choice([0.5, 2, 9, 30, 100])  # some overlap
    return rows


@pytest.mark.parametrize(("seed", "joining"), [(0, 1.0), (1, 0.9), (2, 0.82), (3, 0.75), (4, 0.2)])
def test_stays_agree_with_the_slow_rules_in_any_order_and_with_repeats(seed, joining, monkeypatch):
    rows, people = random_trips(seed, joining), {}
    for person, *ends in rows:
        fixes = [
            (round(hour * 60) * MINUTE_US, *((None, None) if np.isnan(north_m) else (10.75, 59.9 + north_m * METRE)))
            for hour, north_m in (ends[:2], ends[2:])
        ]
        people.setdefault(person, []).append(fixes)
    stops = load(trips(*rows))[0]
    for person, expected in stays_between_trips(people, 3 * DAY_US).items():
        found = stays(stops, person)
        assert sorted(found) == sorted(
            (round((lat - 59.9) / METRE), start // DAY_US, end // DAY_US, (end - start) / (60 * MINUTE_US))
            for start, end, _, lat in expected
        )
        assert [stay[1] for stay in found] == sorted(stay[1] for stay in found)
    monkeypatch.setattr(blocks, "BUDGET", blocks.Budget(8, 16, 8, 32))
    assert_same_stops(stops, load(shuffled(trips(*rows, *rows)))[0])
    assert_same_stops(stops, load(trips(*rows))[0])


def test_a_trip_with_one_end_keeps_it():
    stops, log = load(trips((1, 8, 0, 9, np.nan), (2, 8, np.nan, 9, 5000), (3, 8, np.nan, 9, np.nan)))
    assert (stays(stops, 0), stays(stops, 1)) == ([(0, 0, 0, 0)], [(5000, 0, 0, 0)])
    assert log.dropped == {"rows_with_no_position": 1}


def test_people_are_said_to_live_somewhere_only_if_nights_are_seen():
    diary = load(trips((1, 7, 0, 7.5, 5000), (1, 20, 5000, 21, 0)))[0]  # the shift is longer than the night
    assert (diary.home_basis, round((to_wgs84(diary.crs, *diary.homes_m)[1][0] - 59.9) / METRE)) == ("nights", 0)
    rides = load(trips((1, 8, 0, 9, 5000), (1, 17, 7000, 18, 0)))[0]
    assert rides.home_basis == "visits"
    known = replace(rides, known_homes_m=np.array([[1.0], [2.0]]))
    assert (known.home_basis, known.homes_m.tolist()) == ("known", [[1], [2]])
