"""hotspots.geojson, and outlines in longitude and latitude."""

import json
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely import Geometry
from shapely.affinity import translate

from gpufair.report.assessment import Assessment
from gpufair.trajectories.plane import to_wgs84

LONGEST_EDGE_M = 100.0  # a straight edge in the plane bends in degrees
DEGREE_DECIMALS = 8  # about a millimetre


def hotspots_geojson(assessment: Assessment, records: list[dict[str, Any]]) -> bytes:
    """One feature for each region, with flat properties, which every GIS can read."""
    features, unit = [], assessment.options.scan.unit
    for hotspot, record in zip(assessment.hotspots, records, strict=True):
        figures = _flat_figures(record)
        for number, (region, about) in enumerate(zip(hotspot.regions, record["regions"], strict=True), 1):
            properties: dict[str, Any] = {"hotspot": hotspot.number, "region": number}
            properties |= {key: about[key] for key in ("name", "condition", "least_stops")}
            properties |= {key: about.get(key) for key in ("visit", "hours")} | {"unit": unit}
            places = about["surroundings"].get("areas", about["surroundings"].get("landmarks", []))
            properties |= {"places": "; ".join(places) or None} | figures
            geometry = in_degrees(assessment.crs, region.outline).__geo_interface__
            features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False).encode() + b"\n"


def _flat_figures(record: dict[str, Any]) -> dict[str, Any]:
    figures = {}
    for name, value in record.items():
        if name.endswith("_interval"):
            side = name.removesuffix("_interval")
            figures[f"{side}_low"], figures[f"{side}_high"] = value or (None, None)
        elif name not in ("number", "regions", "profile", "truth"):
            figures[name] = value
    return figures


def near_longitude(lon: NDArray[np.float64], centre: float) -> NDArray[np.float64]:
    """Longitudes within half a turn of the centre, so that nothing jumps at 180."""
    return lon - 360 * np.round((lon - centre) / 360)


def centre_of(crs: str, outline: Geometry) -> tuple[float, float]:
    """A point of its largest part."""
    part = max(shapely.get_parts(outline), key=lambda one: one.area)
    point = part.centroid if part.contains(part.centroid) else part.representative_point()
    lon, lat = to_wgs84(crs, np.array([point.x]), np.array([point.y]))
    return float(lon[0]), float(lat[0])


def in_degrees(crs: str, outline: Geometry) -> Geometry:
    """As RFC 7946 asks: outer rings anticlockwise, and cut in two at longitude 180."""
    centre = centre_of(crs, outline)[0]

    def project(points: NDArray[np.float64]) -> NDArray[np.float64]:
        lon, lat = to_wgs84(crs, points[:, 0], points[:, 1])
        return np.column_stack((near_longitude(lon, centre), lat)).round(DEGREE_DECIMALS)

    shape = shapely.transform(shapely.segmentize(outline, LONGEST_EDGE_M), project)
    if not shape.is_valid:
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    if shape.bounds[0] < -180 or shape.bounds[2] > 180:
        world = shapely.box(-180, -90, 180, 90)
        parts = shapely.get_parts([translate(shape, turn).intersection(world) for turn in (-360, 0, 360)])
        shape = shapely.MultiPolygon([part for part in parts if part.area > 0])
    return shapely.orient_polygons(shape)
