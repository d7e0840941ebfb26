"""What a file says of itself."""

from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.zonings.files import read_zones
from tests.inputs.reading import EXPECTED, movement, predictions, stop_columns


@pytest.mark.parametrize(
    ("notes", "zone", "offset_hours"),
    [({"org.apache.spark.version": "3.5.1"}, None, -7), ({}, "UTC", -7), ({}, None, 0)],
)
def test_int96_times_are_instants_if_their_writer_says_so(notes, zone, offset_hours, tmp_path):
    columns = {name: values[:3] for name, values in stop_columns().items()}
    columns["end"][2] = datetime(9999, 12, 31)
    times = {name: pa.array(columns[name], pa.timestamp("us", zone)) for name in ("start", "end")}
    table = pa.table(columns | times).replace_schema_metadata(notes)
    pq.write_table(table, tmp_path / "a.parquet", use_deprecated_int96_timestamps=True)
    read = movement(tmp_path / "a.parquet", timezone="America/Denver")
    assert (read.rows[:2], read.offsets) == (EXPECTED[:2], [offset_hours * 3600] * 3)
    assert read.rows[2][3:] == (EXPECTED[2][3],) * 2 and "the year 9999" in read.log.warnings[0]


class Wkb(pa.ExtensionType):
    """PyArrow writes this as Parquet's own geometry type."""

    def __init__(self, crs):
        self.crs = crs
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return b'{"crs": "%s"}' % self.crs.encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type, serialized):
        return cls(serialized.decode().split('"')[3])


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="PyArrow has Parquet's geometry type from 21")
@pytest.mark.parametrize("crs", ["EPSG:26913", "srid:26913"])
def test_the_crs_of_parquets_own_geometry_type(crs, tmp_path):
    def write(shape):
        column = pa.ExtensionArray.from_storage(Wkb(crs), pa.array([shape.wkb]))
        pq.write_table(pa.table({"id": [1], "shape": column}), tmp_path / "a.parquet", store_schema=False)
        return tmp_path / "a.parquet"

    read = movement(write(shapely.Point(500_000, 4_400_000)))
    assert (read.source.crs, read.rows) == ("EPSG:26913", [(1, 500_000, 4_400_000)])
    square = shapely.box(500_000, 4_400_000, 500_100, 4_400_100)
    assert read_zones(write(square), "EPSG:26913", RunLog())[1].tolist() == [square]


def test_decimal_ids_are_whole_numbers(save):
    ids = pa.array([Decimal(0), Decimal(70), Decimal(10**25 + 1)], pa.decimal128(38, 9))
    assert list(predictions({"id": ids, "pred": [1, 0, 1]})) == ["0", "70", str(10**25 + 1)]
    assert list(predictions(save("id,pred\n0E-9,1\n70.000000000,0\n"))) == ["0", "70"]


@pytest.mark.parametrize("writer", ["to_parquet", "to_feather"])
def test_a_pandas_index_may_have_any_name(writer, tmp_path, any_batch_size):
    frame = pd.DataFrame({"guess": np.arange(12) % 2}, pd.RangeIndex(100, 124, 2, name="rider"))
    getattr(frame, writer)(tmp_path / "a")
    assert predictions(tmp_path / "a", columns={"id": "rider"}) == frame["guess"].to_dict()
    getattr(frame.assign(id=range(12)), writer)(tmp_path / "a")
    assert predictions(tmp_path / "a") == dict(enumerate(frame["guess"]))


def test_page_checksums_are_verified(tmp_path):
    path, lon = tmp_path / "a.parquet", np.linspace(10, 11, 2000)
    pq.write_table(pa.table({"lon": lon, "lat": lon}), path, compression="none", write_page_checksum=True)
    path.write_bytes(path.read_bytes().replace(lon[500].tobytes(), lon[900].tobytes(), 1))
    with pytest.raises(InputError, match="damaged"):
        movement(path)


@pytest.mark.parametrize("names", [("lon", "lat"), ("longitudeE7", "latitudeE7")])
def test_degrees_in_units_of_1e_7_are_named_as_the_cause(names):
    with pytest.raises(InputError, match="1e-7 degrees"):
        movement(dict(zip(names, ([-843900000, -843900100], [337600000, 337600100]), strict=True)))
    with pytest.raises(InputError, match="--crs"):
        movement(dict(zip(names, ([743588, 743589], [3738088, 3738089]), strict=True)))
