"""A file or frame of zones as names and valid polygons in the plane."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ZoneFrame, ZoneSource
from gpufair.trajectories.plane import without_network
from gpufair.zonings.containment import polygon_edges
from gpufair.zonings.formats import FORMATS, LONGITUDE_LATITUDE, frame_features, read_features

EARTH_RADIUS_M = 6_371_000
LONGEST_EDGE_M = 5_000  # a straight edge of this length bends by under a metre when it is projected
MAX_ADDED_CORNERS = 1_000_000  # in subdividing edges: far more than all the borders and coasts on Earth need
TORN_EDGE_M = 1_000_000
LARGEST_COORDINATE = 2e8
DISTINCT_SHARE = 0.9  # of the zones that a field must tell apart to name them
COLLECTIONS = (shapely.GeometryType.MULTIPOLYGON, shapely.GeometryType.GEOMETRYCOLLECTION)
# Fields that name zones, best first. The last pattern takes any field of text.
NAME_FIELDS = (r"^(name|zone|label|title)$", r"name|nom|neighbou?rhood|district|label", r"geoid|code|^id$|_id$", r"")


def read_zones(
    source: ZoneSource, plane_crs: str, log: RunLog, name_field: str | None = None
) -> tuple[tuple[str, ...], NDArray[np.object_]]:
    """Distinct names, and a valid polygon or multipolygon in the plane for each, in file order."""
    if isinstance(source, ZoneFrame):
        title, features = source.title, frame_features(source)
    else:
        file, layer = find_file(source)
        title, features = file.name, read_features(file, layer)
    polygons = polygons_only(features.geometries)
    if not (np.abs(shapely.get_coordinates(polygons)) < LARGEST_COORDINATE).all():
        raise InputError(f"{title} has coordinates that are missing or far off the Earth. Mend or remove those zones.")
    polygons, repaired = made_valid(polygons)
    kept = np.flatnonzero(shapely.area(polygons) > 0)
    if not len(kept):
        raise InputError(f"{title} holds no polygon. Zones must be areas, not points or lines.")
    if len(kept) < len(polygons):
        log.drop("zones_with_no_area", len(polygons) - len(kept))
        log.warn(f"{len(polygons) - len(kept):,} of the features in {title} have no area and were left out.")
    if repaired:
        log.notice(f"Repaired the invalid rings of {repaired:,} of the zones in {title}.")

    polygons = projected(polygons[kept], source_crs(features.crs, polygons[kept], title, log), plane_crs, title)
    whole = shapely.area(polygons) > 0
    if not whole.any():
        raise InputError(f"The zones in {title} are too far from the stops to share a map. Check the CRS of both.")
    if not whole.all():
        log.drop("zones_too_far_to_project", int((~whole).sum()))
        log.warn(f"{(~whole).sum():,} of the zones in {title} reach too far round the Earth and were left out.")
    return _names(features.fields, kept[whole].tolist(), name_field, title, log), polygons[whole]


def identify(source: ZoneSource) -> tuple[object, str]:
    """What two mentions of the same zones have in common, and their title."""
    if isinstance(source, ZoneFrame):
        return source, source.title
    file, layer = find_file(source)
    return file, file.name if layer is None else f"{file.name}:{layer}"


def find_file(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The local file or folder, and the layer if it is given as FILE:LAYER."""
    text = os.path.expanduser(path)
    if re.match(r"[a-zA-Z][\w+]+:/|/vsi", text):
        raise InputError(f"--zones reads only local files, not {text}. Download it first.")
    file, _, layer = text.rpartition(":")
    for candidate, chosen in ((text, None), (file, layer)):
        if os.path.isfile(candidate) or os.path.isdir(candidate):
            return Path(os.path.abspath(candidate)), chosen
    raise InputError(f"There is no file of zones at {text}. Give the path of {FORMATS}.")


def polygons_only(geometries: NDArray[np.object_]) -> NDArray[np.object_]:
    """Flat polygons or multipolygons; empty for a feature that has none."""
    polygons = shapely.force_2d(geometries)
    areal = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
    for feature in np.flatnonzero(~np.isin(shapely.get_type_id(polygons), areal)):
        parts = shapely.get_parts(polygons[feature : feature + 1])
        while np.isin(shapely.get_type_id(parts), COLLECTIONS).any():
            parts = shapely.get_parts(parts)
        polygons[feature] = shapely.MultiPolygon([part for part in parts if part.geom_type == "Polygon"])
    return polygons


def made_valid(polygons: NDArray[np.object_]) -> tuple[NDArray[np.object_], int]:
    """Whatever an outer ring encloses, less its holes. Also the number of polygons that were invalid."""
    invalid = ~shapely.is_valid(polygons) & ~shapely.is_missing(polygons)
    polygons = polygons.copy()
    polygons[invalid] = shapely.make_valid(polygons[invalid], method="structure", keep_collapsed=False)
    return polygons, int(invalid.sum())


def source_crs(stated: Any, polygons: NDArray[np.object_], title: str, log: RunLog) -> pyproj.CRS:
    try:
        crs = pyproj.CRS.from_user_input(stated or LONGITUDE_LATITUDE)
    except pyproj.exceptions.CRSError:
        raise InputError(f"The CRS of {title} is not a known one. Save it with an EPSG code.") from None
    west, south, east, north = shapely.total_bounds(polygons)
    in_degrees = west >= -360 and east <= 360.001 and south >= -90.001 and north <= 90.001
    if crs.is_geographic and not in_degrees:
        raise InputError(
            f"{title} {'should be in longitude and latitude' if stated else 'states no CRS'}, but its coordinates run "
            f"from ({west:.7g}, {south:.7g}) to ({east:.7g}, {north:.7g}). Save it with its true CRS (a shapefile "
            "keeps that in its .prj file), and with longitude before latitude."
        )
    if not stated:
        log.warn(f"{title} states no CRS. Its coordinates were taken as WGS 84 longitude and latitude.")
    return crs


@without_network()
def projected(polygons: NDArray[np.object_], crs: pyproj.CRS, plane_crs: str, title: str) -> NDArray[np.object_]:
    """Valid polygons in the plane, with None for those that the projection tears or turns inside out."""
    if crs.equals(plane_crs, ignore_axis_order=True):
        return polygons
    try:
        transform = pyproj.Transformer.from_crs(crs, plane_crs, always_xy=True).transform
    except pyproj.exceptions.ProjError:
        raise InputError(f"The CRS of {title}, {crs.name}, is not tied to the Earth. Save it in one that is.") from None
    unit_m = crs.axis_info[0].unit_conversion_factor * (EARTH_RADIUS_M if crs.is_geographic else 1)
    if crs.is_geographic:
        polygons = _joined_across_180(polygons)
    _check_length(polygons, unit_m, title)
    inner = shapely.transform(shapely.point_on_surface(polygons), transform, interleaved=False)
    corners, owner = shapely.get_coordinates(
        polygons := shapely.segmentize(polygons, LONGEST_EDGE_M / unit_m), return_index=True
    )
    corners = np.column_stack(transform(*corners.T))
    lost = ~np.isfinite(corners).all(axis=1)
    corners[lost] = 0
    polygons = shapely.set_coordinates(polygons, corners)
    polygons[owner[lost]] = None
    edges, owner = polygon_edges(polygons)
    polygons[owner[np.hypot(*(edges[:, :2] - edges[:, 2:]).T) > TORN_EDGE_M]] = None
    polygons, _ = made_valid(polygons)
    polygons[~shapely.dwithin(polygons, inner, LONGEST_EDGE_M)] = None
    return polygons


def _check_length(polygons: NDArray[np.object_], unit_m: float, title: str) -> None:
    edges, _ = polygon_edges(polygons)
    lengths_m = np.hypot(*(edges[:, :2] - edges[:, 2:]).T) * unit_m
    if (lengths_m // LONGEST_EDGE_M).sum() > MAX_ADDED_CORNERS:
        raise InputError(
            f"The outlines in {title} are {lengths_m.sum() / 1000:,.0f} km long, and following their long edges "
            f"over the Earth would take more than {MAX_ADDED_CORNERS:,} further corners. Check their CRS, and keep "
            "only the zones around the data."
        )


def _joined_across_180(polygons: NDArray[np.object_]) -> NDArray[np.object_]:
    """An edge from longitude 179 to -179 takes the short way."""
    edges, owner = polygon_edges(polygons)
    spans = np.abs(edges[:, 0] - edges[:, 2])
    crossing = np.unique(owner[(spans > 270) & (spans < 360)])
    polygons = polygons.copy()
    polygons[crossing] = shapely.transform(polygons[crossing], lambda x, y: (x % 360, y), interleaved=False)
    return polygons


def field_text(value: Any) -> str:
    if value is None or value != value:
        return ""
    return " ".join(str(int(value) if isinstance(value, float) and value.is_integer() else value).split())


def _names(
    fields: dict[str, list[Any]], features: list[int], name_field: str | None, title: str, log: RunLog
) -> tuple[str, ...]:
    fields = {field: [values[feature] for feature in features] for field, values in fields.items()}
    fields = {field: values for field, values in fields.items() if any(map(field_text, values))}
    if name_field is not None:
        field: str | None = named_field(list(fields), name_field, title)
    else:
        field = _likely_field(fields)
        source = f'its field "{field}"' if field else "their numbers, as no field tells them apart"
        log.notice(f"The {len(features):,} zones in {title} are named by {source}. --zone-name changes that.")
    names = [field_text(value) for value in fields[field]] if field else [""] * len(features)
    names = [name or f"feature {feature + 1}" for name, feature in zip(names, features, strict=True)]
    while len(counts := Counter(names)) < len(names):
        repeats = sum(count for count in counts.values() if count > 1)
        log.notice(f"{repeats:,} zones in {title} share a name, so their feature numbers were added.")
        names = [
            f"{name} (feature {feature + 1})" if counts[name] > 1 else name
            for name, feature in zip(names, features, strict=True)
        ]
    return tuple(names)


def named_field(fields: list[str], wanted: str, title: str) -> str:
    """Several names, separated by commas, serve several files: each takes the first that it has."""
    known = {field.casefold(): field for field in fields} | {field: field for field in fields}
    for name in (wanted, *map(str.strip, wanted.split(","))):
        if found := known.get(name, known.get(name.casefold())):
            return found
    raise InputError(f'--zone-name "{wanted}" is no field of {title}, which has: {", ".join(fields) or "none"}.')


def _likely_field(fields: dict[str, list[Any]]) -> str | None:
    for pattern in NAME_FIELDS:
        for field, values in fields.items():
            suitable = re.search(pattern, field.lower()) if pattern else any(isinstance(value, str) for value in values)
            if suitable and len(set(map(field_text, values)) - {""}) >= DISTINCT_SHARE * len(values):
                return field
    return None
