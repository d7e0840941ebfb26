"""What must not be in the files that are handed on: a misplaced id, or a formula."""

import csv
import io
import re

import geopandas
import pyarrow as pa
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufair
from gpufair.report.pattern_table import read_patterns, spreadsheet_text
from gpufair.report.table_file import write_table
from tests.cities import CRS, QUICK, make_town

STOPS, PREDICTIONS = make_town(300)


def formulas(text):
    """The cells that a spreadsheet might run, with any usual separator and whether or not it heeds the quotes."""
    rows = [row for separator in ",;\t" for row in csv.reader(io.StringIO(text, newline=""), delimiter=separator)]
    cells = [cell for row in rows for cell in row] + [cell.lstrip('"') for cell in re.split(r"[;\t\r\n]", text)]
    return [cell for cell in cells if re.match(r"\s*[=+@-]", cell) and not re.fullmatch(r"[-+.\de]+", cell)]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("labels", "stray"),
    [(("0", "1"), "p0123"), (("no", "yes"), "a@example.org"), (("0", "1"), "48213977"), (("low", "low"), "p0123")],
)
def test_a_misplaced_id_is_in_no_file(tmp_path, labels, stray):
    values = [stray, *(labels[value] for value in PREDICTIONS["prediction"][1:])]
    result = gpufair.audit(STOPS, PREDICTIONS.assign(prediction=values), **QUICK)
    result.save(tmp_path)
    for name in ("report.html", "summary.json", "patterns.csv", "hotspots.geojson"):
        assert stray not in (tmp_path / name).read_text(encoding="utf-8"), name
    assert "rare label 1" in result.summary["parameters"]["classes"]


@pytest.mark.parametrize(("rare", "options"), [("yes", {}), ("7", {}), ("fraud", {"positive": "fraud"})])
def test_a_rare_label_that_is_plainly_one_keeps_its_name(rare, options):
    predictions = dict.fromkeys(PREDICTIONS["id"], "0" if rare == "7" else "no") | {"p0007": rare, "p0008": rare}
    with pytest.warns(UserWarning):
        result = gpufair.audit(STOPS, predictions, **QUICK, **options, verdict_only=True)
    assert result.summary["parameters"]["classes"][-1] == rare


def test_a_zones_name_is_no_formula_with_any_separator(tmp_path):
    places = STOPS[["x", "y"]].round(-2).drop_duplicates()
    names = [f"a;=1+1;{number}" for number in range(len(places))]
    shapes = shapely.box(places.x - 50, places.y - 50, places.x + 50, places.y + 50)
    geopandas.GeoDataFrame({"name": names}, geometry=shapes.tolist(), crs=CRS).to_parquet(zones := tmp_path / "zones")
    result = gpufair.audit(STOPS, PREDICTIONS, zones=zones, **QUICK | {"resolutions": None}, verdict_only=True)
    result.save(tmp_path)
    assert formulas((tmp_path / "patterns.csv").read_text()) == []
    assert len(result.patterns) and set(result.patterns.cells.str.split(" & ").explode()) <= set(names)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.text("a;\t\n\r'\"=-, ", min_size=1, max_size=7), min_size=10, max_size=10))
def test_any_text_is_harmless_and_comes_back(texts):
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([["zoning", "cells", "people"], *(["z", spreadsheet_text(text), 1] for text in texts)])
    assert formulas(file.getvalue()) == []
    assert read_patterns(file.getvalue().encode()).cells.tolist() == texts


def test_an_id_with_a_formula_after_a_separator_is_not_written_as_text(tmp_path):
    write_table(pa.table({"id": ["a;b", "-3", "4,-5"]}), tmp_path / "stops.csv")
    with pytest.raises(gpufair.InputError, match="1 ids .* after a separator"):
        write_table(pa.table({"id": ["a;=1+1;b"]}), tmp_path / "stops.csv")
