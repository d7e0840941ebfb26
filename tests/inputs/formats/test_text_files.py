"""Delimited text, however it was saved, reads as the clean file does."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import pytest

from gpufair.inputs.formats import delimited
from gpufair.runtime.errors import InputError
from tests.inputs.reading import EXPECTED, HEADER, PEOPLE, STOPS, as_text, movement, predictions

CLEAN = as_text([HEADER, *STOPS])
SCORES = dict(zip(PEOPLE, (0.25, 0.5, 0.8125, -1.5), strict=True))
NUMBERED = {role: str(number) for number, role in enumerate(HEADER, 1)}


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def each_line(change):
    return lambda text: "".join(change(number, line) + "\n" for number, line in enumerate(text.splitlines()))


def quoted(line, separator=","):
    return separator.join(f'"{field}"' for field in line.split(","))


WAYS = {
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252")
    },
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "crcrlf": lambda text: text.replace("\n", "\r\r\n"),
    "no last newline": str.rstrip,
    "dos end mark": lambda text: text + "\x1a",
    "tabs": lambda text: text.replace(",", "\t"),
    "pipes": lambda text: text.replace(",", "|"),
    "semicolons": lambda text: text.replace(",", ";"),
    "spaces": lambda text: text.replace(",", " "),
    "aligned": lambda text: text.replace(",", "    "),
    "spaces with quotes": each_line(lambda _, line: quoted(line, " ")),
    "header as a comment": lambda text: "# " + text.replace(",", " "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": each_line(lambda _, line: quoted(line).replace(".", ",")),
    "padded": lambda text: text.replace(",", " , "),
    "padded quotes": each_line(lambda _, line: quoted(line, " , ")),
    "titles": lambda text: (
        'sep=,\nStops by id, start and end time\n\nExported,2024-05-01\n"Made by: A, B"\n,,\n' + text
    ),
    "blank rows": each_line(lambda number, line: line + ("\n", "\n,,,,", "\n  ", "\n , ")[number % 4]),
    "trailing separators": each_line(lambda _, line: line + ","),
    "trailing separators under the header": each_line(lambda number, line: line + "," * bool(number)),
    "trailing separators in the header": each_line(lambda number, line: line + "," * (not number)),
    "trailing separators here and there": each_line(lambda number, line: line + "," * (number % 3)),
    "index": each_line(lambda number, line: f"{number or ''},{line}"),
    "shouting header": each_line(lambda number, line: line if number else line.upper().replace(",", ", ")),
    "repeated header": lambda text: "\n".join(
        [*text.split("\n")[:3], "\ufeff" + text.split("\n")[0], *text.split("\n")[3:]]
    ),
    "notes over two lines": each_line(lambda number, line: line + (',"a ""b"",\nc"' if number else ",note")),
    "inch marks": each_line(lambda number, line: line + (',5" nail' if number else ",note")),
    "text after quotes": each_line(lambda number, line: line + (',"Joe" Bar' if number else ",note")),
    "other code page in an unused column": lambda text: text.encode().replace(b"\n", b",\xcf\xf0\xe8\xe2\n"),
    "full-width digits": lambda text: re.sub(r"\.(\d)", lambda found: "." + chr(0xFF10 + int(found[1])), text),
    "typeset minus": lambda text: text.replace(",-", ",\u2212"),
    "ids guarded from Excel": lambda text: text.replace("\n007,", '\n="007",'),
    "decomposed accents": lambda text: text.replace("ë", "e\u0308"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in two parts": lambda text: gzip.compress(text[:40].encode()) + gzip.compress(text[40:].encode()),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": lambda text: zipped({"data/a.csv": text, "__MACOSX/data/._a.csv": "\0"}),
}


@pytest.mark.parametrize("way", WAYS)
def test_movement_saved_in_any_way(way, save, any_batch_size):
    read = movement(save(WAYS[way](CLEAN)))
    assert read.rows == EXPECTED
    assert read.log.dropped == {}
    assert bool(read.log.warnings) == (way == "cp1252")


@pytest.mark.parametrize("way", WAYS)
def test_predictions_saved_in_any_way(way, save):
    assert predictions(save(WAYS[way](as_text([("id", "score"), *SCORES.items()])))) == SCORES


@pytest.mark.parametrize("way", ["utf-8-sig", "tabs", "decimal commas", "trailing separators", "blank rows"])
def test_no_header_loses_no_row(way, save):
    assert movement(save(WAYS[way](as_text(STOPS))), columns=NUMBERED).rows == EXPECTED


def test_no_header_asks_for_numbers(save):
    with pytest.raises(InputError, match="no header.*--columns id=NUMBER,time=NUMBER,lon=NUMBER"):
        movement(save(as_text(STOPS)))


@pytest.mark.parametrize("header", ["", "who,what\n"])
def test_columns_by_number_when_all_is_words(header, save):
    path = save(header + "ann,yes\nbob,no\ncy,yes\n")
    assert predictions(path, columns={"prediction_id": "1", "prediction": "2"}) == {
        "ann": "yes",
        "bob": "no",
        "cy": "yes",
    }


def test_code_page_that_is_not_western_needs_the_option(save):
    text = "id,prediction\nПётр,1\nАнна,0\n"
    with pytest.raises(InputError, match="--encoding"):
        predictions(save(text.encode("cp1251")))
    for encoding in ("cp1251", "utf-8"):  # the option may be meant for the other input
        assert predictions(save(text.encode(encoding)), encoding="cp1251") == {"Пётр": 1, "Анна": 0}


def test_damaged_utf8_is_not_read_as_a_code_page(save):
    with pytest.raises(InputError, match="UTF-8"):
        predictions(save("id,prediction\nZoë".encode() + b" \xff,1\n"))


def test_options_for_one_input_leave_a_clear_one_alone(save):
    assert predictions(save("id,score\na,0.5\nb,0.25\n"), delimiter="tab", decimal=",") == {"a": 0.5, "b": 0.25}


def test_unquoted_decimal_commas_are_refused(save):
    with pytest.raises(InputError, match="do not line up"):
        movement(save(CLEAN.replace(".", ",")))


def test_a_misaligned_row_is_counted_and_a_short_one_is_pointed_out(save, any_batch_size):
    read = movement(save(CLEAN + "7,-84,3,33.7,2024-03-04,2024-03-05\n7,-84.3,33.7\n"))
    assert read.rows == EXPECTED
    assert read.log.dropped == {"rows_with_misaligned_fields": 1, "rows_with_no_time": 1}
    assert any("fewer fields" in warning for warning in read.log.warnings)


@pytest.mark.parametrize("notes", [{3: '"open'}, {3: '"open', 9: '"again'}])
def test_a_stray_quote_swallows_no_rows(notes, save, any_batch_size):
    with pytest.raises(InputError, match="quotation mark"):
        movement(save(each_line(lambda number, line: f"{line},{notes.get(number, 'note')}")(CLEAN)))


def test_ditto_marks_that_pair_up_are_pointed_out(save):
    path = save(each_line(lambda number, line: line + (',"' if number in (3, 4) else ",note"))(CLEAN))
    assert any("stray" in warning for warning in movement(path).log.warnings)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("id,lon,lat\n", "no rows"),
        ("id,lon,start\n1,2,3\n", "Its columns are 'id', 'lon', 'start'"),
        ("id,lon,lat,LAT\n1,2,3,4\n", "more than one column"),
        ('{"id": {"0": 1}}\n', "JSON"),
        (b"Unknown format\0" + b"x" * 99, "not text"),
        (gzip.compress(CLEAN.encode())[:-20], "cannot be read"),
        (zipped({"a.csv": CLEAN})[:-30], "cannot be read"),
        (b"PAR1 and no more", "cannot be read"),
    ],
)
def test_bad_files(content, complaint, save):
    with pytest.raises(InputError, match=complaint):
        movement(save(content))


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match="no file or folder"):
        movement(tmp_path / "absent.csv")


def test_line_length_limit(save):
    text = "id,prediction,note\na,1,{}\nb,0,\n"
    assert predictions(save(text.format("x" * (delimited.LONGEST_LINE_BYTES - 4)))) == {"a": 1, "b": 0}
    with pytest.raises(InputError, match="more than 4 MiB"):
        predictions(save(text.format("x" * delimited.LONGEST_LINE_BYTES)))


@pytest.mark.parametrize(
    "option",
    [{"encoding": "hex"}, {"delimiter": "ab"}, {"decimal": ";"}, {"date_order": "x"}, {"time_unit": "h"}]
    + [{"timezone": "Mars/Base"}, {"timezone": "../x"}, {"crs": "EPSG:0"}, {"columns": {"colour": "id"}}],
)
def test_bad_options_are_named(option, save):
    with pytest.raises(InputError, match="--" + next(iter(option)).replace("_", "-")):
        movement(save(CLEAN), **option)


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("7 0,5\n8 0,25\n", {}, {"7": 0.5, "8": 0.25}),
        ("ann,yes\nbob,no\n", {}, {"ann": "yes", "bob": "no"}),
        ("ann,NA\nbob,1\n", {}, {"bob": 1}),
        ("who,2024\n7,1\n", {"prediction_id": "who", "prediction": "2024"}, {"7": 1}),
        ("0,1,2\n7,8,1\n", {"prediction_id": "0", "prediction": "2"}, {"7": 1}),
    ],
)
def test_tables_with_no_usual_name(text, columns, expected, save):
    assert predictions(save(text), columns=columns) == expected


def test_a_short_table_with_no_header_under_many_titles(save):
    titles = "My track\nWGS 84\nIn feet\nReserved 3\n0,2,255,A,0,0,2,8\n0\n"
    path = save(titles + "39.5,116.5,0,1970-01-01,00:00:01\n" * 2, "a.plt")
    read = movement(path, columns={"id": "filename", "lat": "1", "lon": "2", "date": "4", "time": "5"})
    assert read.rows == [("a", 116.5, 39.5, 1_000_000)] * 2


def test_a_single_column_of_points(save):
    assert movement(save("geometry\nPOINT (1 2)\nPOINT (3 4)\n")).rows == [(1, 1, 2), (2, 3, 4)]
