"""The thorough search, as users meet it."""

import json
import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import gpufair
from tests.cities import CRS, QUICK, assert_same_result, make_town

STOPS, PREDICTIONS = make_town()
THOROUGH = QUICK | {"search": "thorough", "top_cells": 1}


@pytest.fixture(scope="module")
def result():
    return gpufair.audit(STOPS, PREDICTIONS, **THOROUGH)


def test_a_discs_words_say_who_is_in_its_group(result):
    discs = result.patterns[result.patterns["zoning"].str.startswith("discs")]
    to_plane = pyproj.Transformer.from_crs(4326, CRS, always_xy=True).transform
    for number, pattern in discs.groupby("zoning").head(1).iterrows():
        surely, maybe = set(STOPS["id"]), set(STOPS["id"])
        for words in pattern["cells"].split(" & "):
            least, radius, unit, north, west = re.fullmatch(
                r"at least (\d+) stops? within ([\d.]+) (k?m) of ([\d.]+) N, ([\d.]+) W", words
            ).groups()
            x, y = to_plane(-float(west), float(north))
            beyond_m = np.hypot(STOPS["x"] - x, STOPS["y"] - y) - float(radius) * (1000 if unit == "km" else 1)
            for people, rounding_m in ((surely, -8), (maybe, 8)):
                people &= set(
                    (beyond_m <= rounding_m).groupby(STOPS["id"]).sum().loc[lambda n, k=least: n >= int(k)].index
                )
        assert surely <= set(result.pattern_people(number)["id"]) <= maybe
    assert len(discs)


def test_the_files_name_the_search_and_keep_each_plain_ratio(result, tmp_path):
    result.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    first = result.patterns.iloc[0]
    assert summary["search"] == summary["parameters"]["search"] == "thorough"
    assert summary["statistic"] == summary["strongest"]["score"] == first["statistic"]
    assert summary["strongest"]["log_likelihood_ratio"] == first["log_likelihood_ratio"] <= first["statistic"]
    (hotspot,) = summary["hotspots"]
    assert hotspot["log_likelihood_ratio"] == result.patterns.loc[hotspot["pattern"], "log_likelihood_ratio"]
    assert len(hotspot["regions"]) == 2 and hotspot["inside"] < 0.1
    assert "discs 140 m" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_index_and_a_part_of_its_people_give_the_same_as_the_movement(result, tmp_path):
    index = gpufair.prepare(STOPS, tmp_path / "index", **THOROUGH)
    assert_same_result(gpufair.audit(index, PREDICTIONS, **THOROUGH), result)
    some = PREDICTIONS.iloc[50:]
    assert_same_result(gpufair.audit(index, some, **THOROUGH), gpufair.audit(STOPS, some, **THOROUGH))


def test_an_index_of_the_first_format_serves_it():
    stored = Path(__file__).parents[1] / "index" / "stored"
    options = {"permutations": 99, "verdict_only": True}
    paper, thorough = (
        gpufair.audit(stored / "format-1.index", stored / "predictions.csv", search=search, **options)
        for search in ("paper", "thorough")
    )
    assert thorough.statistic >= paper.statistic
    assert thorough.patterns["zoning"].str.startswith("discs").any()


def test_zones_are_visited_and_bring_no_discs():
    corners = [(740_000 + x, 3_735_000 + y) for x in range(-100, 3100, 200) for y in range(-100, 3100, 200)]
    boxes = [shapely.box(x, y, x + 200, y + 200) for x, y in corners]
    zones = gpd.GeoDataFrame({"name": [f"ward {n}" for n in range(len(boxes))]}, geometry=boxes, crs=CRS)
    result = gpufair.audit(STOPS, PREDICTIONS, zones=zones, **THOROUGH | {"resolutions": None})
    assert re.fullmatch(r"at least 1 stop in ward \d+ & at least 1 stop in ward \d+", result.patterns["cells"].iloc[0])
    assert [one["cells"] for one in result.summary["parameters"]["visited"]] == ["zones"]
    assert all(region["name"].startswith("ward") for region in result.hotspots["regions"].iloc[0])


@pytest.mark.filterwarnings("ignore:.*share")
def test_points_over_a_whole_country_need_no_other_option():
    random = np.random.default_rng(0)
    points = pd.DataFrame({"lon": random.uniform(6, 12, 400), "lat": random.uniform(46, 50, 400)})
    points["prediction"] = (random.random(400) < np.where(points["lon"] < 9, 0.8, 0.2)).astype(int)
    options = {"permutations": 99, "shifts": 1, "verdict_only": True}
    blind = gpufair.audit(points, **options)
    assert blind.verdict == "no_evidence" and "--search thorough" in blind.describe()
    assert gpufair.audit(points, search="thorough", **options).verdict == "unfair"


def test_a_study_audits_what_inject_gives(tmp_path):
    city = gpufair.simulate(people=800, days=3, side_m=3000)
    bias, options = {"people": 100, "magnitude": 0.6}, {"resolutions": [400], "shifts": 1, "permutations": 99}
    table = gpufair.evaluate(city, output=tmp_path, datasets=1, refined=0, search="thorough", **bias, **options)
    planted = gpufair.inject(city, **bias)
    people = gpufair.audit(city, planted.predictions, search="thorough", **options).people.set_index("id")
    assert table["sensitivity"].iloc[0] == people.loc[planted.affected, "flagged"].mean() > 0.5
    with pytest.raises(gpufair.InputError, match="search"):
        gpufair.evaluate(city, output=tmp_path, datasets=1, refined=0, **bias, **options)
