import re

import numpy as np
import pandas as pd
import pytest

import gpufair
from gpufair import InputError
from gpufair.runtime.trip_words import of_trips
from tests.trips.rides import CRS, audit, figures, rides

TRIPS = rides([1, 2, 3, 5, 25] * 8)
ENDS, PREDICTIONS = TRIPS.drop(columns="prediction"), TRIPS[["trip_id", "prediction"]]
NUMBERED = TRIPS.assign(trip_id=TRIPS.groupby("rider_id").cumcount() + 1)


@pytest.fixture(scope="module")
def expected():
    return figures(audit(TRIPS))


def shuffled(table):
    return table.sample(frac=1, random_state=1)


@pytest.mark.parametrize(
    ("inputs", "keywords"),
    [
        ((shuffled(TRIPS),), {}),
        ((ENDS, shuffled(PREDICTIONS)), {}),
        ((ENDS, PREDICTIONS.set_index("trip_id")["prediction"]), {}),
        ((ENDS, PREDICTIONS.rename(columns={"prediction": "late"})), {}),
        ((ENDS, TRIPS[["rider_id", "trip_id", "prediction"]]), {}),
        ((ENDS.drop(columns="rider_id"), shuffled(TRIPS[["rider_id", "trip_id", "prediction"]])), {}),
        ((ENDS.rename(columns={"trip_id": "id"}), PREDICTIONS.rename(columns={"trip_id": "id"})), {}),
        ((ENDS.rename(columns={"rider_id": "id"}), PREDICTIONS), {}),
        ((ENDS, PREDICTIONS), {"columns": "id=trip_id"}),
        ((ENDS.drop(columns="rider_id"), PREDICTIONS.assign(who=TRIPS.rider_id)), {"columns": "id=who"}),
        ((TRIPS.rename(columns={"rider_id": "medallion"}),), {}),
        ((TRIPS.assign(member=TRIPS.trip_id % 2 == 0, passenger=TRIPS.trip_id % 4),), {}),
        (
            (
                ENDS.rename(columns={"trip_id": "ref", "rider_id": "who"}),
                PREDICTIONS.rename(columns={"trip_id": "ref"}),
            ),
            {"columns": "trip=ref,id=who"},
        ),
        ((pd.concat([TRIPS, TRIPS[:30]]),), {}),
        ((pd.concat([ENDS, ENDS[:30]]), pd.concat([PREDICTIONS, PREDICTIONS[5:9]])), {}),
        ((NUMBERED.drop(columns="prediction"), shuffled(NUMBERED[["rider_id", "trip_id", "prediction"]])), {}),
    ],
)
def test_every_layout_gives_the_same_audit(expected, inputs, keywords):
    found = figures(audit(*inputs, **keywords))
    by_rider_and_trip = inputs[0]["trip_id"].max() == 25 if "trip_id" in inputs[0] else False
    # Permutations follow the order of the ids, which is another for text.
    assert found[:2] == expected[:2] and (by_rider_and_trip or found == expected)


@pytest.mark.parametrize(
    "keywords", [{"given": "to_area"}, {"metric": "opportunity"}, {"columns": "household=rider_id,stratum=odd"}]
)
def test_further_columns_may_stand_with_the_trips(keywords):
    table = rides([2, 4] * 60).assign(truth=lambda own: own.trip_id % 5 > 0, odd=lambda own: own.rider_id % 4)
    table["truth"] = table.truth.astype(int)
    apart = audit(table.drop(columns="prediction"), shuffled(table[["trip_id", "prediction"]][6:]), **keywords)
    assert figures(apart) == figures(audit(table.assign(prediction=table.prediction[6:]), **keywords))


def test_files_and_an_index_give_the_same_audit(expected, tmp_path):
    ENDS.to_csv(tmp_path / "trips.csv", index=False)
    PREDICTIONS.to_parquet(tmp_path / "fares.parquet")
    assert figures(audit(tmp_path / "trips.csv", tmp_path / "fares.parquet")) == expected
    gpufair.prepare(tmp_path / "trips.csv", tmp_path / "index", unit="trip", crs=CRS, resolutions=[500], shifts=1)
    assert figures(audit(tmp_path / "index", tmp_path / "fares.parquet")) == expected


@pytest.mark.parametrize("dropped", [["trip_id"], ["trip_id", "rider_id", "start_time", "end_time"]])
def test_the_order_of_rows_without_ids_changes_nothing(dropped):
    table = TRIPS.drop(columns=dropped).round(dict.fromkeys(["start_x", "start_y", "end_x", "end_y"], -3))
    result = audit(table)
    assert result.summary["people"] == len(TRIPS) and figures(audit(shuffled(table))) == figures(result)


def test_what_is_left_out_is_counted_in_trips():
    table = TRIPS.astype({"prediction": float})
    table.loc[:2, ["start_x", "end_x"]] = np.nan
    table.loc[3:6, "end_x"] = np.nan
    table.loc[7:8, "prediction"] = np.nan
    summary = audit(pd.concat([table, table[-1:]])).summary
    assert summary["people"] == len(TRIPS) - 5
    assert summary["dropped"] == {"rows_with_no_position": 3, "trips_with_an_empty_prediction": 2, "duplicate_rows": 1}
    assert summary["coverage"]["people"] == len(TRIPS) - 2
    assert not re.search("people|person|stop", " ".join(summary["warnings"] + summary["notices"]))


def test_equal_rows_with_only_dates_are_separate_trips():
    table = TRIPS.drop(columns=["trip_id", "end_time"]).assign(start_time=TRIPS.start_time.dt.normalize())
    assert audit(pd.concat([table, table[:30]])).summary["people"] == len(TRIPS) + 30


def test_copies_with_no_id_are_warned_of():
    table = TRIPS.drop(columns=["trip_id", "rider_id"])
    assert any("copies from a join" in one for one in audit(pd.concat([table, table[:30]])).summary["warnings"])


def test_a_driver_beside_the_rider_is_chosen_by_the_user():
    table = TRIPS.assign(driver_id=TRIPS.trip_id % 7)
    with pytest.raises(InputError, match="'rider_id'.*'driver_id'.*--columns id="):
        audit(table)
    summary = audit(table, columns="id=driver_id").summary
    assert summary["riders"]["riders"] == 7 and any("id=rider_id" in one for one in summary["warnings"])


@pytest.mark.parametrize(
    ("inputs", "keywords", "message"),
    [
        ((TRIPS,), {"unit": "person", "columns": "id=rider_id"}, "conflicting prediction.*--unit trip"),
        ((TRIPS,), {"unit": "person"}, "no id column.*--unit trip"),
        ((ENDS, PREDICTIONS), {"unit": "person", "columns": "id=rider_id"}, "no id column.*--unit trip"),
        ((TRIPS,), {"unit": "person", "columns": "trip=trip_id"}, "only --unit trip reads"),
        ((TRIPS.drop(columns=["end_x", "end_y"]),), {}, "no origin and destination"),
        ((ENDS,), {}, "no prediction column"),
        ((ENDS.drop(columns="trip_id"), PREDICTIONS), {}, "no trip id.*never paired by position"),
        ((ENDS, TRIPS.groupby("rider_id", as_index=False)["prediction"].max()), {}, "drop --unit trip"),
        ((ENDS.assign(trip_id=ENDS.trip_id // 2), PREDICTIONS), {}, "does not tell trips apart"),
        ((NUMBERED.drop(columns="prediction"), NUMBERED[["trip_id", "prediction"]]), {}, "needs both columns"),
        ((ENDS, pd.concat([PREDICTIONS, PREDICTIONS.assign(prediction=2)])), {}, "one for each trip, or check"),
        ((TRIPS.assign(prediction=TRIPS.rider_id % 2),), {}, "one result on all their trips"),
        ((TRIPS,), {"given": "home"}, "describes riders"),
        ((TRIPS,), {"given": "activity"}, "describes riders"),
        ((TRIPS,), {"columns": "home_x=start_x,home_y=start_y"}, "no home"),
        ((TRIPS,), {"columns": "count=to_area"}, "Drop --columns count"),
        ((TRIPS,), {"kind": "points"}, "--kind points"),
        ((TRIPS,), {"routes": True}, "--routes needs GPS fixes"),
        ((TRIPS,), {"stop_minutes": 5}, "--stop-minutes has no meaning"),
        ((TRIPS.drop(columns=["start_time", "end_time"]),), {"hours": "auto"}, "--hours needs times"),
    ],
)
def test_refusals(inputs, keywords, message):
    with pytest.raises(InputError, match=message):
        audit(*inputs, **keywords)


def test_rewording_leaves_the_users_text():
    kept = """ in people.csv, 'person' and "who", with --min-people, --unit person or --columns id=person."""
    assert of_trips(f"People who differ from everyone else{kept}") == f"Trips that differ from all other trips{kept}"
