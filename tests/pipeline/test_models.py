"""Every model, metric and kind of cell, from tables to a saved result."""

import json

import numpy as np
import pyarrow as pa
import pytest
import shapely
from scipy.stats import binom

import gpufair
from gpufair.runtime.options import MAX_ZONINGS
from tests.zonings.helpers import CENTRE, PLANE, write_geojson

PEOPLE = 1500
STEPS_M = 400 * np.mgrid[0:4, 0:2].reshape(2, -1).T
BLOCKS = CENTRE + np.vstack((STEPS_M, STEPS_M + (3000, 0))) + 100  # eight of homes, then eight of workplaces
_random = np.random.default_rng(0)
HOME, WORK = _random.integers(0, 8, PEOPLE), _random.integers(8, 16, PEOPLE)
POSITIONS = BLOCKS[np.concatenate((HOME, WORK))] + _random.uniform(-40, 40, (2 * PEOPLE, 2))
TARGETED = (HOME < 2) & (WORK < 10)  # two neighbouring blocks at each end
WEALTHY = _random.random(PEOPLE) < np.where(HOME >= 6, 0.9, 0.2)
BAND = np.where(WEALTHY, "high", "low")
MOVEMENT = pa.table(
    {
        "id": np.tile(np.arange(PEOPLE), 2),
        "x": POSITIONS[:, 0],
        "y": POSITIONS[:, 1],
        "time": np.array(["2024-03-04T07", "2024-03-04T14"], "datetime64[s]").repeat(PEOPLE),
    }
)
MODELS = ["bernoulli", "multinomial", "normal"]
pytestmark = pytest.mark.filterwarnings("ignore:One cell holds more than half")  # the town has only 16 blocks


def draw(model, level, seed=0):
    """Predictions that rise with each person's `level`, which lies between 0 and 1."""
    random = np.random.default_rng(seed)
    if model == "normal":
        return 1e9 + random.normal(3 * level, 1, PEOPLE)
    if model == "multinomial":
        return np.array(["refuse", "refer", "grant"])[random.binomial(2, level, PEOPLE)]
    return random.binomial(1, level, PEOPLE)


def table(**columns):
    return pa.table(
        {"id": np.arange(PEOPLE)} | {name: values for name, values in columns.items() if values is not None}
    )


def audit(prediction, truth=None, stratum=None, **options):
    usual = {"crs": PLANE, "resolutions": (400, 800), "shifts": 2, "permutations": 199, "threads": 1}
    usual["columns"] = {} if stratum is None else {"stratum": "stratum"}
    return gpufair.audit(MOVEMENT, table(prediction=prediction, truth=truth, stratum=stratum), **usual | options)


def assert_finds_the_targeted(result):
    people = result.people
    found, targeted = people["hotspot"].notna().to_numpy(), TARGETED[people["id"]]
    assert result.verdict == "unfair" and len(result.hotspots) == 1
    assert (found & targeted).sum() >= 0.8 * max(found.sum(), targeted.sum())


def false_alarms(model, stratified, index, audits):
    """How many fair data sets are called unfair at alpha 0.25. With strata, the band is all that matters."""
    level, stratum = (np.where(WEALTHY, 0.8, 0.3), BAND) if stratified else (0.4, None)
    options = {"permutations": 19, "alpha": 0.25, "threads": 1, "verdict_only": True}
    options["columns"] = {"stratum": "stratum"} if stratified else {}
    tables = (table(prediction=draw(model, level, seed), stratum=stratum) for seed in range(audits))
    return sum(gpufair.audit(index, data, seed=seed, **options).verdict == "unfair" for seed, data in enumerate(tables))


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return gpufair.prepare(MOVEMENT, tmp_path_factory.mktemp("town") / "index", crs=PLANE, resolutions=[400], shifts=1)


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_each_model_holds_its_false_alarm_rate(model, stratified, index):
    least, most = binom.interval(0.99, 40, 0.25)
    assert least <= false_alarms(model, stratified, index, 40) <= most


@pytest.mark.parametrize("model", MODELS)
def test_each_model_finds_a_bias_and_prunes_exactly(model):
    prediction = draw(model, np.where(TARGETED, 0.1, 0.6))
    result = audit(prediction)
    assert result.summary["model"] == model
    assert_finds_the_targeted(result)
    for options in ({"exhaustive": True}, {"backend": "numpy"}):
        other = audit(prediction, verdict_only=True, **options)
        assert np.array_equal(other.null_maxima, result.null_maxima) and other.patterns.equals(result.patterns)


@pytest.mark.parametrize("model", MODELS)
def test_strata_excuse_a_legitimate_factor_but_no_real_bias(model):
    level = np.where(WEALTHY, 0.9, 0.5)
    assert audit(draw(model, level), verdict_only=True).verdict == "unfair"
    assert audit(draw(model, level), stratum=BAND, verdict_only=True).verdict == "no_evidence"
    result = audit(draw(model, level - 0.45 * TARGETED), stratum=BAND)
    assert_finds_the_targeted(result)
    assert "expected" in result.patterns


@pytest.mark.parametrize("metric", ["opportunity", "false-positives", "errors"])
def test_metrics_judge_predictions_against_the_truth(metric):
    truth = draw("bernoulli", np.where(HOME >= 6, 0.9, 0.5), seed=1)
    even_handed = np.where(truth, 0.9, 0.1)
    assert audit(draw("bernoulli", even_handed), truth, verdict_only=True).verdict == "unfair"
    assert audit(draw("bernoulli", even_handed), truth, metric=metric, verdict_only=True).verdict == "no_evidence"

    prediction = draw("bernoulli", np.where(TARGETED & (truth == 1), 0.2, even_handed))
    result = audit(prediction, truth, metric=metric)
    audited = {"opportunity": truth == 1, "false-positives": truth == 0, "errors": truth >= 0}[metric]
    assert result.people["id"].tolist() == np.flatnonzero(audited).tolist()
    assert result.verdict == ("no_evidence" if metric == "false-positives" else "unfair")
    if result.verdict == "unfair":
        values = prediction != truth if metric == "errors" else prediction
        inside = np.isin(np.arange(PEOPLE), result.pattern_people(1)["id"])
        rates = values[inside].mean(), values[audited & ~inside].mean()
        assert result.patterns.loc[1, ["inside", "outside"]].tolist() == pytest.approx(rates)


def test_a_threshold_or_a_positive_class_gives_the_audit_of_the_decisions():
    level = np.where(TARGETED, 0.1, 0.6)
    scores, classes = draw("normal", level), draw("multinomial", level)
    for prediction, decisions, options in (
        (scores, scores >= 1e9 + 1, {"threshold": 1e9 + 1}),
        (classes, classes == "refuse", {"positive": "refuse"}),
    ):
        patterns = audit(prediction, verdict_only=True, **options).patterns
        assert len(patterns) and patterns.equals(audit(decisions, verdict_only=True).patterns)


@pytest.mark.parametrize("value", [0, 1, "grant", 0.37])
def test_equal_predictions_give_a_p_value_of_one(value):
    with pytest.warns(UserWarning, match="same outcome"):
        assert audit([value] * PEOPLE).p_value == 1


@pytest.mark.parametrize("with_ids", [True, False])
def test_a_person_with_an_empty_prediction_is_counted_once(with_ids):
    prediction = pa.array(draw("bernoulli", 0.5), mask=np.arange(PEOPLE) < 3)
    points = table(x=POSITIONS[:PEOPLE, 0], y=POSITIONS[:PEOPLE, 1], prediction=prediction)
    points = points if with_ids else points.drop_columns("id")
    with pytest.warns(UserWarning, match="empty"):
        summary = gpufair.audit(points, crs=PLANE, resolutions=[400], verdict_only=True).summary
    assert (summary["people"], sum(summary["dropped"].values())) == (PEOPLE - 3, 3)


def test_a_tolerance_marks_findings_and_leaves_the_test_alone():
    prediction = draw("bernoulli", np.where(TARGETED, 0.1, 0.6))
    plain = audit(prediction, verdict_only=True).patterns
    gaps = (plain["inside"] - plain["outside"]).abs()
    marked = audit(prediction, tolerance=gaps.mean(), verdict_only=True).patterns
    within = marked.pop("within_tolerance")
    assert marked.equals(plain) and set(within) == {True, False}
    assert within.tolist() == (gaps <= gaps.mean()).tolist()
    assert not audit(prediction, tolerance=0.1).hotspots.loc[1, "within_tolerance"]
    lenient = audit(prediction, tolerance=0.9)
    assert lenient.hotspots.loc[1, "within_tolerance"] and lenient.verdict == "unfair"


def test_an_outlier_among_scores_raises_a_warning():
    scores = draw("normal", 0.5)
    scores[7] += 500
    with pytest.warns(UserWarning, match="outliers.*--ranks"):
        audit(scores, resolutions=(25,), verdict_only=True)
    ranked = audit(scores, resolutions=(25,), verdict_only=True, ranks=True)
    assert not ranked.summary["warnings"]
    assert "mean percentile rank of the score" in ranked.describe()
    assert 'The predictions are the column "prediction".' in ranked.describe()


def layout(cells, folder):
    if cells != "zones":
        return {"cells": cells, "resolutions": (400, 800), "shifts": 2}
    blocks = shapely.buffer(shapely.points(BLOCKS[:-1]), 200, cap_style="square")
    names = [{"name": f"Block {number}"} for number in range(len(blocks))]
    return {"zones": write_geojson(folder / "blocks.geojson", blocks, names, PLANE), "resolutions": None, "shifts": 5}


@pytest.mark.parametrize("cells", ["hexagon", "adaptive", "zones"])
def test_each_kind_of_cell_reaches_hotspots_saved_results_and_an_index(cells, tmp_path):
    prediction, options = draw("bernoulli", np.where(TARGETED, 0.05, 0.7)), layout(cells, tmp_path)
    audit(prediction, **options).save(tmp_path / "result")
    result = gpufair.AuditResult.load(tmp_path / "result")
    assert_finds_the_targeted(result)
    assert result.patterns["zoning"].str.startswith(cells).all()
    features = json.loads((tmp_path / "result" / "hotspots.geojson").read_text())["features"]
    assert len(features) == 2 and all(shapely.geometry.shape(feature["geometry"]).is_valid for feature in features)
    if cells == "zones":
        assert result.patterns.loc[1, "cells"] in {f"Block {home} & Block {work}" for home in (0, 1) for work in (8, 9)}
        assert list(result.summary["dropped"].values()) == [(WORK == 15).sum()]

    index = gpufair.prepare(MOVEMENT, tmp_path / "index", crs=PLANE, backend="numpy", **options)
    again = gpufair.audit(index, table(prediction=prediction), permutations=199)
    assert again.patterns.equals(result.patterns) and again.people.equals(result.people)


def test_too_many_zonings_are_refused():
    with pytest.raises(gpufair.InputError, match="zonings, and the limit"):
        audit(draw("bernoulli", 0.5), shifts=MAX_ZONINGS)
