"""The features in a local file of zones, whatever its format.

GDAL follows references to other files and to URLs, and picks a driver by content. So it sees only shapefiles and
GeoPackages, as private copies whose first bytes have been checked. GeoJSON and GeoParquet never reach it.
"""

import json
import tempfile
import zipfile
import zlib
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from numpy.typing import NDArray

from gpufair.runtime.array_records import array_record
from gpufair.runtime.errors import InputError
from gpufair.runtime.library_warnings import ignoring_warnings
from gpufair.runtime.options import ZoneFrame
from gpufair.zonings.containers import Container, read_parquet
from gpufair.zonings.wkb import read_wkb

FORMATS = "GeoJSON, a GeoPackage, GeoParquet or a shapefile (zipped or not)"
SUFFIXES = (".shp", ".gpkg", ".geojson", ".parquet", ".geoparquet", ".json")  # looked for in a zip or a folder
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
LONGITUDE_LATITUDE = "OGC:CRS84"
GDAL_CALLERS = rf"pyogrio\b|{__name__}"

# What decoders raise on a damaged file. pyogrio's and pyproj's errors are RuntimeErrors.
DAMAGE = (OSError, EOFError, ValueError, TypeError, LookupError, AttributeError, OverflowError, RuntimeError)
LIBRARY_ERRORS = (zipfile.BadZipFile, zlib.error, pa.ArrowException, shapely.errors.ShapelyError)


@array_record
class Features:
    geometries: NDArray[np.object_]  # None where a feature has none
    fields: dict[str, list[Any]]
    crs: Any  # for pyproj; None if the file states none


def read_features(path: Path, layer: str | None) -> Features:
    """Polygons and points. `layer` picks a layer of a GeoPackage, or one of several files in a zip or a folder."""
    try:
        if path.is_dir():
            return _read_one_of(Container(path), path.name, layer)
        folder = Container(path.parent)
        if folder.head(path.name).startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                return _read_one_of(Container(archive), path.name, layer)
        return _read(folder, path.name, layer)
    except InputError:
        raise
    except DAMAGE + LIBRARY_ERRORS as error:
        raise InputError(f"Cannot read the zones in {path.name}: {error}. Save them again as {FORMATS}.") from error


def frame_features(zones: ZoneFrame) -> Features:
    """The rows of a GeoDataFrame or GeoSeries. A named index counts as a field."""
    try:
        shapes = zones.frame.geometry
    except AttributeError:
        raise InputError(f"The {zones.title} has no active geometry column. Choose one with set_geometry.") from None
    table = zones.frame.to_frame() if zones.frame.ndim == 1 else zones.frame
    columns = [*table.items(), *((name, table.index.get_level_values(name)) for name in table.index.names if name)]
    fields = {
        str(name): [None if missing else value for value, missing in zip(column.tolist(), column.isna(), strict=True)]
        for name, column in columns
        if column.dtype.name != "geometry"
    }
    return Features(np.array(shapes.to_numpy(), object), fields, shapes.crs)


def _choose(choices: list[str], layer: str | None, title: str) -> str:
    if not choices:
        raise InputError(f"{title} holds no layer of polygons. Give {FORMATS}.")
    found = [choice for choice in choices if layer in (None, choice, PurePosixPath(choice).stem)]
    if len(found) != 1:
        raise InputError(f"{title} holds {', '.join(choices)}. Name one of them: --zones {title}:{choices[0]}")
    return found[0]


def _read_one_of(files: Container, title: str, layer: str | None) -> Features:
    visible = [name for name in files.names if not PurePosixPath(name).name.startswith(".")]
    choices = [name for name in visible if name.lower().endswith(SUFFIXES)]
    choices = [name for name in choices if not name.lower().endswith(".json")] or choices  # often only metadata
    if len(choices) == 1 and choices[0].lower().endswith(".gpkg"):
        return _read(files, choices[0], layer)
    return _read(files, _choose(choices, layer, title), None)


def _read(files: Container, name: str, layer: str | None) -> Features:
    head = files.head(name)
    if head.startswith(b"SQLite format 3\0") and head[68:72] in (b"GPKG", b"GP10", b"GP11"):
        parts = {".gpkg": name} | ({".gpkg-wal": f"{name}-wal"} if f"{name}-wal" in files.names else {})
        return _through_gdal(files, parts, name, layer)
    if layer is not None:
        raise InputError(f'{name} has no layers. Drop ":{layer}".')
    if head.startswith(b"\0\0\x27\x0a") or name.lower().endswith(SHAPEFILE_PARTS[1:]):
        return _through_gdal(files, _shapefile_parts(files, name), name, None)
    content = files.read(name)
    if content.startswith(b"PAR1"):
        return _geoparquet(read_parquet(content, name, files.packed_bytes(name)), name)
    if content[:1024].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        return _geojson(content, name)
    raise InputError(f"{name} is {'no file of zones' if content else 'empty'}. Give {FORMATS}.")


def _shapefile_parts(files: Container, name: str) -> dict[str, str]:
    stem = name.removesuffix(PurePath(name).suffix)
    parts = {other[-4:].lower(): other for other in files.names if other[:-4] == stem}
    for suffix in (".shp", ".shx"):
        if suffix not in parts or not files.head(parts[suffix]).startswith(b"\0\0\x27\x0a"):
            raise InputError(f"{stem}{suffix} is missing or damaged. Keep all the files of the shapefile together.")
    return {suffix: parts[suffix] for suffix in SHAPEFILE_PARTS if suffix in parts}


def _through_gdal(files: Container, parts: dict[str, str], title: str, layer: str | None) -> Features:
    """`parts` maps suffixes to files, the main one first."""
    import pyogrio

    # Its warnings are of open rings and measures, which are dealt with later.
    with tempfile.TemporaryDirectory(prefix="gpufair-zones-") as folder, ignoring_warnings(module=GDAL_CALLERS):
        files.copy({name: Path(folder, f"zones{suffix}") for suffix, name in parts.items()})
        copy = Path(folder, f"zones{next(iter(parts))}")
        kinds = {name: kind for name, kind in pyogrio.list_layers(copy) if kind and "Line" not in kind}
        areal = [name for name, kind in kinds.items() if "Point" not in kind]
        layers = areal if areal and layer is None else list(kinds)
        about, _, shapes, columns = pyogrio.raw.read(
            copy, layer=_choose(layers, layer, title), force_2d=True, datetime_as_string=True
        )
    fields = {field: column.tolist() for field, column in zip(about["fields"], columns, strict=True)}
    return Features(read_wkb(shapes), fields, about["crs"])


def _geoparquet(table: pa.Table, name: str) -> Features:
    metadata = table.schema.metadata or {}
    if b"geo" not in metadata:
        raise InputError(f"{name} is Parquet with no GeoParquet metadata. Save it with GeoDataFrame.to_parquet.")
    about = json.loads(metadata[b"geo"])
    column = about["columns"][about["primary_column"]]
    values = table[about["primary_column"]].to_pylist()
    if column["encoding"] == "WKB":
        geometries = read_wkb(values)
    elif column["encoding"] in ("polygon", "multipolygon"):
        polygons = [[value or []] if column["encoding"] == "polygon" else value or [] for value in values]
        geometries = np.array([_multipolygon(parts, ("x", "y")) for parts in polygons], object)
    elif column["encoding"] == "point":
        geometries = np.array([value and shapely.Point(value["x"], value["y"]) for value in values], object)
    else:
        geometries = np.full(len(values), None)
    plain = [field.name for field in table.schema if field.name not in about["columns"] and not field.type.num_fields]
    fields = {field: table[field].to_pylist() for field in plain}
    return Features(geometries, fields, column.get("crs", LONGITUDE_LATITUDE))


def _geojson(content: bytes, name: str) -> Features:
    try:
        document = json.loads(content)
    except UnicodeDecodeError:
        raise InputError(f"{name} is not UTF-8 text, as GeoJSON must be. Save it again as UTF-8.") from None
    kind = document.get("type")
    if kind == "FeatureCollection":
        features = document["features"]
    elif kind in ("Feature", "Polygon", "MultiPolygon", "GeometryCollection"):
        features = [document if kind == "Feature" else {"geometry": document}]
    else:
        raise InputError(f"{name} is JSON, but no GeoJSON of polygons. Give {FORMATS}.")
    records = [{"id": feature.get("id")} | (feature.get("properties") or {}) for feature in features]
    keys = dict.fromkeys(key for record in records for key in record)
    fields = {key: [record.get(key) for record in records] for key in keys}
    geometries = [_geojson_shape(feature.get("geometry")) for feature in features]
    return Features(np.array(geometries, object), fields, _geojson_crs(document.get("crs"), name))


def _geojson_crs(member: dict[str, Any] | None, name: str) -> Any:
    if not member:
        return LONGITUDE_LATITUDE
    stated = member.get("properties") or {}
    if "name" in stated:
        return stated["name"]
    if "code" in stated:
        return f"EPSG:{stated['code']}"
    raise InputError(
        f'The "crs" of {name} is no name, and links are not followed. Save it in WGS 84 or as a GeoPackage.'
    )


def _geojson_shape(geometry: dict[str, Any] | None) -> Any:
    if geometry and geometry["type"] in ("Point", "MultiPoint") and geometry["coordinates"]:
        return shapely.multipoints(np.array(geometry["coordinates"], float, ndmin=2)[:, :2])
    return _multipolygon(_polygons(geometry), (0, 1))


def _polygons(geometry: dict[str, Any] | None) -> list[Any]:
    """The rings of each polygon in a GeoJSON geometry."""
    if not geometry:
        return []
    if geometry["type"] == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _polygons(part)]
    if geometry["type"] == "Polygon":
        return [geometry["coordinates"]]
    return geometry["coordinates"] if geometry["type"] == "MultiPolygon" else []


def _multipolygon(polygons: list[Any], axes: tuple[Any, Any]) -> Any:
    """Open rings are closed, and those with too few corners to hold anything are skipped."""
    x, y = axes
    parts = []
    for rings in polygons:
        if rings and len(rings[0]) >= 3:
            shell, *holes = (np.array([(at[x], at[y]) for at in ring], float) for ring in rings if len(ring) >= 3)
            parts.append(shapely.Polygon(shell, holes))
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)
