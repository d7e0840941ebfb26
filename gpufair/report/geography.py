"""Hotspots in longitude and latitude: hotspots.geojson, and where each region lies."""

import json
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely import Geometry
from shapely.affinity import translate

from gpufair.report.assessment import Assessment
from gpufair.report.summary import hotspot_record
from gpufair.trajectories.plane import to_wgs84

LONGEST_EDGE_M = 1000.0  # a straight edge in the plane bends in degrees
DEGREE_DECIMALS = 8  # about a millimetre


def hotspot_records(assessment: Assessment) -> list[dict[str, Any]]:
    """What the summary says of each hotspot."""
    records = []
    for hotspot in assessment.hotspots:
        regions = []
        for region in hotspot.regions:
            lon, lat = _centre(assessment.crs, region.outline)
            area_m2 = round(region.outline.area)
            regions.append({"name": region.name, "lon": round(lon, 6), "lat": round(lat, 6), "area_m2": area_m2})
        records.append(hotspot_record(hotspot, assessment.findings.significant, regions))
    return records


def hotspots_geojson(assessment: Assessment, records: list[dict[str, Any]]) -> bytes:
    """One feature for each region, with flat properties, which every GIS can read."""
    features = []
    for hotspot, record in zip(assessment.hotspots, records, strict=True):
        figures = {}
        for name, value in record.items():
            if name.endswith("_interval"):
                side = name.removesuffix("_interval")
                figures[f"{side}_low"], figures[f"{side}_high"] = value
            elif name not in ("number", "regions"):
                figures[name] = value
        for number, region in enumerate(hotspot.regions, 1):
            properties = {"hotspot": hotspot.number, "region": number, "name": region.name, **figures}
            geometry = in_degrees(assessment.crs, region.outline).__geo_interface__
            features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False).encode() + b"\n"


def near_longitude(lon: NDArray[np.float64], centre: float) -> NDArray[np.float64]:
    """Longitudes within half a turn of the centre, so that nothing jumps at 180."""
    return lon - 360 * np.round((lon - centre) / 360)


def _centre(crs: str, outline: Geometry) -> tuple[float, float]:
    point = outline.centroid if outline.contains(outline.centroid) else outline.representative_point()
    lon, lat = to_wgs84(crs, np.array([point.x]), np.array([point.y]))
    return float(lon[0]), float(lat[0])


def in_degrees(crs: str, outline: Geometry) -> Geometry:
    """As RFC 7946 asks: outer rings anticlockwise, and cut in two at longitude 180."""
    centre = _centre(crs, outline)[0]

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
