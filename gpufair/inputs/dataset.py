"""An input as a whole: one frame, one file or many, read in order on a few threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.arrays import from_texts, one_array, plain, take
from gpufair.inputs.columns import Roles, headings
from gpufair.inputs.formats.tables import Chunk, Job, Table, reading
from gpufair.inputs.names import END_ROLES
from gpufair.inputs.values.faults import Screen
from gpufair.inputs.values.missing import column_codes, without_codes
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions
from gpufair.runtime.threads import thread_map

Result = TypeVar("Result")
Columns = dict[str, pa.Array]  # by role
_MOST_THREADS = 4  # each holds two chunks in memory


class _Task(NamedTuple):
    table: Table
    roles: Roles
    wanted: list[int]  # the columns that `job` reads
    job: Job
    missing: dict[str, list[str]]  # by role, the codes that stand for none


class Places(Protocol):
    """Gives the positions of rows that name their places by id."""

    crs: str
    projected: bool

    def read(self, columns: Columns, screen: Screen) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...

    def record(self, log: RunLog) -> None: ...


class _Unanswered(Exception):
    """A worker met a question about the whole input. The caller's thread answers it, where Ctrl-C can get through."""


class Dataset:
    def __init__(
        self,
        name: str,
        tables: Sequence[Table],
        roles: Sequence[Roles],
        options: ReadingOptions,
        places: Places | None = None,
    ) -> None:
        self.name = name
        self.tables = tables
        self.roles = roles  # one for each table
        self.has_trips = any(role in roles[0] for role in END_ROLES)
        self.places = places
        self._options = options
        self._threads = min(options.threads, _MOST_THREADS)
        self._answers: dict[str, Any] = {}
        self._this_thread = threading.local()

    def map(self, function: Callable[[Columns, Chunk], Result]) -> Iterator[tuple[Table, Result]]:
        """Apply a function to each chunk, reading ahead. Results come in file order."""

        def attempt(task: _Task) -> tuple[Table, Chunk, Columns, list[Result]]:
            chunk, columns = _read(task)
            self._this_thread.is_worker = True
            try:
                return task.table, Chunk([]), {}, [function(columns, chunk)] if columns else []
            except _Unanswered:
                return task.table, chunk, columns, []
            finally:
                self._this_thread.is_worker = False

        for table, chunk, put_off, results in thread_map(attempt, self._tasks(()), self._threads):
            for result in [function(put_off, chunk)] if put_off else results:
                yield table, result

    def scan(self, *only: str) -> Iterator[Columns]:
        """A pass of its own, over all roles or `only` some."""
        return (columns for _, columns in map(_read, self._tasks(only)) if columns)

    def once(self, question: str, survey: Callable[[], Result]) -> Result:
        """The answer to a question about the whole input, found when a chunk first needs it."""
        if question not in self._answers:
            if getattr(self._this_thread, "is_worker", False):
                raise _Unanswered
            self._answers[question] = survey()
        return self._answers[question]

    def _tasks(self, only: tuple[str, ...]) -> Iterator[_Task]:
        for table, every_role in zip(self.tables, self.roles, strict=True):
            roles = {role: at for role, at in every_role.items() if not only or role in only}
            wanted = sorted({at for at in roles.values() if at < len(table.columns)}) or [0]
            missing = {role: column_codes(self._options, role, headings(table)[at]) for role, at in roles.items()}
            with reading(table.name):
                for job in table.jobs(wanted):
                    yield _Task(table, roles, wanted, job, missing)


def _read(task: _Task) -> tuple[Chunk, Columns]:
    """A chunk and its columns by role, of which there are none if it has no rows."""
    with reading(task.table.name):
        chunk = task.job()
        read = dict(zip(task.wanted, chunk.columns, strict=True))
        roles = task.roles if len(chunk.columns[0]) else {}
        columns = {role: _column(task.table, read, at, role) for role, at in roles.items()}
        return chunk, {role: without_codes(column, task.missing[role]) for role, column in columns.items()}


def _column(table: Table, read: dict[int, pa.Array], position: int, role: str) -> pa.Array:
    if position not in read:
        value = list(table.path_values.values())[position - len(table.columns)]
        return take(from_texts([value]), np.zeros(len(next(iter(read.values()))), np.int32))
    column = one_array(read[position])
    return column if role == "id" and pa.types.is_dictionary(column.type) else plain(column)  # ids are coded anyway
