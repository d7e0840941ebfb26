"""Choosing the plane in which cells are laid out, and moving points to and from it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpufair.runtime.errors import InputError
from gpufair.runtime.threads import run_all, thread_map
from gpufair.trajectories.rows import read_only
from gpufair.trajectories.utm import project_utm

WGS84 = "EPSG:4326"
SCALE_TOLERANCE = 0.02  # national and continental grids are within this, in every direction
ZONE_DEGREES = 6.0
TAIL_SHARE = 0.05  # of the stops at each end of each axis, which have no say in how wide the data is
_CHUNK = 1 << 17

Floats = NDArray[np.float64]
Box = tuple[float, float, float, float]  # west, east, south and north, in degrees


@dataclass(frozen=True)
class Spread:
    """Order statistics of one axis. Longitudes run on past 180 where the data crosses it."""

    least: float
    bulk_low: float
    median: float
    bulk_high: float
    most: float


@dataclass(frozen=True)
class Plane:
    crs: str
    description: str
    box: Box  # of the stops
    unit_m: float | None = None  # set if the plane is the input's own CRS
    utm: tuple[float, float] | None = None  # the central meridian and false northing, if it is a UTM zone


def to_wgs84(crs: str, x_m: ArrayLike, y_m: ArrayLike) -> tuple[Floats, Floats]:
    """Longitudes and latitudes of points in the plane."""
    return _transform(crs, WGS84, x_m, y_m)


def from_wgs84(crs: str, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
    return _transform(WGS84, crs, lon, lat)


def _transform(source: str, target: str, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    new_x, new_y = np.array(x, np.float64, order="C"), np.array(y, np.float64, order="C")
    if source != target and new_x.size:
        with without_network():
            if new_x.size == 1:  # pyproj would read the array as a number, which NumPy deprecates
                new_x[...], new_y[...] = _transformer(source, target).transform(new_x.item(), new_y.item())
            else:
                _transformer(source, target).transform(new_x.reshape(-1), new_y.reshape(-1), inplace=True)
    return new_x, new_y


@contextmanager
def without_network() -> Iterator[None]:
    """For making and using a transformer. PROJ would fetch grids, and so tell a server where the data lies.

    Each thread has its own setting, and the calling program gets its own back.
    """
    from pyproj import network

    if enabled := network.is_network_enabled():
        network.set_network_enabled(False)
    try:
        yield
    finally:
        if enabled:
            network.set_network_enabled(True)


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"Cannot convert {source} to {target}. Give --crs a system that is tied to Earth.") from error


@lru_cache(maxsize=16)
def _horizontal(crs: str) -> Any:
    import pyproj

    system = pyproj.CRS(crs)
    return system.sub_crs_list[0] if system.is_compound else system.to_2d()


def is_in_degrees(crs: str) -> bool:
    return crs == WGS84 or (_horizontal(crs).is_geographic and _horizontal(crs).axis_info[0].unit_name == "degree")


def projected_unit_m(crs: str) -> float | None:
    """The length of a projected system's unit. None for other systems, and for Web Mercator at any latitude."""
    if crs == WGS84 or not _horizontal(crs).is_projected:
        return None
    system = _horizontal(crs).source_crs if _horizontal(crs).is_bound else _horizontal(crs)
    if "Pseudo Mercator" in system.coordinate_operation.method_name:
        return None
    return float(system.axis_info[0].unit_conversion_factor)


def is_true_to_scale(crs: str, unit_m: float, x: float, y: float) -> bool:
    """Whether 100 m on the map, in any direction from this point, are about 100 m on the ground."""
    import pyproj

    angles, step = np.arange(8) * math.pi / 8, 100 / unit_m
    start = to_wgs84(crs, np.full(8, x), np.full(8, y))
    end = to_wgs84(crs, x + step * np.cos(angles), y + step * np.sin(angles))
    ground_m = pyproj.Geod(ellps="WGS84").inv(*start, *end)[2]
    return bool((np.abs(ground_m / 100 - 1) <= SCALE_TOLERANCE).all())


def spread_of(values: Floats, *, circular: bool = False) -> Spread:
    ordered = np.sort(values)
    if circular and ordered[-1] - ordered[0] > 180:
        # Cut the circle at its widest gap.
        gaps = np.diff(ordered)
        cut = int(gaps.argmax())
        if gaps[cut] > 360 - (ordered[-1] - ordered[0]):
            ordered[: cut + 1] += 360
            ordered.sort()
    size = len(ordered)
    tail = math.ceil(TAIL_SHARE * size) if size > 4 else 0
    median = (ordered[(size - 1) // 2] + ordered[size // 2]) / 2
    return Spread(*map(float, (ordered[0], ordered[tail], median, ordered[-1 - tail], ordered[-1])))


def wrap_longitude(lon: float) -> float:
    return lon if -180 <= lon < 180 else (lon + 180) % 360 - 180


def own_plane(crs: str, unit_m: float, x: Spread, y: Spread) -> Plane:
    """The input's own projection, in metres."""
    system = _horizontal(crs)
    name = crs if len(crs) <= 20 else "the input's own projection"
    description = f"{name} ({system.name})" + ("" if unit_m == 1 else ", converted to metres")
    ranks = [(axis.least, axis.bulk_low, axis.median, axis.bulk_high, axis.most) for axis in (x, y)]
    lon, lat = to_wgs84(crs, *np.meshgrid(*ranks))
    on_earth = np.isfinite(lon) & np.isfinite(lat)
    east, north = spread_of(lon[on_earth], circular=True), spread_of(lat[on_earth])
    box = east.least, east.most, north.least, north.most
    return Plane(crs if unit_m == 1 else _in_metres(system), description, box, unit_m=unit_m)


def _in_metres(system: Any) -> str:
    import pyproj

    definition = system.to_json_dict()
    projected = definition.get("source_crs", definition)
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = "metre"
    for part in (projected, projected["coordinate_system"]):
        part.pop("id", None)
        part.pop("ids", None)
    projected["name"] += " in metres"
    metric = pyproj.CRS.from_json_dict(definition)
    code = None if metric.is_bound else metric.to_epsg()
    return f"EPSG:{code}" if code else str(metric.to_wkt())


def plane_around(lon: Floats, lat: Floats, threads: int) -> Plane:
    """The UTM zone of the median point or, for data that one zone cannot hold, an equal-area projection."""
    box = float(lon.min()), float(lon.max()), float(lat.min()), float(lat.max())
    corner = _utm_plane(box[0], box[2], box)
    if corner is not None and box[1] - box[0] < ZONE_DEGREES and corner == _utm_plane(box[1], box[3], box):
        return corner  # every point is in this zone, so no median is needed
    east, north = thread_map(lambda values: spread_of(values, circular=values is lon), (lon, lat), threads)
    box = east.least, east.most, north.least, north.most
    zone = _utm_plane(east.median, north.median, box)
    if zone is not None and east.bulk_high - east.bulk_low <= ZONE_DEGREES:
        return zone
    # Whole degrees, so that a few stray points do not move every cell.
    lon_0 = round(wrap_longitude((east.bulk_low + east.bulk_high) / 2))
    lat_0 = round((north.bulk_low + north.bulk_high) / 2)
    crs = f"+proj=laea +lat_0={lat_0} +lon_0={lon_0} +datum=WGS84 +units=m +no_defs +type=crs"
    description = f"an equal-area projection centred on longitude {lon_0}, latitude {lat_0}"
    return Plane(crs, f"{description}, as no one UTM zone holds the data", box)


def _utm_plane(lon: float, lat: float, box: Box) -> Plane | None:
    """None near the poles, which have no zone."""
    if not -80 <= lat <= 84:
        return None
    zone, southern = math.floor(wrap_longitude(lon) / ZONE_DEGREES) + 31, lat < 0
    crs = f"EPSG:{(32700 if southern else 32600) + zone}"
    description = f"{crs} (UTM zone {zone}{'S' if southern else 'N'})"
    return Plane(crs, description, box, utm=(zone * ZONE_DEGREES - 183, 1e7 if southern else 0.0))


def convert_to_wgs84(crs: str, x: Floats, y: Floats, threads: int) -> None:
    """In place. Points that have no place on Earth become infinite."""

    def convert(first: int) -> None:
        part = slice(first, first + _CHUNK)
        lon, lat = to_wgs84(crs, x[part], y[part])
        on_earth = np.isfinite(lon) & (np.abs(lat) <= 90)
        x[part], y[part] = np.where(on_earth, lon, np.inf), np.where(on_earth, lat, np.inf)

    run_all(convert, range(0, len(x), _CHUNK), threads)


def project(plane: Plane, x: Floats, y: Floats, threads: int) -> None:
    """In place, from the input's own units if the plane is its CRS, or else from longitude and latitude."""

    def convert(first: int) -> None:
        part = slice(first, first + _CHUNK)
        lon, lat = x[part].copy(), y[part].copy()
        if plane.utm is None:
            x[part], y[part] = from_wgs84(plane.crs, lon, lat)
            return
        project_utm(read_only(lon), read_only(lat), *plane.utm, x[part], y[part])
        far = np.flatnonzero(np.isnan(x[part]))
        x[first + far], y[first + far] = from_wgs84(plane.crs, lon[far], lat[far])

    if plane.unit_m is None:
        run_all(convert, range(0, len(x), _CHUNK), threads)
    elif plane.unit_m != 1:
        x *= plane.unit_m
        y *= plane.unit_m
