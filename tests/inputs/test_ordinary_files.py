"""Files as people have them, each of which must give the stops that a tidy file gives."""

import gzip
import json
import zipfile
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
import pytest

from gpufair.runtime.errors import InputError
from tests.inputs.reading import EXPECTED, HEADER, STOPS, as_text, movement, predictions, stop_columns
from tests.oracles.inputs import microseconds


def with_pairs(spelling, name="location", lon_shift=-20):
    columns = stop_columns()
    pairs = [spelling.format(lat=lat, lon=lon + lon_shift, west=-lon - lon_shift) for _, lon, lat, *_ in STOPS]
    return {"id": columns["id"], name: pairs, "start": columns["start"], "end": columns["end"]}


@pytest.mark.parametrize(
    "spelling", ["({lat}, {lon})", "{lon},{lat}", "[{lon}, {lat}]", "{lat} {lon}", "{lat}°, {lon}°", "{lat}N {west}W"]
)
def test_a_pair_in_one_column_whose_values_show_the_order(spelling, any_batch_size):
    assert movement(with_pairs(spelling)).rows == [(person, lon - 20, *rest) for person, lon, *rest in EXPECTED]


def test_the_order_of_a_pair_is_asked_for_only_where_nothing_shows_it():
    with pytest.raises(InputError, match=r"latlon=location.*lonlat=location"):
        movement(with_pairs("({lat}, {lon})", lon_shift=0))
    assert movement(with_pairs("({lat}, {lon})", lon_shift=0), columns="latlon=location").rows == EXPECTED
    assert movement(with_pairs("({lon}, {lat})", "where", 0), columns="lonlat=where").rows == EXPECTED
    assert movement(with_pairs("({lat}, {lon})", "LatLng", 0)).rows == EXPECTED
    assert movement(with_pairs("geo:{lat},{lon}", lon_shift=0)).rows == EXPECTED
    lists = with_pairs("", "lon_lat") | {"lon_lat": [[lon, lat] for _, lon, lat, *_ in STOPS]}
    assert movement(pa.table(lists)).rows == EXPECTED


def at_times(times, **columns):
    return {"id": ["a"] * len(times), "lon": [-84.1] * len(times), "lat": [33.1] * len(times), "time": times, **columns}


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        (".000 America/Denver", {}),
        ("[America/Denver]", {}),
        ("%z America/Denver", {}),
        (" %Z", {"timezone": "America/Denver"}),
    ],
)
def test_times_that_end_in_a_zone_across_a_change_of_clocks(suffix, options):
    times = [
        (datetime(2024, 3, 9, 9) + timedelta(days=day)).replace(tzinfo=ZoneInfo("America/Denver")) for day in (0, 2)
    ]
    read = movement(at_times([time.strftime(f"%Y-%m-%d %H:%M:%S{suffix}") for time in times]), **options)
    assert read.column(3) == [int(time.timestamp()) * 10**6 for time in times]
    assert read.offsets == [-7 * 3600, -6 * 3600]


@pytest.mark.parametrize(("zone", "options"), [("MST", {}), ("MST", {"timezone": "Asia/Tokyo"}), ("Mars/Olympus", {})])
def test_a_zone_that_is_not_known_is_not_guessed(zone, options):
    with pytest.raises(InputError, match="--timezone"):
        movement(at_times([f"2024-03-04 09:00:00 {zone}"] * 5), **options)


@pytest.mark.parametrize(
    "clocks",
    [
        ["24:35:00", "27:00"],
        ["1 days 00:35:00", "1 day, 3:00:00"],
        [timedelta(hours=24, minutes=35), timedelta(hours=27)],
    ],
)
def test_hours_past_24_are_on_the_next_day(clocks):
    read = movement(at_times(clocks, date=["2024-03-04"] * 2))
    assert read.column(3) == [microseconds(datetime(2024, 3, 5, *clock)) for clock in ((0, 35), (3, 0))]


@pytest.mark.parametrize("no_end", ["", "9999-12-31 00:00:00", "open"])
def test_a_stay_with_no_end_is_kept(save, no_end):
    rows = [(*row[:4], no_end if at % 3 == 0 else row[4]) for at, row in enumerate(STOPS)]
    read = movement(save(as_text([HEADER, *rows])), missing="end=open")
    assert read.rows == [(*row[:4], row[3] if at % 3 == 0 else row[4]) for at, row in enumerate(EXPECTED)]
    assert not read.log.dropped


def test_a_merged_cell_counts_for_all_its_rows(tmp_path):
    frame = pd.DataFrame(stop_columns()).astype({"start": str, "end": str}).sort_values("id")
    frame.set_index(["id", "start"]).to_excel(tmp_path / "stops.xlsx", startrow=2, startcol=1)
    assert sorted(movement(tmp_path / "stops.xlsx").rows) == sorted(EXPECTED)


def test_merged_cells_that_were_saved_as_text_are_refused(save):
    rows = [("" if at % 2 else at, *stop[1:]) for at, stop in enumerate(STOPS * 2)]
    with pytest.raises(InputError, match="merged cells"):
        movement(save(as_text([HEADER, *rows])))


def test_a_merged_cell_of_an_open_document(tmp_path):
    def cell(text, span=1):
        attributes = f'office:value-type="string" table:number-rows-spanned="{span}"'
        return f"<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>"

    rows = [map(cell, ("id", "lon", "lat")), (cell("a", 2), cell(10), cell(50))]
    rows.append(("<table:covered-table-cell/>", cell(11), cell(51)))
    body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<office:body><table:table table:name="A">{body}</table:table></office:body>')
    assert movement(tmp_path / "a.ods").rows == [("a", 10, 50), ("a", 11, 51)]


def timeline(phone, stops):
    def visit(lon, lat, start, end):
        times = {"startTime": f"{start.isoformat()}.000+00:00", "endTime": f"{end.isoformat()}.000+00:00"}
        if phone == "takeout":
            location = {"latitudeE7": round(lat * 1e7), "longitudeE7": round(lon * 1e7)}
            return {"placeVisit": {"location": location, "duration": {f"{k}stamp": v for k, v in times.items()}}}
        place = {"latLng": f"{lat}°, {lon}°"} if phone == "android" else f"geo:{lat},{lon}"
        return times | {"visit": {"hierarchyLevel": 0, "topCandidate": {"placeLocation": place}}}

    journey = {"startTime": "2024-03-04T07:00:00Z", "activity": {"topCandidate": {"type": "walking"}}}
    segments = [journey, *(visit(*stop[1:]) for stop in stops)]
    key = {"android": "semanticSegments", "takeout": "timelineObjects"}.get(phone)
    return json.dumps({key: segments, "rawSignals": [{"wifiScan": {}}]} if key else segments)


@pytest.mark.parametrize("phone", ["android", "ios", "takeout"])
@pytest.mark.parametrize("name", ["{}.json", "exports/{}/Timeline.json"])
def test_timeline_exports(tmp_path, phone, name):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for person in {"stayed at home", *(stop[0] for stop in STOPS)}:
            archive.writestr(name.format(person), timeline(phone, [stop for stop in STOPS if stop[0] == person]))
    assert sorted(movement(tmp_path / "all.zip").rows) == sorted(EXPECTED)


def test_timeline_exports_in_an_archive_for_each_person(tmp_path):
    for person in {stop[0] for stop in STOPS}:
        with zipfile.ZipFile(tmp_path / f"{person}.zip", "w") as archive:
            archive.writestr("Timeline.json", timeline("android", [stop for stop in STOPS if stop[0] == person]))
    assert sorted(movement(tmp_path).rows) == sorted(EXPECTED)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_files(tmp_path, version):
    frame = pd.DataFrame({"id": [1, 2, 3], "prediction": pd.Categorical(["low", "high", "middle"])})
    frame.to_stata(tmp_path / "a.dta", version=version, write_index=False)
    assert predictions(tmp_path / "a.dta") == {1: "low", 2: "high", 3: "middle"}
    (tmp_path / "a.dta").write_bytes((tmp_path / "a.dta").read_bytes()[:150])
    with pytest.raises(InputError, match="damaged or cut short"):
        predictions(tmp_path / "a.dta")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"X\n\0\0\0\x03\0\x04"), "an R data file"),
        (b"RDX3\nX\n\0\0", "an R data file"),
        (b"$FL2@(#) IBM", "an SPSS file"),
        (b"\x80\x04\x95", "pickle"),
    ],
)
def test_other_formats_are_refused_by_name(save, content, name):
    with pytest.raises(InputError, match=name):
        predictions(save(content))
