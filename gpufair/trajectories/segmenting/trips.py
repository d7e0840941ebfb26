"""Trips become the stays between them. docs/stops.md has the rules."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.inputs.arrays import alternating, or_zeros
from gpufair.inputs.records import Rows
from gpufair.trajectories.stays import Tracks, step_lengths_m

DAY_US = 86_400_000_000
SAME_PLACE_M = 200.0  # people leave a building by another door, and a tracker notices late
LONGEST_STAY_US = 3 * DAY_US  # a weekend
DIARY_SHARE = 0.8  # in a travel survey nearly every trip starts where the last one ended; among hired rides few do


@dataclass(frozen=True)
class Links:
    """How many trips follow another of the same person, and how many of those start where it ended."""

    following: int = 0
    joined: int = 0

    def __add__(self, other: "Links") -> "Links":
        return Links(self.following + other.following, self.joined + other.joined)

    @property
    def diary(self) -> bool:
        """Whether all of people's trips seem to be recorded."""
        return self.joined > 0 and self.joined >= DIARY_SHARE * self.following

    @property
    def reason(self) -> str:
        if not self.following:
            return "No trip follows another within the longest stay, so each end is a visit of no length"
        share = f"{self.joined / self.following:.0%} of the later trips start where the one before ended"
        if self.diary:
            return f"{share}, as in a travel diary, so people are taken to spend the night where their first one starts"
        return f"{share}; all other ends are visits of no length"


def stays_between(
    trips: Rows, ground: NDArray[np.float64], unit_m: float | None, radius_m: float, max_gap_us: int | None, diary: bool
) -> tuple[NDArray[np.int32], dict[str, NDArray[Any]], Links]:
    """The person and the columns of each stay. `trips` are in order of person and time.

    `ground` is (2, 2 * trips): each origin and then its destination, in the units that distances are measured in.
    """
    assert trips.start_us is not None and trips.end_us is not None
    assert trips.end_x is not None and trips.end_y is not None
    count = len(trips.person)
    time_us = alternating(trips.start_us, trips.end_us)
    offset_s = alternating(*(or_zeros(one, count) for one in (trips.start_offset_s, trips.end_offset_s)))
    clock_us = (time_us + offset_s * np.int64(1_000_000)) % DAY_US
    timed = ((clock_us[::2] != 0) | (clock_us[1::2] != 0)).repeat(2)  # mere dates do not tell which trip came first

    def together(one: NDArray[np.int64], other: NDArray[np.int64]) -> NDArray[np.bool_]:
        x, y = ground[:, alternating(one, other)]
        pairs = np.arange(0, len(x), 2)
        with np.errstate(invalid="ignore"):
            apart_m = step_lengths_m(Tracks(pairs, x, y, time_us, unit_m), pairs)
        return (apart_m <= max(radius_m, SAME_PLACE_M)) & timed[one] & timed[other]

    # Every end of a trip starts as a visit of no length. Two that are one stay are merged into the first of the pair.
    start_us, end_us, end_offset_s = time_us.copy(), time_us.copy(), offset_s.copy()
    x, y = alternating(trips.x, trips.end_x), alternating(trips.y, trips.end_y)
    kept = ~np.isnan(x)
    gap_us = trips.start_us[1:] - trips.end_us[:-1]
    longest_us = LONGEST_STAY_US if max_gap_us is None else max_gap_us
    follows = (trips.person[1:] == trips.person[:-1]) & (gap_us <= longest_us)
    arrival = 2 * np.flatnonzero(follows) + 1
    following = int(np.count_nonzero(kept[arrival] & kept[arrival + 1]))
    arrival = arrival[together(arrival, arrival + 1)]
    end_us[arrival], end_offset_s[arrival] = np.maximum(time_us[arrival], time_us[arrival + 1]), offset_s[arrival + 1]
    kept[arrival + 1] = False
    if diary:
        first = 2 * np.flatnonzero(np.concatenate(([True], ~follows)))
        last = np.append(first[1:], 2 * count) - 1
        night_us = (time_us[first] - time_us[last]) % DAY_US  # as if the next day began as the first one did
        usable = (night_us <= longest_us) & timed[first] & timed[last]
        first, last, night_us = first[usable], last[usable], night_us[usable]
        back = together(first, last)
        start_us[first[~back]] -= night_us[~back]
        end_us[last[back]] += night_us[back]
        kept[first[back]] = False
    person = trips.person.repeat(2)
    run = np.cumsum(np.diff(person, prepend=person[0]) != 0)
    rows = np.flatnonzero(kept)
    if ((np.diff(start_us[rows]) < 0) & (np.diff(run[rows]) == 0)).any():  # trips overlap
        rows = rows[np.lexsort((start_us[rows], run[rows]))]
    columns = {"x": x, "y": y, "start_us": start_us, "end_us": end_us}
    if offset_s.any():
        columns |= {"start_offset_s": offset_s, "end_offset_s": end_offset_s}
    return person[rows], {name: column[rows] for name, column in columns.items()}, Links(following, len(arrival))
