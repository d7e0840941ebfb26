"""The features in a local file of zones, whatever its format.

GDAL follows references to other files and to URLs, and picks a driver by content. So it sees only shapefiles and
GeoPackages, as private copies whose first bytes have been checked. GeoJSON and GeoParquet never reach it.
"""

import gzip
import json
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any

import numpy as np
import pyarrow as pa
import shapely
from numpy.typing import NDArray

from gpufair.runtime.errors import InputError
from gpufair.runtime.options import ZoneFrame

FORMATS = "GeoJSON, a GeoPackage, GeoParquet or a shapefile (zipped or not)"
SUFFIXES = (".shp", ".gpkg", ".geojson", ".parquet", ".geoparquet", ".json")  # looked for in a zip or a folder
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
MAX_BYTES = 2 << 30
LONGITUDE_LATITUDE = "OGC:CRS84"

Opener = Callable[[str], IO[bytes]]
# What decoders raise on a damaged file. pyogrio's and pyproj's errors are RuntimeErrors.
DAMAGE = (OSError, EOFError, ValueError, TypeError, LookupError, AttributeError, OverflowError, RuntimeError)
LIBRARY_ERRORS = (zipfile.BadZipFile, zlib.error, pa.ArrowException, shapely.errors.ShapelyError)


@dataclass(frozen=True)
class Features:
    geometries: NDArray[np.object_]  # None where a feature has none
    fields: dict[str, list[Any]]
    crs: Any  # for pyproj; None if the file states none


def read_features(path: Path, layer: str | None) -> Features:
    """`layer` picks a layer of a GeoPackage, or one of several files in a zip or a folder."""
    try:
        folder = path if path.is_dir() else path.parent
        if path.is_file() and _head(path.open("rb")).startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                return _read_one_of(archive.namelist(), archive.open, path.name, layer)
        names = sorted(entry.name for entry in folder.iterdir())

        def opener(name: str) -> IO[bytes]:
            return (folder / name).open("rb")

        if path.is_dir():
            return _read_one_of(names, opener, path.name, layer)
        return _read(path.name, names, opener, layer)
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


def _head(stream: IO[bytes]) -> bytes:
    with stream:
        return stream.read(1024)


def _choose(choices: list[str], layer: str | None, title: str) -> str:
    if not choices:
        raise InputError(f"{title} holds no layer of polygons. Give {FORMATS}.")
    found = [choice for choice in choices if layer in (None, choice, PurePosixPath(choice).stem)]
    if len(found) != 1:
        raise InputError(f"{title} holds {', '.join(choices)}. Name one of them: --zones {title}:{choices[0]}")
    return found[0]


def _read_one_of(names: list[str], opener: Opener, title: str, layer: str | None) -> Features:
    visible = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    choices = [name for name in visible if name.lower().endswith(SUFFIXES)]
    choices = [name for name in choices if not name.lower().endswith(".json")] or choices  # often only metadata
    if len(choices) == 1 and choices[0].lower().endswith(".gpkg"):
        return _read(choices[0], names, opener, layer)
    return _read(_choose(choices, layer, title), names, opener, None)


def _read(name: str, neighbours: list[str], opener: Opener, layer: str | None) -> Features:
    head = _head(opener(name))
    if head.startswith(b"SQLite format 3\0") and head[68:72] in (b"GPKG", b"GP10", b"GP11"):
        parts = {".gpkg": name} | ({".gpkg-wal": f"{name}-wal"} if f"{name}-wal" in neighbours else {})
        return _through_gdal(parts, opener, name, layer)
    if layer is not None:
        raise InputError(f'{name} has no layers. Drop ":{layer}".')
    if head.startswith(b"\0\0\x27\x0a") or name.lower().endswith(SHAPEFILE_PARTS[1:]):
        return _through_gdal(_shapefile_parts(name, neighbours, opener), opener, name, None)
    with opener(name) as stream:
        content = _bounded(gzip.GzipFile(fileobj=stream) if head.startswith(b"\x1f\x8b") else stream, name)
    if content.startswith(b"PAR1"):
        return _geoparquet(content, name)
    if content[:1024].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        return _geojson(content, name)
    raise InputError(f"{name} is {'no file of zones' if content else 'empty'}. Give {FORMATS}.")


def _bounded(stream: Any, name: str) -> bytes:
    content = bytearray()
    while chunk := stream.read(1 << 24):
        content += chunk
        if len(content) > MAX_BYTES:
            raise InputError(f"{name} is larger than {MAX_BYTES >> 30} GiB. Keep only the zones around the data.")
    return bytes(content)


def _shapefile_parts(name: str, neighbours: list[str], opener: Opener) -> dict[str, str]:
    stem = name.removesuffix(PurePath(name).suffix)
    parts = {other[-4:].lower(): other for other in neighbours if other[:-4] == stem}
    for suffix in (".shp", ".shx"):
        if suffix not in parts or not _head(opener(parts[suffix])).startswith(b"\0\0\x27\x0a"):
            raise InputError(f"{stem}{suffix} is missing or damaged. Keep all the files of the shapefile together.")
    return {suffix: parts[suffix] for suffix in SHAPEFILE_PARTS if suffix in parts}


def _through_gdal(parts: dict[str, str], opener: Opener, title: str, layer: str | None) -> Features:
    """`parts` maps suffixes to files, the main one first."""
    import pyogrio

    with tempfile.TemporaryDirectory(prefix="gpufair-zones-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on open rings and measures, which are dealt with later
        for suffix, name in parts.items():
            with opener(name) as stream:
                Path(folder, f"zones{suffix}").write_bytes(_bounded(stream, name))
        copy = Path(folder, f"zones{next(iter(parts))}")
        layers = [
            name for name, kind in pyogrio.list_layers(copy) if kind and "Point" not in kind and "Line" not in kind
        ]
        about, _, shapes, columns = pyogrio.raw.read(
            copy, layer=_choose(layers, layer, title), force_2d=True, datetime_as_string=True
        )
    fields = {field: column.tolist() for field, column in zip(about["fields"], columns, strict=True)}
    return Features(shapely.from_wkb(shapes, on_invalid="fix"), fields, about["crs"])


def _geoparquet(content: bytes, name: str) -> Features:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(content))
    metadata = file.metadata.metadata or {}
    if b"geo" not in metadata:
        raise InputError(f"{name} is Parquet with no GeoParquet metadata. Save it with GeoDataFrame.to_parquet.")
    about = json.loads(metadata[b"geo"])
    table, column = file.read(), about["columns"][about["primary_column"]]
    values = table[about["primary_column"]].to_pylist()
    if column["encoding"] == "WKB":
        geometries = shapely.from_wkb(np.array(values, object), on_invalid="fix")
    elif column["encoding"] in ("polygon", "multipolygon"):
        polygons = [[value or []] if column["encoding"] == "polygon" else value or [] for value in values]
        geometries = np.array([_multipolygon(parts, ("x", "y")) for parts in polygons], object)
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
    geometries = [_multipolygon(_polygons(feature.get("geometry")), (0, 1)) for feature in features]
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
