"""Parquet, GeoParquet and Feather files, and Arrow tables."""

import base64
import json
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gpufair.inputs.arrays import from_numpy, one_array
from gpufair.inputs.formats.tables import BATCH_ROWS, SAMPLED_ROWS, Chunk, Job, Table
from gpufair.runtime.errors import InputError

LON_LAT = "EPSG:4326"
_SMALLEST_CHUNK_ROWS = 1 << 15  # shorter chunks are cheaper to join than to check one by one


class _SchemaTable(Table):
    def __init__(self, name: str, schema: pa.Schema, rows: int) -> None:
        super().__init__(name, schema.names, rows)
        self.schema = schema
        self.dated = [at for at, field in enumerate(schema) if pa.types.is_timestamp(field.type)]
        try:
            self.geometry = _geometry_columns(schema)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The description of the geometry in {name} is damaged. Save the file again.") from error
        if "__index_level_0__" in self.columns:  # an index that had no name in pandas
            at = self.columns.index("__index_level_0__")
            self.columns[at] = index_name(self.columns, holds_times=at in self.dated)


def index_name(columns: Sequence[str], *, holds_times: bool) -> str:
    """What a pandas index with no name is called: a name for times that yields to all others, or "index"."""
    return "t" if holds_times and "t" not in columns else "index"


def _geometry_columns(schema: pa.Schema) -> dict[int, str | None]:
    if b"geo" in (schema.metadata or {}):
        geo = json.loads(schema.metadata[b"geo"])
        names = [name for name in [geo["primary_column"], *geo["columns"]] if name in schema.names]
        return {schema.names.index(name): _crs_text(geo["columns"][name].get("crs", LON_LAT)) for name in names}
    found = {}
    for at, field in enumerate(schema):
        marks = field.metadata or {}
        if marks.get(b"ARROW:extension:name", b"").startswith(b"geoarrow."):
            found[at] = _crs_text(json.loads(marks.get(b"ARROW:extension:metadata") or b"{}").get("crs"))
    return found


def _crs_text(crs: Any) -> str | None:
    return crs if crs is None or isinstance(crs, str) else json.dumps(crs)


def _slices(columns: list[Any], rows: int) -> Iterator[Job]:
    for begin in range(0, rows, BATCH_ROWS):
        yield partial(Chunk, [column.slice(begin, BATCH_ROWS) for column in columns])


class ArrowTable(_SchemaTable):
    def __init__(self, name: str, table: pa.Table) -> None:
        super().__init__(name, table.schema, table.num_rows)
        self._table = table

    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        table = self._table.select(list(wanted))
        batches = table.to_batches()
        # Cutting where the chunks end copies nothing.
        for part in batches if len(batches) * _SMALLEST_CHUNK_ROWS <= table.num_rows else [table]:
            yield from _slices(part.columns, part.num_rows)


class ParquetTable(_SchemaTable):
    def __init__(self, name: str, source: Path | pa.Buffer) -> None:
        self._source = source
        try:
            file = self._open()
        except OSError as error:
            if "LogicalType" not in str(error):
                raise
            raise InputError(
                f"{name} has a column of a type that PyArrow {pa.__version__} does not know, such as Parquet's own "
                "geometry. Upgrade PyArrow to 21 or later, or save the file as GeoParquet 1."
            ) from error
        with file:
            metadata = (file.schema_arrow.metadata or {}) | geo_metadata(file.metadata)
            super().__init__(name, file.schema_arrow.with_metadata(metadata), file.metadata.num_rows)
            self._instants = _int96_instants(file.metadata)

    def _open(self, metadata: Any = None) -> Any:
        import pyarrow.parquet as pq

        return pq.ParquetFile(
            pa.BufferReader(self._source) if isinstance(self._source, pa.Buffer) else self._source,
            metadata=metadata,
            pre_buffer=False,
            buffer_size=1 << 20,
            coerce_int96_timestamp_unit="us",  # in nanoseconds, 9999-12-31 would wrap round to a plausible date
            page_checksum_verification=True,
        )

    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        names = [self.schema.names[at] for at in wanted]
        if any(self.schema.names.count(name) > 1 for name in names):
            raise InputError(f"{self.name} has two columns with one name. Rename one of them.")
        with self._open() as file:
            groups: list[int] = []
            rows = 0
            for group in range(file.metadata.num_row_groups):
                group_rows = file.metadata.row_group(group).num_rows
                if groups and rows + group_rows > BATCH_ROWS:
                    yield partial(self._read, file.metadata, groups, names)
                    groups, rows = [], 0
                if group_rows > 2 * BATCH_ROWS:  # too large to hold, and it can only be read from its beginning
                    for batch in file.iter_batches(BATCH_ROWS, [group], names):
                        yield partial(self._chunk, batch, names)
                else:
                    groups, rows = [*groups, group], rows + group_rows
            if groups:
                yield partial(self._read, file.metadata, groups, names)

    def _read(self, metadata: Any, groups: list[int], names: list[str]) -> Chunk:
        with self._open(metadata) as file:
            table = file.read_row_groups(groups, names, use_threads=False)
        table.validate(full=True)  # damaged text or categories would otherwise be trusted
        return self._chunk(table, names)

    def _first_chunk(self, wanted: Sequence[int]) -> Chunk | None:
        names = [self.schema.names[at] for at in wanted]
        if any(self.schema.names.count(name) > 1 for name in names):
            return None
        with self._open() as file:
            return next((self._chunk(batch, names) for batch in file.iter_batches(SAMPLED_ROWS, columns=names)), None)

    def _chunk(self, rows: pa.Table | pa.RecordBatch, names: list[str]) -> Chunk:
        def column(name: str) -> pa.Array:
            zone = self._instants.get(name)
            return one_array(rows.column(name)).view(pa.timestamp("us", zone)) if zone else rows.column(name)

        return Chunk(list(map(column, names)))


def geo_metadata(parquet: Any) -> dict[bytes, bytes]:
    """A Parquet file's GeoParquet description, or one made up from its columns of Parquet's own geometry types."""
    notes = parquet.metadata or {}
    if b"geo" in notes:
        return {b"geo": notes[b"geo"]}
    columns = {}
    for column in parquet.schema:
        if column.physical_type == "BYTE_ARRAY" and column.path == column.name:
            about = json.loads(column.logical_type.to_json())
            if about["Type"] in ("Geometry", "Geography"):
                crs = about.get("crs") or "OGC:CRS84"
                crs = notes.get(crs.removeprefix("projjson:").encode(), crs.encode()).decode()
                columns[column.name] = {
                    "encoding": "WKB",
                    "crs": None if crs == "srid:0" else crs.replace("srid:", "EPSG:"),
                }
    return {b"geo": json.dumps({"primary_column": next(iter(columns)), "columns": columns}).encode()} if columns else {}


def _int96_instants(parquet: Any) -> dict[str, str]:
    """The zone of each INT96 column that holds instants. The type has no zone, so only its writer's notes tell."""
    names = [column.path for column in parquet.schema if column.physical_type == "INT96"]
    notes = parquet.metadata or {}
    if names and any(key.startswith((b"org.apache.spark.", b"writer.time.zone")) for key in notes):  # Spark, Hive
        return dict.fromkeys(names, "UTC")
    if names and b"ARROW:schema" in notes:
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(notes[b"ARROW:schema"])))
        return {
            field.name: field.type.tz for field in written if field.name in names and getattr(field.type, "tz", None)
        }
    return {}


class FeatherTable(_SchemaTable):
    def __init__(self, name: str, source: Path | pa.Buffer) -> None:
        self._source = source
        with self._open() as file:
            reader = pa.ipc.open_file(file)
            batches = reader.num_record_batches
            super().__init__(name, reader.schema, batches * reader.get_batch(0).num_rows if batches else 0)

    def _open(self) -> Any:
        return pa.BufferReader(self._source) if isinstance(self._source, pa.Buffer) else pa.OSFile(str(self._source))

    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        with self._open() as file:
            reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=list(wanted)))
            for number in range(reader.num_record_batches):
                batch = reader.get_batch(number)
                batch.validate(full=True)
                yield from _slices(batch.columns, batch.num_rows)


class _WithRangeIndex(Table):
    def __init__(self, table: Table, name: str, values: range) -> None:
        super().__init__(table.name, [*table.columns, name], table.estimated_rows)
        self.dated, self.geometry, self.row_index = table.dated, table.geometry, len(table.columns)
        self._table, self._values = table, values

    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        if self.row_index not in wanted:
            yield from self._table.jobs(wanted)
            return
        stored, rest = [at for at in wanted if at != self.row_index] or [0], self._values
        for job in self._table.jobs(stored):  # in turn, as each chunk's values follow from the lengths before it
            columns = dict(zip(stored, job().columns, strict=True))
            own, rest = rest[: len(columns[stored[0]])], rest[len(columns[stored[0]]) :]
            index = from_numpy(np.arange(own.start, own.stop, own.step))
            yield partial(Chunk, [columns.get(at, index) for at in wanted])


def with_range_index(table: _SchemaTable) -> Table:
    """Bring back a named index that counts upwards, which pandas saves as a note and not as a column."""
    try:
        (index,) = json.loads(table.schema.metadata[b"pandas"])["index_columns"]
        name, values = index["name"], range(index["start"], index["stop"], index["step"])
    except (ValueError, KeyError, TypeError):
        return table
    if name is None or str(name) in table.columns or not table.columns:
        return table
    rows = table.estimated_rows
    if isinstance(table, FeatherTable):  # the only one whose estimate is not exact
        rows = sum(len(job().columns[0]) for job in table.jobs([0]))
    return _WithRangeIndex(table, str(name), values) if len(values) == rows else table  # or else the note is stale
