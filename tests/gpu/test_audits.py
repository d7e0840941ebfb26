"""Whole scans and audits on the GPU back end give what the CPU gives."""

import json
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
from gpufair.gpu import product
from gpufair.gpu.backend import open_gpu
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions
from gpufair.scan.statistics.choice import make_statistic
from tests.gpu.cases import ORIGIN_M, AwkwardZones, essential, gather, make_product, variant

pytestmark = pytest.mark.filterwarnings("ignore:One cell holds more than half")

PEOPLE = 300
CRS = "EPSG:32618"


def make_city(model, strata):
    """Three check-ins each. Those who begin in the south-west are treated far better."""
    random = np.random.default_rng(0)
    position_m = random.integers(0, 41, (PEOPLE, 3, 2)) * 5.0
    scores = random.normal(size=PEOPLE) + 4 * (position_m[:, 0] < 100).all(axis=1)
    x_m, y_m = (position_m + ORIGIN_M).reshape(-1, 2).T
    days = np.tile(np.arange(3), PEOPLE).astype("datetime64[D]").astype("datetime64[s]") + np.timedelta64(20_000, "D")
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
        ("bernoulli", True, "hexagon", {"direction": "lower", "gpu_cells": "cupy"}),
        ("multinomial", False, "adaptive", {}),
        ("multinomial", True, "square", {"gpu_cells": "cupy"}),
        ("normal", False, "hexagon", {}),
        ("normal", True, "zones", {"direction": "higher"}),
    ],
)
def test_audits_equal_the_cpus(gpu, tmp_path, monkeypatch, model, strata, cells, options):
    monkeypatch.setattr(product, "MEMBERS_TO_TELL", 500)
    zoning = {"zones": [zone_file(tmp_path)], "resolutions": None} if cells == "zones" else {"cells": cells}
    ours, theirs = (audit(backend, model, strata, **zoning | options) for backend in ("gpu", "numpy"))
    assert (ours.summary["backend"], ours.summary["model"], ours.summary["verdict"]) == ("gpu", model, "unfair")
    for key in ("statistic", "p_value", "critical_value", "null_maxima", "dropped"):
        assert ours.summary[key] == theirs.summary[key]
    assert ours.patterns.equals(theirs.patterns)


def test_auto_takes_a_working_gpu_and_otherwise_the_cpu(machine):
    assert audit("auto").summary["backend"] == "gpu"
    machine.memory_bytes = 0
    assert audit("auto").summary["backend"] == "cpu"
    with pytest.raises(GpufairError, match="--backend gpu cannot run"):
        audit("gpu")


def spoil_large_products(machine):
    """The small trial passes, so the back end is chosen."""
    machine.faults["cupyx.scipy.sparse.csr_matrix.__matmul__"] = lambda sums, _, dense: sums + (len(dense) > 3)


def test_a_mismatch_is_never_a_result(machine):
    spoil_large_products(machine)
    with pytest.raises(GpufairError, match="no result"):
        audit("auto", "multinomial")


def bernoulli_case(direction):
    case = make_product(1, columns=200)
    observed = (case.labels.bits[0, :, 0] & np.uint64(1)).astype(np.int32)
    outcomes = Outcomes(pa.array(range(len(observed))), "bernoulli", observed, ("0", "1"), None, "rate")
    return case, make_statistic(outcomes, direction).scorer(case.block)


@pytest.mark.parametrize("direction", ["both", "lower", "higher"])
def test_the_fused_kernel_keeps_exactly_the_best(gpu, direction):
    case, scorer = bernoulli_case(direction)
    loaded = variant(gpu, packed=True).load_labels(case.labels)
    assert gather(loaded.notable(case.block, case.limits, scorer)) == essential(case.expected, scorer)


@pytest.mark.parametrize("direction", ["both", "lower", "higher"])
def test_the_kernels_ratios_have_the_cpus_bits(machine, direction):
    case, scorer = bernoulli_case(direction)
    loaded, launches = (
        variant(open_gpu(BackendOptions(), NumbaBackend(), RunLog()), packed=True).load_labels(case.labels),
        [],
    )
    machine.faults["cupy.RawKernel.__call__"] = lambda _, *call: launches.append(call[-1][-4:-1])
    gather(loaded.notable(case.block, case.limits, scorer))
    ((entries, ratios, used),) = launches
    written, ratios = entries.held[: int(used[0])], ratios.held[: int(used[0])]
    assert (ratios > 0).sum() > 100 and len(written) < len(case.expected)
    assert ratios.tolist() == scorer.scores(np, written[:, 0], written[:, 2:]).tolist()


def test_doctor_compares_every_way_to_run(gpu, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "PEOPLE", 150)
    doctor.doctor()
    said = " ".join(capsys.readouterr().out.split())
    assert f"numpy {np.__version__}" in said
    assert all(f"{way}: identical" in said for way in ("cpu", "cuSPARSE)", "bit-packed kernel)"))


def test_doctor_fails_on_a_faulty_device(machine, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "PEOPLE", 50)
    spoil_large_products(machine)
    with pytest.raises(GpufairError, match="Not every back end"):
        doctor.doctor()
    assert "cuSPARSE): FAILED with GpuMismatch" in " ".join(capsys.readouterr().out.split())


def test_doctor_with_no_gpu_says_why_and_still_compares(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "PEOPLE", 50)
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(NumbaBackend, "load_stops", _with_stops_moved)
    with pytest.raises(GpufairError):
        doctor.doctor()
    said = " ".join(capsys.readouterr().out.split())
    assert "CuPy is not installed" in said and "cpu: DIFFERS in top cells" in said


def _with_stops_moved(_, stops):
    return NumpyBackend().load_stops(replace(stops, x_m=stops.x_m + 30))
