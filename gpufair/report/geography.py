"""Hotspots as the files record them: in summary.json and hotspots.geojson, in longitude and latitude."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely import Geometry
from shapely.affinity import translate

from gpufair.checks.explanations import Explainer
from gpufair.compute.backend import Membership
from gpufair.hotspots.records import Condition
from gpufair.outcomes.records import FALSE_POSITIVE, TRUE_POSITIVE
from gpufair.report.assessment import Assessment
from gpufair.report.summary import hotspot_record
from gpufair.report.words.figures import FEWEST_SHOWN
from gpufair.scan.contrasts import contrast
from gpufair.trajectories.plane import to_wgs84

LONGEST_EDGE_M = 1000.0  # a straight edge in the plane bends in degrees
DEGREE_DECIMALS = 8  # about a millimetre


def hotspot_records(assessment: Assessment) -> list[dict[str, Any]]:
    """What the summary says of each hotspot."""
    records = []
    for hotspot, checks in zip(assessment.hotspots, _checks(assessment), strict=True):
        regions = []
        for region in hotspot.regions:
            lon, lat = _centre(assessment.crs, region.outline)
            area_m2 = round(region.outline.area)
            place = {"name": region.name, "lon": round(lon, 6), "lat": round(lat, 6), "area_m2": area_m2}
            regions.append(place | _condition(region.condition))
        records.append(hotspot_record(hotspot, assessment.findings.significant, checks, regions))
    return records


def _condition(condition: Condition) -> dict[str, Any]:
    if condition.home:
        return {"condition": "lives", "least_stops": None}
    return {"condition": "stops", "least_stops": condition.least_stops}


def _checks(assessment: Assessment) -> Iterator[dict[str, Any]]:
    """For each hotspot: its other explanations and, under equalized odds, both rates. Nothing of very few people."""
    outcomes = assessment.outcomes
    assert assessment.stops is not None
    explainer = Explainer(outcomes, assessment.stops, [hotspot.members for hotspot in assessment.hotspots])
    for hotspot in assessment.hotspots:
        members, checks = hotspot.members, {}
        shown_class = None if hotspot.shown_class is None else outcomes.classes.index(hotspot.shown_class)
        for label in (TRUE_POSITIVE, FALSE_POSITIVE) if outcomes.equalized_odds else ():
            rates = contrast(outcomes, Membership(np.array([0, len(members)]), members), label)
            name = f"{outcomes.classes[label]} rate".replace(" ", "_")
            sides = (("inside", rates.inside, rates.counted_inside), ("outside", rates.outside, rates.counted_outside))
            for side, rate, people in sides:
                checks[f"{name}_{side}"] = rate[0] if people[0] >= FEWEST_SHOWN else None
                if label == shown_class:
                    checks[f"people_{side}_rate"] = people[0]
        if min(len(members), len(outcomes.values) - len(members)) >= FEWEST_SHOWN and explainer.applies:
            checks |= vars(explainer.explain(members, shown_class))
        yield checks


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
            properties = {"hotspot": hotspot.number, "region": number, "name": region.name}
            properties |= _condition(region.condition) | figures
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
