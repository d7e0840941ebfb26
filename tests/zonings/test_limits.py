"""Files of zones that are too deep or too large, and reading them in threads."""

import gzip
import json
import sqlite3
import struct
import threading
import tracemalloc
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest
import shapely

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.zonings.files import read_zones
from gpufair.zonings.wkb import read_wkb
from tests.zonings.helpers import PLANE, write_geojson
from tests.zonings.test_files import FRAME, SHAPES

SQUARE = FRAME.to_crs(4326).geometry[0].wkb


def read(path):
    return read_zones(path, PLANE, RunLog())[1]


def nested(depth, kind=7):
    return struct.pack("<BII", 1, kind, 1) * (depth - 1) + SQUARE


def geoparquet(path, geometries, **options):
    about = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"}}}
    with pq.ParquetWriter(path, pa.schema({"geometry": geometries.type}), store_schema=False, **options) as writer:
        writer.write_table(pa.table({"geometry": geometries}))
        writer.add_key_value_metadata({"geo": json.dumps(about)})
    return path


def assert_refused_with_little_memory(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 16 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("deep", [nested(33), nested(200_000), nested(200_000, 6), nested(200_000).hex()], ids=len)
def test_deep_wkb_is_refused(tmp_path, deep):
    with pytest.raises(InputError, match="feature 2 are nested more than 32 deep"):
        read(geoparquet(tmp_path / "a.parquet", pa.array([None, deep])))


def test_wkb_within_the_limit_is_read_whole(tmp_path):
    assert read(geoparquet(tmp_path / "a.parquet", pa.array([nested(32)])))[0].area == pytest.approx(SHAPES[0].area)


@pytest.mark.parametrize("flavor", ["iso", "extended"])
@pytest.mark.parametrize("byte_order", [0, 1])
@pytest.mark.parametrize("extra", ["", "Z", "M", "ZM"])
def test_depth_is_found_behind_every_kind_of_geometry(flavor, byte_order, extra):
    a, b, c = (corner + " 5" * len(extra) for corner in ("0 0", "1 0", "1 1"))
    ring = f"({a}, {b}, {c}, {a})"
    texts = [f"POINT {extra} ({a})", f"LINESTRING {extra} {ring}", f"MULTIPOLYGON {extra} (({ring}, {ring}))"]
    shapes = shapely.set_srid(shapely.from_wkt([*texts, "POINT EMPTY", "POLYGON EMPTY"]), 4326)
    parts = shapely.to_wkb(shapes, flavor=flavor, byte_order=byte_order, include_srid=flavor == "extended")
    start = struct.pack("<BII", 1, 7, len(parts) + 1) + b"".join(parts)
    assert len(read_wkb([start + nested(31)])[0].geoms) == len(parts) + 1
    with pytest.raises(ValueError, match="nested more than"):
        read_wkb([start + nested(32)])


def test_deep_zones_in_other_formats_are_refused(tmp_path):
    FRAME[:1].to_file(path := tmp_path / "a.gpkg", SPATIAL_INDEX="NO")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE a SET geom = ?", [b"GP\0\1" + struct.pack("<i", 32616) + nested(200_000)])
    with pytest.raises(InputError, match="a.gpkg"):
        read(path)
    (path := tmp_path / "a.json").write_text('{"type": "GeometryCollection", "geometries": [' * 200_000)
    with pytest.raises(InputError, match="a.json"):
        read(path)


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.shp"])
def test_a_large_file_is_refused_unread(tmp_path, name):
    FRAME.to_file(path := tmp_path / name)
    with path.open("ab") as file:
        file.truncate((2 << 30) + 1)  # takes no space
    assert_refused_with_little_memory(path, "larger than 2 GiB")


def test_what_unpacks_to_far_too_much_is_refused_early(tmp_path):
    (tmp_path / "a.json.gz").write_bytes(gzip.compress(b"{") + gzip.compress(b" " * (1 << 20)) * 3000)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a.geojson", b"{" + b" " * (65 << 20))
    repeated = pa.DictionaryArray.from_arrays(np.zeros(1000, np.int32), [SQUARE + bytes(1 << 20)])
    geoparquet(tmp_path / "a.parquet", repeated, dictionary_pagesize_limit=1 << 22, write_statistics=False)
    for name in ("a.json.gz", "a.zip", "a.parquet"):
        assert_refused_with_little_memory(tmp_path / name, "unpacks to over 64 MiB")


def test_outlines_that_are_far_too_long_are_refused_before_they_are_subdivided(tmp_path):
    strips = [shapely.box(-120, south, 120, south + 0.01) for south in np.linspace(-80, 80, 300)]
    assert_refused_with_little_memory(write_geojson(tmp_path / "a.json", strips), "1,000,000 further corners")


def test_two_threads_leave_the_warnings_as_they_were(tmp_path, monkeypatch):
    """The first to start reading is the first to end."""
    FRAME.to_file(path := tmp_path / "a.gpkg")
    first_in, second_in, list_layers = threading.Event(), threading.Event(), pyogrio.list_layers

    def overlapping(copy):
        if not first_in.is_set():
            first_in.set()
            assert second_in.wait(30)
        else:
            second_in.set()
            first.result(30)
        return list_layers(copy)

    monkeypatch.setattr(pyogrio, "list_layers", overlapping)
    before = list(warnings.filters)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(read, path)
        assert first_in.wait(30)
        read(path)
    assert warnings.filters == before
