"""Whole audits of models that are fair by place but do not look it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpufair
from tests.cities import CRS, QUICK, QUICK_FLAGS, assert_same_result, command

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PEOPLE = 1200
RANDOM = np.random.default_rng(0)
HOUSEHOLD = np.arange(PEOPLE) // 4
COUNTS = np.minimum(4 + (4 * RANDOM.pareto(1.2, PEOPLE // 4)).astype(int), 200)[HOUSEHOLD]
HOMES_M = RANDOM.uniform(0, 2000, (PEOPLE // 4, 2))[HOUSEHOLD]
VENUES_M = RANDOM.uniform(0, 2000, (25, 2))
PERSON = np.arange(PEOPLE).repeat(COUNTS)
VENUE = np.where(np.diff(PERSON, prepend=-1) > 0, -1, RANDOM.integers(25, size=len(PERSON)))  # first, home
POINTS_M = np.where(VENUE[:, None] < 0, HOMES_M[PERSON], VENUES_M[VENUE]) + (740_000, 3_735_000)
START = np.datetime64("2024-03-04T08") + (np.arange(len(PERSON)) - (np.cumsum(COUNTS) - COUNTS)[PERSON]) * 24
STOPS = pd.DataFrame({"id": PERSON, "x": POINTS_M[:, 0], "y": POINTS_M[:, 1], "start": START.astype("M8[s]")})
STOPS["end"] = STOPS["start"] + pd.to_timedelta(np.where(VENUE < 0, 1200, 11), "m")
LUCK = RANDOM.random(PEOPLE)
DISTRICT = (HOMES_M < 900).all(axis=1)
VISITORS = np.isin(np.arange(PEOPLE), PERSON[VENUE == 0])


def audit(rates, luck=LUCK, table=None, movement=STOPS, **options):
    predictions = pd.DataFrame({"id": range(PEOPLE), "prediction": (luck < rates).astype(int), **(table or {})})
    return gpufair.audit(movement, predictions, **QUICK | options)


def warns_of_activity(result):
    return any("--given activity" in warning for warning in result.summary["warnings"])


def test_activity_is_warned_of_told_with_no_hotspot_and_controlled():
    rates = np.where(COUNTS > 10, 0.95, 0.2)
    plain, controlled = audit(rates, top_cells=8), audit(rates, top_cells=8, given="activity")
    assert warns_of_activity(plain) and warns_of_activity(audit(rates, verdict_only=True))
    split = plain.summary["disparity"]["activity"]
    assert plain.summary["hotspots"] == [] and split["people"] == np.count_nonzero(COUNTS > 10)
    assert (split["inside"], split["outside"]) == pytest.approx((0.95, 0.2), abs=0.05)
    assert "amount of data predicts most" in plain.describe()
    assert controlled.verdict == "no_evidence" and not warns_of_activity(controlled)
    assert "alike in their number of stops" in controlled.describe() and "four times in five" in controlled.describe()


def test_residents_are_named_in_every_file_and_home_explains_them(tmp_path):
    rates = np.where(DISTRICT, 0.15, 0.7)
    result = audit(rates, resolutions=(300, 900))
    result.save(tmp_path)
    hotspot = result.summary["hotspots"][0]
    (feature,) = json.loads((tmp_path / "hotspots.geojson").read_text())["features"]
    assert feature["properties"]["condition"] == hotspot["regions"][0]["condition"] == "lives"
    assert hotspot["expected_from_home"] < 0.3 < 0.5 < hotspot["expected_from_activity"]
    assert "people live in" in result.describe() and "1: live here" in (tmp_path / "report.html").read_text()
    assert audit(rates, resolutions=(300, 900), given=["home"]).verdict == "no_evidence"


def test_a_bias_beyond_all_controls_is_found_alike_from_an_index(tmp_path):
    rates, table = np.where(VISITORS, 0.05, 0.8), {"band": HOUSEHOLD % 2}
    options = {"given": ["home", "activity"], "columns": {"stratum": "band"}}
    result = audit(rates, table=table, **options)
    assert result.verdict == "unfair" and result.summary["parameters"]["given"] == ["activity", "home"]
    index = gpufair.prepare(STOPS, tmp_path / "index", **QUICK)
    assert_same_result(audit(rates, table=table, movement=index, **options), result)


def test_an_index_of_the_first_release_serves_given_home():
    stored = Path(__file__).parents[1] / "index" / "stored"
    result = gpufair.audit(stored / "format-1.index", stored / "predictions.csv", given="home", permutations=99)
    assert result.summary["parameters"]["strata"] > 40


def test_households_keep_shared_results_from_raising_alarms():
    shared = [np.random.default_rng(seed).random(PEOPLE)[HOUSEHOLD] for seed in range(6)]
    options = {"table": {"family": HOUSEHOLD}, "verdict_only": True}
    alone = [audit(0.6, luck, **options) for luck in shared]
    whole = [audit(0.6, luck, columns="household=family", **options) for luck in shared]
    assert sum(one.verdict == "unfair" for one in alone) >= 4
    assert "--columns household=NAME" in next(one for one in alone if one.verdict == "unfair").describe()
    assert all(one.verdict == "no_evidence" and "whole households" in one.describe() for one in whole)
    given = audit(np.where(DISTRICT, 0.1, 0.8), shared[0], columns="household=family", given="home", **options)
    assert given.verdict == "no_evidence"


def test_equalized_odds_finds_rates_that_move_opposite_ways_and_no_difference_in_truths():
    truth = (np.random.default_rng(1).random(PEOPLE) < 0.5).astype(int)
    rates, table = np.where(VISITORS, 0.5, 0.1 + 0.8 * truth), {"truth": truth}
    assert audit(rates, table=table).verdict == "no_evidence"
    result = audit(rates, table=table, metric="equalized-odds", tolerance=0.1)
    hotspot, members = result.summary["hotspots"][0], result.people["hotspot"].eq(1).fillna(False).to_numpy(bool)
    for name, side in (("true", 1), ("false", 0)):
        assert hotspot[f"{name}_positive_rate_inside"] == pytest.approx(
            (rates > LUCK)[members & (truth == side)].mean()
        )
        assert f"{name} positive rate is" in result.describe()
    assert not hotspot["within_tolerance"] and "expected" not in hotspot
    deserving = np.where(VISITORS, 0, truth)
    fair = audit(0.1 + 0.8 * deserving, table={"truth": deserving}, metric="equalized-odds")
    assert fair.verdict == "no_evidence"


def test_equalized_odds_with_households_is_reported_whole():
    truth = (np.random.default_rng(1).random(PEOPLE) < 0.5).astype(int)
    table, options = {"truth": truth, "h": HOUSEHOLD}, {"metric": "equalized-odds", "columns": "household=h"}
    result = audit(np.where(VISITORS, 0.5, 0.1 + 0.8 * truth), table=table, **options)
    assert result.verdict == "unfair" and "false positive rate is" in result.describe()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"given": "income"}, "activity and home"),
        ({"given": "home", "movement": STOPS[VENUE < 0]}, "more than one place"),
        ({"columns": "household=h", "table": {"h": np.zeros(PEOPLE)}}, "no other household"),
        ({"columns": "household=h,stratum=s", "table": {"h": HOUSEHOLD, "s": LUCK * 99 // 1}}, "same strata"),
        ({"metric": "equalized-odds", "table": {"truth": np.ones(PEOPLE)}}, "both truths"),
        ({"metric": "equalized-odds", "table": {"truth": HOUSEHOLD % 2}, "direction": "lower"}, "opposite ways"),
    ],
)
def test_what_cannot_be_valid_is_refused_with_the_reason(options, reason):
    with pytest.raises(gpufair.InputError, match=reason):
        audit(0.6, **options)


def test_evaluate_plants_on_residents_and_audits_given_home(tmp_path):
    STOPS.to_parquet(tmp_path / "stops.parquet")
    planted = {"residents": True, "regions": 1, "people": 300, "magnitude": 0.6}
    assert set(np.bincount(HOUSEHOLD[gpufair.inject(STOPS, crs=CRS, **planted).affected])) == {0, 4}
    study = gpufair.evaluate(STOPS, datasets=3, refined=0, **planted, **QUICK)
    assert study["power"][0] == 1
    flags = ["--residents", "--regions", 1, "--people", 300, "--magnitude", 0.6, "--datasets", 3, "--refined", 0]
    flags += [*QUICK_FLAGS, "--permutations", 99, "-o", tmp_path / "study"]
    assert command("evaluate", tmp_path / "stops.parquet", *flags, "--given", "home", "--given", "activity") == 0
    assert pd.read_csv(tmp_path / "study" / "results.csv")["power"][0] < 1
    assert command("evaluate", tmp_path / "stops.parquet", *flags) == 2  # another study
