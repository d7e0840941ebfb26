"""The plane is in metres on the ground, and stray points do not move it."""

import numpy as np
import pyarrow as pa
import pyproj
import pytest

from gpufair.trajectories.plane import to_wgs84
from gpufair.trajectories.rows import read_only
from gpufair.trajectories.utm import REACH_DEGREES, project_utm
from tests.trajectories.helpers import load, mentions


def town(lon, lat, size=60, degrees=0.02):
    east, north = np.random.default_rng(0).uniform(-degrees, degrees, (2, size))
    return (lon + east + 180) % 360 - 180, lat + north


def load_points(x, y, crs=None):
    names = ("x", "y") if crs else ("lon", "lat")
    return load(pa.table({"id": np.arange(len(x)), names[0]: x, names[1]: y}), crs=crs)


def assert_on_the_ground(stops, lon, lat, tolerance):
    x_m, y_m = stops.arrays.x_m, stops.arrays.y_m
    ground_m = pyproj.Geod(ellps="WGS84").inv(lon[1:], lat[1:], lon[:-1], lat[:-1])[2]
    np.testing.assert_allclose(np.hypot(np.diff(x_m), np.diff(y_m)), ground_m, rtol=tolerance)
    np.testing.assert_allclose(to_wgs84(stops.crs, x_m, y_m), (lon, lat), rtol=0, atol=1e-7)


@pytest.mark.parametrize("code, meridian, false_northing_m", [(32616, -87.0, 0.0), (32731, 3.0, 1e7)])
def test_the_utm_kernel_agrees_with_proj_to_nanometres(code, meridian, false_northing_m):
    random = np.random.default_rng(0)
    lon = meridian + np.r_[0, 0, 0, REACH_DEGREES, random.uniform(-REACH_DEGREES, REACH_DEGREES, 50_000)]
    lat = np.r_[0, 90, -90, 0, random.uniform(-90, 90, 50_000)]
    found = np.empty((2, len(lon)))
    project_utm(read_only(lon), read_only(lat), meridian, false_northing_m, *found)
    expected = pyproj.Transformer.from_crs(4326, code, always_xy=True).transform(lon, lat)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "lon, lat, crs",
    [
        (-84.39, 33.76, "EPSG:32616"),
        (151.2, -33.9, "EPSG:32756"),
        (18.96, 69.65, "EPSG:32634"),
        (179.99, -16.8, "EPSG:32760"),
        (-179.99, -16.8, "EPSG:32701"),
    ],
)
def test_a_town_gets_its_utm_zone(lon, lat, crs):
    points = town(lon, lat)
    stops, log = load_points(*points)
    assert (stops.crs, log.warnings) == (crs, [])
    assert mentions(log.notices, crs)
    assert_on_the_ground(stops, *points, 0.002)


@pytest.mark.parametrize("lon, box", [(-84.395, "-84.42 to -84.37"), (179.995, "179.97 to -179.98")])
def test_the_bounding_box_is_shown(lon, box):
    assert mentions(load_points(*town(lon, 33.755))[1].notices, f"longitude {box} and latitude 33.73 to 33.78")


@pytest.mark.parametrize("lon, lat, degrees", [(-98, 39, 14), (180, 55, 9), (30, -87, 1)])
def test_a_continent_or_a_pole_gets_an_equal_area_plane(lon, lat, degrees):
    points = town(lon, lat, 400, degrees)
    stops, log = load_points(*points)
    assert "+proj=laea" in stops.crs and log.warnings == []
    assert_on_the_ground(stops, *points, 0.02)


def test_two_distant_cities_share_the_distortion():
    lon, lat = np.hstack((town(-74, 40.7, 80), town(-118.2, 34, 40)))
    stops, log = load_points(lon, lat)
    assert "+lat_0=37 +lon_0=-96" in stops.crs and log.warnings == []
    with_stray, log = load_points(np.r_[lon, 139.7], np.r_[lat, 35.7])
    assert with_stray.crs == stops.crs and mentions(log.warnings, "1 of 121 stops")


def test_the_whole_world_is_warned_of():
    lon, lat = town(0, 0, 400, 60)
    assert mentions(load_points(lon * 3, lat)[1].warnings, "not their shape")


@pytest.mark.parametrize("stray", [(139.7, 35.7), (-60, 40), (95.6, -33.76), (-84, 90), (3, 0.01), (179.9, -80)])
@pytest.mark.parametrize("size", [6, 200])
def test_a_far_outlier_is_warned_of_and_moves_nothing(stray, size):
    lon, lat = town(-84.39, 33.76, size)
    clean, _ = load_points(lon, lat)
    stops, log = load_points(np.r_[stray[0], lon], np.r_[stray[1], lat])
    assert stops.crs == clean.crs and mentions(log.warnings, f"1 of {size + 1} stops")
    np.testing.assert_array_equal(stops.arrays.x_m[stops.arrays.offsets[1] :], clean.arrays.x_m)
    assert stops.arrays.offsets[1] + log.dropped.get("stops_too_far_to_map", 0) == 1
    assert np.abs([stops.arrays.x_m, stops.arrays.y_m]).max() <= 1e8


def test_a_huge_projected_number_cannot_overflow_a_cell():
    stops, log = load_points([740e3] * 20 + [3e11], [3737e3] * 21, "EPSG:26916")
    assert stops.arrays.x_m.tolist() == [740e3] * 20 and sum(log.dropped.values()) == 1


@pytest.mark.parametrize(
    "crs, lon, lat, plane",
    [
        ("EPSG:26916", -84.39, 33.76, "EPSG:26916"),
        ("EPSG:27700", -0.1, 51.5, "EPSG:27700"),
        ("EPSG:3035", 13.4, 52.5, "EPSG:3035"),  # northing comes first
        ("EPSG:3857", 10.75, 59.9, "EPSG:32632"),
        ("EPSG:3857", 103.8, 1.3, "EPSG:32648"),
        ("EPSG:6933", 10.75, 59.9, "EPSG:32632"),  # true to area, but not to scale
        ("EPSG:32610", -84.39, 33.76, "EPSG:32616"),  # a zone used far from home
    ],
)
def test_a_projection_is_kept_only_where_it_is_true_to_scale(crs, lon, lat, plane):
    points = town(lon, lat)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*points)
    stops, _ = load_points(x, y, crs)
    assert stops.crs == plane
    assert np.array_equal(stops.arrays.x_m, x) == (plane == crs)
    assert_on_the_ground(stops, *points, 0.002)


@pytest.mark.parametrize(
    "crs",
    [
        "EPSG:2263",
        "EPSG:2263+6360",
        "+proj=tmerc +lon_0=-74 +x_0=1000 +datum=WGS84 +units=ft",
        "+proj=tmerc +lon_0=-74 +ellps=clrk66 +towgs84=-8,160,176 +units=us-ft",
    ],
)
def test_feet_become_metres(crs):
    points = town(-73.98, 40.75)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*points)
    stops, _ = load_points(x, y, crs)
    assert pyproj.CRS(stops.crs).axis_info[0].unit_name == "metre"
    np.testing.assert_allclose(stops.arrays.y_m, y * 0.3048, rtol=3e-6)
    assert_on_the_ground(stops, *points, 0.002)
