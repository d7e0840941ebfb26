"""The file of --names: neighbourhoods or landmarks, which label places and are never tested."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from gpufair.inputs.columns import place_roles
from gpufair.inputs.formats.files import open_tables
from gpufair.inputs.formats.tables import reading
from gpufair.report.whereabouts import NEAREST_M, PlaceNames
from gpufair.runtime.array_records import array_record
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions, ZoneFrame, ZoneSource
from gpufair.trajectories.plane import without_network
from gpufair.trajectories.records import Stops
from gpufair.zonings import files
from gpufair.zonings.formats import LONGITUDE_LATITUDE, Features, frame_features, read_features

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
POINT_TYPES = (shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT)
NAME_FIELDS = (*files.NAME_FIELDS[:2], "")  # words in any field come before a code
STOPS_TRIED = 2_000


@array_record
class NamesFile:
    """As it was read. That comes before the movement data, so that a mistake in it does not wait for them."""

    title: str
    names: NDArray[np.object_]
    shapes: NDArray[np.object_]
    crs: pyproj.CRS

    def around(self, stops: Stops, log: RunLog) -> PlaceNames:
        with _as_names_error():
            places = _in_plane(self, stops.crs)
        step = len(stops.arrays.x_m) // STOPS_TRIED + 1
        tried = shapely.points(stops.arrays.x_m[::step], stops.arrays.y_m[::step])
        if len(tried) and not shapely.STRtree(places.shapes).query_nearest(tried, NEAREST_M).size:
            log.warn(
                f"No place in {self.title} is within {NEAREST_M // 1000} km of where people stop, so it names nothing. "
                "Check that it is of this area, with longitude before latitude."
            )
        return places


def read_names(source: ZoneSource, name_field: str | None, log: RunLog) -> NamesFile:
    with _as_names_error():
        title, features = _features(source)
        if not (np.abs(shapely.get_coordinates(features.geometries)) < files.LARGEST_COORDINATE).all():
            raise InputError(f"{title} has coordinates that are missing or far off the Earth. Mend or remove them.")
        are_points = np.isin(shapely.get_type_id(features.geometries), POINT_TYPES)
        shapes = files.made_valid(files.polygons_only(features.geometries))[0]
        shapes[are_points] = shapely.centroid(features.geometries[are_points])
        if not (usable := _are_placed(shapes)).any():
            raise InputError(f"{title} holds no polygon and no point. Give areas or landmarks, each with a name.")
        crs = files.source_crs(features.crs, shapes[usable], title, log)
        field = _name_field(features.fields, name_field, title)
    names = np.array([files.field_text(value) for value in features.fields[field]], object)
    usable &= names != ""
    left_out = f" {np.count_nonzero(~usable):,} with no name or no position are not used." * (not usable.all())
    log.notice(f'Places are named by the field "{field}" of {title}.{left_out} --zone-name chooses another field.')
    return NamesFile(title, names[usable], shapes[usable], crs)


@contextmanager
def _as_names_error() -> Iterator[None]:
    """The readers are those of --zones, and speak of zones."""
    try:
        yield
    except InputError as error:
        raise InputError(f"--names: {str(error).replace('--zones', '--names')}") from error


def _are_placed(shapes: NDArray[np.object_]) -> NDArray[np.bool_]:
    return ~shapely.is_empty(shapes) & ~shapely.is_missing(shapes)


def _features(source: ZoneSource) -> tuple[str, Features]:
    if isinstance(source, ZoneFrame):
        return source.title, frame_features(source)
    file, layer = files.find_file(source)
    is_table = file.name.lower().removesuffix(".gz").endswith(TABLE_SUFFIXES)
    return file.name, _table_features(file) if is_table else read_features(file, layer)


def _table_features(file: Path) -> Features:
    """Landmarks as rows of a name, a longitude and a latitude."""
    options = ReadingOptions.pick({})
    table = open_tables(file, "the names", options, RunLog()).tables[0]
    try:
        roles = place_roles(table, options, projected=False)
        axes = roles["lon"], roles["lat"]
    except (InputError, KeyError):
        raise InputError(f'{file.name} needs the columns "name", "lon" and "lat", in degrees.') from None
    with reading(file.name):
        chunks = [job() for job in table.jobs(range(len(table.columns)))]
    columns = [
        [value for chunk in chunks for value in chunk.columns[at].to_pylist()] for at in range(len(table.columns))
    ]
    lon, lat = (np.array([_degrees(value) for value in columns[at]]) for at in axes)
    if not np.isfinite(lon + lat).any():
        raise InputError(f"No row of {file.name} has a position. Write them as decimal degrees, such as -70.65.")
    fields = {name: columns[at] for at, name in enumerate(table.columns) if at not in axes}
    return Features(_points(lon, lat), fields, LONGITUDE_LATITUDE)


def _degrees(value: Any) -> float:
    try:
        return float(str(value).replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return np.nan


def _in_plane(file: NamesFile, plane_crs: str) -> PlaceNames:
    """Without the places that are too far off to share the plane, and so could name nothing."""
    shapes, points = file.shapes.copy(), shapely.get_dimensions(file.shapes) == 0
    if not points.all():
        shapes[~points] = files.projected(shapes[~points], file.crs, plane_crs, file.title)
    if points.any():
        shapes[points] = _projected_points(shapes[points], file.crs, plane_crs, file.title)
    areas, landmarks = _are_placed(shapes) & ~points, _are_placed(shapes) & points
    parts: dict[str, list[Any]] = {}
    for name, shape in zip(file.names[areas], shapes[areas], strict=True):
        parts.setdefault(name, []).append(shape)
    joined = [own[0] if len(own) == 1 else shapely.union_all(own) for own in parts.values()]
    return PlaceNames((*parts, *file.names[landmarks]), np.array([*joined, *shapes[landmarks]], object))


@without_network()
def _projected_points(points: NDArray[np.object_], crs: pyproj.CRS, plane_crs: str, title: str) -> NDArray[np.object_]:
    """None for those that have no place in the plane."""
    try:
        transformer = pyproj.Transformer.from_crs(crs, plane_crs, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"The CRS of {title}, {crs.name}, is not tied to the Earth. Save it in one that is.") from None
    return _points(*np.array(transformer.transform(*shapely.get_coordinates(points).T.tolist())))


def _points(x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.object_]:
    points = shapely.points(x, y)
    points[~np.isfinite(x + y)] = None
    return points


def _name_field(fields: dict[str, list[Any]], wanted: str | None, title: str) -> str:
    """The one asked for or else, among the likeliest fields of words, the one that tells the most places apart."""
    texts = {field: set(map(files.field_text, values)) - {""} for field, values in fields.items()}
    texts = {field: distinct for field, distinct in texts.items() if distinct}
    if wanted is not None:
        return files.named_field(list(texts), wanted, title)
    if not texts:
        raise InputError(f'{title} has no field to name its places by. Add one called "name".')
    wordy = [field for field, distinct in texts.items() if 2 * sum(map(_has_a_word, distinct)) > len(distinct)]
    choices = wordy or list(texts)
    matches = ([field for field in choices if re.search(pattern, field.lower())] for pattern in NAME_FIELDS)
    return max(next(filter(None, matches)), key=lambda field: len(texts[field]))


def _has_a_word(text: str) -> bool:
    return sum(map(str.isalpha, text)) > len(text) / 2
