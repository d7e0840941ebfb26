"""Where a region is and how large, in terms that a reader knows: its length and width, and the places around it."""

import math
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely import Geometry

from gpufair.compute.backend import StopArrays
from gpufair.runtime.array_records import array_record
from gpufair.trajectories.plane import to_wgs84

COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")
SLIVER = 0.02  # of the smaller of a region and a named area: a lesser overlap is not named
NEAREST_M = 25_000  # a place that is further off says little of where a region is
STOPS_FOR_MIDDLE = 100_000


@array_record
class PlaceNames:
    """In the plane. Polygons that share a name are one place, whereas each landmark stands alone."""

    names: tuple[str, ...]
    shapes: NDArray[np.object_]

    @property
    def are_points(self) -> NDArray[np.bool_]:
        return shapely.get_dimensions(self.shapes) == 0


def size_of(outline: Geometry) -> dict[str, int]:
    """The sides of the smallest rectangle around the outline, and its number of separate parts."""
    corners = shapely.get_coordinates(shapely.oriented_envelope(outline))
    width_m, length_m = sorted(np.hypot(*np.diff(corners[:3], axis=0).T).tolist())
    return {"length_m": round(length_m), "width_m": round(width_m), "parts": int(shapely.get_num_geometries(outline))}


def middle_of(stops: StopArrays) -> Geometry:
    step = len(stops.x_m) // STOPS_FOR_MIDDLE + 1
    return shapely.Point(np.median(stops.x_m[::step]), np.median(stops.y_m[::step]))


def surroundings(outline: Geometry, names: PlaceNames | None, middle: Geometry, crs: str) -> dict[str, Any]:
    """The named areas that the region overlaps, or else its landmarks, or else the way to it from a known point."""
    if names is None:
        return _way_from(middle, outline, crs)
    touching = np.sort(shapely.STRtree(names.shapes).query(outline, "intersects"))
    areas, landmarks = touching[~names.are_points[touching]], touching[names.are_points[touching]]
    overlaps_m2 = shapely.area(shapely.intersection(names.shapes[areas], outline))
    named = overlaps_m2 >= SLIVER * np.minimum(outline.area, shapely.area(names.shapes[areas]))
    if named.any():
        order = [at for at in np.argsort(-overlaps_m2, kind="stable") if named[at]]
        return {
            "areas": [names.names[place] for place in areas[order]],
            "covered": _covered(outline, names.shapes[areas[order]].tolist()),
        }
    if len(landmarks):
        order = np.argsort(shapely.distance(names.shapes[landmarks], outline.centroid), kind="stable").tolist()
        return {"landmarks": list(dict.fromkeys(names.names[place] for place in landmarks[order]))}
    distances_m = shapely.distance(names.shapes, outline)
    if not len(distances_m) or distances_m.min() > NEAREST_M:
        return _way_from(middle, outline, crs)
    nearest = int(distances_m.argmin())
    start = shapely.get_point(shapely.shortest_line(names.shapes[nearest], outline.centroid), 0)
    return {"from": names.names[nearest], **_way_from(start, outline, crs)}


def _covered(outline: Geometry, areas: list[Geometry]) -> list[float]:
    """The share of the outline that lies in the first area, the first two, and so on. Areas may overlap."""
    left, shares = outline, []
    for area in areas:
        left = left.difference(area)
        shares.append(round(1 - left.area / outline.area, 3))
    return shares


def _way_from(start: Geometry, outline: Geometry, crs: str) -> dict[str, Any]:
    """To the region's centre. The distance has two figures, since the middle of the data may be someone's stop."""
    centre = outline.centroid
    lon, lat = to_wgs84(crs, [start.x, centre.x], [start.y, centre.y])
    east = ((lon[1] - lon[0] + 180) % 360 - 180) * math.cos(math.radians(lat[0]))
    eighths = round(math.atan2(east, lat[1] - lat[0]) / (math.pi / 4))
    return {"distance_m": round(float(f"{start.distance(centre):.2g}")), "direction": COMPASS[eighths % 8]}
