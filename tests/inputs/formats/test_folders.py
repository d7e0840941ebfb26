"""A folder is not just its files: logs, parts with no extension, and links."""

import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpufair.runtime.errors import InputError
from tests.inputs.reading import EXPECTED, HEADER, STOPS, as_text, movement, stop_columns
from tests.trajectories.helpers import mentions

TEXT = as_text([HEADER, *STOPS])


@pytest.mark.parametrize(
    ("log_file", "kind"),
    [
        ("_delta_log/00000000000000000000.json", "Delta table"),
        ("metadata/00001-9c12d441.metadata.json", "Iceberg table"),
        (".hoodie/hoodie.properties", "Hudi table"),
    ],
)
def test_a_table_with_a_log_is_refused_by_name(log_file, kind, save, tmp_path):
    save("{}", f"lake/table/{log_file}")
    part = save(TEXT, "lake/table/data/part-0.parquet")
    packed = shutil.make_archive(str(tmp_path / "packed"), "zip", tmp_path / "lake")
    for source in ("lake", "lake/table", "lake/table/data", "lake/**/*.parquet", packed):
        with pytest.raises(InputError, match=kind):
            movement(tmp_path / source)
    assert mentions(movement(part).log.warnings, kind)


def test_parts_are_told_by_their_contents(save, tmp_path):
    pq.write_table(pa.table(stop_columns()).slice(0, 8), tmp_path / "20240306_101500_00012_abcde_0-aaaa")
    save(as_text([HEADER, *STOPS[8:16]]), "export.001")
    save(as_text([HEADER, *STOPS[16:]], "|"), "export.psv")
    for name, content in {"Makefile": "all: id\n", "notes.md": "lon, lat\nare degrees\n", "old.csv.bak": TEXT}.items():
        save(content, name)
    save('{"type": "FeatureCollection", "features": []}', "zones.geojson")
    read = movement(tmp_path)
    assert read.rows == EXPECTED
    assert mentions(read.log.warnings, "Skipped 4 of 7 files")


def test_parts_with_no_header_or_extension(save, tmp_path):
    save(as_text(STOPS[:9], "\t"), "000000_0")
    save(as_text(STOPS[9:], "\t"), "000001_0")
    assert movement(tmp_path, columns="id=1,lon=2,lat=3,start=4,end=5").rows == EXPECTED
    with pytest.raises(InputError, match="no id column"):
        movement(tmp_path, columns="lon=2,lat=3,start=4,end=5")


@pytest.mark.parametrize("pattern", ["", "**/*.csv", "*/*.csv", "**"])
def test_links_lead_to_each_file_once(pattern, save, tmp_path):
    save(as_text([HEADER[1:], *(row[1:] for row in STOPS)]), "data/zoe/day.csv")
    save(TEXT, "outside.csv")
    links = {"latest": "zoe", "again": ".", "and_again": ".", "zoe/copy.csv": "day.csv"}
    for link, target in (links if pattern == "*/*.csv" else links | {"up": ".."}).items():
        (tmp_path / "data" / link).symlink_to(target)
    assert movement(tmp_path / "data" / pattern, columns="id=folder").rows == [("zoe", *row[1:]) for row in EXPECTED]


def test_the_advice_for_a_folder_like_geolife_works(save, tmp_path):
    title = "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8421376\n0\n"
    for person in ("000", "001"):
        for day in (23, 24):
            rows = "".join(f"39.98,116.31,0,492,39744.12,2008-10-{day},02:53:{second}\n" for second in range(10, 19))
            save(title + rows, f"{person}/Trajectory/200810{day}{person}.plt")
    save("Start Time\tEnd Time\tTransportation Mode\n2008/10/23 02:53:00\t2008/10/23 03:00:00\tbus\n", "001/labels.txt")
    with pytest.raises(InputError, match="id=filename.*id=folder.*pattern"):
        movement(tmp_path)
    columns = "lat=1,lon=2,date=6,time=7"
    assert mentions(movement(tmp_path / "**/*.plt", columns=columns).log.warnings, "id=folder")
    read = movement(tmp_path / "**/*.plt", columns=f"id=folder,{columns}")
    assert (read.column(0), read.log.warnings) == (["000"] * 18 + ["001"] * 18, [])
