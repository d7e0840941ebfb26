import json
from pathlib import Path

import numpy as np
import pytest
import shapely

import gpufair
from gpufair.index.container import MAGIC, narrowed
from tests.cities import CRS, QUICK, QUICK_FLAGS, assert_same_result, command, make_town

STOPS, PREDICTIONS = make_town()
LAYOUT = {name: value for name, value in QUICK.items() if name != "permutations"}
STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return gpufair.prepare(STOPS, tmp_path_factory.mktemp("index") / "town.index", **LAYOUT)


@pytest.mark.parametrize(
    ("predictions", "options"),
    [
        (PREDICTIONS, {}),
        (PREDICTIONS, {"exhaustive": True, "min_people": 9, "backend": "numpy"}),
        (PREDICTIONS.iloc[30:], {}),
        (PREDICTIONS.assign(prediction=np.arange(600) % 50 == 0), {}),
        (PREDICTIONS.assign(prediction=np.sin(np.arange(600)) + PREDICTIONS["prediction"]), {}),
    ],
    ids=["everyone", "other options", "some people", "rare class", "scores"],
)
def test_an_index_gives_the_same_audit(index, predictions, options):
    found = gpufair.audit(index, predictions, permutations=99, **options)
    assert_same_result(found, gpufair.audit(STOPS, predictions, **QUICK | options))
    assert found.summary["parameters"]["top_cells"] == 4


@pytest.mark.parametrize(
    ("predictions", "options", "counts_again"),
    [
        (PREDICTIONS, {}, False),
        (PREDICTIONS.assign(stratum=np.arange(600) % 3), {"columns": {"stratum": "stratum"}}, False),
        (PREDICTIONS.iloc[30:], {}, True),
        (PREDICTIONS, {"min_people": 20}, True),
    ],
    ids=["everyone", "in id order", "some people", "larger groups"],
)
def test_an_index_spares_the_thorough_search_its_visits_where_they_are_the_same(
    index, predictions, options, counts_again
):
    options = options | {"search": "thorough"}
    found = gpufair.audit(index, predictions, permutations=99, **options)
    assert_same_result(found, gpufair.audit(STOPS, predictions, **QUICK | options))
    assert [stage in found.summary["timings"] for stage in ("visits", "calibration")] == [counts_again] * 2


def test_visits_that_do_not_fit_in_memory_are_left_out(tmp_path, monkeypatch):
    def refuse(*_):
        raise gpufair.InputError("Too large.")

    with monkeypatch.context() as patch:
        patch.setattr("gpufair.scan.search.check_memory", refuse)
        index = gpufair.prepare(STOPS, tmp_path / "index", **LAYOUT)
    summary = gpufair.audit(index, PREDICTIONS, permutations=99, search="thorough", verdict_only=True).summary
    assert "visits" in summary["timings"] and any("holds no visits" in notice for notice in summary["notices"])


def test_visits_that_would_lead_the_miner_astray_are_refused(tmp_path, monkeypatch):
    def reversed_cells(numbers, largest):
        return narrowed(numbers[::-1] if numbers.dtype == np.uint32 else numbers, largest)

    monkeypatch.setattr("gpufair.index.visits.narrowed", reversed_cells)
    index = gpufair.prepare(STOPS, tmp_path / "index", **LAYOUT)
    with pytest.raises(gpufair.InputError, match="damaged: its parts do not fit"):
        gpufair.audit(index, PREDICTIONS, search="thorough")


@pytest.mark.parametrize("cells", ["hexagon", "adaptive"])
def test_other_zonings_and_what_was_left_out_are_kept(cells, tmp_path):
    import geopandas

    boxes = [shapely.box(739_000 + 400 * step, 3_734_000, 739_400 + 400 * step, 3_737_500) for step in range(12)]
    zones = tmp_path / "zones.gpkg"
    geopandas.GeoDataFrame({"name": list("abcdefghijkl")}, geometry=boxes, crs=CRS).to_file(zones)
    stops, options = STOPS.iloc[[0, *range(len(STOPS))]], LAYOUT | {"cells": cells, "zones": zones}
    expected = gpufair.audit(stops, PREDICTIONS.iloc[20:], **options)
    assert {"duplicate_rows", "stops_outside_zones.gpkg"} < set(expected.summary["dropped"])
    gpufair.prepare(stops, tmp_path / "index", **options)
    zones.unlink()
    assert_same_result(gpufair.audit(tmp_path / "index", PREDICTIONS.iloc[20:]), expected)


def test_a_cut_or_altered_index_is_refused(index, tmp_path):
    content, broken = index.read_bytes(), tmp_path / "broken"
    positions = [*range(len(MAGIC) + 4, 70, 9), *np.linspace(70, len(content) - 1, 60).astype(int), len(content) - 12]
    for at in positions:
        for changed in (content[:at], content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]):
            broken.unlink(missing_ok=True)
            broken.write_bytes(changed)
            with pytest.raises(gpufair.InputError, match="damaged.*gpufair prepare"):
                gpufair.audit(broken, PREDICTIONS)


def test_a_newer_index_is_refused(index, tmp_path):
    (tmp_path / "newer").write_bytes(MAGIC + b"\x04" + index.read_bytes()[len(MAGIC) + 1 :])
    with pytest.raises(gpufair.InputError, match="format 4.*Upgrade"):
        gpufair.audit(tmp_path / "newer", PREDICTIONS)


def test_options_that_the_index_settled_cannot_be_changed(index):
    with pytest.raises(gpufair.InputError, match="its own --top-cells"):
        gpufair.audit(index, PREDICTIONS, top_cells=5)
    with pytest.raises(gpufair.InputError, match="its own --zones"):
        gpufair.audit(STORED / "format-1.index", PREDICTIONS, zones="elsewhere/strips.gpkg")
    with pytest.raises(gpufair.InputError, match="holds no predictions"):
        gpufair.audit(index)


def test_prepare_replaces_only_an_index(tmp_path):
    STOPS.to_parquet(stops := tmp_path / "stops.parquet")
    before = stops.read_bytes()
    assert command("prepare", stops, "-o", stops, *QUICK_FLAGS) == 2
    assert stops.read_bytes() == before
    for _ in range(2):
        assert command("prepare", stops, "-o", tmp_path / "index", *QUICK_FLAGS) == 0


@pytest.mark.parametrize("name", ["format-1.index", "format-2.index"])
def test_a_stored_index_opens_whole(name):
    """The stored files are never made again: they stand for what users have kept. Both hold one town."""
    expected = json.loads((STORED / "format-1.json").read_text())
    result = gpufair.audit(STORED / name, STORED / "predictions.csv", permutations=99)
    assert result.statistic == pytest.approx(expected["statistic"], rel=1e-12)
    assert result.null_maxima == pytest.approx(expected["null_maxima"], rel=1e-12)
    assert result.patterns[["zoning", "cells", "people"]].to_numpy().tolist() == expected["patterns"]
    assert result.people.query("flagged")["id"].tolist() == expected["flagged"]
    assert result.summary["dropped"] == expected["dropped"]
    assert len(result.hotspots)


@pytest.mark.parametrize("name", ["format-3", "format-3-trips"])
def test_a_stored_index_serves_hours_routes_and_trips_and_its_own_visits(name, monkeypatch):
    """What is expected came from the movement data."""
    expected = json.loads((STORED / "format-3.json").read_text())[name]

    def audit(**options):
        files = STORED / f"{name}.index", STORED / f"{name}.csv"
        return gpufair.audit(*files, permutations=19, alpha=0.05, verdict_only=True, search="thorough", **options)

    result = audit(**expected["options"])
    assert result.statistic == pytest.approx(expected["statistic"], rel=1e-12)
    assert result.null_maxima == pytest.approx(expected["null_maxima"], rel=1e-12)
    assert result.patterns[["zoning", "people"]].to_numpy().tolist() == expected["patterns"]
    unit = expected["options"].get("unit", "person")
    reused = audit(unit=unit)
    monkeypatch.setattr("gpufair.scan.search.RULES", 0)
    counted = audit(unit=unit)
    assert "visits" in counted.summary["timings"] and "visits" not in reused.summary["timings"]
    assert (reused.null_maxima == counted.null_maxima).all() and reused.patterns.equals(counted.patterns)
