"""Telling fixes, stops, check-ins and points apart."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
from gpufair.inputs.records import MovementSource, Rows
from gpufair.runtime.errors import InputError
from gpufair.trajectories.rows import read_only

LONGEST_FIX_STEP_US = 30 * 60 * 1_000_000
_NEVER_US = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Steps:
    """All that is needed to place the median time between a person's rows on one side of 30 minutes, exactly."""

    short: int = 0
    long: int = 0
    longest_short_us: int = 0
    shortest_long_us: int = _NEVER_US
    longest_long_us: int = 0

    def __add__(self, other: "Steps") -> "Steps":
        return Steps(
            self.short + other.short,
            self.long + other.long,
            max(self.longest_short_us, other.longest_short_us),
            min(self.shortest_long_us, other.shortest_long_us),
            max(self.longest_long_us, other.longest_long_us),
        )

    @property
    def kind(self) -> str:
        if not self.longest_short_us:  # as with dates that have no time of day
            return "checkins"
        if self.short != self.long:
            return "fixes" if self.short > self.long else "checkins"
        return "fixes" if self.longest_short_us + self.shortest_long_us <= 2 * LONGEST_FIX_STEP_US else "checkins"

    @property
    def reason(self) -> str:
        if not self.short + self.long:
            return "nobody has more than one row"
        if self.short and not self.longest_short_us:
            return "a person's rows have the same time or are over 30 minutes apart"
        return f"a person's rows are typically {'at most' if self.kind == 'fixes' else 'over'} 30 minutes apart"


def count_steps(rows: Rows) -> Steps:
    """`rows` are in order of person and time."""
    assert rows.start_us is not None
    return Steps(*_count_steps(read_only(rows.person), read_only(rows.start_us)))


@kernel
def _count_steps(person: NDArray[np.int32], time_us: NDArray[np.int64]) -> tuple[int, int, int, int, int]:
    steps = long = longest_short_us = longest_us = 0
    shortest_long_us = _NEVER_US
    for row in range(len(person) - 1):
        same_person = person[row + 1] == person[row]
        step_us = (time_us[row + 1] - time_us[row]) * same_person
        steps += same_person
        if step_us > LONGEST_FIX_STEP_US:
            long += 1
            shortest_long_us, longest_us = min(shortest_long_us, step_us), max(longest_us, step_us)
        else:
            longest_short_us = max(longest_short_us, step_us)
    return steps - long, long, longest_short_us, shortest_long_us, longest_us


def stated_kind(source: MovementSource, asked: str) -> str | None:
    """The kind that the option or the columns settle; None if the times have to tell."""
    if source.has_trips:
        return "trips" if source.has_time else "points"
    if asked == "auto":
        return "stops" if source.has_end else None if source.has_time else "points"
    if asked != "points" and not source.has_time:
        raise InputError(f"{source.name} has no time column, which {asked} need. Name it with --columns time=NAME.")
    if asked == "stops" and not source.has_end:
        raise InputError(f"{source.name} has no end time, which stops need. Name it with --columns end=NAME.")
    return asked
