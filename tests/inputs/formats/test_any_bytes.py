"""Whatever a file holds, the result is a checked table or an InputError."""

import gzip
import io
from contextlib import suppress
from functools import cache

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gpufair.runtime.errors import InputError
from tests.inputs.reading import HEADER, STOPS, as_text, movement, predictions, stop_columns

QUICK = settings(derandomize=True, max_examples=40, deadline=None, suppress_health_check=list(HealthCheck))
FRAGMENTS = [*'\n\r\t ,;|".-+:/%#0179eTZ\0é', "id", "lon", "lat", "time", "end", "date", "pred", "geom", "NA", "PM"]
FRAGMENTS += [
    "2024-03-04",
    "13/01/24",
    "08:00",
    "1709539507",
    "POINT (1 2)",
    "1e999",
    "inf",
    "9" * 20,
    "SRID=1;",
    "Mar",
]
JUNK = st.lists(st.sampled_from(FRAGMENTS), max_size=5).map("".join)


def check(source):
    with suppress(InputError):
        read = movement(source, threads=1)
        assert read.rows
        for person, lon, lat, *times in read.rows:
            assert person not in (None, "")
            assert abs(lon) <= 180 and abs(lat) <= 90
            assert times == sorted(times)
    for beside_movement in (False, True):
        with suppress(InputError):
            found = predictions(source, beside_movement=beside_movement, threads=1)
            assert found and None not in found.values()


@cache
def sample(kind):
    table, buffer = pa.table(stop_columns() | {"pred": [1] * len(STOPS)}), io.BytesIO()
    text = as_text([[*HEADER, "pred"], *((*row, 1) for row in STOPS[:6])])
    if kind == "parquet":
        pq.write_table(table, buffer)
    elif kind == "feather":
        with pa.ipc.new_file(buffer, table.schema) as writer:
            writer.write_table(table)
    elif kind == "xlsx":
        pytest.importorskip("openpyxl")
        table.to_pandas().to_excel(buffer, engine="openpyxl")
    elif kind == "gpx":
        return (
            b'<?xml version="1.0" encoding="UTF-8"?><gpx><trkpt lat="1" lon="2"><time>2024-03-04</time></trkpt></gpx>'
        )
    else:
        return gzip.compress(text.encode(), mtime=0) if kind == "gzip" else text.encode(kind)
    return buffer.getvalue()


@QUICK
@given(st.binary(max_size=200) | st.lists(JUNK, max_size=20).map("".join))
def test_any_bytes(save, content):
    check(save(content))


@pytest.mark.parametrize("kind", ["utf-8", "utf-16", "gzip", "parquet", "feather", "xlsx", "gpx"])
@settings(QUICK, max_examples=12)
@given(st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=3) | JUNK.map(str.encode)), max_size=3))
def test_damaged_files(save, kind, changes):
    content = bytearray(sample(kind))
    for share, new in changes:
        at = int(share * (len(content) - 1))
        content[at : at + max(1, len(new))] = new
    check(save(bytes(content)))


VALUES = st.one_of(
    st.lists(values | st.none(), min_size=3, max_size=3)
    for values in (JUNK, st.floats(), st.integers(-(2**63), 2**63 - 1), st.booleans(), st.binary(max_size=25))
    + (st.datetimes(), st.dates(), st.times(), st.lists(st.integers(0, 9), max_size=2))
)


@settings(QUICK, max_examples=60)
@given(st.dictionaries(st.sampled_from(["id", "lon", "time", "date", "end", "pred", "geom"]), VALUES, max_size=2))
def test_any_values_in_any_column(changes):
    frame = {"id": [1, 2, 3], "lon": [1.5] * 3, "lat": [2.5] * 3, "time": ["2024-03-04"] * 3, "pred": [1, 0, 1]}
    if "geom" in changes:
        del frame["lat"]
    check(frame | changes)
