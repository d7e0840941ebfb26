"""Point layers in GeoPackages and shapefiles.

GDAL follows references to other files and to URLs, and picks a driver by content. So it sees only private copies of
files whose first bytes have been checked.
"""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyogrio

from gpufair.inputs.arrays import from_bytes, from_numpy, from_texts
from gpufair.inputs.formats.columnar import ArrowTable
from gpufair.inputs.formats.folders import SHAPEFILE_PARTS
from gpufair.inputs.formats.layout import holds_time
from gpufair.inputs.formats.tables import Table, reading
from gpufair.inputs.formats.text import Opener
from gpufair.runtime.errors import InputError
from gpufair.runtime.library_warnings import ignoring_warnings
from gpufair.runtime.log import RunLog

SHAPEFILE_MARK = b"\0\0\x27\x0a"
_MULTIPOINT_OF_ONE = b"\x01\x04\0\0\0\x01\0\0\0"  # in WKB, before the point itself

Beside = Callable[[str], Opener | None]  # the file of the same name with another suffix


def open_geopackage(name: str, head: bytes, opener: Opener, beside: Beside, layer: str | None, log: RunLog) -> Table:
    if head[68:72] not in (b"GPKG", b"GP10", b"GP11"):
        raise InputError(f"{name} is a database, but no GeoPackage. Export its table as Parquet or CSV.")
    return _read(name, {".gpkg": opener, ".gpkg-wal": beside(".gpkg-wal")}, layer, log)


def open_shapefile(name: str, beside: Beside, log: RunLog) -> Table:
    parts = {suffix: beside(suffix) for suffix in SHAPEFILE_PARTS}
    for suffix in (".shp", ".shx", ".dbf"):
        opener = parts[suffix]
        if opener is None or (suffix != ".dbf" and not _begins_with(opener, SHAPEFILE_MARK)):
            raise InputError(
                f"The {suffix} file of the shapefile {name} is missing or damaged. Keep its files together."
            )
    return _read(name, parts, None, log)


def _begins_with(opener: Opener, mark: bytes) -> bool:
    with opener() as file:
        return file.read(len(mark)) == mark


def _read(name: str, parts: dict[str, Opener | None], layer: str | None, log: RunLog) -> Table:
    """`parts` are by suffix, the main one first."""
    with (
        reading(name, RuntimeError),
        tempfile.TemporaryDirectory(prefix="gpufair-") as folder,
        ignoring_warnings(module=rf"pyogrio\b|{__name__}"),
    ):
        for suffix, opener in parts.items():
            if opener is not None:
                with opener() as source, Path(folder, f"layer{suffix}").open("wb") as target:
                    shutil.copyfileobj(source, target)
        copy = Path(folder, f"layer{next(iter(parts))}")
        layer = _choose(dict(pyogrio.list_layers(copy).tolist()), layer, name, log)
        key = pyogrio.read_info(copy, layer=layer)["fid_column"]
        about, keys, shapes, values = pyogrio.raw.read(
            copy, layer=layer, force_2d=True, datetime_as_string=True, return_fids=True
        )
    columns = dict(zip(about["fields"], map(_column, values), strict=True))
    has_key = bool(key) and key not in columns  # a GeoPackage keeps its primary key apart, and that may be the id
    if has_key:
        columns[key] = from_numpy(keys)
    if shapes is not None:
        columns["geometry"] = from_bytes([(shape or b"").removeprefix(_MULTIPOINT_OF_ONE) for shape in shapes])
    table = ArrowTable(name, pa.Table.from_arrays(list(columns.values()), list(columns)))
    table.dated += [at for at, column in enumerate(values) if len(column) and holds_time(str(column[0]))]
    table.row_index = table.columns.index(key) if has_key else None
    table.geometry = {} if shapes is None else {table.columns.index("geometry"): about["crs"]}
    return table


def _choose(kinds: dict[str, str | None], asked: str | None, name: str, log: RunLog) -> str:
    """`kinds` gives the geometry of each layer. One option serves both inputs, so a single layer needs no match."""
    if asked is not None and len(kinds) > 1:
        found = [layer for layer in kinds if layer.casefold() == asked.casefold()]
    else:
        found = [layer for layer, kind in kinds.items() if kind and "Point" in kind] or list(kinds)
    if len(found) != 1:
        raise InputError(
            f"{name} has the layers {', '.join(map(repr, kinds))}. Write one after the file's name, as in "
            f"'{name}:{next(iter(found or kinds), 'NAME')}'."
        )
    if len(kinds) > 1 and found[0] != asked:
        log.notice(f"Read the layer {found[0]!r} of a GeoPackage, and no other.")
    return found[0]


def _column(values: Any) -> pa.Array:
    if values.dtype.kind == "M":
        return from_numpy(values.astype("datetime64[us]"), np.isnat(values))
    if values.dtype.kind in "biuf":
        return from_numpy(values)
    return from_texts(["" if value is None else str(value) for value in values])
