import json
import os
import re
import signal
import subprocess
import sys
from unittest.mock import Mock

import pandas as pd
import pytest

import gpufair
from tests.cities import CRS, QUICK_FLAGS, command, make_town

STOPS, PREDICTIONS = make_town()
FULL_RESULT = {"summary.json", "patterns.csv", "people.parquet", "hotspots.geojson", "report.html"}


@pytest.fixture
def audit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*flags, stops=STOPS, predictions=PREDICTIONS):
        stops.to_csv("stops.csv", index=False)
        predictions.to_csv("predictions.csv", index=False)
        return command("audit", "stops.csv", "predictions.csv", "-o", "out", *QUICK_FLAGS, *flags)

    return run


def test_a_finding(audit, tmp_path, capsys):
    assert audit() == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == FULL_RESULT
    assert "Unfair" in capsys.readouterr().out
    assert audit("--fail-if-unfair", "--verdict-only") == 1
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"summary.json", "patterns.csv"}


def test_no_evidence_is_never_called_fair(audit, capsys):
    assert audit("--fail-if-unfair", "--columns", "prediction=fair") == 0
    printed = capsys.readouterr().out
    assert "No evidence" in printed and 'the column "fair"' in printed
    assert not re.search(r"\bfair\b", printed.replace('the column "fair"', ""), re.IGNORECASE)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"stops": STOPS.drop(columns="y")}, ["stops.csv", "--columns"]),
        ({"predictions": PREDICTIONS.assign(id="q" + PREDICTIONS["id"])}, ["predictions.csv", "id"]),
        ({"predictions": PREDICTIONS.assign(id="p0001")}, ["predictions.csv", "conflicting"]),
        ({"stops": STOPS.assign(end=STOPS["start"], start=STOPS["end"])}, ["stops.csv", "before"]),
        ({"stops": STOPS.iloc[:0]}, ["stops.csv"]),
        ({"stops": pd.DataFrame()}, ["stops.csv", "empty"]),
    ],
)
def test_bad_input_gets_status_2_and_writes_nothing(audit, changes, words, tmp_path, capsys):
    assert audit(**changes) == 2
    error = capsys.readouterr().err.partition("Error: ")[2]
    assert all(word in error for word in words), error
    assert not (tmp_path / "out").exists()


def test_a_few_bad_rows_are_counted(audit, tmp_path, capsys):
    stops = STOPS.copy()
    stops.loc[:2, "x"] = None
    assert audit(stops=stops) == 0
    assert list(json.loads((tmp_path / "out/summary.json").read_text())["dropped"].values()) == [3]
    assert "Left out" in capsys.readouterr().err


def test_bad_usage_gets_status_2(audit):
    assert audit("--no-such-flag") == audit("--alpha", "0.0001") == 2


@pytest.mark.parametrize("failure", [ZeroDivisionError, EOFError, MemoryError])
def test_another_failure_gets_status_3_and_no_traceback(audit, failure, monkeypatch, capsys):
    monkeypatch.setattr("gpufair.pipeline.stages.run_test", Mock(side_effect=failure))
    assert audit("--fail-if-unfair") == 3
    assert "Traceback" not in capsys.readouterr().err


def test_a_closed_pipe_loses_no_result_and_is_no_verdict(tmp_path):
    STOPS.to_parquet(tmp_path / "stops.parquet")
    PREDICTIONS.to_parquet(tmp_path / "predictions.parquet")
    reader, writer = os.pipe()
    os.close(reader)
    arguments = ["audit", "stops.parquet", "predictions.parquet", "-o", "out", "--fail-if-unfair", "--verdict-only"]
    arguments += [*QUICK_FLAGS, "--columns", "prediction=fair"]
    status = subprocess.call([sys.executable, "-m", "gpufair", *arguments], cwd=tmp_path, stdout=writer, stderr=writer)
    os.close(writer)
    assert (status, gpufair.AuditResult.load(tmp_path / "out").verdict) == (0, "no_evidence")


def test_the_demo_finds_its_bias(tmp_path):
    assert command("demo", "-o", tmp_path) == 0
    result = gpufair.AuditResult.load(tmp_path)
    assert (result.verdict, len(result.hotspots)) == ("unfair", 1)


@pytest.mark.parametrize("name", ["stops.parquet", "stops.csv", "stops.tsv.gz"])
def test_stops_writes_what_audit_reads(name, tmp_path):
    arrivals = STOPS.rename(columns={"start": "time"}).drop(columns="end")
    pd.concat([arrivals, arrivals.assign(time=STOPS["end"])]).to_parquet(fixes := tmp_path / "fixes.parquet")
    assert command("stops", fixes, "-o", tmp_path / name, "--crs", CRS) == 0
    options = {"crs": CRS, "resolutions": [200], "verdict_only": True}
    direct = gpufair.audit(fixes, PREDICTIONS, kind="fixes", **options)
    assert gpufair.audit(tmp_path / name, PREDICTIONS, **options).null_maxima.tolist() == direct.null_maxima.tolist()
    before = fixes.read_bytes()
    for source in (fixes, tmp_path, tmp_path / "fix*.parquet"):
        assert command("stops", source, "-o", fixes, "--crs", CRS) == 2
    assert fixes.read_bytes() == before


def test_stops_writes_no_formula_to_a_spreadsheet(tmp_path, capsys):
    times = pd.date_range("2024-03-04", periods=20, freq="2min")
    pd.DataFrame({"id": "=1+1", "time": times, "lon": 5.0, "lat": 50.0}).to_parquet(fixes := tmp_path / "fixes.parquet")
    assert command("stops", fixes, "-o", tmp_path / "stops.csv") == 2
    assert ".parquet" in capsys.readouterr().err.partition("Error: ")[2]
    assert list(tmp_path.iterdir()) == [fixes]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_ends_a_long_scan_cleanly(tmp_path):
    stops, predictions = make_town(1000)
    stops.to_parquet(tmp_path / "stops.parquet")
    predictions.to_parquet(tmp_path / "predictions.parquet")
    script = (
        "import os, signal; from gpufair.cli import main\n"
        "from gpufair.scan.permutation_test import _AuditScan as Scan\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "visit, once = Scan.visit, [signal.SIGINT]\n"
        "Scan.visit = lambda *call: (once and os.kill(os.getpid(), once.pop()), visit(*call))\n"
        "main()"
    )
    flags = ["--crs", CRS, "--permutations", "99999", "--shifts", "50", "--exhaustive", "--backend", "numpy"]
    finished = subprocess.run(
        [sys.executable, "-c", script, "audit", "stops.parquet", "predictions.parquet", "-o", "out", *flags],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
        check=False,
    )
    assert finished.returncode == 128 + signal.SIGINT
    assert "Traceback" not in finished.stderr
    assert not (tmp_path / "out").exists()
