"""The habits of R, pandas, spreadsheets, QGIS and GPS loggers."""

from datetime import datetime

import pandas as pd
import pytest

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from tests.inputs.reading import EXPECTED, HEADER, STOPS, as_text, movement, predictions, stop_columns

FIXES = [row[:4] for row in EXPECTED]


def write_table(header, rows, delimiter):
    """As R does: text and row names in quotes, and no field in the header for the row names."""
    named = [header, *([str(number), *row] for number, row in enumerate(rows, 1))]
    return as_text([[f'"{cell}"' if isinstance(cell, str) else cell for cell in row] for row in named], delimiter)


def fixes(**changed):
    return pd.DataFrame(stop_columns()).drop(columns="end").rename(columns={"start": "time"}).assign(**changed)


def said(log):
    return " ".join(log.warnings + log.notices)


@pytest.mark.parametrize("delimiter", " \t,;")
def test_row_names_from_r(delimiter, save, any_batch_size):
    assert movement(save(write_table(HEADER, STOPS, delimiter))).rows == EXPECTED
    text = write_table(["id", "prediction"], [["b", 1], ["a", 0]], delimiter)
    assert predictions(save(text)) == {"a": 0, "b": 1}


def test_a_time_with_a_space_does_not_pass_for_row_names(save):
    text = '"id" "time" "lon" "lat"\n"1" 1970-01-01 00:00:01 3 4\n"2" 1970-01-01 00:00:02 5 6\n'
    assert movement(save(text)).rows == [("1", 3, 4, 10**6), ("2", 5, 6, 2 * 10**6)]


def test_a_decimal_comma_does_not_pass_for_row_names(save):
    with pytest.raises(InputError, match="do not line up"):
        predictions(save('"id","prediction"\n"1",10,5\n"2",11,5\n"3",12,5\n'))


@pytest.mark.parametrize(
    "text",
    [",0\n0,1\n1,0\n", ",prediction\n0,1\n1,0\n", '"","risk"\n"0",1\n"1",0\n', '"prediction"\n"0"\t1\n"1"\t0\n'],
)
def test_row_numbers_with_no_name_are_ids_only_if_asked(text, save):
    with pytest.raises(InputError, match="prediction_id.*never by position"):
        predictions(save(text))
    assert predictions(save(text), columns={"prediction_id": "1"}) == {"0": 1, "1": 0}


@pytest.mark.parametrize("name", [None, "approved"])
def test_the_only_other_column_is_the_prediction(name, save):
    series = pd.Series(["low", "high"], pd.Index(["a", "b"], name="user_id"), name=name)
    saved = (series.to_csv(), series.reset_index().to_csv(), series.to_frame().assign(y_true=1).to_csv())
    for source in (series, save(saved[0], "a.csv"), *(save(text, f"{len(text)}.csv") for text in saved[1:] if name)):
        assert predictions(source) == {"a": "low", "b": "high"}


@pytest.mark.parametrize("header", ["id,y_true", "id,stratum", "id,age,approved", "id,lat,venue"])
def test_no_prediction_is_guessed_among_others(header, save):
    with pytest.raises(InputError, match="--columns prediction="):
        predictions(save(f"{header}\na{',1' * header.count(',')}\n"))


@pytest.mark.parametrize("tail", [".0", ",0", ".00", ".000000"])
def test_whole_ids_under_any_float_format(tail, save):
    assert predictions(save(f"id;prediction\n7{tail};1\n10{tail};0\n")) == {"7": 1, "10": 0}
    with pytest.raises(InputError, match="rounded"):
        predictions(save(f"id;prediction\n12345678901234568{tail};1\n"))


@pytest.mark.parametrize("ids", [("1.000", "2.000"), ("1.0", "1.00")])
def test_other_ids_keep_their_zeros(ids, save):
    assert set(predictions(save(f"id,prediction\n{ids[0]},1\n{ids[1]},0\n"))) == set(ids)


def test_a_first_row_that_may_be_data_is_pointed_out_but_not_shown(save):
    log = RunLog()
    predictions(save("annika,rare\nbob,low\ncy,low\n"), log, columns={"prediction_id": "1", "prediction": "2"})
    assert "taken for its header" in log.warnings[0] and "annika" not in said(log)


def test_a_file_name_that_is_an_id_is_not_shown(save):
    read = movement(save(fixes().drop(columns="id").to_csv(), "annika.csv"), columns={"id": "filename"})
    assert set(read.column(0)) == {"annika"} and "annika" not in said(read.log)


def test_row_numbers_in_each_persons_file_are_pointed_out(save):
    for person in "ab":
        folder = save(fixes(id=range(len(STOPS))).to_csv(), f"tracks/{person}.csv").parent
    assert "id=filename" in movement(folder).log.warnings[0]
    assert not movement(folder, columns={"id": "filename"}).log.warnings


@pytest.mark.parametrize("spelling", ["{}{}", "{}° {}", "{1} {0}"])
@pytest.mark.parametrize("mark", ".,")
def test_hemisphere_letters(spelling, mark, save, any_batch_size):
    def spelled(values, letter):
        return [spelling.format(str(abs(value)).replace(".", mark), letter) for value in values]

    frame = fixes()
    west, north, south = spelled(frame.lon, "W"), spelled(frame.lat, "N"), spelled(frame.lat, "S")
    assert movement(save(fixes(lon=west, lat=north).to_csv(sep=";"))).rows == FIXES
    assert movement(fixes(lat=south)).column(2) == list(-frame.lat)
    with pytest.raises(InputError, match="not a pair of numbers"):
        movement(fixes(lon=north, lat=west))


@pytest.mark.parametrize("sign", [1, -1])
def test_hemispheres_in_columns_of_their_own(sign, save):
    frame = fixes(lon=sign * fixes().lon, **{"N/S": "N", "E/W": "W"})
    assert movement(frame).rows == movement(save(frame.to_csv())).rows == FIXES


def test_a_heading_that_counts_westwards_is_pointed_out():
    assert "minus sign" in movement(fixes().rename(columns={"lon": "Longitude (°W)"})).log.warnings[0]


def test_a_multipoint_of_one_point():
    assert movement({"WKT": ["MULTIPOINT ((1 2))", "MultiPoint Z ((3 4 5))"]}).rows == [(1, 1, 2), (2, 3, 4)]
    with pytest.raises(InputError, match="not a pair of numbers"):
        movement({"WKT": ["MULTIPOINT ((1 2), (3 4))", "MULTIPOINT (1 2 , 3)", "MULTIPOINT (1 2, 3 4)"]})


def test_day_numbers_of_spreadsheets(save):
    frame = fixes(time=(fixes().time - datetime(1899, 12, 30)) / pd.Timedelta(days=1))
    with pytest.raises(InputError, match="--time-unit excel"):
        movement(frame)
    for source in (frame, save(frame.to_csv(sep=";", decimal=",", float_format="%.15g"))):
        read = movement(source, time_unit="excel")
        assert read.rows == FIXES and not read.source.zoned


def test_epochs_that_a_spreadsheet_rounded_are_refused(save):
    with pytest.raises(InputError, match="rounded"):
        movement(save(fixes(time=[f"{row[3] / 1000:.5E}" for row in FIXES]).to_csv()))


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_durations_are_read_in_their_own_unit(unit):
    elapsed = (fixes().time - datetime(2024, 2, 28)).astype(f"m8[{unit}]")
    assert movement(fixes(time=elapsed)).column(3) == [value.total_seconds() * 10**6 for value in elapsed]


def test_periods_begin_at_their_start():
    assert movement(fixes(time=fixes().time.dt.to_period("min"))).column(3) == [row[3] - 7 * 10**6 for row in FIXES]


def test_time_since_midnight_beside_a_date(save):
    date = fixes().time.dt.normalize()
    since = fixes().time - date
    assert movement(save(fixes(date=date, time=since).to_csv())).rows == FIXES
    assert "run together" in movement(fixes(date=date, time=since.dt.seconds), time_unit="s").log.warnings[0]


@pytest.mark.parametrize("head", [b"SQLite format 3\0", b"\0\0\x27\x0a"])
def test_other_databases_and_lone_parts_of_shapefiles(head, save):
    with pytest.raises(InputError, match="no GeoPackage|Keep its files together"):
        movement(save(head + bytes(100)))
