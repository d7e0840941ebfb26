"""Whole scans and audits on the GPU back end give what the CPU gives."""

import json
import re
import sys
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import shapely

import gpufair
from cpu_fallback.numba_backend import NumbaBackend
from cpu_fallback.numpy_backend import NumpyBackend
from gpufair.cli import doctor
from gpufair.pipeline import comparison
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.options import ScanOptions, ZoningOptions
from tests.gpu import standins
from tests.gpu.cases import ORIGIN_M, AwkwardZones, spoil

pytestmark = pytest.mark.filterwarnings("ignore:One cell holds more than half")

PEOPLE = 300
CRS = "EPSG:32618"


def make_city(model, strata):
    """Three check-ins each. Those who begin in the south-west are treated far better."""
    random = np.random.default_rng(0)
    position_m = random.integers(0, 41, (PEOPLE, 3, 2)) * 5.0
    scores = random.normal(size=PEOPLE) + 4 * (position_m[:, 0] < 100).all(axis=1)
    x_m, y_m = (position_m + ORIGIN_M).reshape(-1, 2).T
    days = np.tile(np.arange(3), PEOPLE).astype("datetime64[D]").astype("datetime64[s]") + np.timedelta64(480_012, "h")
    movement = pa.table({"id": np.arange(PEOPLE).repeat(3), "time": days, "x": x_m, "y": y_m})
    values = {"bernoulli": np.digitize(scores, [1]), "multinomial": np.digitize(scores, [0, 1]), "normal": scores}
    predictions = {"id": np.arange(PEOPLE), "prediction": values[model]}
    if strata:
        predictions["stratum"] = random.choice(["a", "b", "c"], PEOPLE)
    return movement, pa.table(predictions)


def zone_file(folder):
    features = [
        {"type": "Feature", "properties": {"name": f"zone {number}"}, "geometry": json.loads(shapely.to_geojson(shape))}
        for number, shape in enumerate(AwkwardZones().shapes)
    ]
    crs = {"type": "name", "properties": {"name": CRS}}
    path = folder / "zones.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    return path


def audit(backend, model="bernoulli", strata=False, **options):
    settings = {"crs": CRS, "resolutions": (50, 100), "shifts": 2, "permutations": 99, "threads": 2, **options}
    if strata:
        settings["columns"] = {"stratum": "stratum"}
    return gpufair.audit(*make_city(model, strata), backend=backend, verdict_only=True, **settings)


@pytest.mark.parametrize(
    ("model", "strata", "cells", "options"),
    [
        ("bernoulli", False, "square", {"permutations": 1100, "shifts": 1}),
        ("bernoulli", False, "zones", {"direction": "higher", "exhaustive": True}),
        ("bernoulli", True, "hexagon", {"direction": "lower", "search": "thorough", "resolutions": (100,)}),
        ("multinomial", False, "adaptive", {}),
        ("multinomial", True, "square", {"gpu_product": "cusparse"}),
        ("normal", False, "hexagon", {"gpu_product": "cusparse"}),
        ("normal", True, "zones", {"direction": "higher"}),
    ],
)
def test_audits_equal_the_cpus(gpu, tmp_path, model, strata, cells, options):
    zoning = {"zones": [zone_file(tmp_path)], "resolutions": None} if cells == "zones" else {"cells": cells}
    ours, theirs = (audit(backend, model, strata, **zoning | options) for backend in ("gpu", "numpy"))
    assert (ours.summary["backend"], ours.summary["model"], ours.summary["verdict"]) == ("gpu", model, "unfair")
    for key in ("statistic", "p_value", "critical_value", "null_maxima", "dropped"):
        assert ours.summary[key] == theirs.summary[key]
    assert ours.patterns.equals(theirs.patterns)


def test_households_and_controls_equal_the_cpus(gpu):
    movement, predictions = make_city("bernoulli", False)
    predictions = predictions.append_column("family", pa.array(np.arange(PEOPLE) // 2))
    options = {"crs": CRS, "resolutions": (100,), "shifts": 1, "permutations": 99, "verdict_only": True}
    options |= {"columns": "household=family", "given": "activity"}
    ours, theirs = (gpufair.audit(movement, predictions, backend=one, **options) for one in ("gpu", "numpy"))
    assert ours.verdict == "unfair" and ours.summary["null_maxima"] == theirs.summary["null_maxima"]
    assert ours.patterns.equals(theirs.patterns)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("bernoulli", {"search": "thorough"}),
        ("bernoulli", {"direction": "higher", "gpu_product": "cusparse"}),
        ("multinomial", {}),
        ("normal", {"direction": "higher"}),
    ],
)
def test_people_matched_on_a_column_get_the_cpus_results(gpu, model, options):
    movement, predictions = make_city(model, False)
    income = predictions["prediction"].to_numpy() + np.random.default_rng(1).normal(0, 3, PEOPLE)
    predictions = predictions.append_column("income", pa.array(income))
    options |= {"crs": CRS, "resolutions": (100,), "shifts": 1, "permutations": 99, "verdict_only": True}
    ours, theirs = (
        gpufair.audit(movement, predictions, given="income", backend=one, **options) for one in ("gpu", "cpu")
    )
    assert ours.summary["backend"] == "gpu" and len(ours.patterns) and ours.patterns.equals(theirs.patterns)
    for key in ("statistic", "p_value", "null_maxima", "control"):
        assert ours.summary[key] == theirs.summary[key]


def test_an_index_is_made_and_audited_on_the_gpu(gpu, tmp_path):
    (movement, predictions), index = make_city("bernoulli", False), tmp_path / "city.index"
    gpufair.prepare(movement, index, crs=CRS, resolutions=(50, 100), shifts=2, backend="gpu")
    ours = gpufair.audit(index, predictions, permutations=99, backend="gpu", verdict_only=True)
    theirs = audit("numpy")
    assert ours.summary["null_maxima"] == theirs.summary["null_maxima"] and ours.patterns.equals(theirs.patterns)


def spoil_ratios(monkeypatch):
    """The small trial passes, so the back end is chosen."""
    spoil(monkeypatch, "screen_classes", lambda given: given.screen.ratios.held.__imul__(1.01))


def test_a_mismatch_is_never_a_result(machine, monkeypatch):
    spoil_ratios(monkeypatch)
    with pytest.raises(GpufairError, match="^The GPU's answer for a ratio failed its check, so there is no result"):
        audit("gpu", "multinomial")


@pytest.fixture
def quick_doctor(monkeypatch):
    monkeypatch.setattr(doctor, "PEOPLE", 40)
    monkeypatch.setattr(doctor, "TIMED_PEOPLE", 60)
    scans = {"scores": ("normal", False, ScanOptions(permutations=99))}
    monkeypatch.setattr(comparison, "DEFAULT_AUDITS", comparison.Work((ZoningOptions(shifts=1, top_cells=2),), scans))


def test_doctor_compares_every_way_to_run_and_times_the_stages(gpu, quick_doctor, capsys):
    doctor.doctor()
    rows = {
        row[1]: row[2:-1] for line in capsys.readouterr().out.splitlines() if (row := re.split(r" ?\| ?", line))[1:]
    }
    assert rows["numpy"] == ["the reference"] and gpu.device.name in rows["GPU"][0] and "driver" in rows["CUDA"][0]
    ways = [f"gpu: {way.describe()}" for way in comparison.ways_to_run(gpu)]
    assert len(set(ways)) == 2 + bool(gpu.rapids.cudf) + bool(gpu.rapids.cuspatial)
    assert all(rows[way] == ["identical"] for way in ("cpu", *ways))
    for stage in ("top cells", "scan of scores"):
        assert float(rows[stage][1]) > 0 and rows[stage][3] == "identical"


def test_doctor_fails_on_a_faulty_device(quick_doctor, monkeypatch, capsys):
    spoil_ratios(monkeypatch)
    with standins.installed([]), pytest.raises(GpufairError, match="Not every back end"):
        doctor.doctor()
    said = capsys.readouterr().out
    assert "product by kernels | FAILED with GpuMismatch" in said and "cuSPARSE | identical" in said


def test_doctor_with_no_gpu_says_why_and_still_compares(quick_doctor, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(NumbaBackend, "load_stops", _with_stops_moved)
    with pytest.raises(GpufairError):
        doctor.doctor()
    said = " ".join(capsys.readouterr().out.split())
    assert (
        "CuPy is not installed" in said and "cpu | DIFFERS in top cells" in said and f"numpy | {np.__version__}" in said
    )


def _with_stops_moved(_, stops):
    return NumpyBackend().load_stops(replace(stops, x_m=stops.x_m + 30))
