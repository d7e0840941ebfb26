"""Movement data of any kind, as checked batches of rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.columns import described, heading, headings
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.formats.tables import BATCH_ROWS, Chunk
from gpufair.inputs.joining import id_columns
from gpufair.inputs.names import simplified
from gpufair.inputs.opening import open_movement_dataset
from gpufair.inputs.records import MovementSource, Rows
from gpufair.inputs.row_numbers import number_rows
from gpufair.inputs.values.clocks import DAY_S, MICROSECONDS
from gpufair.inputs.values.faults import Screen, Tally
from gpufair.inputs.values.ids import ChunkIds, Register
from gpufair.inputs.values.positions import PositionReader
from gpufair.inputs.values.times import TimeReader
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_CONVINCING_ROWS = 20  # fewer rows than this may look odd by chance
_WEST_OR_SOUTH = re.compile(r"(?i)[(\[](?:°|deg\w*)?[ _]?(?:w|west|s|south)[)\]]")


def open_movement(source: Any, options: ReadingOptions, log: RunLog) -> MovementSource:
    """Open a file, folder, glob or data frame. Its columns are checked now, and its rows as they are read."""
    return _Movement(open_movement_dataset(source, options, log), options, log)


@dataclass(frozen=True)
class _Checked:
    """The rows of a chunk that are kept, before their ids have codes."""

    screen: Screen
    ids: ChunkIds | None
    x: NDArray[np.float64]
    y: NDArray[np.float64]
    times_us: list[NDArray[np.int64]]  # starts, then ends
    offsets_s: list[NDArray[np.int32] | None]
    zoned: set[bool]  # whether times with a zone were seen, and times without
    zone_name: str | None


class _Movement:
    def __init__(self, dataset: Dataset, options: ReadingOptions, log: RunLog) -> None:
        self._dataset, self._options, self._log = dataset, options, log
        self._positions = PositionReader(dataset, options, log)
        self._times = TimeReader(dataset, options, log)
        self._register = Register()
        self._counted = False
        roles = dataset.roles[0]
        self._has_id = "id" in roles
        self.name = dataset.name
        self.crs = self._positions.crs
        self.id_columns = id_columns(dataset.tables[0], options)
        self.has_time = "start" in roles
        self.has_end = "end" in roles
        self.zoned = False
        self.timezone: str | None = None
        self.estimated_rows = sum(table.estimated_rows for table in dataset.tables)
        self._announce()

    def _announce(self) -> None:
        table, roles = self._dataset.tables[0], self._dataset.roles[0]
        shown = {
            role if self.has_end else {"start": "time", "start_date": "date"}.get(role, role): at
            for role, at in roles.items()
        }
        self._log.notice(f"Columns of {self.name}: {described(table, shown)}.")
        if not self._has_id:
            self._log.notice(f"{self.name} has no id column, so each row is a person, known by its row number.")
        elif roles["id"] >= len(table.columns):
            self._log.notice(f"The ids in {self.name} come from the names of its files or folders.")
        for at in [at for role, at in roles.items() if role in ("lon", "lat")]:
            if _WEST_OR_SOUTH.search(headings(table)[at]):
                self._log.warn(
                    f"Column {heading(table, at)} of {self.name} seems to count degrees west or south. Its numbers "
                    "were taken as written: give them a minus sign if they have none."
                )
        if self.has_time and not self.has_end and self._options.kind == "auto":
            lengths = [
                at for at, name in enumerate(headings(table)) if simplified(name).startswith(("duration", "dwell"))
            ]
            for at in [at for at in table.dated + lengths if at not in roles.values()][:1]:
                self._log.warn(
                    f"Column {heading(table, at)} of {self.name} seems to be about time, but is not used. If the rows "
                    "are stops, name a column of end times with --columns end=NAME."
                )

    def batches(self) -> Iterator[Rows]:
        tally = Tally(self.name)
        zoned: set[bool] = set()
        waiting: list[_Checked] = []
        waiting_rows = done_rows = 0
        whole_degrees, whole_days = not self._positions.projected, self.has_time
        ids_number_rows = self._ids_may_number_rows()
        for table, checked in self._dataset.map(self._check):
            ids_number_rows = (
                ids_number_rows and checked.ids is not None and len(checked.ids.distinct) == len(checked.x)
            )
            tally.add(checked.screen, table)
            whole_degrees = whole_degrees and _are_whole(checked.x, 1) and _are_whole(checked.y, 1)
            whole_days = whole_days and _are_whole(checked.times_us[0], DAY_S * MICROSECONDS)
            zoned |= checked.zoned
            self.timezone = self.timezone or checked.zone_name
            self._check_zones(zoned)
            if len(checked.x):
                waiting.append(checked)
                waiting_rows += len(checked.x)
            # Joining chunks copies them, but coding each batch's ids costs a pass over all the ids so far.
            if waiting_rows > min(BATCH_ROWS // 2, BATCH_ROWS // 16 + 4 * len(self._register)):
                yield self._join(waiting, done_rows)
                waiting, waiting_rows, done_rows = [], 0, done_rows + waiting_rows
        tally.check()
        last = self._join(waiting, done_rows) if waiting else None
        if not self._counted:
            self._counted = True
            tally.record(self._log)
            self._remark(done_rows + waiting_rows, whole_degrees, whole_days)
            if ids_number_rows and tally.kept_rows > _CONVINCING_ROWS:
                self._log.warn(
                    f"No id occurs twice in any one file of {self.name}. If that column numbers rows and each file "
                    "holds one person, give --columns id=filename."
                )
        if last is not None:
            yield last

    def ids(self) -> pa.Array:
        if self._has_id:
            return self._register.ids()
        return self._dataset.once("row numbers", lambda: number_rows(self._dataset, self._options)[0])

    def _ids_may_number_rows(self) -> bool:
        """In a folder of tracks, a column called just "id" often starts again in each person's file."""
        tables = self._dataset.tables
        if len(tables) < 2 or not self.has_time or "id" in self._options.columns:
            return False
        return simplified(headings(tables[0])[self._dataset.roles[0]["id"]]) == "id"

    def _check_zones(self, zoned: set[bool]) -> None:
        if len(zoned) == 2:
            raise InputError(
                f"{self.name} mixes times that have an offset (or are Unix times) with times that have none, so they "
                "cannot be put in order. Write them all with an offset, or all without."
            )
        self.zoned |= True in zoned

    def _remark(self, rows: int, whole_degrees: bool, whole_days: bool) -> None:
        if self.has_time and not self.zoned and self._options.timezone is not None:
            self._log.notice(f"The times in {self.name} have no zone, so they are taken as written, not converted.")
        people = len(self.ids()) if self._has_id else rows
        if self.has_time and people == rows > _CONVINCING_ROWS:
            self._log.warn(
                f"No id in {self.name} has more than one row. If that column numbers rows and not people, name the "
                "right one with --columns id=NAME."
            )
        if whole_degrees and rows > _CONVINCING_ROWS:
            self._log.warn(
                f"Every longitude and latitude in {self.name} is a whole number. Check that they were not rounded, "
                "or split at decimal commas."
            )
        if whole_days and rows > _CONVINCING_ROWS:
            self._log.warn(
                f"Every time in {self.name} is at midnight. If the time of day has a column of its own, name both "
                "with --columns date=NAME,time=NAME."
            )
        if not self.has_time and self._options.kind == "auto" and rows > 2 * people:
            self._log.warn(
                f"{self.name} has several rows a person but no time column that is recognised, so it is read as "
                "points. Name one with --columns time=NAME, or confirm with --kind points."
            )

    def _check(self, columns: Columns, chunk: Chunk) -> _Checked:
        screen = Screen(chunk)
        ids = ChunkIds(columns["id"], f"The id column of {self.name}", screen) if self._has_id else None
        x, y = self._positions.read(columns, screen)
        times = self._times.read(columns, screen)
        zone_name = getattr(columns["start"].type, "tz", None) if times else None
        if (keep := screen.keep) is not None:
            x, y, times = x[keep], y[keep], [column.filter(keep) for column in times]
            if ids is not None:
                ids.filter(keep)
        zoned = {bool(test(column.zoned)) for column in times for test in (np.any, np.all) if len(x)}
        offsets = [self._times.offsets_s(column) for column in times]
        return _Checked(screen, ids, x, y, [column.us for column in times], offsets, zoned, zone_name)

    def _join(self, chunks: list[_Checked], rows_before: int) -> Rows:
        x, y = _joined([chunk.x for chunk in chunks]), _joined([chunk.y for chunk in chunks])
        if self._has_id:
            person = _joined(self._register.codes([chunk.ids for chunk in chunks if chunk.ids is not None]))
        else:
            person = np.arange(rows_before, rows_before + len(x), dtype=np.int32)
        times: list[Any] = [None, None]
        offsets: list[Any] = [None, None]
        for at in range(self.has_time + self.has_end):
            times[at] = _joined([chunk.times_us[at] for chunk in chunks])
            if any(chunk.offsets_s[at] is not None for chunk in chunks):
                offsets[at] = _joined([_or_zeros(chunk.offsets_s[at], len(chunk.x)) for chunk in chunks])
        return Rows(person, x, y, times[0], times[1], offsets[0], offsets[1])


def _are_whole(values: NDArray[Any], unit: int) -> bool:
    return not (values[:64] % unit).any() and not (values % unit).any()


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return np.require(arrays[0], requirements=["C", "A"]) if len(arrays) == 1 else np.concatenate(arrays)


def _or_zeros(offsets_s: NDArray[np.int32] | None, rows: int) -> NDArray[np.int32]:
    return np.zeros(rows, np.int32) if offsets_s is None else offsets_s
