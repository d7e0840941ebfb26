"""Whole audits of untidy models, whose every hotspot is checked from hotspots.geojson and the input alone."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import gpufair
from tests.cities import CRS
from tests.hotspots.towns import ORIGIN_M
from tests.oracles.hotspots import Town

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PEOPLE = 3000
OPTIONS = {"resolutions": (300, 700), "shifts": 2, "top_cells": 3, "permutations": 99, "crs": CRS, "threads": 1}


def make_stops(random):
    """Everyone's first stop is a night at home. A few people live far out, over empty land."""
    counts = np.minimum(2 + (2 * random.pareto(1.5, PEOPLE)).astype(int), 40)
    person = np.arange(PEOPLE).repeat(counts)
    order = np.arange(len(person)) - (np.cumsum(counts) - counts)[person]
    points_m = random.uniform(0, 4000, (len(person), 2))
    points_m[random.random(len(person)) < 0.003] *= 8
    start = np.datetime64("2024-03-04T20:00:00") + (order * 86_400).astype("m8[s]")
    end = start + np.where(order == 0, 43_200, 660).astype("m8[s]")
    x_m, y_m = (points_m + ORIGIN_M).T
    return pd.DataFrame({"id": person, "x": x_m, "y": y_m, "start": start, "end": end})


def log_odds(model, stops):
    east_m, north_m = stops["x"] - ORIGIN_M[0], stops["y"] - ORIGIN_M[1]
    home = (stops["id"].diff() != 0).to_numpy()

    def visits(x_m, y_m, radius_m):
        return np.bincount(stops["id"], np.hypot(east_m - x_m, north_m - y_m) < radius_m) > 0

    activity = np.log(np.bincount(stops["id"]) / 3)
    from_centre_m = np.hypot(east_m - 1300, north_m - 2000).to_numpy()
    goes_to_centre = np.bincount(stops["id"], (from_centre_m < 800) & ~home) > 0
    return {
        "smooth": 1.5 * (np.sin(east_m[home] / 900) + np.cos(north_m[home] / 700)).to_numpy(),
        "overlapping": 0.5 - 2.5 * visits(1500, 1500, 450) - 2 * visits(3000, 2800, 400) + 3 * visits(2100, 1500, 350),
        "homes and visits in one district": 4 * (from_centre_m[home] < 1400) * (0.2 + goes_to_centre),
        "activity": 2.5 * activity,
        "activity and a place": 1.5 * activity + 0.5 - 4 * visits(1000, 3000, 400),
    }[model]


def audited(folder, model, kind, seed):
    random = np.random.default_rng(seed)
    stops = make_stops(random)
    homes = stops.groupby("id")[["x", "y"]].first().add_prefix("home_")
    stratum = (homes["home_x"] + random.normal(0, 1500, PEOPLE) > ORIGIN_M[0] + 2000) * (kind == "strata")
    level = log_odds(model, stops) + stratum
    values = level + random.normal(0, 1.5, PEOPLE) if kind == "scores" else 1 * (random.random(PEOPLE) < expit(level))
    people = homes.assign(value=values, stratum=1 * stratum, household=np.arange(PEOPLE))
    columns = {"prediction": "value"} | ({"stratum": "band"} if kind == "strata" else {})
    table = pd.DataFrame({"id": range(PEOPLE), "value": values, "band": people["stratum"]})
    result = gpufair.audit(stops, table, columns=columns, **OPTIONS)
    result.save(folder)
    town = Town(stops.rename(columns={"id": "person"}), people, CRS)
    return result, town, json.loads((folder / "hotspots.geojson").read_text())


def interval(values, kind):
    if kind == "scores":
        return stats.t.interval(0.95, len(values) - 1, values.mean(), stats.sem(values))
    return stats.binomtest(int(values.sum()), len(values)).proportion_ci(method="wilson")


def recomputed(town, members, kind):
    values = town.people["value"]
    inside, outside = values[members].mean(), values[~members].mean()
    figures = {"people": members.sum(), "inside": inside, "outside": outside, "gap": inside - outside}
    figures |= {"net_gap": inside - outside, "ratio": None if kind == "scores" else inside / outside}
    for side, people in (("inside", members), ("outside", ~members)):
        figures[f"{side}_low"], figures[f"{side}_high"] = interval(values[people], kind)
        figures[f"median_stops_{side}"] = np.median(town.counts[people])
    if kind == "strata":
        expected = values.groupby(town.people["stratum"]).transform("mean")[members].mean()
        figures |= {"expected": expected, "net_gap": inside - expected}
    return figures


@pytest.mark.parametrize("model", ["smooth", "overlapping", "activity and a place"])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(["decisions", "scores", "strata"])))
def test_every_figure_is_true_of_everyone_who_fits_the_words(tmp_path, model, kind, seed):
    result, town, geojson = audited(tmp_path, model, kind, seed)
    hotspots, first_of = town.hotspots(geojson), np.zeros(PEOPLE, int)
    assert 1 <= len(hotspots) == len(result.summary["hotspots"]) <= 5
    assert town.broken_rules(geojson) == []
    for (about, regions), record in zip(hotspots, result.summary["hotspots"], strict=True):
        members = town.members(regions)
        figures = recomputed(town, members, kind)
        assert {name: about[name] for name in figures} == pytest.approx(figures)
        areas_m2 = [outline.area for outline, _ in regions]
        assert [region["area_m2"] for region in record["regions"]] == pytest.approx(areas_m2, rel=1e-3)
        # Other outlines hold the held-out people. With biases as strong as these, they are much the same people.
        low, high = about["held_out_low"], about["held_out_high"]
        assert low < about["held_out_gap"] < high
        assert about["held_out_gap"] == pytest.approx(town.gap(members)[0], abs=high - low)
        first_of[members & (first_of == 0)] = about["hotspot"]
    assert result.people["hotspot"].fillna(0).tolist() == first_of.tolist()


def test_one_district_is_not_drawn_twice(tmp_path):
    _, town, geojson = audited(tmp_path, "homes and visits in one district", "scores", 0)
    assert [len(regions) for _, regions in town.hotspots(geojson)][:1] == [1]


@pytest.mark.parametrize("kind", ["decisions", "scores"])
def test_the_amount_of_data_gets_no_hotspot(tmp_path, kind):
    result, _, geojson = audited(tmp_path, "activity", kind, 3)
    assert result.verdict == "unfair" and geojson["features"] == []


def test_the_checks_catch_a_hotspot_that_is_no_place(tmp_path):
    _, town, geojson = audited(tmp_path, "activity and a place", "decisions", 0)
    feature = geojson["features"][0]
    lon, lat = np.mean(feature["geometry"]["coordinates"][0], axis=0)
    feature["geometry"]["coordinates"] = [[(lon + x, lat + y) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))]]
    feature["properties"] |= {"least_stops": 3, "net_gap": 1}
    broken = {rule for _, rule in town.broken_rules({"features": [feature]})}
    assert broken >= {"holds at most half of the stops", "keeps to used land", "is not the amount of data"}
