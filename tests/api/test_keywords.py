import inspect

import geopandas as gpd
import numpy as np
import pytest
import shapely
import typer

import gpufair
from gpufair.cli.app import build_app
from gpufair.runtime.options import AuditOptions
from tests.cities import CRS, QUICK, assert_same_result, make_town

STOPS, PREDICTIONS = make_town()
COMMANDS = {"stops": "detect_stops", **{name: name for name in ("audit", "prepare", "simulate", "inject", "evaluate")}}


@pytest.mark.parametrize(("command", "name"), COMMANDS.items())
def test_each_keyword_has_its_declared_default_its_help_and_a_flag(command, name):
    function = getattr(gpufair, name)
    parameters = inspect.signature(function).parameters
    assert not [one for one in parameters.values() if one.kind == one.VAR_KEYWORD]
    flags = {one.name for one in typer.main.get_command(build_app()).commands[command].params}
    keywords = {one.name for one in parameters.values() if one.kind == one.KEYWORD_ONLY}
    assert keywords - flags <= {"progress", "as_arrow"}
    for keyword, (_, declared) in function.declared.items():
        assert parameters[keyword].default == declared.default
        assert declared.help in " ".join(function.__doc__.split())


def test_audit_names_every_option_of_every_stage():
    assert set(gpufair.audit.declared) == set(AuditOptions().keywords())


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(UserWarning, match="same outcome") as caught:
        gpufair.audit(STOPS, PREDICTIONS.assign(prediction=1), **QUICK)
    assert caught[0].filename == __file__


def test_predictions_may_be_a_mapping_from_id():
    expected = gpufair.audit(STOPS, PREDICTIONS, **QUICK)
    ids, values = PREDICTIONS["id"].to_numpy(), PREDICTIONS["prediction"].to_numpy()
    assert_same_result(gpufair.audit(STOPS, dict(zip(ids[::-1], values[::-1], strict=True)), **QUICK), expected)
    words = {person: ["no", "yes"][value] for person, value in zip(ids.tolist(), values.tolist(), strict=True)}
    result = gpufair.audit(STOPS.rename(columns={"id": "who"}), words | {ids[0]: None}, columns={"id": "who"}, **QUICK)
    assert (result.summary["people"], result.summary["parameters"]["classes"]) == (len(ids) - 1, ["no", "yes"])


def test_zones_may_be_a_geodataframe_in_any_crs(tmp_path):
    west, south = (np.floor(STOPS[axis].min() / 300) * 300 for axis in "xy")
    boxes = [
        shapely.box(x, y, x + 300, y + 300) for x in west + 300 * np.arange(12) for y in south + 300 * np.arange(12)
    ]
    zones = gpd.GeoDataFrame({"name": [f"ward {n}" for n in range(144)]}, geometry=boxes, crs=CRS).to_crs(4326)
    zones.to_parquet(tmp_path / "zones.parquet")
    options = QUICK | {"resolutions": None}
    expected = gpufair.audit(STOPS, PREDICTIONS, zones=tmp_path / "zones.parquet", **options)
    index = gpufair.prepare(STOPS, tmp_path / "index", zones=[zones.set_index("name")], **options)
    for result in (
        gpufair.audit(STOPS, PREDICTIONS, zones=zones, **options),
        gpufair.audit(index, PREDICTIONS, **options),
    ):
        assert result.patterns["cells"].tolist() == expected.patterns["cells"].tolist() != []
        assert result.statistic == expected.statistic
        result.save(tmp_path / "result")
    with pytest.raises(gpufair.InputError, match="GeoDataFrames, not a DataFrame"):
        gpufair.audit(STOPS, PREDICTIONS, zones=STOPS)
