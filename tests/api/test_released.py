"""What has been released keeps working. stored/released-*.json were read off those releases, and are never remade."""

import inspect
import json
from pathlib import Path

import pandas as pd
import pytest
import typer

import gpufair
from gpufair.cli.app import build_app
from tests.cities import QUICK, make_town

RELEASES = [json.loads(path.read_text()) for path in sorted((Path(__file__).parent / "stored").glob("released-*.json"))]


@pytest.fixture(params=RELEASES)
def released(request):
    return request.param


def test_commands_keep_their_arguments_flags_and_defaults(released):
    commands = typer.main.get_command(build_app()).commands
    for name, parameters in released["commands"].items():
        today = {" ".join(one.opts): [one.required, str(one.default)] for one in commands[name].params}
        assert {flag: today.get(flag) for flag in parameters} == parameters, name
        assert [flag for flag in today if flag[0] != "-"] == [flag for flag in parameters if flag[0] != "-"]
        assert not [flag for flag, (required, _) in today.items() if required and flag not in parameters]


def test_functions_keep_their_arguments_and_defaults(released):
    assert set(released["names"]) <= set(gpufair.__all__)
    assert issubclass(gpufair.InputError, gpufair.GpufairError) and issubclass(gpufair.InputError, ValueError)
    for name, function in released["functions"].items():
        today = inspect.signature(getattr(gpufair, name)).parameters
        assert [one.name for one in today.values() if one.kind == one.POSITIONAL_OR_KEYWORD] == function["positional"]
        assert {keyword: today[keyword].default for keyword in function["keywords"]} == function["keywords"]


def test_one_dict_of_options_serves_prepare_and_audit(tmp_path):
    stops, predictions = make_town()
    options = QUICK | {"direction": "lower", "seed": None}
    index = gpufair.prepare(stops, tmp_path / "index", **options)
    assert gpufair.audit(index, predictions, **options).summary["parameters"]["seed"] == 0
    with pytest.raises(gpufair.InputError, match="--alpha"):
        gpufair.prepare(stops, index, alpha=7)


def test_a_result_keeps_its_attributes_keys_and_columns(released, tmp_path):
    result = gpufair.audit(*make_town(), **QUICK)
    result.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    today = {
        "attributes": dir(result),
        "files": [path.name for path in tmp_path.iterdir()],
        "summary": summary,
        "parameters": summary["parameters"],
        "strongest": summary["strongest"],
        "hotspot": summary["hotspots"][0],
        "region": summary["hotspots"][0]["regions"][0],
        "geojson": json.loads((tmp_path / "hotspots.geojson").read_text())["features"][0]["properties"],
        "hotspots": result.hotspots.columns,
    }
    for part, names in today.items():
        assert set(released["result"][part]) <= set(names), part
    for part, table in (
        ("patterns.csv", pd.read_csv(tmp_path / "patterns.csv")),
        ("people.parquet", pd.read_parquet(tmp_path / "people.parquet")),
    ):
        assert list(table.columns[: len(released["result"][part])]) == released["result"][part]
