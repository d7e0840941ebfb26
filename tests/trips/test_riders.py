import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.outcomes.riders import periods_of
from gpufair.pipeline.stages import join_people, read_people
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.trajectories.loading import load_stops
from tests.oracles import trips as oracle
from tests.trips.rides import APART_M, CRS, SOUTH_M, WEST_M, audit, rides


def zones_file(path, areas):
    def zone(area):
        west, south = WEST_M + APART_M * area, SOUTH_M
        ring = [[west + across, south + up] for across, up in [(0, 0), (500, 0), (500, 500), (0, 500), (0, 0)]]
        return {"type": "Feature", "properties": {}, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    crs = {"type": "name", "properties": {"name": CRS}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": list(map(zone, range(areas)))}))
    return path


@pytest.mark.parametrize(
    ("model", "trips_by_rider", "backend"),
    [
        ("bernoulli", [1, 2, 3, 34] * 3, "cpu"),
        ("normal", [1] * 80 + [3, 22] * 2, "cpu"),
        ("multinomial", [1, 2, 3, 34] * 3, "numpy"),
        ("bernoulli", None, "cpu"),
    ],
)
def test_the_audit_matches_the_oracle(tmp_path, model, trips_by_rider, backend):
    table = rides(trips_by_rider or [1] * 130, seed=3).astype({"rider_id": float})
    random = np.random.default_rng(0)
    if model != "bernoulli":
        table["prediction"] = (
            random.normal(size=len(table)) if model == "normal" else random.integers(3, size=len(table))
        )
    table.loc[[4, 9], "rider_id"] = np.nan
    table.loc[7, ["end_x", "end_y"]] = np.nan
    own_strata = None
    if trips_by_rider:
        riders = [None if np.isnan(rider) else rider for rider in table.rider_id]
        own_strata = oracle.strata(riders, list(table.start_time.dt.date))
    destinations = [None if trip == 7 else area for trip, area in enumerate(table.to_area)]
    found = oracle.groups(list(table.from_area), destinations)
    scores, maxima = oracle.scan(found, list(table.prediction), model, own_strata, permutations=3, seed=5)

    keywords = {"resolutions": None, "permutations": 3, "alpha": 0.5, "seed": 5, "model": model, "backend": backend}
    result = audit(table, zones=zones_file(tmp_path / "zones.geojson", 3), **keywords)
    assert result.statistic == pytest.approx(max(scores))
    assert result.null_maxima == pytest.approx(maxima)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 1), st.integers(-3, 12)), min_size=40, max_size=90))
def test_periods_match_the_oracle(trips):
    riders, days = np.array([(0, 0), (0, 0), (1, 0), (1, 0), *trips], np.int32).T
    assert list(zip(riders, periods_of(riders, days), strict=True)) == oracle.strata(list(riders), list(days))


def test_riders_who_differ_raise_an_alarm_only_without_their_id():
    table = rides([1, 3, 8, 120] * 10, areas=4)
    table["prediction"] = np.random.default_rng(0).normal(size=(2, len(table)))[0] + 3 * np.sin(table.rider_id)
    with_id, without = audit(table), audit(table.drop(columns="rider_id"))
    assert (with_id.verdict, without.verdict) == ("no_evidence", "unfair")
    assert "does the same rider or driver get other results" in with_id.describe()
    assert "10 trips whose rider has no other" in with_id.describe()
    assert "No rider or driver id was read" in without.describe()


def test_a_bias_against_whole_riders_is_the_other_question():
    table = rides([4] * 200)
    usual = table.groupby("rider_id").from_area.transform("mean")
    table["prediction"] = np.random.default_rng(0).normal(size=len(table)) + 2 * usual
    whole = audit(table, columns="household=rider_id")
    assert (audit(table).verdict, whole.verdict) == ("no_evidence", "unfair")
    assert "treated differently from other riders" in whole.describe()


def test_single_trips_are_compared_with_each_other_where_they_are_most():
    table = rides([1] * 500 + [5] * 20)
    table.loc[table.from_area == 0, "prediction"] = 0
    result = audit(table)
    assert result.verdict == "unfair" and "Most trips (500) are their rider's only one" in result.describe()


def test_a_bias_on_one_direction_is_found_and_named():
    table = rides([1, 2, 6, 30] * 40)
    biased = (table.from_area == 2) & (table.to_area == 0)
    table["prediction"] = np.random.default_rng(0).normal(size=len(table)) + np.sin(table.rider_id) + 1.5 * biased
    result = audit(table, verdict_only=False, resolutions=[200, 500])
    first = result.summary["hotspots"][0]
    assert [region["visit"] for region in first["regions"]] == ["origin", "destination"]
    assert set(result.people.query("hotspot == 1")["id"].astype(int)) == set(table.trip_id[biased])
    assert not {"people", "person", "live", "who"} & set(result.describe().lower().split())


@pytest.mark.parametrize("gap", [-1, 1])
def test_the_way_back_is_not_named_in_its_place(gap):
    there = rides([1] * 1500, areas=4)
    ends = ["start_x", "start_y", "from_area"], ["end_x", "end_y", "to_area"]
    back = there.rename(columns=dict(zip(ends[0] + ends[1], ends[1] + ends[0], strict=True)))
    table = pd.concat([there, back], ignore_index=True).assign(trip_id=lambda own: own.index)
    biased = (table.from_area == 2) & (table.to_area == 0)
    table["prediction"] = np.random.default_rng(0).normal(0, 0.5, len(table)) + np.sin(table.rider_id) + gap * biased
    result = audit(table, verdict_only=False, resolutions=[200, 500])
    named = result.people.query("hotspot == 1")["id"].astype(int)
    assert len(result.hotspots) == 1 and biased[named].mean() > 0.9


def test_the_fit_on_given_columns_does_not_learn_a_riders_other_trips():
    table = rides([2] * 400).assign(length=np.random.default_rng(1).random(800))
    table["prediction"] = np.random.default_rng(0).normal(size=800) + 3 * np.sin(table.rider_id)
    options, log = AuditOptions.pick({"unit": "trip", "crs": CRS, "given": "length", "threads": 1}), RunLog()
    predictions, trips, reading = read_people(table, None, options, log)
    outcomes = join_people(predictions, load_stops(trips, reading, options.stops, log), options, log)[0]
    differences = np.diff([outcomes.fitted.reshape(-1, 2), outcomes.values.reshape(-1, 2)])[:, :, 0]
    assert (
        abs(np.corrcoef(differences)[0, 1]) < 0.15 and abs(np.corrcoef(outcomes.fitted.T, outcomes.values)[0, 1]) < 0.3
    )
