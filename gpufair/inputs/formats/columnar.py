"""Parquet, GeoParquet and Feather files, and Arrow tables."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gpufair.inputs.arrays import from_numpy, one_array
from gpufair.inputs.formats.tables import BATCH_ROWS, Chunk, Job, Table
from gpufair.inputs.names import TIERS, without_unit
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
        with self._open() as file:
            super().__init__(name, file.schema_arrow, file.metadata.num_rows)

    def _open(self, metadata: Any = None) -> Any:
        import pyarrow.parquet as pq

        source = pa.BufferReader(self._source) if isinstance(self._source, pa.Buffer) else self._source
        return pq.ParquetFile(source, metadata=metadata, pre_buffer=False, buffer_size=1 << 20)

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
                        yield partial(Chunk, [batch.column(name) for name in names])
                else:
                    groups, rows = [*groups, group], rows + group_rows
            if groups:
                yield partial(self._read, file.metadata, groups, names)

    def _read(self, metadata: Any, groups: list[int], names: list[str]) -> Chunk:
        with self._open(metadata) as file:
            table = file.read_row_groups(groups, names, use_threads=False)
        table.validate(full=True)  # damaged text or categories would otherwise be trusted
        return Chunk([table.column(name) for name in names])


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


def with_range_index(table: _SchemaTable) -> Table:
    """Bring back ids that count upwards, which pandas saves as a note and not as a column when they are its index."""
    id_names = set().union(*TIERS["id"])
    try:
        (index,) = json.loads(table.schema.metadata[b"pandas"])["index_columns"]
        name, ids = index["name"], range(index["start"], index["stop"], index["step"])
    except (ValueError, KeyError, TypeError):
        return table
    if without_unit(str(name)) not in id_names or id_names & set(map(without_unit, table.columns)):
        return table
    chunks = [job().columns for job in table.jobs(range(len(table.columns)))]  # one row a person: it fits in memory
    whole = pa.Table.from_batches(
        [pa.RecordBatch.from_arrays(list(map(one_array, chunk)), schema=table.schema) for chunk in chunks], table.schema
    )
    if len(ids) != whole.num_rows:  # the note is stale
        return table
    return ArrowTable(table.name, whole.append_column(name, from_numpy(np.arange(ids.start, ids.stop, ids.step))))
