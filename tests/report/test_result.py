import csv
import io
import json
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gpufair.report import pattern_table, people_table
from gpufair.report.building import build_result
from gpufair.report.result import AuditResult
from gpufair.runtime.errors import InputError
from gpufair.zonings.squares import SquareGrid
from tests.report.audits import AFFECTED, FIJI, PEOPLE, NamedSquares, assessment, contents, hostile_assessment

USUAL_COLUMNS = ["zoning", "cells", "people", "inside", "outside", "statistic", "p_value"]


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_the_summary_has_the_documented_names(tmp_path):
    build_result(assessment()).save(tmp_path)
    summary = strict_json(tmp_path / "summary.json")
    assert set(summary) == {
        *(
            "format_version",
            "verdict",
            "statistic",
            "p_value",
            "critical_value",
            "detectable",
            "search",
            "null_maxima",
            "people",
            "model",
        ),
        *("significant_patterns", "backend", "crs", "parameters", "dropped", "warnings", "timings", "hotspots"),
        *("strongest", "notices", "disparity", "profiles", "coverage", "control", "unit", "riders"),
        *("tolerance_verdict", "tolerance_test", "gap_bounds"),
    }
    assert (summary["verdict"], summary["people"], summary["significant_patterns"]) == ("unfair", PEOPLE, 3)
    assert summary["dropped"] == {"rows_with_no_position": 12}
    assert [zoning["size_m"] for zoning in summary["parameters"]["zonings"]] == [200, 1000]
    assert (summary["hotspots"][0]["people"], summary["hotspots"][0]["pattern"]) == (AFFECTED, 1)
    assert (summary["strongest"]["inside"], summary["strongest"]["outside"]) == pytest.approx((0.25, 0.6))


def test_an_infinite_ratio_keeps_the_summary_strict(tmp_path):
    audit = assessment()
    build_result(replace(audit, findings=replace(audit.findings, statistic=np.inf))).save(tmp_path)
    assert strict_json(tmp_path / "summary.json")["statistic"] is None
    assert AuditResult.load(tmp_path).statistic == np.inf


def test_patterns_are_the_same_in_any_block_size(monkeypatch):
    table = build_result(assessment()).patterns
    assert list(table.columns) == USUAL_COLUMNS
    assert table.loc[1].tolist() == [
        *("square 1000 m shift 0 m", "(741, 3738) & (742, 3738)", AFFECTED),
        *(pytest.approx(0.25), pytest.approx(0.6), 30.0, 0.001),
    ]
    monkeypatch.setattr(pattern_table, "ROWS_AT_ONCE", 2)
    pd.testing.assert_frame_equal(build_result(assessment()).patterns, table)


def test_classes_strata_and_tolerance_add_their_columns():
    audit = assessment(tolerance=0.2)
    people = np.arange(PEOPLE, dtype=np.int32)
    values = np.where(people < AFFECTED, 2, people % 3).astype(np.int32)
    classes = ("NA", "007", "-1")
    outcomes = replace(audit.outcomes, model="multinomial", values=values, classes=classes, strata=people % 2)
    table = build_result(replace(audit, outcomes=outcomes)).patterns
    assert list(table.columns) == [*USUAL_COLUMNS, "class", "expected", "within_tolerance"]
    assert table.loc[1, ["class", "inside", "within_tolerance"]].tolist() == ["-1", 1.0, False]
    assert table.loc[1, "expected"] == pytest.approx((values == 2).mean())


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.text("=+-@'\" \t\r\n,;1aé", min_size=1, max_size=6))
@example("NA")
@example("007")
def test_names_stay_text_in_a_spreadsheet_and_load_back_unchanged(name):
    zonings = [NamedSquares(200.0, 0.0, (name,)), SquareGrid(1000.0, 0.0)]
    content = pattern_table.patterns_csv(assessment(zonings=zonings, verdict_only=True))
    rows = list(csv.DictReader(io.StringIO(content.decode(), newline="")))
    assert not any(row[column].lstrip().startswith(tuple("=+-@")) for row in rows for column in ("zoning", "cells"))
    assert pattern_table.read_patterns(content).loc[3, "cells"] == name


@pytest.mark.parametrize("at_once", [7, 10**6])
def test_people_list_their_patterns(monkeypatch, at_once):
    monkeypatch.setattr(people_table, "MEMBERSHIPS_AT_ONCE", at_once)
    audit = assessment()
    result = build_result(audit)
    groups = [audit.findings.significant.groups.row(row).tolist() for row in range(3)]
    expected = [[row + 1 for row in range(3) if person in groups[row]] for person in range(PEOPLE)]
    people = result.people
    assert [list(patterns) for patterns in people["patterns"]] == expected
    assert people["flagged"].tolist() == [bool(patterns) for patterns in expected]
    assert people["hotspot"].fillna(-1).tolist() == [1] * AFFECTED + [-1] * (PEOPLE - AFFECTED)
    assert result.pattern_people(3)["id"].tolist() == ["person-0043", "person-0044", "person-0048"]
    for number in (0, 4):
        with pytest.raises(InputError, match="from 1 to 3"):
            result.pattern_people(number)


def test_long_integer_ids_keep_their_type(tmp_path):
    audit = assessment()
    ids = pa.array(2**62 + np.arange(PEOPLE))
    build_result(replace(audit, outcomes=replace(audit.outcomes, ids=ids))).save(tmp_path)
    assert pq.read_table(tmp_path / "people.parquet")["id"].combine_chunks().equals(ids)


def test_hotspots_open_in_geopandas_where_they_were(tmp_path):
    audit = assessment()
    build_result(audit).save(tmp_path)
    frame = geopandas.read_file(tmp_path / "hotspots.geojson")
    assert frame[["hotspot", "region", "people", "inside_low"]].values.tolist() == [[1, 1, 40, 0.14], [1, 2, 40, 0.14]]
    assert frame.exterior.is_ccw.all()
    for found, region in zip(frame.to_crs(audit.crs).geometry, audit.hotspots[0].regions, strict=True):
        assert shapely.hausdorff_distance(found, region.outline) < 0.01


def test_a_region_across_longitude_180_is_cut_in_two(tmp_path):
    audit = assessment(FIJI)
    build_result(audit).save(tmp_path)
    frame = geopandas.read_file(tmp_path / "hotspots.geojson")
    assert sorted(round(part.centroid.x) for part in frame.geometry[0].geoms) == [-180, 180]
    assert frame.to_crs(audit.crs).area[0] == pytest.approx(audit.hotspots[0].regions[0].outline.area, rel=1e-4)


@pytest.mark.parametrize("unfair", [True, False])
def test_a_loaded_result_does_all_that_the_original_does(tmp_path, unfair):
    audit = assessment(unfair=unfair)
    original = build_result(audit)
    original.save(tmp_path / "first")
    loaded = AuditResult.load(tmp_path / "first")
    loaded.save(tmp_path / "second")
    assert contents(tmp_path / "first") == contents(tmp_path / "second")
    assert loaded.summary == original.summary
    assert loaded.describe() == original.describe()
    assert (loaded.statistic, loaded.critical_value) == (audit.findings.statistic, audit.findings.critical_value)
    assert loaded.null_maxima.tolist() == audit.findings.null_maxima.tolist()
    assert (len(loaded.patterns), len(loaded.hotspots), len(loaded.people)) == (3 * unfair, unfair, PEOPLE)
    assert list(loaded.hotspots.columns) == list(build_result(assessment()).hotspots.columns)


def test_plots_and_the_notebook_view_keep_text_as_text(tmp_path):
    result = build_result(hostile_assessment())
    result.plot(tmp_path / "plot.PNG")
    result.plot(tmp_path / "plot.svg")
    assert (tmp_path / "plot.PNG").read_bytes().startswith(b"\x89PNG")
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")
    assert "Hotspot 1: 40 people, 25.0% against 60.0%" in (tmp_path / "plot.svg").read_text()
    shown = result._repr_html_()
    assert shown.count("<img") == 1 and "&lt;img src=x" in shown
    with pytest.raises(InputError, match=".png or .svg"):
        result.plot(tmp_path / "plot.txt")


def test_a_verdict_alone_has_two_files_and_no_people(tmp_path):
    build_result(assessment(verdict_only=True)).save(tmp_path)
    assert set(contents(tmp_path)) == {"summary.json", "patterns.csv"}
    result = AuditResult.load(tmp_path)
    assert len(result.patterns) == 3
    assert "data:image/png" in result._repr_html_()
    with pytest.raises(InputError, match="verdict_only"):
        result.pattern_people(1)


def test_a_verdict_alone_imports_no_heavy_library(tmp_path):
    script = """
import sys, numpy as np
from gpufair.compute.backend import Membership
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.report.assessment import Assessment
from gpufair.report.building import build_result
from gpufair.scan.records import Findings, Patterns
from gpufair.zonings.squares import SquareGrid
group = Membership(np.array([0, 6]), np.arange(6, dtype="i4"))
found = Patterns(np.array([0]), np.array([[5]]), group, np.ones(1), np.ones(1))
result = build_result(Assessment(
    options=AuditOptions.pick(dict(verdict_only=True)), log=RunLog(), backend="numpy", crs="EPSG:32616", kind="stops",
    outcomes=Outcomes(range(20), "bernoulli", np.arange(20, dtype="i4") // 10, ("0", "1"), None, "rate"),
    stops=None, hotspots=[],
    zonings=[SquareGrid(50.0, 0.0)], findings=Findings(1.0, 0.01, 0.5, np.zeros(99), found, np.array([0.01]), found),
))
result.save(sys.argv[1])
result.describe()
print(sorted({"pandas", "shapely", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).strip() == "[]"
