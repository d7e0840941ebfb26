"""One block of whole people -> their stops or moves. This is the unit of work of a thread or a cluster's worker."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.inputs.arrays import alternating
from gpufair.inputs.records import Rows
from gpufair.runtime.array_records import array_record
from gpufair.trajectories.hours import minutes_of_week
from gpufair.trajectories.plane import from_wgs84, to_wgs84
from gpufair.trajectories.rows import run_offsets, take, tidy
from gpufair.trajectories.segmenting.kinds import Steps, count_steps
from gpufair.trajectories.segmenting.noise import most_accurate, reachable
from gpufair.trajectories.segmenting.routes import Routes, route_points
from gpufair.trajectories.segmenting.trips import DAY_US, Links, stays_between
from gpufair.trajectories.stays import Stays, Tracks, find_stays, step_lengths_m

COMPRESSION_RADIUS_M = 1.0

Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Rules:
    kind: str
    product: str  # "days" (stops as an audit needs them), "stops" or "moves"
    guessing: bool  # whether the steps are needed to confirm the kind
    radius_m: float
    longer_than_us: int
    max_gap_us: int | None
    max_speed_kmh: float | None
    compress: bool
    unit_m: float | None  # distances are straight lines in the input's own units; None for great circles
    convert_from: str | None  # a CRS whose coordinates must become longitude and latitude first
    diary: bool | None = None  # whether trips are all that their people made; None until that is judged
    timed: bool = False  # whether stops keep their minutes of the week
    routes: bool = False  # whether fixes also give the points that are passed
    long_gap_hours: int = 24  # stops that bridge a longer gap between fixes are counted


@array_record
class Chunk:
    """The segments of some people, in the order of `people`. Offsets of the clock are left out where all are zero."""

    people: NDArray[np.int32]
    counts: NDArray[np.int64]
    columns: Columns
    steps: Steps
    origins: NDArray[np.float64]  # (2, people): the first of each person's fixes
    dropped: dict[str, int]  # rows, by cause
    bridging_stops: int  # which span a long gap with no fix
    links: Links
    routes: Routes | None = None


def segment_block(rules: Rules, block: Rows) -> Chunk:
    rows = tidy(block)
    dropped = {"duplicate_rows": len(block.person) - len(rows.person)}
    steps = count_steps(rows) if rules.guessing or rules.kind == "fixes" else Steps()
    origins, bridging, links, routes = np.empty((2, 0)), 0, Links(), None
    if rules.kind == "fixes":
        offsets = run_offsets(rows.person)
        origins = np.stack((rows.x[offsets[:-1]], rows.y[offsets[:-1]]))
        usable = _usable_fixes(rules, rows, dropped)
        all_usable = len(usable.person) == len(rows.person)
        tracks = (offsets, steps) if all_usable else (run_offsets(usable.person), count_steps(usable))
        person, columns, bridging, routes = _segment_fixes(rules, usable, *tracks)
    elif rules.kind == "trips":
        person, columns, links = _segment_trips(rules, rows)
    else:
        person, columns = rows.person, _given_stops(rows)
    if rules.product == "days":
        columns = _with_days(person, columns, rules.timed)
    offsets = run_offsets(person)
    return Chunk(person[offsets[:-1]], np.diff(offsets), columns, steps, origins, dropped, bridging, links, routes)


def _segment_trips(rules: Rules, rows: Rows) -> tuple[NDArray[np.int32], Columns, Links]:
    assert rows.end_x is not None and rows.end_y is not None
    ends = alternating(rows.x, rows.end_x), alternating(rows.y, rows.end_y)
    ground = np.stack(to_wgs84(rules.convert_from, *ends) if rules.convert_from else ends)
    return stays_between(rows, ground, rules.unit_m, rules.radius_m, rules.max_gap_us, bool(rules.diary))


def _usable_fixes(rules: Rules, rows: Rows, dropped: dict[str, int]) -> Rows:
    """In the coordinates that distances are measured in. Those that are left out are counted in `dropped`."""

    def only(kept: NDArray[np.bool_], cause: str) -> Rows:
        dropped[cause] = len(kept) - int(np.count_nonzero(kept))
        return take(rows, np.flatnonzero(kept)) if dropped[cause] else rows

    if rows.accuracy_m is not None:
        rows = only(most_accurate(rows), "less_accurate_fixes_of_one_instant")
    if rules.convert_from:
        lon, lat = to_wgs84(rules.convert_from, rows.x, rows.y)
        rows = replace(rows, x=lon, y=lat)
        rows = only(np.isfinite(lon) & (np.abs(lat) <= 90), "rows_not_on_earth")
    if rules.max_speed_kmh is not None:
        assert rows.start_us is not None
        tracks = Tracks(run_offsets(rows.person), rows.x, rows.y, rows.start_us, rules.unit_m)
        rows = only(reachable(tracks, rules.max_speed_kmh), "fixes_at_an_impossible_speed")
    return rows


def _given_stops(rows: Rows) -> Columns:
    start_us = np.zeros(len(rows.x), np.int64) if rows.start_us is None else rows.start_us
    end_us, end_offset_s = (start_us, rows.start_offset_s) if rows.end_us is None else (rows.end_us, rows.end_offset_s)
    columns = {"x": rows.x, "y": rows.y, "start_us": start_us, "end_us": end_us}
    clocks = {"start_offset_s": rows.start_offset_s, "end_offset_s": end_offset_s}
    return {**columns, **{name: clock for name, clock in clocks.items() if clock is not None}}


def _with_days(person: NDArray[np.int32], stops: Columns, timed: bool) -> Columns:
    def local_us(moment: str) -> NDArray[np.int64]:
        time_us, offset_s = stops[f"{moment}_us"], stops.get(f"{moment}_offset_s")
        return time_us if offset_s is None else time_us + offset_s * np.int64(1_000_000)

    start_us, end_us = local_us("start"), local_us("end")
    first_day = (start_us // DAY_US).astype(np.int32)
    columns: Columns = {name: stops[name] for name in ("x", "y", "start_offset_s") if name in stops}
    columns["first_day"] = first_day
    columns["last_day"] = np.maximum(first_day, (end_us // DAY_US).astype(np.int32))
    columns["duration_us"] = stops["end_us"] - stops["start_us"]
    if timed:
        columns["first_minute"], columns["further_minutes"] = minutes_of_week(start_us, end_us)
    # A clock that is put back over midnight gives a later stop an earlier day.
    if "start_offset_s" in stops and ((first_day[1:] < first_day[:-1]) & (person[1:] == person[:-1])).any():
        order = np.lexsort((first_day, np.cumsum(np.diff(person, prepend=person[0]) != 0)))
        columns = {name: column[order] for name, column in columns.items()}
    return columns


def _segment_fixes(
    rules: Rules, rows: Rows, offsets: NDArray[np.int64], steps: Steps
) -> tuple[NDArray[np.int32], Columns, int, Routes | None]:
    assert rows.start_us is not None
    person, x, y, time_us, offset_s = rows.person, rows.x, rows.y, rows.start_us, rows.start_offset_s
    if rules.max_gap_us is not None and max(steps.longest_short_us, steps.longest_long_us) > rules.max_gap_us:
        offsets = np.union1d(offsets, np.flatnonzero(np.diff(time_us) > rules.max_gap_us) + 1)
    fixes = Tracks(offsets, x, y, time_us, rules.unit_m)
    tracks, kept = _compress(fixes) if rules.compress else (fixes, None)
    stops = find_stays(tracks, rules.radius_m, rules.longer_than_us)
    if rules.product == "moves":
        first, last, length_m = _moves(tracks, stops)
        columns = {"length_m": length_m}
    else:
        first, last = stops.anchor, stops.closing
        x, y = from_wgs84(rules.convert_from, stops.x, stops.y) if rules.convert_from else (stops.x, stops.y)
        columns = {"x": x, "y": y}
    if kept is not None:
        first, last = kept[first], kept[last]
    times: Columns = {"start_us": time_us[first], "end_us": time_us[last], "fixes": last - first}
    if offset_s is not None:
        times |= {"start_offset_s": offset_s[first], "end_offset_s": offset_s[last]}
    bridging, long_gap_us = 0, rules.long_gap_hours * DAY_US // 24
    if rules.product == "moves":
        times["fixes"] += 1
    elif rules.max_gap_us is None and steps.longest_long_us > long_gap_us:
        bridging = _count_bridging(time_us, first, last, long_gap_us)
    routes = route_points(person, fixes, first, last) if rules.routes else None
    if routes and rules.convert_from:
        for passed in (part.columns for part in routes.parts):
            passed["x"], passed["y"] = from_wgs84(rules.convert_from, passed["x"], passed["y"])
    return person[first], columns | times, bridging, routes


def _compress(tracks: Tracks) -> tuple[Tracks, NDArray[np.int64]]:
    """Each run of fixes within a metre of its first becomes their median, at the first one's time.

    A track's last fix is kept as it is, or the last stay would lose its end. Also gives the rows whose times remain.
    """
    runs = find_stays(tracks, COMPRESSION_RADIUS_M, -1)
    x, y, remains = tracks.x.copy(), tracks.y.copy(), np.zeros(len(tracks.x), bool)
    x[runs.anchor], y[runs.anchor] = runs.x, runs.y
    remains[runs.anchor] = remains[tracks.offsets[1:] - 1] = True
    kept = np.flatnonzero(remains)
    return Tracks(np.searchsorted(kept, tracks.offsets), x[kept], y[kept], tracks.time_us[kept], tracks.unit_m), kept


def _moves(tracks: Tracks, stops: Stays) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]:
    """The first fix, last fix and length of each stretch of a track that lies between stops."""
    first = np.sort(np.concatenate((tracks.offsets[:-1], stops.closing)))
    last = np.sort(np.concatenate((stops.anchor, tracks.offsets[1:] - 1)))
    first, last = first[first < last], last[first < last]
    steps = last - first
    starts = np.cumsum(steps) - steps
    rows = np.arange(steps.sum()) + (first - starts).repeat(steps)
    return first, last, np.add.reduceat(step_lengths_m(tracks, rows), starts)


def _count_bridging(time_us: NDArray[np.int64], first: NDArray[np.int64], last: NDArray[np.int64], gap_us: int) -> int:
    gaps = np.flatnonzero(np.diff(time_us) > gap_us)
    return int(np.count_nonzero(np.searchsorted(gaps, last) > np.searchsorted(gaps, first)))
