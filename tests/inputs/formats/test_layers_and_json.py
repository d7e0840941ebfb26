"""Point layers, JSON, and workbooks with stray cells."""

import gzip
import json
import shutil

import pytest

from gpufair.inputs.formats import json_records
from gpufair.runtime.errors import InputError
from tests.inputs.formats.test_formats import geo_frame, workbook
from tests.inputs.reading import EXPECTED, HEADER, STOPS, movement, predictions

RECORDS = [dict(zip(HEADER, (*row[:3], *map(str, row[3:])), strict=True)) for row in STOPS]


def layer(crs="EPSG:4326"):
    return geo_frame().astype({"start": str, "end": str}).to_crs(crs)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp"])
def test_point_layers_alone_in_a_folder_and_zipped(suffix, tmp_path):
    (tmp_path / "in").mkdir()
    frame = layer("EPSG:2240")
    frame.to_file(tmp_path / "in" / f"stops.{suffix}")
    for source in (
        f"in/stops.{suffix}",
        "in",
        "in/stops.*",
        shutil.make_archive(tmp_path / "a", "zip", tmp_path / "in"),
    ):
        read = movement(tmp_path / source)
        assert (read.source.crs, read.log.warnings) == ("EPSG:2240", [])
        assert [(row[0], *row[3:]) for row in read.rows] == [(row[0], *row[3:]) for row in EXPECTED]
        assert read.column(1) == pytest.approx(frame.geometry.x.tolist(), abs=1e-6)


def test_the_layers_of_a_geopackage(tmp_path):
    path, frame = tmp_path / "city.gpkg", geo_frame()
    frame.to_file(path, layer="stops")
    frame.set_geometry(frame.geometry.iloc[:1].to_crs(3857).buffer(9).repeat(24).values).to_file(path, layer="zones")
    assert movement(path).rows == EXPECTED
    frame.iloc[:2][["geometry"]].assign(id=[7, 9], pred=[1, 0]).to_file(path, layer="homes", FID="id")
    with pytest.raises(InputError, match="city.gpkg:"):
        movement(path)
    assert predictions(f"{path}:homes") == {7: 1, 9: 0}
    with pytest.raises(InputError, match="not a pair of numbers or a point"):
        movement(path, sheet="zones")


def as_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def nested(record):
    return {"user": {"id": record["id"]}, "where": {"lon": record["lon"], "lat": record["lat"]}} | {
        name: record[name] for name in ("start", "end")
    }


def feature(record):
    point = {"type": "Point", "coordinates": [record["lon"], record["lat"], 300]}
    return {"type": "Feature", "geometry": point, "properties": record | {"lon": 0}}


FORMS = {
    "lines": as_lines(RECORDS),
    "packed lines": gzip.compress(as_lines(RECORDS).encode()),
    "lines from Windows": as_lines(RECORDS).replace("\n", "\r\n\r\n").encode("utf-16"),
    "nested lines": as_lines(map(nested, RECORDS)),
    "lines of features": as_lines(map(feature, RECORDS)).replace('{"type": "F', '\x1e{"type": "F'),
    "a list": json.dumps(RECORDS, indent=2),
    "a list under a key": json.dumps({"version": 2, "locations": RECORDS}),
}


@pytest.mark.parametrize("form", FORMS)
def test_json(form, save, monkeypatch):
    monkeypatch.setattr(json_records, "BLOCK_BYTES", 1000)
    assert movement(save(FORMS[form], "data")).rows == EXPECTED


def test_json_keeps_long_ids_and_names_a_broken_line(save, monkeypatch):
    monkeypatch.setattr(json_records, "BLOCK_BYTES", 100)
    text = as_lines({"id": 2**64 + number, "pred": number == 1} for number in range(9))
    assert predictions(save(text)) == {str(2**64 + number): str(number == 1).lower() for number in range(9)}
    with pytest.raises(InputError, match="Line 10 of"):
        predictions(save(text + '{"id": 3, "pr'))
    with pytest.raises(InputError, match="more than one value"):
        predictions(save(as_lines({"id": number, "pred": [0.25, 0.75]} for number in range(2))))


@pytest.mark.parametrize("sheet", [None, "data", "DATA"])
def test_a_stray_cell_in_another_sheet_does_no_harm(sheet, tmp_path):
    rows = [[], [], [None, "id", "pred"], [None, 7, 1], [], [None, 8, 0]]
    book = pytest.importorskip("openpyxl").load_workbook(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows))
    book["notes"]["XFD1048576"] = book["notes"]["XFD2"] = "stray"
    book.save(tmp_path / "a.xlsx")
    assert predictions(tmp_path / "a.xlsx", sheet=sheet) == {"7": 1, "8": 0}
    with pytest.raises(InputError, match="stray cell"):
        predictions(tmp_path / "a.xlsx", sheet="notes")
