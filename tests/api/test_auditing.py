import math
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpufair
from gpufair.runtime import memory
from tests.cities import CRS, QUICK, assert_same_result, make_town
from tests.oracles import audit as oracle

STOPS, PREDICTIONS = make_town()


def test_a_whole_audit_agrees_with_the_oracle():
    stops, predictions = make_town(150)
    predictions = predictions.iloc[10:]
    stops["first"], stops["last"] = (stops[name].to_numpy().astype("M8[D]").astype(int) for name in ("start", "end"))
    stops["seconds"] = (stops["end"] - stops["start"]).dt.total_seconds()
    rows = stops.set_index("id")[["x", "y", "first", "last", "seconds"]]
    people = [list(rows.loc[person].itertuples(index=False)) for person in predictions["id"]]
    grids = [(100, 0), (100, 50), (300, 0), (300, 150)]
    zonings = [[oracle.top_cells(own, size, shift, 4) for own in people] for size, shift in grids]
    ratios, maxima = oracle.scan(zonings, predictions["prediction"].tolist(), "bernoulli")
    significant = [key for key, ratio in ratios.items() if oracle.p_value(ratio, maxima) <= 0.1]

    result = gpufair.audit(stops.iloc[:, :5], predictions, **QUICK | {"permutations": 19, "alpha": 0.1})
    assert result.statistic == pytest.approx(max(ratios.values()), rel=1e-10)
    assert result.null_maxima == pytest.approx(maxima, rel=1e-10)
    assert result.summary["dropped"] == {"people_with_no_prediction": 10}
    groups = [sorted(predictions["id"].iloc[list(group)]) for _, _, group in significant]
    assert groups
    assert sorted(result.pattern_people(number)["id"].tolist() for number in result.patterns.index) == sorted(groups)
    assert set(result.people.query("flagged")["id"]) == set().union(*groups)


def test_frames_row_order_back_end_and_threads_change_nothing():
    expected = gpufair.audit(STOPS, PREDICTIONS, **QUICK)
    assert expected.verdict == "unfair"
    stops, predictions = STOPS.sample(frac=1, random_state=0), PREDICTIONS.sample(frac=1, random_state=1)
    for convert, options in (
        (pd.DataFrame, {"exhaustive": True}),
        (pl.from_pandas, {"backend": "numpy"}),
        (pa.Table.from_pandas, {"threads": 3}),
    ):
        assert_same_result(gpufair.audit(convert(stops), convert(predictions), **QUICK | options), expected)


def test_single_points_need_no_id_and_no_second_table():
    points = pd.DataFrame({"x": [740_010.0] * 30 + [741_010.0, 742_010.0] * 35, "y": 3_735_010.0})
    result = gpufair.audit(points.assign(prediction=[0] * 30 + [1] * 70), **QUICK)
    assert result.statistic == pytest.approx(-30 * math.log(0.3) - 70 * math.log(0.7))


def test_equal_labels_give_p_of_one_and_a_warning():
    with pytest.warns(UserWarning, match="same outcome"):
        result = gpufair.audit(STOPS, PREDICTIONS.assign(prediction=1), **QUICK)
    assert (result.p_value, result.verdict) == (1, "no_evidence")


def test_a_cell_with_half_of_the_people_is_pointed_out():
    with pytest.warns(UserWarning, match="more than half of the people"):
        gpufair.audit(STOPS, PREDICTIONS, **QUICK | {"resolutions": [5000]})


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"permutations": 50}, "--permutations 99 or more"),
        ({"permutations": 10**6}, "99,999"),
        ({"top_cells": 40}, "from 1 to 16"),
        ({"top_cells": 2.5}, "whole number"),
        ({"shifts": 500}, "fewer --resolutions or --shifts"),
        ({"resolutions": "50,big"}, "sizes in metres"),
        ({"resolutions": [0.001]}, "metres"),
        ({"alpha": float("nan")}, "probability"),
        ({"seed": -1}, "whole number"),
        ({"direction": "up"}, "both, lower, higher"),
        ({"columns": "id"}, "id=user"),
    ],
)
def test_bad_options_are_refused_before_any_file_is_opened(options, cure):
    with pytest.raises(gpufair.InputError, match=cure):
        gpufair.audit("missing.csv", **options)


def test_a_misspelt_option_is_not_ignored():
    with pytest.raises(TypeError, match="Did you mean top_cells"):
        gpufair.audit(STOPS, PREDICTIONS, topcells=3)


def test_a_job_that_will_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1000)
    monkeypatch.setattr(memory, "UNCHECKED_BYTES", 0)
    with pytest.raises(gpufair.InputError, match="GiB of memory"):
        gpufair.audit(STOPS, PREDICTIONS, **QUICK)


def test_detect_stops_gives_a_data_frame():
    times = pd.date_range("2024-03-04", periods=40, freq="2min")
    fixes = pd.DataFrame({"id": "007", "time": times, "x": np.repeat([740_000.0, 741_000.0], 20), "y": 3_735_000.0})
    stops = gpufair.detect_stops(fixes, crs=CRS)
    assert stops[["id", "x", "start", "end"]].to_numpy().tolist() == [
        ["007", 740_000, times[0], times[20]],
        ["007", 741_000, times[20], times[39]],
    ]


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        ("import gpufair, gpufair.cli.app", {"cupy", "cudf", "cuspatial", "numba", "distributed", "pandas"}),
        ("import gpufair", {"numpy", "pyarrow", "rich", "typer"}),
    ],
)
def test_imports_stay_light(statement, absent):
    loaded = subprocess.check_output([sys.executable, "-c", f"{statement}; import sys; print(*sys.modules)"], text=True)
    assert not absent & set(loaded.split())
