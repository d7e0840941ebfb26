"""Binary formats, data frames, and inputs of many files."""

import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpufair.inputs.movement import open_movement
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions
from tests.inputs.reading import EXPECTED, HEADER, PEOPLE, STOPS, as_text, movement, predictions, stop_columns

FIXES = [row[:4] for row in EXPECTED]


def polars_frame(columns):
    return pytest.importorskip("polars").DataFrame(columns)


def geo_frame(crs="EPSG:4326"):
    geopandas = pytest.importorskip("geopandas")
    frame = pd.DataFrame(stop_columns())
    return geopandas.GeoDataFrame(frame, geometry=geopandas.points_from_xy(frame.pop("lon"), frame.pop("lat")), crs=crs)


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


FRAMES = {
    "mapping": dict,
    "arrow": pa.table,
    "arrow in chunks": lambda columns: pa.Table.from_batches(pa.table(columns).to_batches(7)),
    "arrow batch": pa.record_batch,
    "pandas": pd.DataFrame,
    "pandas objects": lambda columns: pd.DataFrame(columns, dtype=object),
    "pandas categories": lambda columns: pd.DataFrame(columns).astype("category"),
    "pandas nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas index": lambda columns: pd.DataFrame(columns).set_index(["id", "start"]),
    "pandas strided": lambda columns: pd.DataFrame(columns).loc[np.arange(48) // 2].iloc[::2],
    "polars": polars_frame,
    "polars lazy": lambda columns: polars_frame(columns).lazy(),
    "polars categories": lambda columns: polars_frame(pd.DataFrame(columns).astype({"id": "category"})),
    "geopandas": lambda _: geo_frame(),
    "shapely objects": lambda _: pd.DataFrame(geo_frame()).astype({"geometry": object}),
    "wkt": lambda _: geo_frame().to_wkt(rounding_precision=-1),
    "wkb": lambda _: geo_frame().to_wkb(),
    "big-endian hexadecimal wkb": lambda _: geo_frame().to_wkb(hex=True, byte_order=0),
    "geoarrow": lambda _: geo_frame().to_arrow(geometry_encoding="geoarrow"),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_frames(kind, any_batch_size):
    assert movement(FRAMES[kind](stop_columns())).rows == EXPECTED


def arrow_file(path, new):
    table = pa.table(stop_columns())
    with new(path, table.schema) as writer:
        writer.write_table(table, 9)


WRITERS = {
    "parquet": lambda path: pq.write_table(pa.table(stop_columns()), path),
    "small row groups": lambda path: pq.write_table(pa.table(stop_columns()), path, row_group_size=2),
    "feather": lambda path: arrow_file(path, pa.ipc.new_file),
    "arrow stream": lambda path: arrow_file(path, pa.ipc.new_stream),
    "geoparquet": lambda path: geo_frame().to_parquet(path),
    "native geoparquet": lambda path: geo_frame().to_parquet(path, geometry_encoding="geoarrow"),
    "xlsx": lambda path: workbook(path, notes=[["Read me"]], data=[["Title"], [], HEADER, *STOPS[:9], [], *STOPS[9:]]),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_files_are_known_by_their_contents(kind, tmp_path, any_batch_size):
    WRITERS[kind](tmp_path / "no_extension")
    assert movement(tmp_path / "no_extension").rows == EXPECTED


def test_the_crs_comes_with_the_geometry(tmp_path):
    frame = geo_frame().to_crs("EPSG:2240")
    frame.to_parquet(tmp_path / "feet.parquet")
    extended = pd.DataFrame(frame.to_wkt(rounding_precision=-1)).assign(geometry=lambda f: "SRID=2240;" + f.geometry)
    for source in (frame, tmp_path / "feet.parquet", extended):
        read = movement(source)
        assert (read.source.crs, read.column(1)) == ("EPSG:2240", frame.geometry.x.tolist())


def test_shapes_that_are_no_points_are_refused():
    frame = geo_frame(crs="EPSG:32616")
    with pytest.raises(InputError, match="not a pair of numbers or a point"):
        movement(frame.set_geometry(frame.buffer(5)))


@pytest.mark.parametrize(
    "names",
    [
        ("uid", "lng", "lat", "datetime", "leaving_datetime"),
        ("user_id", "longitude", "latitude", "started_at", "finished_at"),
        ("traj_id", "x", "y", "start_time", "end_time"),
        ("User ID", "Longitude (deg)", " LAT ", "Start Time", "endTime"),
    ],
)
def test_names_of_other_libraries(names):
    assert movement(dict(zip(names, stop_columns().values(), strict=True))).rows == EXPECTED


def test_trackintel_row_ids_are_not_people():
    frame = geo_frame().rename(columns={"id": "user_id", "start": "tracked_at"}).drop(columns="end")
    assert movement(frame.rename_geometry("geom").rename_axis("id")).rows == FIXES


@pytest.mark.parametrize("name", ["t", None])
def test_movingpandas_time_index(name, tmp_path):
    frame = geo_frame().rename(columns={"id": "traj_id"}).drop(columns="end").set_index("start").rename_axis(name)
    frame.to_parquet(tmp_path / "fixes.parquet")
    assert movement(frame).rows == movement(tmp_path / "fixes.parquet").rows == FIXES


def test_ids_in_an_index_that_counts_upwards(tmp_path):
    series = pd.Series([1, 0, 1], pd.RangeIndex(5, 8, name="id"), name="prediction")
    series.to_frame().to_parquet(tmp_path / "indexed.parquet")
    assert predictions(series) == predictions(tmp_path / "indexed.parquet") == {5: 1, 6: 0, 7: 1}


@pytest.mark.parametrize("source", [[1, 0], np.ones(2), pd.Series([1, 0]), pd.DataFrame({"prediction": [1, 0]})])
def test_predictions_are_never_taken_by_position(source):
    with pytest.raises(InputError, match="never by position"):
        predictions(source)


def test_kind_decides_which_times_are_read():
    assert movement(stop_columns(), kind="checkins").rows == movement(stop_columns(), kind="fixes").rows == FIXES
    assert movement(stop_columns(), kind="points").rows == [row[:3] for row in EXPECTED]
    with pytest.raises(InputError, match="no end column"):
        movement({name: values for name, values in stop_columns().items() if name != "end"}, kind="stops")


def test_times_under_an_unknown_name_are_not_ignored_silently():
    with pytest.raises(InputError, match="--columns time=4"):
        movement(dict(zip(("id", "lon", "lat", "seen", "gone"), stop_columns().values(), strict=True)))
    read = movement(dict(zip(("id", "lon", "lat", "start", "gone"), stop_columns().values(), strict=True)))
    assert "'gone'" in read.log.warnings[0]


def test_a_workbook_of_two_tables_needs_a_choice(tmp_path):
    path = workbook(tmp_path / "book.xlsx", Stops=[HEADER, *STOPS], Scores=[["id", "pred"], [7, True], ["007", False]])
    with pytest.raises(InputError, match="--sheet"):
        movement(path)
    assert movement(path, sheet="stops").rows == EXPECTED
    assert predictions(f"{path}:Scores", sheet="Stops") == {"7": "true", "007": "false"}


def test_ids_that_a_spreadsheet_rounded_are_refused(tmp_path):
    with pytest.raises(InputError, match="rounded"):
        predictions(workbook(tmp_path / "book.xlsx", data=[["id", "pred"], [1.2345678901234567e18, 1]]))


def test_dates_and_clocks_in_cells(tmp_path):
    rows = [(person, lon, lat, start.date(), start.time()) for person, lon, lat, start, _ in STOPS]
    assert movement(workbook(tmp_path / "book.xlsx", data=[["id", "lon", "lat", "Date", "Time"], *rows])).rows == FIXES


@pytest.mark.parametrize(
    ("place", "pattern", "columns"),
    [
        ("{}.csv", "", {}),
        ("{}.csv", "*.csv", {}),
        ("user_id={}/part-0.csv", "", {}),
        ("{}/tracks/day.csv", "**/*.csv", {"id": "folder"}),
    ],
)
def test_ids_from_paths(place, pattern, columns, save, tmp_path, any_batch_size):
    for person in PEOPLE:
        save(as_text([HEADER[1:], *(row[1:] for row in STOPS if row[0] == person)]), place.format(person))
    save("", ".DS_Store")
    save("", "_SUCCESS")
    assert sorted(movement(tmp_path / pattern, columns=columns).rows) == sorted(EXPECTED)


def test_a_folder_may_mix_formats_and_id_types(save, tmp_path):
    pq.write_table(pa.table({"id": [7, 8], "lon": [1.5, 2.5], "lat": [3.5, 4.5]}), tmp_path / "a.parquet")
    save("lat;id;lon\n5,5;7;6,5\n7,5;07;8,5\n", "b.csv")
    read = movement(tmp_path)
    assert read.rows == [("7", 1.5, 3.5), ("8", 2.5, 4.5), ("7", 6.5, 5.5), ("07", 8.5, 7.5)]
    assert len(read.source.ids()) == 3
    save(as_text([HEADER, *STOPS]), "c.csv")
    with pytest.raises(InputError, match="not of one kind"):
        movement(tmp_path)


def test_one_file_with_no_id_is_one_person_only_if_asked(save):
    path = save(as_text(row[1:] for row in [HEADER, *STOPS]), "ann.csv")
    with pytest.raises(InputError, match="no id column"):
        movement(path)
    assert set(movement(path, columns={"id": "filename"}).column(0)) == {"ann"}


def test_gpx_reads_track_points_only(save):
    points = "".join(
        f'<trkpt lat="{lat}" lon="{lon}"><time>{at.isoformat()}Z</time></trkpt>' for _, lon, lat, at, _ in STOPS
    )
    others = f'<metadata><time>{datetime(2020, 1, 1)}</time></metadata><wpt lat="1" lon="2"/>'
    gpx = '<?xml version="1.0"?><gpx xmlns="http://www.topografix.com/GPX/1/1">'
    gpx += others + "<trk><trkseg>{}</trkseg></trk></gpx>"
    read = movement(save(gpx.format(points), "ann.gpx"))
    assert read.rows == [("ann", *row[1:]) for row in FIXES]
    assert read.source.zoned
    for text, complaint in ((gpx.format(""), "no track points"), ('<?xml version="1.0"?><kml/>', "not GPX")):
        with pytest.raises(InputError, match=complaint):
            movement(save(text, "ann.gpx"))


def test_patterns_of_life_log(save):
    text = "step\tsimulationTime\tlocation\tagentId\tage\t\n"
    text += "0\t1970-01-01T00:00:01.000\tPOINT (743588.5 3738088.25)\t3\t21.5\t\n"
    assert movement(save(text), crs="EPSG:26916").rows == [("3", 743588.5, 3738088.25, 1_000_000)]


def test_a_second_reading_repeats_the_codes_and_counts_nothing_twice(save, any_batch_size):
    log = RunLog()
    source = open_movement(save(as_text([HEADER, *STOPS, ("gone", 0, 0, *STOPS[0][3:])])), ReadingOptions(), log)
    first, second = (np.concatenate([batch.person for batch in source.batches()]).tolist() for _ in range(2))
    assert first == second == [0, 1, 2, 3] * 6
    assert source.ids().to_pylist() == list(PEOPLE)
    assert log.dropped == {"rows_at_zero_zero": 1}


@pytest.mark.parametrize("make", [pa.table, pd.DataFrame, polars_frame])
def test_clean_frames_are_not_copied(make):
    rows = np.arange(1000)
    frame = make({"id": rows // 100, "lon": rows / 99 + 1, "lat": rows / 99, "time": rows.astype("datetime64[us]")})
    (batch,) = open_movement(frame, ReadingOptions(), RunLog()).batches()
    assert np.shares_memory(batch.x, np.asarray(frame["lon"]))
    assert np.shares_memory(batch.start_us, np.asarray(frame["time"]))


def test_files_are_read_without_pandas(save, tmp_path):
    pq.write_table(pa.table(stop_columns()), tmp_path / "a.parquet")
    save(as_text([HEADER, *STOPS, ("7", 1, "", "13/03/2024", "")]), "b.csv")
    script = (
        "import sys; from tests.inputs.reading import movement, predictions; "
        "print(len(movement(sys.argv[1]).rows), len(predictions(sys.argv[2])), 'pandas' in sys.modules)"
    )
    command = [sys.executable, "-c", script, tmp_path, save("id,pred\n7,yes\n", ".hidden")]
    assert subprocess.check_output(command, text=True, cwd=Path(__file__).parents[3]).split() == ["48", "1", "False"]
