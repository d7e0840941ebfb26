import json
import re
from pathlib import Path

import pandas as pd
import pytest

import gpufair

SMALL = {"resolutions": [300, 600], "shifts": 2, "top_cells": 4, "permutations": 99, "alpha": 0.05}
BIAS = {"people": 150, "magnitude": 0.6, "regions": 1}


@pytest.fixture(scope="module")
def city():
    return gpufair.simulate(people=1200, days=3, side_m=3500)


def test_frames_hold_what_the_files_hold(city, tmp_path):
    small = gpufair.simulate(people=5, days=1)
    small.save(tmp_path, fixes=True)
    pd.testing.assert_frame_equal(small.stops, pd.read_parquet(tmp_path / "stops.parquet"))
    pd.testing.assert_frame_equal(small.fixes, pd.read_parquet(tmp_path / "fixes.parquet"))
    bias = gpufair.inject(city.stops, **BIAS)
    bias.save(tmp_path)
    pd.testing.assert_frame_equal(bias.predictions, pd.read_parquet(tmp_path / "predictions.parquet"))
    assert bias.truth == json.loads((tmp_path / "truth.json").read_text())


def test_a_study_in_memory_writes_nothing_and_agrees_with_an_audit(city, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = gpufair.evaluate(city, datasets=1, refined=0, **BIAS, **SMALL).set_index("scope")
    assert not any(tmp_path.iterdir())
    bias = gpufair.inject(city, **BIAS)
    people = gpufair.audit(city, bias.predictions, **SMALL).people.set_index("id")
    assert table.loc["pooled", "sensitivity"] == people.loc[bias.affected, "flagged"].mean() > 0.5


def test_the_manuals_worked_example_goes_from_a_model_to_a_true_number(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "defending.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(cell, names)
    features = names["people"][["income", "signal"]]
    model, marked = names["model"].fit(features, names["granted"]), features[features.signal]
    true_points = 100 * (model.predict(marked.assign(signal=False)).mean() - model.predict(marked).mean())
    assert names["least"] < true_points < names["most"]
    # Another release of scikit-learn may grow other trees.
    printed, quoted = (list(map(int, re.findall(r"\d+", text))) for text in (names["sentence"], page.splitlines()[-1]))
    assert printed == pytest.approx(quoted, rel=0.15)
    assert "Hotspot 1" in (tmp_path / "loan-audit" / "report.html").read_text(encoding="utf-8")
