"""Movement data of any kind, as checked batches of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.arrays import alternating, from_numpy, or_zeros
from gpufair.inputs.columns import TRIP_ADVICE, heading, headings
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.doubts.announcing import announce
from gpufair.inputs.doubts.headers import HeaderFinder
from gpufair.inputs.formats.tables import BATCH_ROWS, Chunk
from gpufair.inputs.joining import id_columns
from gpufair.inputs.names import END_ROLES, simplified
from gpufair.inputs.opening import open_movement_dataset
from gpufair.inputs.records import MovementSource, Rows
from gpufair.inputs.row_numbers import number_rows
from gpufair.inputs.values.accuracy import POOR_ACCURACY_M, AccuracyReader
from gpufair.inputs.values.clocks import DAY_S, MICROSECONDS
from gpufair.inputs.values.counts import read_counts
from gpufair.inputs.values.faults import Screen, Tally
from gpufair.inputs.values.ids import ChunkIds, Register
from gpufair.inputs.values.positions import PositionReader
from gpufair.inputs.values.times import TimeReader
from gpufair.runtime.array_records import array_record
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_CONVINCING_ROWS = 20  # fewer rows than this may look odd by chance
_COMMON_SHARE = 0.03  # of fixes; with fewer poor ones, most stops survive in pieces


def open_movement(source: Any, options: ReadingOptions, log: RunLog) -> MovementSource:
    """Open a file, folder, glob or data frame. Its columns are checked now, and its rows as they are read."""
    dataset = open_movement_dataset(source, options, log)
    reader = MovementReader(dataset, options, log)
    announce(dataset, options, log)
    return reader


class Carried(NamedTuple):
    """A chunk's other columns, unread: those of the rows that are kept, and of those with no usable place or time."""

    is_kept: NDArray[np.bool_]
    kept: Columns
    lost: Columns


@array_record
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
    accuracy_m: NDArray[np.float32] | None
    poor_rows: int  # which are kept although their accuracy is poor
    destinations: list[NDArray[np.float64]]  # x and y, for trips
    carried: Carried | None = None


class MovementReader:
    def __init__(self, dataset: Dataset, options: ReadingOptions, log: RunLog, carried: Sequence[str] = ()) -> None:
        """Under --unit trip, the columns of the `carried` roles are gathered as the batches are read."""
        self._carried_roles = carried
        self.carried: list[Carried] = []
        self._dataset, self._options, self._log = dataset, options, log
        self._positions = dataset.places or PositionReader(dataset, options, log)
        self._times = TimeReader(dataset, options, log)
        self._accuracies = AccuracyReader(dataset, options)
        self._headers = HeaderFinder(dataset)
        self._register = Register()
        self._counted = False
        roles = dataset.roles[0]
        self._has_id = "id" in roles
        self.name = dataset.name
        self.crs = self._positions.crs
        self.id_columns = [] if options.unit == "trip" else id_columns(dataset.tables[0], options)
        self.has_time = "start" in roles
        self.has_trips = dataset.has_trips
        self.has_end = "end" in roles or (self.has_trips and self.has_time)
        self.named_local = self._times.named_local
        self.zoned = False
        self.timezone: str | None = None
        self.estimated_rows = sum(table.estimated_rows for table in dataset.tables)
        self.estimated_rows *= 1 + (self.has_trips and not self.has_time)

    def batches(self) -> Iterator[Rows]:
        tally = Tally(self.name)
        zoned: set[bool] = set()
        waiting: list[_Checked] = []
        waiting_rows = done_rows = poor_rows = 0
        whole_degrees, whole_days = not self._positions.projected, self.has_time
        near_zero = whole_degrees
        ids_number_rows = self._ids_may_number_rows()
        for table, checked in self._dataset.map(self._check):
            ids_number_rows = (
                ids_number_rows and checked.ids is not None and len(checked.ids.distinct) == len(checked.x)
            )
            tally.add(checked.screen, table)
            if checked.carried is not None:
                self.carried.append(checked.carried)
            poor_rows += checked.poor_rows
            whole_degrees = whole_degrees and _are_whole(checked.x, 1) and _are_whole(checked.y, 1)
            whole_days = whole_days and _are_whole(checked.times_us[0], DAY_S * MICROSECONDS)
            near_zero = near_zero and _fit_radians(checked.x, checked.y)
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
            if self._dataset.places is not None:
                self._dataset.places.record(self._log)
            self._remark(done_rows + waiting_rows, whole_degrees, whole_days, near_zero)
            self._remark_on_accuracy(poor_rows, tally.rows)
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
        if len(tables) < 2 or not self.has_time or not self._has_id or "id" in self._options.columns:
            return False
        return simplified(headings(tables[0])[self._dataset.roles[0]["id"]]) == "id"

    def _check_zones(self, zoned: set[bool]) -> None:
        if len(zoned) == 2:
            raise InputError(
                f"{self.name} mixes times that have an offset (or are Unix times) with times that have none, so they "
                "cannot be put in order. Write them all with an offset, or all without."
            )
        self.zoned |= True in zoned

    def _remark(self, rows: int, whole_degrees: bool, whole_days: bool, near_zero: bool) -> None:
        if self.has_time and not self.zoned and self._options.timezone is not None:
            self._log.notice(f"The times in {self.name} have no zone, so they are taken as written, not converted.")
        people = len(self.ids()) if self._has_id else rows
        if (
            self.has_time
            and people == rows
            and self._log.dropped.get("rows_with_no_id", 0) > max(_CONVINCING_ROWS, rows / 2)
        ):
            raise InputError(
                f"In {self.name} each id stands in one row, and many rows have none, as when merged cells are saved as "
                "text. Give every row its id, or give the workbook itself."
            )
        if self.has_time and self._has_id and people == rows > _CONVINCING_ROWS:
            self._log.warn(
                f"No id in {self.name} has more than one row. If that column numbers rows and not people, name the "
                f"right one with --columns id=NAME.{f' {TRIP_ADVICE}' * self.has_trips}"
            )
        if whole_degrees and rows > _CONVINCING_ROWS:
            self._log.warn(
                f"Every longitude and latitude in {self.name} is a whole number. Check that they were not rounded, "
                "or split at decimal commas."
            )
        elif near_zero and rows > _CONVINCING_ROWS:
            self._log.warn(
                f"As degrees, every position in {self.name} lies in the sea around (0, 0), so places and distances are "
                "probably wrong. If they are radians, multiply them by 180 / pi."
            )
        if whole_days and rows > _CONVINCING_ROWS:
            self._log.warn(
                f"Every time in {self.name} is at midnight. If the time of day has a column of its own, name both "
                "with --columns date=NAME,time=NAME."
            )
        if not self.has_time and not self.has_trips and self._options.kind == "auto" and rows > 2 * people:
            self._log.warn(
                f"{self.name} has several rows a person but no time column that is recognised, so it is read as "
                "points. Name one with --columns time=NAME, or confirm with --kind points."
            )

    def _remark_on_accuracy(self, poor_rows: int, rows: int) -> None:
        if poor_rows >= _COMMON_SHARE * rows:
            table, roles = next(
                pair for pair in zip(self._dataset.tables, self._dataset.roles, strict=True) if "accuracy" in pair[1]
            )
            self._log.warn(
                f"Column {heading(table, roles['accuracy'])} of {self.name} is not used, though it says that "
                f"{poor_rows / rows:.0%} of the positions may be more than {POOR_ACCURACY_M:g} m off. Such fixes break "
                f"stops up, or misplace people. Give --max-accuracy {POOR_ACCURACY_M:g} to leave them out."
            )

    def _check(self, columns: Columns, chunk: Chunk) -> _Checked:
        screen = Screen(chunk)
        ids = ChunkIds(columns["id"], f"The id column of {self.name}", screen) if self._has_id else None
        x, y, *destinations = self._ends(columns, screen) if self.has_trips else self._positions.read(columns, screen)
        times = self._times.read(columns, screen)
        accuracy_m = self._accuracies.screen(columns, screen)
        counts = read_counts(self._dataset, columns, screen, self._options) if "count" in columns else None
        if screen.keep is not None:
            self._headers.screen(columns, screen, ~screen.keep)
        zone_name = getattr(columns["start"].type, "tz", None) if times else None
        kept: Any = screen.keep if counts is None else np.arange(screen.rows).repeat(counts)
        if kept is not None:
            x, y, times = x[kept], y[kept], [column.filter(kept) for column in times]
            accuracy_m = None if accuracy_m is None else accuracy_m[kept]
            destinations = [axis[kept] for axis in destinations]
            if ids is not None:
                ids.filter(kept)
        zoned = {bool(test(column.zoned)) for column in times for test in (np.any, np.all) if len(x)}
        times_us, offsets = [column.us for column in times], [self._times.offsets_s(column) for column in times]
        poor_rows = self._accuracies.count_unheeded(columns)
        checked = _Checked(screen, ids, x, y, times_us, offsets, zoned, zone_name, accuracy_m, poor_rows, destinations)
        if self._options.unit == "trip":
            kept_rows, lost_rows = (
                {role: columns[role].filter(from_numpy(rows)) for role in self._carried_roles}
                for rows in (screen.kept(), screen.lost())
            )
            return replace(checked, carried=Carried(screen.kept(), kept_rows, lost_rows))
        return _both_ends(checked) if self.has_trips and not times else checked

    def _ends(self, columns: Columns, screen: Screen) -> tuple[NDArray[np.float64], ...]:
        """The x and y of each origin and each destination, with NaN for one that cannot be used."""
        ends = {role.removeprefix("end_"): columns[role] for role in END_ROLES if role in columns}
        screens = screen.branch(), screen.branch()
        found = [
            np.where(own.kept(), axis, np.nan)
            for own, end in zip(screens, (columns, ends), strict=True)
            for axis in self._positions.read(end, own)
        ]
        screen.need_either(*screens, "They are kept for their other end.")
        return tuple(found)

    def _join(self, chunks: list[_Checked], rows_before: int) -> Rows:
        x, y = _joined([chunk.x for chunk in chunks]), _joined([chunk.y for chunk in chunks])
        if self._has_id:
            person = _joined(self._register.codes([chunk.ids for chunk in chunks if chunk.ids is not None]))
        else:
            person = np.arange(rows_before, rows_before + len(x), dtype=np.int32)
        times: list[Any] = [None, None]
        offsets: list[Any] = [None, None]
        for at in range(self.has_time + self.has_end):
            own = -at  # a trip with one time starts and ends then
            times[at] = _joined([chunk.times_us[own] for chunk in chunks])
            if any(chunk.offsets_s[own] is not None for chunk in chunks):
                offsets[at] = _joined([or_zeros(chunk.offsets_s[own], len(chunk.x)) for chunk in chunks])
        accuracies_m = [chunk.accuracy_m for chunk in chunks if chunk.accuracy_m is not None]
        accuracy_m = _joined(accuracies_m) if accuracies_m else None
        ends = [_joined(list(axis)) for axis in zip(*(chunk.destinations for chunk in chunks), strict=True)]
        return Rows(person, x, y, times[0], times[1], offsets[0], offsets[1], accuracy_m, *ends)


def _both_ends(trips: _Checked) -> _Checked:
    """Each trip as a point at each of its known ends."""
    assert trips.ids is not None
    x, y = alternating(trips.x, trips.destinations[0]), alternating(trips.y, trips.destinations[1])
    known = ~np.isnan(x)
    trips.ids.repeat(2)
    trips.ids.filter(known)
    return replace(trips, x=x[known], y=y[known], accuracy_m=None, destinations=[])


def _are_whole(values: NDArray[Any], unit: int) -> bool:
    return not (values[:64] % unit).any() and not (values % unit).any()


def _fit_radians(x: NDArray[np.float64], y: NDArray[np.float64]) -> bool:
    return not any((np.abs(axis) > most).any() for axis, most in ((x[:64], 2 * np.pi), (x, 2 * np.pi), (y, np.pi)))


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return np.require(arrays[0], requirements=["C", "A"]) if len(arrays) == 1 else np.concatenate(arrays)
