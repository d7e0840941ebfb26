import gzip
import zipfile

import geopandas
import numpy as np
import pyogrio
import pytest
import shapely
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.zonings.files import read_zones
from tests.zonings.helpers import CENTRE, PLANE, build, stops_at, write_geojson


def box(west, south, east, north):
    return shapely.box(*(CENTRE + (west, south)), *(CENTRE + (east, north)))


NAMES = ("Côte d'Or", "Islands")
SHAPES = [box(0, 0, 900, 900) - box(300, 300, 600, 600), box(1000, 0, 1200, 200) | box(1500, 0, 1700, 200)]
FRAME = geopandas.GeoDataFrame({"kind": ["land", "land"], "Name": NAMES}, geometry=SHAPES, crs=PLANE)


def save(frame, path):
    if path.suffix == ".parquet":
        frame.to_parquet(path, geometry_encoding="geoarrow" if "native" in path.name else "WKB")
    elif path.suffix == ".gz":
        path.write_bytes(gzip.compress(save(frame, path.with_suffix("")).read_bytes()))
    elif path.suffix == ".zip":
        inner = save(frame, path.with_suffix(""))
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(f"__MACOSX/inner/._{inner.name}", "resource fork")
            archive.writestr("inner/metadata.json", "{}")
            for part in set(path.parent.glob(f"{inner.stem}.*")) - {path}:
                archive.write(part, f"inner/{part.name}")
    else:
        frame.to_file(path)
    return path


def read(path, log=None, name_field=None):
    return read_zones(path, PLANE, log or RunLog(), name_field)


def assert_the_shapes(polygons):
    assert (shapely.area(shapely.symmetric_difference(polygons, SHAPES)) < 1).all()


@pytest.mark.parametrize("crs", [PLANE, "EPSG:4326", "EPSG:2263", "EPSG:3857"])
@pytest.mark.parametrize(
    "name", ["a.geojson", "a.geojson.gz", "a.gpkg", "a.gpkg.zip", "a.shp", "a.shp.zip", "a.parquet", "native.parquet"]
)
def test_every_format_and_crs_gives_the_same_zones(name, crs, tmp_path):
    log = RunLog()
    names, polygons = read(save(FRAME.to_crs(crs), tmp_path / name), log)
    assert names == NAMES
    assert_the_shapes(polygons)
    assert '"Name"' in log.notices[0] and not log.warnings


def test_a_shapefile_in_capitals_or_named_by_its_folder_or_a_part(tmp_path):
    folder = tmp_path / "new! zones"
    save(FRAME, tmp_path / "a.shp")
    parts = list(tmp_path.iterdir())
    folder.mkdir()
    for part in parts:
        part.rename(folder / part.name.upper())
    assert [read(path)[0] for path in (folder, folder / "A.SHP", folder / "A.DBF")] == [NAMES] * 3
    (folder / "A.SHX").unlink()
    with pytest.raises(InputError, match="A.shx is missing"):
        read(folder)


def test_one_of_several_layers_must_be_named(tmp_path):
    path = tmp_path / "city.gpkg"
    FRAME.set_geometry(FRAME.centroid).to_file(path, layer="centres")
    FRAME.to_file(path, layer="wards")
    assert read(path)[0] == NAMES
    FRAME[1:].to_file(path, layer="parks")
    with pytest.raises(InputError, match="--zones city.gpkg:"):
        read(path)
    assert read(f"{path}:parks")[0] == NAMES[1:]


def test_a_missing_crs_is_taken_as_degrees_only_if_it_can_be(tmp_path):
    for name, crs in (("degrees", "EPSG:4326"), ("feet", "EPSG:2263")):
        save(FRAME.to_crs(crs), tmp_path / f"{name}.shp").with_suffix(".prj").unlink()
    assert_the_shapes(read(tmp_path / "degrees.shp", log := RunLog())[1])
    assert "states no CRS" in log.warnings[0]
    with pytest.raises(InputError, match="states no CRS"):
        read(tmp_path / "feet.shp")
    with pytest.raises(InputError, match="should be in longitude"):
        read(write_geojson(tmp_path / "metres.geojson", SHAPES))


def test_invalid_rings_are_repaired_and_features_with_no_area_counted(tmp_path):
    geometries = [
        shapely.Point(1, 1),
        shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]),
        None,
        shapely.MultiPolygon([shapely.box(0, 0, 2, 2), shapely.box(1, 1, 3, 3)]),
        {"type": "Polygon", "coordinates": [[(0, 0, 9), (4, 0, 9), (0, 4, 9)], [(1, 1), (1, 2)]]},
        shapely.Polygon([(0, 0), (1, 1), (2, 2)]),
        shapely.GeometryCollection([shapely.LineString([(0, 0), (9, 9)]), shapely.box(0, 0, 1, 1)]),
    ]
    names, polygons = read(write_geojson(tmp_path / "a.json", geometries, crs=PLANE), log := RunLog())
    assert names == ("feature 2", "feature 4", "feature 5", "feature 7")
    assert shapely.area(polygons).tolist() == [2, 7, 8, 1] and shapely.is_valid(polygons).all()
    assert log.dropped == {"zones_with_no_area": 3}


def test_long_edges_follow_their_parallel_and_torn_zones_are_left_out(tmp_path):
    far_side, singular = shapely.box(80, -10, 130, 10), shapely.box(0, -30, 30, 30)
    path = write_geojson(tmp_path / "a.json", [far_side, singular, shapely.box(-80, 30, -68, 40.74)])
    names, polygons = read(path, log := RunLog())
    assert names == ("feature 3",) and log.dropped == {"zones_too_far_to_project": 2}
    assert shapely.contains_xy(polygons[0], CENTRE[0], CENTRE[1] - np.array([0, 1000])).tolist() == [False, True]


def test_a_zone_across_longitude_180(tmp_path):
    path = write_geojson(tmp_path / "a.json", [shapely.box(179.99, -17, -179.99, -16.99)])
    assert read_zones(path, "EPSG:32760", RunLog())[1][0].area == pytest.approx(2130 * 1107, rel=0.01)


def test_names_are_chosen_and_told_apart(tmp_path):
    records = [{"name": name, "code": code} for name, code in (("A", 7.0), ("A", 8), (None, 9), ("A (feature 1)", 10))]
    path = write_geojson(tmp_path / "a.json", SHAPES * 2, records, PLANE)
    assert read(path)[0] == read(path, name_field="ward,CODE")[0] == ("7", "8", "9", "10")
    names = read(path, name_field="name")[0]
    assert len(set(names)) == 4 and names[1:3] == ("A (feature 2)", "feature 3")
    with pytest.raises(InputError, match="which has: name, code"):
        read(path, name_field="ward")


def test_zones_replace_the_grids_unless_resolutions_are_given(tmp_path):
    (tmp_path / "other").mkdir()
    first, second = (write_geojson(folder / "a.json", SHAPES, crs=PLANE) for folder in (tmp_path, tmp_path / "other"))
    stops = stops_at([CENTRE + 10])
    zonings = build(stops, zones=(first, str(first), second))
    assert [zoning.name for zoning in zonings] == ["zones a.json", "zones a.json (2)"]
    assert [zoning.named for zoning in build(stops, zones=(first,), resolutions=(50,), shifts=2)] == [0, 0, 1]
    with pytest.raises(InputError, match="No stop lies in any zone"):
        build(stops_at([CENTRE + 400]), zones=(first,))


def test_gdal_is_given_no_url_and_no_reference(tmp_path, monkeypatch):
    real = save(FRAME, tmp_path / "real.gpkg")
    monkeypatch.setattr(pyogrio, "list_layers", lambda path: pytest.fail("GDAL was reached"))
    monkeypatch.setattr(pyogrio.raw, "read", lambda path, **options: pytest.fail("GDAL was reached"))
    layer = f'<OGRVRTLayer name="real"><SrcDataSource>{real}</SrcDataSource></OGRVRTLayer>'
    for name in ("a.vrt", "a.geojson", "a.gpkg", "a.shp", "a.shx", "a.dbf"):
        (tmp_path / name).write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
        with pytest.raises(InputError, match="no file of zones|missing or damaged"):
            read(tmp_path / name)
    for address in (real.as_uri(), f"/vsigzip/{real}"):
        with pytest.raises(InputError, match="only local files"):
            read(address)
    link = {"type": "link", "properties": {"href": real.as_uri()}}
    with pytest.raises(InputError, match="links are not followed"):
        read(write_geojson(tmp_path / "linked.json", SHAPES, crs=link))


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "is empty"),
        ('{"type": "Topology"}', "no GeoJSON"),
        ('{"type": "FeatureCollection", "features": []}', "no polygon"),
        ('{"type": "Polygon", "coordinates": [[[0, 0], [1, Infinity], [1, 0]]]}', "off the Earth"),
        ('{"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [1, 0]]], "crs": {"properties": {"code": 1}}}', "CRS"),
    ],
)
def test_bad_files_are_explained(content, message, tmp_path):
    with pytest.raises(InputError, match="no file of zones at"):
        read(tmp_path / "a.json")
    (tmp_path / "a.json").write_text(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.json")


@pytest.mark.parametrize("name", ["a.geojson", "a.parquet", "a.shp", "a.shp.zip", "a.gpkg"])
@settings(derandomize=True, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck))
@given(place=st.integers(0, 999), patch=st.binary(max_size=4))
def test_a_damaged_file_gives_valid_zones_or_an_input_error(name, tmp_path, place, patch):
    path = tmp_path / name
    content = (path if path.exists() else save(FRAME.to_crs(4326), path)).read_bytes()
    start = place * len(content) // 1000
    path.write_bytes(content[:start] + (patch and patch + content[start + len(patch) :]))
    try:
        assert shapely.is_valid(read(path)[1]).all()
    except InputError as error:
        assert name[:2] in str(error)
    finally:
        path.write_bytes(content)
