import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer

import gpufair
from gpufair import AuditResult, InputError
from tests.cities import CRS, QUICK, command, make_town

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STOPS, EVERYONE = make_town(1600)
EVERYONE = EVERYONE.rename(columns={"prediction": "old"}).assign(band=np.arange(1600) % 3, home=np.arange(1600) // 2)
FIRST, SECOND = EVERYONE[:800], EVERYONE[800:]
FIGURES = ["people", "inside", "outside", "gap"]


@pytest.fixture(scope="module")
def result():
    return gpufair.audit(STOPS, FIRST, columns="prediction=old", **QUICK)


def test_the_audits_own_data_gives_its_figures_and_confirms_nothing(result):
    found = gpufair.confirm(result, STOPS, FIRST)
    pd.testing.assert_frame_equal(found.hotspots[FIGURES], result.hotspots[FIGURES])
    assert found.describe().startswith("Not a confirmation")
    renamed = [table.assign(id="x" + table["id"]) for table in (STOPS, FIRST)]
    assert gpufair.confirm(result, *renamed).describe().startswith("Not a confirmation")


def test_other_people_confirm_a_true_bias_and_not_a_fair_model(result):
    found = gpufair.confirm(result, STOPS, SECOND)
    row = found.hotspots.loc[1]
    assert row["gap_low"] < -0.68 < row["gap_high"] < -0.5 and row["p_value"] < 1e-6
    assert found.describe().startswith("The gap is confirmed on other people in the one hotspot.")
    assert "unless they share households" in found.describe()
    assert "not found again" in gpufair.confirm(result, STOPS, SECOND, columns="prediction=fair").describe()
    opposite = gpufair.confirm(result, STOPS, SECOND.assign(old=1 - SECOND["old"])).describe()
    assert "not found again" in opposite and "opposite way" in opposite


def test_people_of_the_audit_are_counted_and_explained(result):
    words = gpufair.confirm(result, STOPS, EVERYONE[600:]).describe()
    assert "Of these 1,000 people, the audit had 200." in words and "confirmed" not in words


@pytest.mark.parametrize(
    "options",
    [
        {"columns": "prediction=old,stratum=band,household=home"},
        {"columns": "prediction=old", "given": "band"},
        {"columns": "prediction=old,truth=fair", "metric": "equalized-odds"},
        {"columns": "prediction=classes"},
        {"columns": "prediction=score", "ranks": True},
    ],
)
def test_the_audits_question_and_controls_are_kept(options):
    table = FIRST.assign(classes=FIRST["old"] * (1 + FIRST["fair"]), score=FIRST["old"] + FIRST["home"] / 1e3)
    result = gpufair.audit(STOPS, table, **options, **QUICK)
    column = result.summary["parameters"]["audited_columns"]["prediction"]
    found = gpufair.confirm(result, STOPS, table.assign(copy=table[column]), versus="copy")
    pd.testing.assert_frame_equal(found.hotspots[FIGURES[:3]], result.hotspots[FIGURES[:3]])
    assert found.summary["audited_columns"] == result.summary["parameters"]["audited_columns"]
    assert abs(found.hotspots["change"][1]) < 0.001 and found.hotspots["change_p_value"][1] > 0.9


def test_a_gap_that_the_strata_account_for_is_not_confirmed():
    result = gpufair.audit(STOPS, FIRST, columns="prediction=old,stratum=band", **QUICK)
    flipped = SECOND["old"] ^ (np.random.default_rng(0).random(800) < 0.1)
    row = gpufair.confirm(result, STOPS, SECOND.assign(band=SECOND["old"], old=flipped)).hotspots.loc[1]
    assert row["inside"] - row["outside"] < -0.4 and row["gap_low"] < 0 < row["gap_high"]


def test_versus_sees_a_mended_model_whichever_column_it_names(result):
    one = gpufair.confirm(result, STOPS, FIRST.assign(fair=FIRST["fair"] > 0), versus="fair")
    other = gpufair.confirm(result, STOPS, FIRST, versus="old", columns="prediction=fair")
    assert one.hotspots["change"][1] == -other.hotspots["change"][1] < -0.5
    for found in (one, other):
        assert found.describe().startswith('From "old" to "fair", the gap narrows in the one hotspot.')


def test_under_calibration_the_audited_model_is_told_from_another():
    table = FIRST.assign(blind=FIRST["home"] / 400, seeing=FIRST["old"] * 0.9 + FIRST["home"] / 4000)
    result = gpufair.audit(STOPS, table, columns="prediction=blind,truth=old", metric="calibration", **QUICK)
    found = gpufair.confirm(result, STOPS, table, columns="prediction=seeing", versus="blind")
    assert found.describe().startswith('From "blind" to "seeing", the gap narrows')
    assert 'are the column "seeing", and the truths the column "old"' in found.describe()


def test_under_calibration_each_model_is_judged_by_its_own_predictions():
    table = EVERYONE.assign(blind=EVERYONE["home"] % 97 / 97, seeing=EVERYONE["old"] * 0.9 + EVERYONE["band"] / 30)
    result = gpufair.audit(STOPS, table[:800], columns="prediction=blind,truth=old", metric="calibration", **QUICK)
    alone = gpufair.confirm(result, STOPS, table[800:]).hotspots["gap"][1]
    row = gpufair.confirm(result, STOPS, table[800:], columns="prediction=seeing", versus="blind").hotspots.loc[1]
    assert row["versus_gap"] == pytest.approx(alone) and alone < -0.5 and abs(row["gap"]) < 0.05
    assert row["change"] == pytest.approx(row["gap"] - alone) and row["change_p_value"] < 1e-6


def test_people_whom_one_model_lacks_are_left_out_of_both(result):
    found = gpufair.confirm(result, STOPS, SECOND.assign(fair=SECOND["fair"].where(SECOND["band"] > 0)), versus="fair")
    alone = gpufair.confirm(result, STOPS, SECOND[SECOND["band"] > 0])
    pd.testing.assert_frame_equal(found.hotspots[FIGURES], alone.hotspots[FIGURES])
    row = found.hotspots.loc[1]
    assert row["change"] == pytest.approx(row["gap"] - row["versus_gap"])
    assert "Left out 267 of the 800" in " ".join(found.summary["warnings"])


def test_an_index_or_another_layout_gives_the_same(result, tmp_path):
    expected = gpufair.confirm(result, STOPS, SECOND).hotspots
    index = gpufair.prepare(STOPS, tmp_path / "town.index", **QUICK)
    pd.testing.assert_frame_equal(gpufair.confirm(result, index, SECOND).hotspots, expected)
    lon, lat = Transformer.from_crs(CRS, 4326, always_xy=True).transform(STOPS["x"], STOPS["y"])
    degrees = STOPS.drop(columns=["x", "y"]).assign(a=lon, b=lat)
    found = gpufair.confirm(result, degrees, SECOND, columns="lon=a,lat=b,prediction=old")
    pd.testing.assert_frame_equal(found.hotspots, expected)


def test_too_few_people_get_no_figures(result):
    found = gpufair.confirm(result, STOPS.assign(x=STOPS["x"] + 20_000), SECOND)
    assert found.hotspots["people"][1] == 0 and found.hotspots[["inside", "gap", "p_value"]].isna().all(axis=None)
    assert found.describe().startswith("Nothing could be measured")


def test_a_result_whose_visits_were_the_ends_of_trips_is_applied():
    origins, destinations = STOPS[::2].reset_index(), STOPS[1::2].reset_index()
    trips = origins[["id"]].assign(start_x=origins.x, start_y=origins.y, end_x=destinations.x, end_y=destinations.y)
    result = gpufair.audit(trips, FIRST, columns="prediction=old", **QUICK)
    found = gpufair.confirm(result, trips, FIRST)
    pd.testing.assert_frame_equal(found.hotspots[FIGURES], result.hotspots[FIGURES])
    with pytest.warns(UserWarning, match="read as the stays between them"):
        timed = gpufair.confirm(result, trips.assign(start_time=origins.end, end_time=destinations.start), SECOND)
    assert timed.hotspots.loc[1, "p_value"] < 0.01


def test_the_first_releases_result_is_applied():
    folder = Path(__file__).parents[1] / "report" / "stored" / "format-1"
    region = AuditResult.load(folder).summary["hotspots"][0]["regions"][0]
    x, y = Transformer.from_crs(4326, CRS, always_xy=True).transform(region["lon"], region["lat"])
    table = pd.DataFrame({"x": x + np.repeat([0, 900], [40, 60]), "y": y, "prediction": np.arange(100) >= 30})
    found = gpufair.confirm(folder, table)
    assert found.hotspots.loc[1, FIGURES].tolist() == pytest.approx([40, 0.25, 1, -0.75])
    assert "Without ids" in found.describe()


@pytest.mark.parametrize(
    ("table", "options", "cure"),
    [
        (SECOND, {"versus": "old"}, "--columns prediction=NAME"),
        (SECOND, {"versus": "absent"}, "no column 'absent', which --versus names"),
        (SECOND.assign(score=SECOND["home"] / 7), {"versus": "score"}, "two columns of one kind"),
        (SECOND.assign(old=SECOND["band"]), {}, "predictions of the same kind"),
        (SECOND.drop(columns="old"), {}, "taken from the audit: --columns prediction=old --crs"),
    ],
)
def test_bad_input_names_its_cure(result, table, options, cure):
    with pytest.raises(InputError, match=cure):
        gpufair.confirm(result, STOPS, table, **options)


@pytest.mark.parametrize(
    ("options", "cure"),
    [({"columns": "prediction=fair"}, "no hotspot"), ({"columns": "prediction=old", "verdict_only": True}, "without")],
)
def test_a_result_with_no_outlines_is_refused(options, cure):
    with pytest.raises(InputError, match=cure):
        gpufair.confirm(gpufair.audit(STOPS, FIRST, **options, **QUICK), STOPS, SECOND)


def test_the_command_writes_a_safe_page_and_spares_other_files(result, tmp_path):
    result.save(tmp_path)
    STOPS.to_parquet(tmp_path / "stops.parquet")
    SECOND.rename(columns={"fair": "<b>new"}).to_csv(tmp_path / "new.csv", index=False)
    arguments = ["confirm", tmp_path, tmp_path / "stops.parquet", tmp_path / "new.csv", "--versus", "<b>new", "-o"]
    assert command(*arguments, tmp_path) == command(*arguments, tmp_path) == 0
    assert AuditResult.load(tmp_path).verdict == "unfair"
    page, record = ((tmp_path / f"confirmation.{kind}").read_text("utf-8") for kind in ("html", "json"))
    assert "&lt;b&gt;new" in page and "<b>new" not in page and "p08" not in page + record
    assert json.loads(record)["hotspots"][0]["change_p_value"] < 0.01
    (tmp_path / "confirmation.json").write_text("mine")
    assert command(*arguments, tmp_path) == 2 and (tmp_path / "confirmation.json").read_text() == "mine"


def test_what_the_matching_lets_through_confirms_nothing():
    random, features = np.random.default_rng(1), ["a", "b", "c", "d"]
    x, y = random.uniform(0, 3000, (2, 12_000))
    table = pd.DataFrame({name: random.standard_normal(12_000) + (x < 900) for name in features})
    table = table.assign(id=np.arange(12_000), x=x + 741_000, y=y + 3_735_000, prediction=table["a"] - 2 * (x < 900))
    result = gpufair.audit(table[:2000], given=features, **QUICK)
    assert gpufair.confirm(result, table[2000:]).hotspots["p_value"][1] < 1e-6
    found = gpufair.confirm(result, table.assign(prediction=np.exp(table[features].sum(axis=1) / 2))[2000:])
    assert found.hotspots["p_value"][1] > 0.05 and "still differ in" in " ".join(found.summary["warnings"])
