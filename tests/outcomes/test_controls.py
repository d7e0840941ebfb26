"""Matching on given columns, from the split of the points to whole audits of models that see only those columns."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufair
from gpufair.outcomes.controls.splitting import split_points
from tests.cities import CRS, QUICK, assert_same_result

pytestmark = pytest.mark.filterwarnings("ignore:The given column", "ignore:A few outliers")

ORIGIN_M = np.array([740_000, 3_735_000])
FEATURES = ["income", "age", "sector"]
KNOWN_HOMES = {"home_x": "home_x", "home_y": "home_y"}


def slow_split(points, rows):
    spreads = points[rows].var(axis=0)
    if len(rows) < 8 or not np.ptp(points[rows], axis=0).any():
        return [rows]
    values = points[:, spreads.argmax()]
    rows = sorted(rows, key=lambda row: (values[row], row))
    middle = len(rows) // 2
    changes = [0, *(at for at in range(1, len(rows)) if values[rows[at]] != values[rows[at - 1]]), len(rows)]
    nearest = [min(at for at in changes if at >= middle), max(at for at in changes if at < middle)]
    cut = max(nearest, key=lambda at: min(at, len(rows) - at))
    cut = cut if 4 <= cut <= len(rows) - 4 else middle
    return slow_split(points, rows[:cut]) + slow_split(points, rows[cut:])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(seed=st.integers(0, 2**32 - 1), count=st.integers(1, 120), values=st.sampled_from([2, 5, 1000]))
def test_points_are_split_as_by_plain_recursion(seed, count, values):
    random = np.random.default_rng(seed)
    points, kinds = random.random((values, 3))[random.integers(values, size=(count, 3)), range(3)], random.random(count)
    kinds = (kinds < 0.3).astype(np.int32)
    sets = split_points(points, kinds, np.ones(3, bool))
    expected = [rows for kind in set(kinds) for rows in slow_split(points, np.flatnonzero(kinds == kind).tolist())]
    assert sorted(np.flatnonzero(sets == one).tolist() for one in range(sets.max() + 1)) == sorted(
        map(sorted, expected)
    )


@pytest.fixture(scope="module")
def city():
    """Couples whose income rises to the east. `fair` sees the features alone; `biased` refuses one shop's visitors."""
    random, people = np.random.default_rng(0), 2400
    households = np.arange(people) // 2
    homes_m, shops_m = random.uniform(0, 3000, (people // 2, 2))[households], random.uniform(0, 3000, (12, 2))
    shop, ids = random.integers(12, size=people), np.arange(people)
    x, y = (np.stack((homes_m, shops_m[shop] + random.normal(0, 5, (people, 2)), homes_m), axis=1) + ORIGIN_M).T
    hours = np.array([[0, 8], [9, 17], [18, 31]]).repeat(people, axis=0).astype("m8[h]") + np.datetime64("2024-03-04")
    stops = pd.DataFrame(
        {"id": np.tile(ids, 3), "x": x.ravel(), "y": y.ravel(), "start": hours[:, 0], "end": hours[:, 1]}
    )
    table = pd.DataFrame({"id": ids, "family": households, "sector": random.choice(["a", "b", "c", None], people)})
    table["income"] = np.exp(homes_m[:, 0] / 1000 + random.normal(0, 0.4, people))
    table["age"] = np.where(random.random(people) < 0.1, np.nan, random.integers(18, 80, people))
    table["score"] = np.log(table.income) + table.age.fillna(30) / 60 + 0.4 * (table.sector == "b")
    table["fair"] = (table.score > 2.3).astype(int)
    table["biased"] = table.fair * (shop != 0)
    table["classes"] = np.where(shop == 0, "low", np.array(["low", "mid", "high"])[np.digitize(table.score, [2, 3])])
    table["by_home"] = (homes_m.sum(axis=1) > 3000).astype(int)
    table[["home_x", "home_y"]] = homes_m + ORIGIN_M
    table["district"] = [f"d{east}{north}" for east, north in (homes_m // 500).astype(int)]
    table["employer"] = shop
    table["chance"] = 0.1 + 0.7 * table.score.rank(pct=True)
    table["truth"] = (random.random(people) < table.chance).astype(int)
    table["shifted_truth"] = table.truth | (shop == 0)
    return stops, table


def audit(city, prediction, columns=None, **keywords):
    columns = {"prediction": prediction, "household": "family", **(columns or {})}
    return gpufair.audit(*city, columns=columns, **{**QUICK, "verdict_only": True, **keywords})


@pytest.mark.parametrize("prediction", ["fair", "score"])
def test_a_model_of_the_given_columns_is_unfair_only_without_them(city, prediction):
    assert audit(city, prediction).verdict == "unfair"
    result = audit(city, prediction, given=FEATURES, search="thorough")
    assert result.verdict == "no_evidence" and not any("pins down" in text for text in result.summary["warnings"])
    likeness = {one["name"]: one for one in result.summary["control"]["columns"]}
    assert likeness["income"]["compared_difference"] < 0.6 * likeness["income"]["any_difference"]
    assert likeness["sector"]["any_same"] == pytest.approx(0.25, abs=0.04)
    assert 'differ in "income" by' in result.describe()


@pytest.mark.parametrize("prediction", ["biased", "classes"])
def test_a_bias_beyond_the_columns_is_found_and_stands(city, prediction):
    result = audit(city, prediction, given=[*FEATURES, "activity", "home"], verdict_only=False)
    assert result.verdict == "unfair" and not result.summary["control"]["leaks"]
    assert len(result.hotspots) and "may still be due to the home" in result.describe()


def test_known_homes_hold_with_a_stratum(city):
    columns = {**KNOWN_HOMES, "stratum": "old"}
    result = audit((city[0], city[1].assign(old=city[1].age > 50)), "by_home", columns, given="home")
    neighbours = result.summary["control"]["neighbours"]
    assert result.verdict == "no_evidence" and neighbours["home_basis"] == "known"
    assert 50 < neighbours["median_m"] < neighbours["ninth_decile_m"] < 1000
    assert "neighbours live within" in result.describe()


@pytest.mark.filterwarnings("ignore:.*no usable home")
@pytest.mark.parametrize("unknown", [0, 300])
def test_a_finding_may_be_due_to_homes_that_are_not_known(city, unknown):
    table = city[1].assign(home_x=city[1].home_x.where(city[1].id >= unknown))
    result = audit((city[0], table), "biased", KNOWN_HOMES, given="home")
    assert result.verdict == "unfair" and result.summary["control"]["neighbours"]["people_with_no_home"] == unknown
    assert ("may still be due to the home" in result.describe()) == bool(unknown)


def test_a_finding_that_the_matching_let_through_is_not_given_as_one(city, monkeypatch):
    monkeypatch.setattr("gpufair.outcomes.strata.FEWEST_NEIGHBOURS", 200)
    result = audit(city, "by_home", given="home", verdict_only=False, tolerance=0.01)
    assert result.p_value == 0.01 and result.summary["control"]["leaks"]
    assert result.describe().startswith("Inconclusive") and "Unfair" not in result.describe()
    assert result.hotspots.empty and result.summary["tolerance_verdict"] != "exceeded"


def test_row_order_threads_and_an_index_change_nothing(city, tmp_path):
    keywords = {"given": [*FEATURES, "home"], "columns": KNOWN_HOMES, "verdict_only": False}
    expected = audit(city, "biased", threads=1, **keywords)
    stops, table = (frame.sample(frac=1, random_state=0) for frame in city)
    cells = {name: QUICK[name] for name in ("resolutions", "shifts", "top_cells")}
    gpufair.prepare(stops, tmp_path / "index", crs=CRS, **cells)
    for movement in (stops, tmp_path / "index"):
        found = audit((movement, table), "biased", threads=3, **{**keywords, "given": keywords["given"][::-1]})
        assert_same_result(found, expected)
        assert found.summary["control"] == expected.summary["control"]


@pytest.mark.parametrize(
    ("name", "source", "cause"),
    [("a", "district", "found close"), ("b", "home_y", "found close"), ("c", "employer", "found close")]
    + [("PostCode", "age", "its name"), ("population", "age", None)],
)
def test_a_column_that_is_a_place_is_named(city, name, source, cause):
    result = audit((city[0], city[1].assign(**{name: city[1][source]})), "fair", given=name)
    warnings = [text for text in result.summary["warnings"] if "pins down place" in text]
    assert [cause in text and f'"{name}"' in text for text in warnings] == [True] * bool(cause)


@pytest.mark.parametrize("metric", ["calibration", "residuals"])
def test_people_who_turn_out_better_than_predicted_are_found(city, metric):
    assert audit(city, "chance", metric=metric).verdict == "no_evidence"
    result = audit(city, "chance", {"truth": "shifted_truth"}, metric=metric)
    group = result.summary["strongest"]
    assert result.verdict == "unfair" and not any("are wider" in text for text in result.summary["warnings"])
    assert group["inside"] > group["expected"] + 0.3 if metric == "calibration" else group["inside"] < -0.3


@pytest.mark.parametrize("labels", [True, False])
def test_errors_that_are_only_wider_in_one_district_raise_a_warning(city, labels):
    random, unsure = np.random.default_rng(0), city[1].home_x < ORIGIN_M[0] + 400
    chance = np.where(unsure, 0.5, 0.003) * random.uniform(0.8, 1.2, 2400)
    truth = (
        (random.random(2400) < chance).astype(int) if labels else random.uniform(-1, 1, 2400) * np.where(unsure, 20, 1)
    )
    table = city[1].assign(chance=chance, truth=truth)
    with pytest.warns(UserWarning, match="are wider than everyone's"):
        assert audit((city[0], table), "chance", metric="residuals", alpha=0.1).verdict == "unfair"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("wage", "has no column 'wage'"),
        ("fair", "the very column"),
        ("empty", "Nobody who"),
        ("text", "Hardly any two"),
    ],
)
def test_a_column_that_cannot_be_given_is_refused(city, name, message):
    table = city[1].assign(empty=np.nan, text=[f"note {person}" for person in city[1].id])
    with pytest.raises(gpufair.InputError, match=message):
        audit((city[0], table), "fair", given=name)
