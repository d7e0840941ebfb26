"""An external sort by person: rows go in as they come, and come out in blocks of whole people."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from gpufair.inputs.records import Rows
from gpufair.runtime.array_records import array_record
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.threads import thread_map
from gpufair.trajectories.rows import COLUMNS, counting_order, join, join_column

BUCKETS = 4096  # a power of two; a person's bucket is their code modulo this


@dataclass(frozen=True)
class _OnDisk:
    position_bytes: int
    dtype: np.dtype[Any]


@array_record
class _Run:
    """Rows that were read together, ordered by bucket."""

    offsets: NDArray[np.int64]
    columns: list[NDArray[Any] | _OnDisk | None]


@contextmanager
def _explain_disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise GpufairError(
            f"The movement rows are not grouped by person and do not fit in memory, and sorting them in "
            f"{tempfile.tempdir or 'a temporary folder'} failed: {error.strerror or error}. That takes 28 to 44 bytes "
            "a row. Free some space, set TMPDIR to a folder on a larger disk, or sort the input by person."
        ) from error


class Spill:
    """Holds the first `memory_rows` rows in memory, and the rest as plain arrays in a temporary file.

    Only its owner can read that file, and it has no name, so the system removes it however the process ends.
    """

    def __init__(self, memory_rows: int, threads: int) -> None:
        self.rows = 0
        self._memory_rows = memory_rows
        self._threads = threads
        self._runs: list[_Run] = []
        self._file: IO[bytes] | None = None

    def add(self, parts: list[Rows]) -> None:
        order, offsets = counting_order(join_column(parts, "person") & (BUCKETS - 1), BUCKETS)
        self.rows += len(order)

        def ordered(name: str) -> NDArray[Any] | None:
            column = join_column(parts, name)
            return None if column is None else column.take(order)

        fits = self.rows <= self._memory_rows
        columns = thread_map(ordered, COLUMNS, self._threads)
        self._runs.append(_Run(offsets, [each if fits or each is None else self._write(each) for each in columns]))

    def blocks(self, block_rows: int) -> Iterator[Rows]:
        """Neighbouring buckets, about `block_rows` rows at a time."""
        offsets = np.sum([run.offsets for run in self._runs], axis=0)
        first = 0
        for last in range(1, BUCKETS + 1):
            size = offsets[last] - offsets[first]
            if size >= block_rows or (size and last == BUCKETS):
                spans = [(run, int(run.offsets[first]), int(run.offsets[last])) for run in self._runs]
                yield join([Rows(*(self._read(each, *span) for each in run.columns)) for run, *span in spans])
                first = last

    def close(self) -> None:
        self._runs.clear()
        if self._file is not None:
            with suppress(OSError):  # on a full disk, closing tries again to write what is no longer wanted
                self._file.close()

    def _write(self, column: NDArray[Any]) -> _OnDisk:
        with _explain_disk_errors():
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="gpufair-")  # noqa: SIM115 (closed by `close`)
            stored = _OnDisk(self._file.tell(), column.dtype)
            self._file.write(column.data)
            self._file.flush()
        return stored

    def _read(self, column: NDArray[Any] | _OnDisk | None, first: int, last: int) -> Any:
        if not isinstance(column, _OnDisk):
            return None if column is None else column[first:last]
        assert self._file is not None
        with _explain_disk_errors():
            self._file.seek(column.position_bytes + first * column.dtype.itemsize)
            data = self._file.read((last - first) * column.dtype.itemsize)
        return np.frombuffer(data, column.dtype, last - first)
