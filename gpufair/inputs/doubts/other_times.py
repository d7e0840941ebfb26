"""Unused columns of times, beside a single one that is used. They may be the better one, or the ends of stops."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from gpufair.inputs.arrays import matches
from gpufair.inputs.columns import Roles, free_columns, heading, headings
from gpufair.inputs.dataset import Dataset
from gpufair.inputs.formats.tables import Chunk, Table
from gpufair.inputs.names import TIERS, simplified, without_unit, without_zone, words
from gpufair.inputs.values.clocks import DAY_S, MICROSECONDS
from gpufair.inputs.values.faults import WRONG_SHARE, Screen
from gpufair.inputs.values.times import TimeReader
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_SAME_MOMENT = frozenset({"", "date", "localdatetime"}).union(*TIERS["time"])
_BOOKKEEPING_WORDS = frozenset(
    words("created updated modified received uploaded upload inserted ingested loaded synced server")
)
_UNIX_TIME = r"\d{10}(?:\d{3}){0,3}(?:\.\d+)?"
_MOST_COLUMNS = 40
_JUDGED_ROWS = 10_000
_LONGEST_DELAY_S = 30 * DAY_S  # of an upload; a time that is further off is about something else
_HARMLESS_DELAY_S = 300
_DELAYED_SHARE = 0.1
_ZONE_STEP_S = 900  # clocks differ by multiples of this


def check_other_times(table: Table, roles: Roles, name: str, options: ReadingOptions, log: RunLog) -> None:
    unused = {at: title for at, title in free_columns(table, options, roles).items() if at < len(table.columns)}
    others = {at: title for at, title in unused.items() if not _BOOKKEEPING_WORDS.intersection(words(title))}
    if not options.columns.keys() & {"time", "start", "date"}:
        rivals = (at for at in _columns_of_times(table, list(others)) if _seems_to_be_sooner(table, roles, at, options))
        if (rival := next(rivals, None)) is not None:
            log.warn(
                f"The times in {name} are those of column {heading(table, roles['start'])}, which may say when a row "
                f"was uploaded. If column {heading(table, rival)} says when the person was there, give --columns "
                f"time={table.columns[rival]}; if not, confirm with --columns time={headings(table)[roles['start']]}."
            )
            return
    if options.kind != "auto":
        return
    ends = (at for at in table.dated if at in others and _could_be_the_end(table, roles, at, options))
    lengths = [at for at, title in unused.items() if simplified(title).startswith(("duration", "dwell"))]
    if (end := next(ends, None)) is not None:
        log.warn(
            f"Column {heading(table, end)} of {name} seems to be about time, but is not used. If the rows are stops "
            "and it holds their ends, name it with --columns end=NAME."
        )
    elif lengths:
        log.warn(
            f"Column {heading(table, lengths[0])} of {name} seems to be about time, but is not used. If the rows are "
            "stops, add it to their starts, and save the sums in a column called end."
        )


def _columns_of_times(table: Table, among: list[int]) -> Iterator[int]:
    yield from (at for at in among if at in table.dated)
    if rest := [at for at in among if at not in table.dated][:_MOST_COLUMNS]:
        for at, values in table.sample(rest).items():
            if len(first := values.drop_null().slice(0, 100)) and matches(first, _UNIX_TIME).mean() > 0.5:
                yield at


def _both_times_s(table: Table, roles: Roles, at: int, options: ReadingOptions) -> NDArray[np.float64] | None:
    """(2, rows): the time that is used and that of another column, in the first rows. None if those are no times."""
    used = {role: column for role, column in roles.items() if role in ("start", "start_date")}
    times, readable = [], []
    with suppress(InputError, StopIteration):
        for own in (used, {"start": at}):
            trial = Dataset(table.name, [table], [own], options)
            columns = {role: column.slice(0, _JUDGED_ROWS) for role, column in next(trial.scan()).items()}
            screen = Screen(Chunk([columns["start"]]))
            times.append(TimeReader(trial, options, RunLog()).read(columns, screen)[0].us)
            readable.append(screen.kept())
            wrong = [found.count for fault, found in screen.findings.items() if fault.tolerated_share <= WRONG_SHARE]
            if sum(wrong) > WRONG_SHARE * screen.rows:
                return None
        if (both := readable[0] & readable[1]).any():
            return np.stack(times)[:, both] / MICROSECONDS
    return None


def _seems_to_be_sooner(table: Table, roles: Roles, at: int, options: ReadingOptions) -> bool:
    """Whether the time that is used lags behind this column, by its name or by its values."""
    if (times_s := _both_times_s(table, roles, at, options)) is None:
        return False
    delay_s = times_s[0] - times_s[1]
    if np.median(np.abs(delay_s)) > _LONGEST_DELAY_S or not (times_s[1] % DAY_S).any():
        return False
    delayed = (delay_s > _HARMLESS_DELAY_S) & ((delay_s + 2) % _ZONE_STEP_S > 4)
    if _BOOKKEEPING_WORDS.intersection(words(headings(table)[roles["start"]])):
        return bool(np.mean(np.abs(delay_s) > _HARMLESS_DELAY_S) >= _DELAYED_SHARE)
    # The start of an hour or of a session also comes sooner, but stays the same from row to row.
    changes = np.count_nonzero(np.diff(times_s), axis=1)
    return bool(delayed.mean() >= _DELAYED_SHARE and np.mean(delay_s < -60) <= WRONG_SHARE and changes[1] >= changes[0])


def _could_be_the_end(table: Table, roles: Roles, at: int, options: ReadingOptions) -> bool:
    """Not if it is the same moment on another clock, or if the first rows would be refused with it."""
    if without_unit(without_zone(table.columns[at])) in _SAME_MOMENT:
        return False
    if (times_s := _both_times_s(table, roles, at, options)) is None:
        return False
    return bool(np.mean(times_s[1] < times_s[0]) <= WRONG_SHARE and (times_s[1] > times_s[0]).any())
