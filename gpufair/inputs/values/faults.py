"""Rows that cannot be used: a counted warning when they are few, and an error when they are many."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from gpufair.inputs.arrays import Mask
from gpufair.inputs.formats.tables import Chunk, Table
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog

WRONG_SHARE = 0.05  # more wrong values than this mean that the column is being misread
EMPTY_SHARE = 0.5  # gaps are ordinary, and say little about the other rows
ALWAYS_FEW_ROWS = 2


@dataclass(frozen=True)
class Fault:
    cause: str  # for RunLog.drop
    symptom: str  # follows "rows have"
    cure: str
    tolerated_share: float = WRONG_SHARE
    asked_for: bool = False  # an option leaves these rows out, so they need no warning
    kept_as: str = ""  # what is made of rows that stay in despite it
    fatal: bool = False  # one such row is too many, whatever else is wrong with it


MISALIGNED = Fault(
    "rows_with_misaligned_fields",
    "fields that do not line up with the header",
    "Put quotes around values that contain the separator (decimal commas too), or give --delimiter. "
    "If the rows begin with a number that the header does not name, save the file without row names.",
)


@dataclass
class _Finding:
    count: int
    first_row: int
    example: str  # only ever shown in an error, which no report holds
    file: str = ""


class Screen:
    """The rows of one chunk that have passed every check so far. Each row fails at most one."""

    def __init__(self, chunk: Chunk) -> None:
        self.rows = len(chunk.columns[0])
        self.short_rows = chunk.short_rows
        self._misaligned = chunk.misaligned
        self.keep: Mask | None = None  # None while it is all of them
        self.findings: dict[Fault, _Finding] = {}
        self._rejected: list[tuple[Fault, Mask, tuple[pa.Array, ...]]] = []
        if chunk.misaligned is not None:
            self.reject(MISALIGNED, chunk.misaligned)

    def kept(self) -> Mask:
        return np.ones(self.rows, np.bool_) if self.keep is None else self.keep

    def lost(self) -> Mask:
        """The rows that failed a check, though their other fields can be read."""
        return ~self.kept() if self._misaligned is None else ~self.kept() & ~self._misaligned

    def reject(self, fault: Fault, mask: Mask, *shown: pa.Array) -> None:
        mask = mask if self.keep is None or fault.fatal else mask & self.keep
        if count := int(np.count_nonzero(mask)):
            first = int(mask.argmax())
            example = ", ".join(_shown(column, first) for column in shown)
            self.findings.setdefault(fault, _Finding(0, first, example)).count += count
            if not fault.kept_as:
                self._rejected.append((fault, mask, shown))
                self.keep = ~mask if self.keep is None else self.keep & ~mask

    def branch(self) -> "Screen":
        """For checking one of two parts of a row, either of which is enough."""
        branch = copy(self)
        branch.findings, branch._rejected = {}, []
        return branch

    def need_either(self, first: "Screen", second: "Screen", kept_as: str) -> None:
        """Reject the rows that fail in both branches. Those that fail in one stay in, and are counted."""
        for own, other in ((first, second), (second, first)):
            for fault, mask, shown in own._rejected:
                self.reject(fault, mask & ~other.kept(), *shown)
                share = 1 if fault.tolerated_share == EMPTY_SHARE else fault.tolerated_share
                partial = replace(fault, symptom=f"{fault.symptom} at one end", tolerated_share=share, kept_as=kept_as)
                self.reject(partial, mask, *shown)


def _shown(column: pa.Array, row: int) -> str:
    value = column.slice(row, 1)
    try:
        return repr((value.cast(pa.string())[0].as_py() or "")[:60])
    except pa.ArrowException:
        return f"a value of type {column.type}"


class Tally:
    """The faults of a whole input."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.rows = 0
        self._short_rows = self._rows_before_table = 0
        self._table: Table | None = None
        self._findings: dict[Fault, _Finding] = {}

    def add(self, screen: Screen, table: Table) -> None:
        if table is not self._table:
            self._table, self._rows_before_table = table, self.rows
        first_row = self.rows - self._rows_before_table
        self.rows += screen.rows
        self._short_rows += screen.short_rows
        for fault, found in screen.findings.items():
            first = _Finding(0, first_row + found.first_row + 1, found.example, table.name)
            self._findings.setdefault(fault, first).count += found.count

    @property
    def kept_rows(self) -> int:
        return self.rows - sum(found.count for fault, found in self._findings.items() if not fault.kept_as)

    def check(self, *, gaps_are_fine: bool = False) -> None:
        if self.rows == 0:
            raise InputError(f"{self.name} has no rows of data. Check that it is the right file and was saved in full.")
        worst_first = sorted(
            self._findings.items(), key=lambda item: (not item[0].fatal, -item[1].count, item[0].cause)
        )
        for fault, found in worst_first:
            share = 1 if gaps_are_fine and fault.tolerated_share == EMPTY_SHARE else fault.tolerated_share
            many = found.count > max(ALWAYS_FEW_ROWS, share * self.rows)
            if many or fault.fatal or (self.kept_rows == 0 and not fault.kept_as):
                where = f"data row {found.first_row:,}" + ("" if found.file == self.name else f" of {found.file}")
                raise InputError(
                    f"In {self.name}, {found.count:,} of {self.rows:,} rows have {fault.symptom}. "
                    f"The first is {where}{': ' if found.example else ''}{found.example}. {fault.cure}"
                )

    def record(self, log: RunLog) -> None:
        for fault, found in sorted(self._findings.items(), key=lambda item: (item[0].cause, item[0].symptom)):
            if fault.kept_as:
                log.warn(f"{found.count:,} of {self.rows:,} rows of {self.name} have {fault.symptom}. {fault.kept_as}")
                continue
            log.drop(fault.cause, found.count)
            say = log.notice if fault.asked_for else log.warn
            say(f"Left out {found.count:,} of {self.rows:,} rows of {self.name}: they have {fault.symptom}.")
        if self._short_rows:
            log.warn(
                f"In {self.name}, {self._short_rows:,} of {self.rows:,} rows have fewer fields than the header. "
                "Their last fields were taken to be empty."
            )
