"""An input as a whole: one frame, one file or many, read in order on a few threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from gpufair.inputs.arrays import from_texts, one_array, plain, take
from gpufair.inputs.columns import Roles
from gpufair.inputs.tables import Job, Piece, Table, reading
from gpufair.threads import thread_map

Result = TypeVar("Result")
Columns = dict[str, pa.Array]  # by role
_MOST_THREADS = 4  # each holds two pieces in memory


class Dataset:
    def __init__(self, name: str, tables: Sequence[Table], roles: Sequence[Roles], threads: int) -> None:
        self.name = name
        self.tables = tables
        self.roles = roles  # one for each table
        self._threads = min(threads, _MOST_THREADS)
        self._answers: dict[str, Any] = {}
        self._lock = threading.RLock()

    def map(
        self, function: Callable[[Columns, Piece], Result], *only: str, threads: int | None = None
    ) -> Iterator[tuple[Table, Result]]:
        """Apply a function to each piece, with all roles or `only` some. Results come in file order."""

        def run(task: tuple[Table, Roles, list[int], Job]) -> tuple[Table, Result] | None:
            table, roles, wanted, job = task
            with reading(table.name):
                piece = job()
                if len(piece.columns[0]) == 0:
                    return None
                read = dict(zip(wanted, piece.columns, strict=True))
                columns = {role: _column(table, read, at, role) for role, at in roles.items()}
            return table, function(columns, replace(piece, columns=list(columns.values())))

        results = thread_map(run, self._tasks(only), threads or self._threads)
        return (result for result in results if result is not None)

    def scan(self, *only: str) -> Iterator[Columns]:
        """A pass of its own over some roles."""
        return (columns for _, columns in self.map(lambda columns, _: columns, *only, threads=1))

    def once(self, question: str, survey: Callable[[], Result]) -> Result:
        """The answer to a question about the whole input, found when a piece first needs it."""
        with self._lock:
            if question not in self._answers:
                self._answers[question] = survey()
            return self._answers[question]

    def _tasks(self, only: tuple[str, ...]) -> Iterator[tuple[Table, Roles, list[int], Job]]:
        for table, every_role in zip(self.tables, self.roles, strict=True):
            roles = {role: at for role, at in every_role.items() if not only or role in only}
            wanted = sorted({at for at in roles.values() if at < len(table.columns)}) or [0]
            with reading(table.name):
                for job in table.jobs(wanted):
                    yield table, roles, wanted, job


def _column(table: Table, read: dict[int, pa.Array], position: int, role: str) -> pa.Array:
    if position not in read:
        value = list(table.path_values.values())[position - len(table.columns)]
        return take(from_texts([value]), np.zeros(len(next(iter(read.values()))), np.int32))
    column = one_array(read[position])
    return column if role == "id" and pa.types.is_dictionary(column.type) else plain(column)  # ids are coded anyway
