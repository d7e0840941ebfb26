"""--names: reading the file, and saying where a region is."""

from dataclasses import replace

import geopandas
import pytest
import shapely

from gpufair.report.building import build_result
from gpufair.report.geography import centre_of
from gpufair.report.page.frame import layers_of
from gpufair.report.place_names import read_names
from gpufair.report.whereabouts import size_of
from gpufair.report.words.places import size_text
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from tests.report.audits import ATLANTA, assessment, contents

CRS, X, Y = ATLANTA  # the hotspot's regions are 180 m across, around (300, 100) and (1100, 700) from here


def places(**shapes):
    moved = [shapely.transform(shape, lambda points: points + (X, Y)) for shape in shapes.values()]
    codes = [f"N{number}" for number in range(len(shapes))]
    return geopandas.GeoDataFrame({"code": codes, "barrio": list(shapes)}, geometry=moved, crs=CRS).to_crs(4326)


def named(path):
    audit = assessment()
    return build_result(replace(audit, names=read_names(path, None, audit.log).around(audit.stops, audit.log)))


def test_areas_name_regions_in_words_files_and_map(tmp_path):
    west, south, north = shapely.box(0, 0, 800, 900), shapely.box(800, 0, 1500, 730), shapely.box(800, 730, 1500, 900)
    places(North=north, West=west, South=south).to_file(tmp_path / "areas.geojson")
    result = named(tmp_path / "areas.geojson")
    assert "(in West)" in result.describe() and "(in South and North)" in result.describe()
    result.save(tmp_path)
    assert geopandas.read_file(tmp_path / "hotspots.geojson").places.tolist() == ["West", "South; North"]
    assert {place["name"] for place in layers_of(contents(tmp_path)["report.html"])["names"]} == {
        *("West", "South", "North")
    }


def test_a_region_is_not_said_to_be_in_an_area_that_holds_little_of_it(tmp_path):
    places(Corner=shapely.box(0, 0, 270, 400)).to_file(tmp_path / "areas.geojson")
    assert "(partly in Corner)" in named(tmp_path / "areas.geojson").describe()


def test_landmarks_come_from_a_table_and_rows_with_no_position_are_counted(tmp_path):
    points = places(Market=shapely.Point(310, 90), Station=shapely.Point(1100, 1100))
    rows = [f"{name},{point.x},{point.y}" for name, point in zip(points.barrio, points.geometry, strict=True)]
    (tmp_path / "landmarks.csv").write_text("\n".join(["name,lon,lat", *rows, "Nowhere,,"]))
    result = named(tmp_path / "landmarks.csv")
    assert "(including Market)" in result.describe() and "400 m south of Station" in result.describe()
    assert any("1 with no name or no position" in notice for notice in result.summary["notices"])


def test_names_of_another_city_are_warned_of_and_not_used(tmp_path):
    places(Far=shapely.Point(90_000, 0)).to_file(tmp_path / "far.geojson")
    result = named(tmp_path / "far.geojson")
    assert "Far" not in result.describe() and "names nothing" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("text", "words"),
    [(None, "no file"), ("name,size\na,1\n", '"lon" and "lat"'), ("lon,lat\n1,2\n", "no field to name")],
)
def test_a_bad_file_is_refused_by_its_flag(tmp_path, text, words):
    if text:
        (tmp_path / "names.csv").write_text(text)
    with pytest.raises(InputError, match=f"^--names: .*{words}"):
        read_names(tmp_path / "names.csv", None, RunLog())


@pytest.mark.parametrize(
    ("outline", "words"),
    [
        (shapely.Point(0, 0).buffer(200), "about 400 m across"),
        (shapely.LineString([(0, 0), (1600, 1200)]).buffer(150, cap_style="flat"), "about 2 km by 300 m"),
        (shapely.box(0, 0, 100, 100) | shapely.box(400, 0, 500, 100), "of 2 separate parts, spread over about 500 m"),
    ],
)
def test_a_size_is_a_length_that_one_could_walk(outline, words):
    assert size_text({"area_m2": outline.area, **size_of(outline)}).startswith(words)


def test_a_region_of_several_parts_is_placed_by_the_largest():
    large, small = shapely.box(X, Y, X + 900, Y + 300), shapely.box(X - 9000, Y + 400, X - 8900, Y + 2000)
    assert centre_of(CRS, large | small) == centre_of(CRS, large)
