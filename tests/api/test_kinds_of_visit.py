"""Every command refuses data that lacks what a kind of visit needs, with a cure that works."""

import numpy as np
import pandas as pd
import pytest

import gpufair
from gpufair import InputError
from tests.trips.rides import CRS, SOUTH_M, WEST_M, audit, rides

SMALL = {"resolutions": [200], "shifts": 1, "crs": CRS, "threads": 1}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def night():
    """Check-ins at five places, predictions that refuse whoever is at the first at night, and their audit."""
    random = np.random.default_rng(0)
    person, place = np.arange(300).repeat(4), random.integers(5, size=1200)
    time = pd.Timestamp("2024-03-04") + pd.to_timedelta(random.integers(7 * 1440, size=1200), "min")
    x, y = random.uniform(0, 100, (2, 1200)) + [[WEST_M], [SOUTH_M]]
    checkins = pd.DataFrame({"id": person, "time": time, "x": x + 1000 * place, "y": y})
    refused = np.isin(range(300), person[(place == 0) & ((time.hour + 2) % 24 < 8)])
    predictions = pd.DataFrame({"id": range(300), "prediction": 1 - refused})
    result = gpufair.audit(checkins, predictions, hours="22-06", permutations=19, alpha=0.05, **SMALL)
    return checkins, predictions, result


@pytest.mark.parametrize("indexed", [False, True])
def test_dates_alone_are_not_taken_for_nights(night, indexed, tmp_path):
    checkins, predictions, result = night
    dated = checkins.assign(time=checkins["time"].dt.normalize())
    if indexed:
        gpufair.prepare(dated, tmp_path / "index", kind="checkins", **SMALL)
        dated = tmp_path / "index"
    with pytest.raises(InputError, match="has only dates.*hotspots need that option"):
        gpufair.confirm(result, dated, predictions)
    with pytest.raises(InputError, match="--during needs times of day.*has only dates"):
        gpufair.inject(dated, during="22-06", crs=CRS)


def test_a_confirmation_warns_of_hours_in_utc(night):
    checkins, predictions, result = night
    with pytest.warns(UserWarning, match="times are in UTC"):
        gpufair.confirm(result, checkins.assign(time=checkins["time"].dt.tz_localize("UTC")), predictions)


def test_an_index_with_no_routes_names_the_flag_of_prepare(tmp_path):
    time = pd.date_range("2024-03-04 08:00", periods=20, freq="min")
    gpufair.prepare(pd.DataFrame({"id": 1, "time": time, "x": WEST_M, "y": SOUTH_M}), tmp_path / "index", **SMALL)
    with pytest.raises(InputError, match="^--passing needs.*prepare again with --routes"):
        gpufair.inject(tmp_path / "index", passing=True)


def test_an_index_of_untimed_trips_says_what_it_is(tmp_path):
    trips = rides([5] * 10).drop(columns=["start_time", "end_time"])
    gpufair.prepare(trips, tmp_path / "index", unit="trip", **SMALL)
    inputs = tmp_path / "index", trips[["trip_id", "prediction"]]
    with pytest.raises(InputError, match="prepared with --unit trip. Give that"):
        audit(*inputs, unit="person")
    with pytest.raises(InputError, match="Its data had no times"):
        audit(*inputs, hours="auto", resolutions=None)


def test_an_index_of_trips_with_no_id_must_be_prepared_again(tmp_path):
    trips = rides([5] * 10)
    gpufair.prepare(trips.drop(columns="trip_id"), tmp_path / "index", unit="trip", **SMALL)
    with pytest.raises(InputError, match="prepare again with --columns trip=NAME"):
        audit(tmp_path / "index", trips[["trip_id", "prediction"]])
