"""Each doubt is raised on its kind of input and not on a sound one, and the cure that it names works."""

import re

import numpy as np
import pandas as pd
import pytest

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions, StopOptions
from gpufair.trajectories.loading import load_stops
from tests.inputs.reading import EXPECTED, HEADER, STOPS, as_text, movement, predictions


def warnings_of(table, beside_movement=False, **options):
    log = RunLog()
    predictions(table, log, beside_movement, **options)
    return " ".join(log.warnings)


def stops_of(table, **options):
    log = RunLog()
    return load_stops(table, ReadingOptions(threads=1, **options), StopOptions(), log), " ".join(log.warnings)


def scores(kind):
    random = np.random.default_rng(1)
    return {
        "credit": random.integers(500, 850, 400),
        "probability": random.random(400).round(3),
        "saturated": random.normal(0.5, 0.6, 400).clip(0, 1),
        "percent": random.normal(80, 15, 400).clip(0, 99).round(),
        "amounts": random.lognormal(8, 1.5, 400).round() * (random.random(400) < 0.7),
        "classes": random.integers(-1, 2, 400),
        "decisions": random.integers(0, 2, 400),
    }[kind].astype(float)


@pytest.mark.parametrize(
    ("kind", "codes"),
    [("credit", [8888]), ("credit", [-999, 9999]), ("probability", [-1]), ("probability", [255]), ("decisions", [-99])],
)
def test_a_code_among_scores_is_named_and_can_be_left_out(kind, codes):
    values = scores(kind)
    values[:20] = np.resize(codes, 20)
    table = {"id": range(400), "score": values}
    cure = re.search(r"--missing (\S+)\.$", warnings_of(table))[1]
    assert list(predictions(table, missing=cure).values()) == values[20:].tolist()
    assert list(predictions(table, missing=codes).values()) == values[20:].tolist()


@pytest.mark.parametrize("kind", ["credit", "probability", "saturated", "percent", "amounts", "classes", "decisions"])
def test_common_real_values_are_no_codes(kind):
    assert not warnings_of({"id": range(400), "score": scores(kind)})


def test_a_code_for_all_columns_spares_ids_and_real_coordinates():
    assert predictions({"id": [-1, 2], "score": [0.5, -1]}, missing=-1) == {-1: 0.5}
    table = {"id": [1, 2, 3, 4], "lon": [-1, -1, -1.5, -1.2], "lat": [51.5, -1, 51.4, -999]}
    assert movement(table, missing="-1,-999").column(0) == [1, 3]


def town(position):
    random = np.random.default_rng(2)
    lon, lat = random.normal((-84.4, 33.7), 0.05, (300, 2)).T.round(4)
    lon[:30], lat[:30] = position
    return {"id": range(300), "lon": lon, "lat": lat}


@pytest.mark.parametrize("position", [(-1, -1), (99, 9), (1, 1)])
def test_a_round_placeholder_is_refused(position):
    with pytest.raises(InputError, match="placeholder") as refusal:
        stops_of(town(position))
    assert stops_of(town(position), missing=re.search(r"--missing (\S+)\.", str(refusal.value))[1])[0].people == 270
    assert stops_of(town(position), missing="position=none")[0].people == 300


def test_a_placeholder_among_homes():
    table, homes = town((-1, -1)) | {"prediction": [1] * 300}, "home_lon=lon,home_lat=lat"
    with pytest.raises(InputError, match=r"homes.*placeholder"):
        predictions(table, columns=homes)
    assert "30 of the 300" in warnings_of(table, columns=homes, missing="position=-1")


def test_a_code_that_is_no_position_is_refused_with_its_cure():
    with pytest.raises(InputError, match="--missing position=-999"):
        stops_of(town((-999, -999)))
    assert stops_of(town((-999, -999)), missing="position=-999")[0].people == 270


def test_the_middle_of_a_country_is_doubted_and_a_busy_place_is_not():
    cure = re.search(r"--missing (\S+)\.", stops_of(town((-98.5795, 39.8283)))[1])[1]
    assert stops_of(town((-98.5795, 39.8283)), missing=cure)[0].people == 270
    for station in ((-84.4, 33.7), (-84, 34), (-84.9312, 33.2271)):
        assert not stops_of(town(station))[1]


def points(seed, addresses):
    random = np.random.default_rng(seed)
    lon, lat = random.normal((-84.4, 33.7), 0.05, (addresses, 2))[random.integers(0, addresses, 400)].T
    return pd.DataFrame({"lon": lon, "lat": lat, "prediction": random.integers(0, 2, 400)})


@pytest.mark.parametrize("addresses", [20, 200, 100_000])
def test_people_who_share_an_address_are_no_repeats(addresses):
    assert not any(warnings_of(points(seed, addresses), beside_movement=True) for seed in range(10))


@pytest.mark.parametrize("share", [0.2, 1])
def test_rows_that_a_join_repeated(share):
    for seed in range(10):
        once = points(seed, 100_000)
        joined = pd.concat([once.assign(zone="a"), once.sample(frac=share, random_state=seed).assign(zone="b")])
        assert "Rows repeat" in warnings_of(joined.reset_index(drop=True), beside_movement=True)


def test_a_table_that_is_doubled_where_people_share_addresses():
    once = pd.concat([points(seed, 300) for seed in range(3)], ignore_index=True)
    assert "Rows repeat" in warnings_of(pd.concat([once, once], ignore_index=True), beside_movement=True)


def test_a_second_header_in_another_order(save):
    first, second = "id,prediction,truth\n1,0,1\n2,1,1\n", "id,truth,prediction\n3,0,1\n"
    with pytest.raises(InputError, match=r"second header.*row 3"):
        predictions(save(first + second))
    save(first, "parts/a.csv")
    assert predictions(save(second, "parts/b.csv").parent) == {"1": 0, "2": 1, "3": 1}
    assert predictions(save(first + '"ID","Prediction","Truth"\n3,1,0\n')) == {"1": 0, "2": 1, "3": 1}
    swapped = [(row[0], row[2], row[1], *row[3:]) for row in (HEADER, *STOPS)]
    with pytest.raises(InputError, match="second header"):
        movement(save(as_text([HEADER, *STOPS, *swapped])))


def fixes(**times):
    return {"id": ["a"] * 200, "lon": [-84.1] * 200, "lat": [33.1] * 200, **times}


TAKEN = 1_709_539_200 + 371 * np.arange(200)


@pytest.mark.parametrize("used", ["created_at", "timestamp"])
def test_an_upload_time_is_doubted(used):
    table = fixes(**{used: TAKEN // 7200 * 7200 + 7200 + np.arange(200) % 20, "measured": TAKEN})
    assert "--columns time=measured" in movement(table).log.warnings[0]
    assert movement(table, columns="time=measured").column(3) == (TAKEN * 10**6).tolist()
    assert not movement(table, columns={"time": used}).log.warnings


@pytest.mark.parametrize(
    "other", [TAKEN - 7 * 3600, TAKEN // 3600 * 3600, TAKEN - 2, TAKEN + 500, TAKEN * 0 + 1_404_555_123]
)
def test_another_clock_an_hour_or_a_phone_number_is_no_better_time(other):
    assert not movement(fixes(timestamp=TAKEN, other=other)).log.warnings


def taps(times):
    rows = [(person, -84.4 + at / 50, 33.7, time) for person in range(40) for at, time in enumerate(times)]
    return pd.DataFrame(rows, columns=["id", "lon", "lat", "time"])


def test_dates_are_check_ins_and_taps_may_be():
    assert stops_of(taps(["2024-03-04"] * 3 + ["2024-03-05"] * 3))[0].kind == "checkins"
    journeys = taps([f"2024-03-04 {clock}" for clock in ("08:00", "08:20", "17:00", "17:25")])
    assert "--kind checkins" in stops_of(journeys)[1]
    assert stops_of(journeys, kind="checkins")[0].counts.tolist() == [4] * 40
    assert not stops_of(journeys, kind="fixes")[1]


def test_radians_are_named():
    rows = [(person, np.radians(lon), np.radians(lat), *times) for person, lon, lat, *times in STOPS]
    assert "radians" in movement(pd.DataFrame(rows, columns=HEADER)).log.warnings[0]
    read = movement(pd.DataFrame(STOPS, columns=HEADER))
    assert (read.rows, read.log.warnings) == (EXPECTED, [])
