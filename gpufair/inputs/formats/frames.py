"""Data frames in memory. Only the columns that are used are converted, a slice at a time."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from gpufair.inputs.arrays import from_numpy, from_texts
from gpufair.inputs.formats.columnar import ArrowTable, index_name, with_range_index
from gpufair.inputs.formats.tables import BATCH_ROWS, Chunk, Job, Table, reading
from gpufair.runtime.errors import InputError


def open_frame(frame: Any, name: str) -> Table:
    libraries = {kind.__module__.partition(".")[0] for kind in type(frame).__mro__}
    with reading(name, TypeError, OverflowError):
        if "movingpandas" in libraries:
            return open_frame(frame.to_point_gdf(), name)
        if "pandas" in libraries and hasattr(frame, "iloc"):
            return _PandasTable(name, frame.to_frame(frame.name or "prediction") if frame.ndim == 1 else frame)
        if "polars" in libraries and hasattr(frame, "lazy"):
            return _PolarsTable(name, frame.collect() if hasattr(frame, "collect") else frame)
        if isinstance(frame, pa.Table):
            return with_range_index(ArrowTable(name, frame))
        if hasattr(frame, "__arrow_c_stream__"):
            return with_range_index(ArrowTable(name, pa.table(frame)))
        if isinstance(frame, Mapping) and not any(map(np.isscalar, frame.values())):
            return ArrowTable(name, pa.table(dict(frame)))
    raise InputError(
        f"A {type(frame).__name__} cannot be read as {name}. Give a path, or a pandas, Polars or Arrow table with "
        "named columns: people are matched by id, never by position."
    )


def is_keyed_by_id(source: Any) -> bool:
    """Whether this is {id: value}, and not {column: values}."""
    return isinstance(source, Mapping) and all(
        isinstance(value, str | bytes) or not isinstance(value, Sized) for value in source.values()
    )


def keyed_table(values: Mapping[Any, Any]) -> Any:
    """As objects, so that no id passes through a float."""
    import pandas as pd

    ids = pd.Series([key.item() if isinstance(key, np.generic) else key for key in values], dtype=object)
    return pd.DataFrame({"id": ids, "prediction": pd.Series(list(values.values()))})


class _SlicedTable(Table):
    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        for begin in range(0, self.estimated_rows, BATCH_ROWS):
            yield partial(self._read, wanted, slice(begin, begin + BATCH_ROWS))

    def _read(self, wanted: Sequence[int], rows: slice) -> Chunk:
        return Chunk([self._convert(at, rows) for at in wanted])

    def _convert(self, position: int, rows: slice) -> pa.Array:
        raise NotImplementedError


class _PolarsTable(_SlicedTable):
    def __init__(self, name: str, frame: Any) -> None:
        super().__init__(name, frame.columns, frame.height)
        self._series = frame.get_columns()
        self.dated = [at for at, kind in enumerate(frame.dtypes) if str(kind).startswith("Datetime")]

    def _convert(self, position: int, rows: slice) -> pa.Array:
        series = self._series[position][rows]
        kind = str(series.dtype)
        if kind == "Object":  # Arrow would get the objects' addresses
            return from_texts(["" if value is None else str(value) for value in series])
        return (series.cast(str) if kind.endswith("Int128") else series).to_arrow()


class _PandasTable(_SlicedTable):
    def __init__(self, name: str, frame: Any) -> None:
        import pandas as pd

        super().__init__(name, [str(column) for column in frame.columns], len(frame))
        self._arrays = [frame.iloc[:, at].array for at in range(frame.shape[1])]
        for level, title in enumerate(frame.index.names):
            values = frame.index.get_level_values(level)
            if title is None and not isinstance(values, pd.RangeIndex):
                title = index_name(self.columns, holds_times=values.dtype.kind == "M")
            if title is not None and str(title) not in self.columns:
                self.columns.append(str(title))
                self._arrays.append(values.array)
        self.dated = [at for at, array in enumerate(self._arrays) if array.dtype.kind == "M"]
        shapes = [at for at, array in enumerate(self._arrays) if array.dtype.name == "geometry"]
        active = getattr(frame, "active_geometry_name", None)
        for at in sorted(shapes, key=lambda at: self.columns[at] != active):
            self.geometry[at] = self._arrays[at].crs and self._arrays[at].crs.to_wkt()

    def _convert(self, position: int, rows: slice) -> pa.Array:
        import pandas as pd

        array = self._arrays[position][rows]
        if position in self.geometry:
            return _points(np.asarray(array))
        if isinstance(array.dtype, pd.PeriodDtype):
            array = array.to_timestamp()
        if array.dtype.name == "object":
            return _objects(np.asarray(array), pd.isna(array))
        if isinstance(array, pd.arrays.NumpyExtensionArray) and array.dtype.kind in "iuf":
            return from_numpy(np.asarray(array))
        if isinstance(array.dtype, np.dtype) and array.dtype.kind == "M":
            return from_numpy(np.asarray(array))  # NaT stays the smallest integer, which the time checks know
        return pa.array(array.to_numpy() if isinstance(array.dtype, pd.SparseDtype) else pd.Series(array, copy=False))


def _objects(values: Any, missing: Any) -> pa.Array:
    first = values[missing.argmin()]
    if hasattr(first, "geom_type"):
        return from_texts(["" if gap else _wkt(value) for value, gap in zip(values, missing, strict=True)])
    if isinstance(first, str | bytes):
        try:
            return pa.array(values, pa.string() if isinstance(first, str) else pa.binary(), mask=missing)
        except (pa.ArrowException, UnicodeError):
            pass
    elif all(type(value) is int and abs(value) < 2**63 for value in values[~missing]):
        return pa.array(values, pa.int64(), mask=missing)
    # Arrow would put mixed numbers through floats, and give all times the first one's zone. Text loses nothing.
    return from_texts(["" if gap else str(value) for value, gap in zip(values, missing, strict=True)])


def _wkt(shape: Any) -> str:
    is_point = getattr(shape, "geom_type", None) == "Point" and not shape.is_empty
    return f"POINT ({shape.x!r} {shape.y!r})" if is_point else str(shape)


def _points(shapes: Any) -> pa.Array:
    import shapely

    if (shapely.get_type_id(shapes) > shapely.GeometryType.POINT).any():
        return _objects(shapes, shapely.is_missing(shapes))
    shapes = np.where(shapely.is_empty(shapes), np.array(None), shapes)
    return pa.StructArray.from_arrays([from_numpy(shapely.get_x(shapes)), from_numpy(shapely.get_y(shapes))], "xy")
