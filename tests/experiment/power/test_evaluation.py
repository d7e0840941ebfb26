import csv
import json

import numpy as np
import pandas as pd
import pytest
import shapely
from typer.testing import CliRunner

import gpufair
from gpufair.cli.app import build_app
from gpufair.experiment.bias.configurations import Setting
from gpufair.experiment.options import Configuration
from gpufair.experiment.power.journal import REFINEMENT_REVISION, Journal
from gpufair.experiment.power.results import summarise
from gpufair.experiment.power.scoring import Trial
from gpufair.runtime.declaration import flag
from gpufair.runtime.errors import InputError

SMALL = {"resolutions": (300.0, 600.0), "shifts": 2, "top_cells": 4, "permutations": 99, "alpha": 0.05, "threads": 1}
SMALL_FLAGS = [f"{flag(name)}={str(value).strip('()')}" for name, value in SMALL.items()]
STRONG = {"people": 200, "magnitude": 0.6, "regions": 1}


def run(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False).stdout


def evaluate(movement, folder, **options):
    table = gpufair.evaluate(movement, output=folder, **{"datasets": 6, "refined": 0} | SMALL | STRONG | options)
    return {row.scope: {"power": row.power, "ppv": row.ppv} for row in table.itertuples()}


def trials(folder):
    return sorted((folder / "trials.jsonl").read_text().splitlines()[1:])


@pytest.fixture(scope="module")
def stops(tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    run("simulate", "-o", folder, "--people", 1200, "--days", 3, "--side-m", 3500)
    return folder / "stops.parquet"


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes longer than these small studies."""
    monkeypatch.setattr("gpufair.experiment.power.evaluation.draw_parameter", lambda rows, path: None)


def test_the_command_writes_every_scope_and_a_plot(stops, tmp_path):
    flags = ["--regions", 1, "--people", 200, "--magnitude", "0,0.55", "--datasets", 8, "--refined", 2]
    assert "false-alarm rate" in run("evaluate", stops, "-o", tmp_path, *flags, *SMALL_FLAGS)
    with (tmp_path / "results.csv").open() as file:
        header, *rows = csv.reader(file)
    assert ",".join(header) == "parameter,value,scope,datasets,power,sensitivity,ppv,power_se,sensitivity_se,ppv_se"
    scopes = [("pooled", "8"), ("300", "8"), ("600", "8"), ("refined", "2")]
    assert [row[:4] for row in rows] == [["magnitude", value, *scope] for value in ("0.0", "0.55") for scope in scopes]
    assert rows[0][5:7] == ["", ""]
    assert float(rows[4][4]) > 0.7
    assert (tmp_path / "plot_magnitude.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("model", "magnitude"), [("bernoulli", 0.6), ("multinomial", 0.6), ("normal", 1.5)])
def test_a_trial_is_what_an_audit_of_the_injected_files_gives(stops, tmp_path, no_plots, model, magnitude):
    bias = ["--people", 120, "--magnitude", magnitude, "--model", model, "--seed", 5]
    run("evaluate", stops, "-o", tmp_path, *bias, "--datasets", 2, *SMALL_FLAGS)
    run("inject", stops, "-o", tmp_path, *bias, "--dataset", 1)
    gpufair.audit(stops, tmp_path / "predictions.parquet", seed=5, **SMALL).save(tmp_path / "audit")
    people = pd.read_parquet(tmp_path / "audit" / "people.parquet")
    affected = people.id.isin(json.loads((tmp_path / "truth.json").read_text())["people"])
    tallies = json.loads(trials(tmp_path)[1])["tallies"]
    for scope, flagged in (("pooled", people.flagged), (f"refined/{REFINEMENT_REVISION}", people.hotspot.notna())):
        assert tallies[scope] == [flagged.sum(), (flagged & affected).sum()]
        assert tallies[scope][1] > 20


def test_each_scale_tallies_its_own_patterns(stops, tmp_path, no_plots):
    bias = ["--people", 120, "--magnitude", 0.6]
    run("evaluate", stops, "-o", tmp_path, *bias, "--datasets", 1, "--refined", 0, *SMALL_FLAGS)
    run("inject", stops, "-o", tmp_path, *bias)
    result = gpufair.audit(stops, tmp_path / "predictions.parquet", **SMALL)
    affected = set(json.loads((tmp_path / "truth.json").read_text())["people"])
    for scale in ("300", "600"):
        numbers = result.patterns.index[result.patterns.zoning.str.startswith(f"square {scale} m")]
        flagged = {person for number in numbers for person in result.pattern_people(number).id}
        assert flagged
        assert json.loads(trials(tmp_path)[0])["tallies"][scale] == [len(flagged), len(flagged & affected)]


def test_the_outlines_in_degrees_hold_the_affected_people(stops, tmp_path):
    run("inject", stops, "-o", tmp_path, "--people", 60, "--stops", 2)
    table = pd.read_parquet(stops)
    belongs = True
    for feature in json.loads((tmp_path / "truth.geojson").read_text())["features"]:
        inside = shapely.contains_xy(shapely.geometry.shape(feature["geometry"]), table.lon, table.lat)
        belongs &= pd.Series(inside).groupby(table.id).sum() >= 2
    truth = json.loads((tmp_path / "truth.json").read_text())
    assert truth["people"] == belongs.index[belongs].tolist()
    assert (truth["crs"], truth["parameters"]["stops"], len(truth["people"])) == ("EPSG:32616", 2, 60)


def test_sensitivity_and_ppv_average_over_detections_only():
    tallies = [(0, 0), (20, 10), (5, 4), (0, 0)]
    row = summarise(Setting("people", Configuration()), "s", [Trial(0, 10, {"s": tally}) for tally in tallies])
    figures = [figure for estimate in row.estimates.values() for figure in (estimate.mean, estimate.error)]
    assert figures == pytest.approx([0.5, 0.25, 0.7, 0.3, 0.65, 0.15])


def test_the_false_alarm_rate_is_alpha(stops, tmp_path, no_plots):
    rate = evaluate(stops, tmp_path, magnitude=0, datasets=1000, permutations=999)["pooled"]["power"]
    # The data sets and the permutations that they share each add one binomial variance.
    assert rate == pytest.approx(0.05, abs=3 * np.sqrt(2 * 0.05 * 0.95 / 1000))


def test_strata_that_follow_the_map_raise_no_alarm_and_hide_no_bias(stops, tmp_path, no_plots):
    homes = pd.read_parquet(stops).groupby("id", as_index=False).first().iloc[10:]
    strata = pd.DataFrame({"id": homes.id, "band": np.where(homes.lon > homes.lon.median(), "east", "west")})
    stratified = {"stratum_gap": 0.35, "strata": strata}
    columns = {"stratum": "band"}
    fair = evaluate(stops, tmp_path, magnitude=0, datasets=12, columns=columns, **stratified)
    assert fair["pooled"]["power"] <= 0.25
    assert evaluate(stops, tmp_path, **stratified, columns=columns)["pooled"]["power"] > 0.6
    assert json.loads((tmp_path / "evaluation.json").read_text())["dropped"] == {"people_with_no_stratum": 10}
    with pytest.raises(InputError, match="--columns stratum="):
        evaluate(stops, tmp_path, **stratified)


def test_data_sets_are_matched_on_given_columns_and_known_homes(stops, tmp_path, no_plots):
    people = pd.read_parquet(stops).groupby("id", as_index=False)[["lon", "lat"]].first()
    people.columns = ["id", "east", "north"]
    people["age"] = np.where(people.index % 9, np.random.default_rng(0).integers(18, 80, len(people)), np.nan)
    matched = {"strata": people, "given": "age", "datasets": 3}
    assert evaluate(stops, tmp_path, **matched, refined=1)["pooled"]["power"] > 0.6
    homes = {"given": ["age", "home"], "columns": {"home_lon": "east", "home_lat": "north"}}
    assert evaluate(stops, None, **matched | homes, magnitude=0)["pooled"]["power"] < 0.4
    with pytest.raises(InputError, match="matched on"):
        evaluate(stops, tmp_path, **matched | {"strata": people.assign(age=people.age % 7)})
    with pytest.raises(InputError, match="Add --strata FILE"):
        evaluate(stops, None, given="age")


@pytest.mark.parametrize(
    ("options", "found"),
    [
        ({"cells": "hexagon"}, True),
        ({"cells": "adaptive"}, True),
        ({"direction": "lower"}, True),
        ({"direction": "higher", "alpha": 0.01}, False),
        ({"tolerance": 0.1}, True),
        ({"tolerance": 0.9}, False),
        ({"min_people": 1000}, False),
    ],
)
def test_the_audits_options_apply(stops, tmp_path, no_plots, options, found):
    power = evaluate(stops, tmp_path, **options)["pooled"]["power"]
    assert power > 0.6 if found else power < 0.2


def test_the_users_polygons_serve_as_zones_and_as_base_polygons(stops, tmp_path, no_plots):
    corners = [(lon, lat) for lon in np.arange(-84.45, -84.35, 0.005) for lat in np.arange(33.74, 33.78, 0.005)]
    boxes = [shapely.box(lon, lat, lon + 0.005, lat + 0.005).__geo_interface__ for lon, lat in corners]
    features = [{"type": "Feature", "properties": {}, "geometry": box} for box in boxes]
    path = tmp_path / "wards.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    figures = evaluate(stops, tmp_path, base_polygons=path, zones=(path,), resolutions=None)
    (wards,) = figures.keys() - {"pooled"}
    assert "wards" in wards
    assert figures[wards] == figures["pooled"]
    assert figures[wards]["power"] > 0.6


def test_an_interrupted_run_resumes_from_an_index_to_the_same_result(stops, tmp_path, no_plots):
    plan = {"people": [80, 120], "magnitude": 0.55, "regions": 2, "datasets": 4, "refined": 1}
    evaluate(stops, tmp_path / "whole", **plan)
    add, added = Journal.add, []

    def add_until_the_fifth(journal, configuration, trial):
        added.append(trial)
        if len(added) == 6:
            raise KeyboardInterrupt
        add(journal, configuration, trial)

    index = tmp_path / "index"
    gpufair.prepare(stops, index, resolutions=(300, 600), shifts=2, top_cells=4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Journal, "add", add_until_the_fifth)
        with pytest.raises(KeyboardInterrupt):
            evaluate(stops, tmp_path / "parts", **plan)
        with (tmp_path / "parts" / "trials.jsonl").open("a") as file:
            file.write('{"configuration": {"regi')
        evaluate(index, tmp_path / "parts", **plan, threads=2)
    assert len(added) == 6 + 3
    assert trials(tmp_path / "parts") == trials(tmp_path / "whole")
    assert (tmp_path / "parts" / "results.csv").read_text() == (tmp_path / "whole" / "results.csv").read_text()


def test_other_data_or_options_are_never_mixed_in(stops, tmp_path, no_plots):
    plan = {"datasets": 1}
    evaluate(stops, tmp_path, **plan)
    before = trials(tmp_path)
    for movement, changes, name in [
        (stops, {"alpha": 0.1}, "alpha"),
        (stops, {"top_cells": 3}, "top cells"),
        (stops, {"model": "normal"}, "model"),
        (pd.read_parquet(stops).iloc[1:], {}, "stops"),
    ]:
        with pytest.raises(InputError, match=f"differs in: {name}"):
            evaluate(movement, tmp_path, **plan, **changes)
    assert trials(tmp_path) == before
    (tmp_path / "trials.jsonl").write_text("[1]\n")
    with pytest.raises(InputError, match="damaged"):
        evaluate(stops, tmp_path, **plan)


def test_a_configuration_that_is_listed_twice_runs_once(stops, tmp_path, no_plots):
    evaluate(stops, tmp_path, people=[400, 200], regions=[2, 1], datasets=3)
    assert len(trials(tmp_path)) == 3 * 3
    assert pd.read_csv(tmp_path / "results.csv").parameter.unique().tolist() == ["people", "regions"]


def test_a_cluster_gives_the_same_trials_in_other_batches(stops, tmp_path, no_plots, monkeypatch):
    pytest.importorskip("distributed")
    plan = {"people": [80, 120], "magnitude": 0.55, "regions": 2, "datasets": 5, "refined": 2}
    evaluate(stops, tmp_path / "here", **plan)
    monkeypatch.setattr("gpufair.experiment.power.study.SHARED_BATCH", 2)
    evaluate(stops, tmp_path / "there", **plan, scheduler="local")
    assert trials(tmp_path / "there") == trials(tmp_path / "here")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--paper --people 5", "--paper sets all five"),
        ("--people many", "--people cannot be 'many'"),
        ("--model normal --magnitude 1e308", "--magnitude cannot"),
        ("--datasets 0", "--datasets cannot"),
        ("--model auto", "--model cannot"),
        ("--model multinomial --direction lower", "no order"),
        ("--people 100,5000", "No hotspot can hold 5,000"),
    ],
)
def test_bad_requests_are_refused_before_any_trial(stops, tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        run("evaluate", stops, "-o", tmp_path, *flags.split(), *SMALL_FLAGS)
    assert not any(tmp_path.iterdir())


def test_points_with_no_id_can_be_evaluated_but_not_injected(tmp_path, no_plots):
    path = tmp_path / "points.csv"
    random = np.random.default_rng(0)
    pd.DataFrame({"lon": random.uniform(2.3, 2.34, 900), "lat": random.uniform(48.8, 48.83, 900)}).to_csv(
        path, index=False
    )
    with pytest.raises(InputError, match="no id column"):
        run("inject", path, "-o", tmp_path, "--regions", 1)
    plan = {"people": 120, "magnitude": 0.55, "datasets": 4}
    assert evaluate(path, tmp_path, **plan)["pooled"]["power"] > 0.6


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("inject", "predictions.parquet"),
        ("inject", "truth.json"),
        ("evaluate", "results.csv"),
        ("evaluate", "evaluation.json"),
        ("evaluate", "plot_magnitude.png"),
    ],
)
def test_the_users_own_file_is_never_replaced(stops, tmp_path, command, name):
    (tmp_path / name).write_text('{"mine": 1}')
    with pytest.raises(InputError, match=f"{name} is not from an earlier run"):
        run(command, stops, "-o", tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: '{"mine": 1}'}


def test_a_second_injection_replaces_the_first(stops, tmp_path):
    for people in (60, 120):
        run("inject", stops, "-o", tmp_path, "--people", people)
        assert json.loads((tmp_path / "truth.json").read_text())["parameters"]["people"] == people


def test_an_evaluation_removes_only_its_own_stale_plots(stops, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "gpufair.experiment.power.evaluation.draw_parameter", lambda rows, path: path.write_text("ours")
    )
    (tmp_path / "plot_stops.png").write_text("mine")
    for parameter, values in (("people", [150, 200]), ("regions", [1, 2])):
        evaluate(stops, tmp_path, datasets=1, **{parameter: values})
        plots = {path.name: path.read_text() for path in tmp_path.glob("*.png")}
        assert plots == {"plot_stops.png": "mine", f"plot_{parameter}.png": "ours"}
