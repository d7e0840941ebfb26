"""From a movement input to everyone's stops."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.compute.backend import StopArrays, StopPositions
from gpufair.inputs.arrays import take
from gpufair.inputs.doubts.placeholders import check_for_placeholders
from gpufair.inputs.movement import open_movement
from gpufair.inputs.records import MovementSource, Rows
from gpufair.inputs.values.ids import id_order
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions, StopOptions
from gpufair.runtime.threads import thread_map
from gpufair.trajectories.blocks import Blocks
from gpufair.trajectories.hours import check_times
from gpufair.trajectories.placing import check_clock, is_left_in_utc, place, place_beside
from gpufair.trajectories.plane import Plane, is_in_degrees, is_true_to_scale, projected_unit_m
from gpufair.trajectories.records import Stops
from gpufair.trajectories.rows import tidy
from gpufair.trajectories.segmenting.kinds import Steps, count_steps, stated_kind
from gpufair.trajectories.segmenting.routes import LONGEST_STEP_US, RoutePoints, Routes
from gpufair.trajectories.segmenting.segments import Chunk, Columns, Rules, segment_block
from gpufair.trajectories.segmenting.trips import Links
from gpufair.trajectories.tables import segment_table
from gpufair.trajectories.trip_ends import load_trip_ends

MOST_THREADS = 8  # each holds a few blocks in memory, and one reader cannot feed more
MOST_GUESSED_CHECKINS = 20_000_000  # rows that are kept on the word of the first block alone
MANY_WITH_NO_STOP = 0.1  # of the people
SHORTEST_MEAN_TRACK = 5  # rows with no long step between them; a journey by smart card has two to four
CONVINCING_TRACKS = 50
WINDOW_GAP_HOURS = 4  # with no fix, which can carry a stay through a part of the day
_NO_STOP = "people have no stop"
_KIND_NAMES = {"fixes": "GPS fixes", "stops": "stops", "checkins": "check-ins", "points": "points", "trips": "trips"}


def load_stops(
    source: object,
    reading: ReadingOptions,
    options: StopOptions,
    log: RunLog,
    cluster: Any = None,
    *,
    timed: bool = False,
) -> Stops:
    """Read a movement input of any kind, and give its stops in the plane. `timed` keeps any hours they have."""
    if reading.unit == "trip":
        stops = load_trip_ends(source, reading, options, log, timed)
    else:
        stops = _load_people(source, reading, options, log, cluster, timed)
    check_times(stops, reading.windows, log)
    return stops


def _load_people(
    source: object, reading: ReadingOptions, options: StopOptions, log: RunLog, cluster: Any, timed: bool
) -> Stops:
    movement = open_movement(source, reading, log)
    rules = _rules(movement, reading.kind, options, "days")
    if reading.hours and rules.kind == "points":
        raise InputError(
            f"--hours needs times, and {movement.name} is read as points with none. Name its time column with "
            "--columns time=NAME, or leave --hours out."
        )
    rules = replace(rules, timed=(timed or bool(reading.hours)) and rules.kind != "points", routes=reading.routes)
    if reading.hours:
        rules = replace(rules, long_gap_hours=WINDOW_GAP_HOURS)
    _check_routes(movement, rules)
    kind, chunks, collected = _segment(movement, rules, reading.threads, log, cluster)
    if not any(len(chunk.people) for chunk in chunks):
        raise InputError(_no_stop_message(movement, options))
    with log.stage("plane"):
        ids, offsets, columns = _in_id_order(movement, chunks, reading.threads)
        offset_s = columns.pop("start_offset_s", None)
        degrees = is_in_degrees(movement.crs)
        check_for_placeholders(movement.name, columns["x"], columns["y"], offsets, degrees, reading, log)
        if movement.zoned and kind != "points":
            check_clock(movement, columns["x"], columns["y"], offset_s, log)
        plane, lost = place(movement, columns["x"], columns["y"], reading.threads, log)
        _leave_out(lost, offsets, columns)
        routes = _placed_routes(movement, collected, plane, reading.threads, log) if reading.routes else None
    remark_on_people_with_no_stop(offsets, log)
    arrays = StopArrays(offsets, *(columns[name] for name in ("x", "y", "first_day", "last_day", "duration_us")))
    week_minutes = np.stack((columns["first_minute"], columns["further_minutes"])) if rules.timed else None
    return Stops(
        *(ids, arrays, plane.crs, kind, tuple(movement.id_columns), movement.crs),
        week_minutes=week_minutes,
        clock_is_utc=is_left_in_utc(movement, offset_s, reading.timezone),
        routes=routes,
        route_square_m=collected.square_m,
    )


def _leave_out(rows: NDArray[np.int64], offsets: NDArray[np.int64], columns: Columns) -> None:
    if len(rows):
        offsets -= np.searchsorted(rows, offsets)
        for name in columns:
            columns[name] = np.delete(columns[name], rows)


def _check_routes(movement: MovementSource, rules: Rules, reason: str = "") -> None:
    if rules.routes and rules.kind != "fixes":
        cure = ", or give --kind fixes if its rows are fixes" if reason else ""
        raise InputError(
            f"--routes needs GPS fixes, and {movement.name} is read as {_KIND_NAMES[rules.kind]}{reason}. Those do not "
            f"tell which way people went from one place to the next. Leave --routes out{cure}."
        )


def _placed_routes(
    movement: MovementSource, collected: Routes, plane: Plane, threads: int, log: RunLog
) -> StopPositions:
    steps, joined = collected.steps, collected.joined_steps
    rule = f"at most {LONGEST_STEP_US / 60e6:g} minutes apart, at a possible speed"
    if not joined:
        raise InputError(
            f"--routes follows the line between fixes that are {rule}, and {movement.name} has none such between its "
            "stops. Leave --routes out."
        )
    said = f"Routes follow {joined:,} of the {steps:,} steps between fixes outside stops: those {rule}."
    if 2 * joined < steps:
        log.warn(f"{said} Elsewhere only the fixes themselves count, so many who pass a place are not seen there.")
    else:
        log.notice(said)
    log.notice(f"Each person's routes are kept as points about {collected.square_m:g} m apart.")
    _, offsets, columns = _in_id_order(movement, collected.parts, 1)
    _leave_out(place_beside(plane, movement, columns["x"], columns["y"], threads), offsets, columns)
    return StopPositions(offsets, columns["x"], columns["y"])


def remark_on_people_with_no_stop(offsets: NDArray[np.int64], log: RunLog) -> None:
    """Once in a run, be it of everyone or of those who are audited. A warning stands in place of the notice."""
    without, people = int(np.count_nonzero(offsets[1:] == offsets[:-1])), len(offsets) - 1
    message = f"{without:,} of {people:,} {_NO_STOP}. They stay in, and belong to no group"
    if not without or any(_NO_STOP in said for said in log.warnings):
        return
    if without >= MANY_WITH_NO_STOP * people:
        log.warn(
            f"{message}, so a bias against them cannot be found. If each row is a visit, such as a tap or a check-in, "
            "give --kind checkins; if fixes are noisy, --max-accuracy, --max-speed or a larger --stop-radius; if "
            "tracks are short, a smaller --stop-minutes."
        )
    elif not any(_NO_STOP in said for said in log.notices):
        log.notice(f"{message}.")


def stop_table(
    source: object,
    reading: ReadingOptions,
    options: StopOptions,
    log: RunLog,
    *,
    moves: bool = False,
    cluster: Any = None,
) -> pa.Table:
    """The stops in GPS fixes, or the moves between them, in order of id and time."""
    movement = open_movement(source, reading, log)
    rules = _rules(movement, reading.kind, options, "moves" if moves else "stops")
    if rules.kind != "fixes":
        raise InputError(
            f"Stops are detected in GPS fixes, and {movement.name} is read as {_KIND_NAMES[rules.kind]}, which can be "
            "audited as they are. If its rows are fixes, use --kind fixes and name the time with --columns time=NAME."
        )
    _, chunks, _ = _segment(movement, rules, reading.threads, log, cluster)
    ids, offsets, columns = _in_id_order(movement, chunks, reading.threads)
    counts = np.diff(offsets)
    if not moves and not counts.any():
        log.warn(_no_stop_message(movement, options))
    elif not moves and not counts.all():
        log.warn(
            f"{np.count_nonzero(counts == 0):,} of {len(ids):,} people have no stop, and so no row in the table. "
            "An audit of the fixes counts them; an audit of this table cannot."
        )
    return segment_table(movement, take(ids, np.arange(len(ids)).repeat(counts)), columns, reading.timezone)


def _no_stop_message(movement: MovementSource, options: StopOptions) -> str:
    return (
        f"Nobody in {movement.name} stays within {options.stop_radius:g} m for more than {options.stop_minutes:g} "
        "minutes, so there are no stops. Change --stop-radius, --stop-minutes or --max-gap, or use --kind checkins "
        "if each row is a visit. --max-accuracy and --max-speed leave out noisy fixes, which break stays up."
    )


def _rules(movement: MovementSource, given_kind: str, options: StopOptions, product: str) -> Rules:
    kind = stated_kind(movement, given_kind)
    unit_m = projected_unit_m(movement.crs)
    return Rules(
        kind=kind or "fixes",
        product=product,
        guessing=kind is None,
        radius_m=float(options.stop_radius),
        longer_than_us=_microseconds(options.stop_minutes),
        max_gap_us=None if options.max_gap is None else _microseconds(options.max_gap),
        max_speed_kmh=options.max_speed,
        compress=options.compress,
        unit_m=unit_m,
        convert_from=None if unit_m or is_in_degrees(movement.crs) else movement.crs,
    )


def _microseconds(minutes: float) -> int:
    return round(min(minutes * 60e6, 2**62))


def _segment(
    movement: MovementSource, rules: Rules, threads: int, log: RunLog, cluster: Any
) -> tuple[str, list[Chunk], Routes]:
    """One pass over the input, and another only if the whole of it refutes what the first assumed."""
    threads = min(threads, MOST_THREADS)
    guessed = rules.guessing
    may_guess = rules.guessing and rules.product == "days" and movement.estimated_rows <= MOST_GUESSED_CHECKINS

    routes = Routes()

    def collect(chunks: Iterable[Chunk]) -> list[Chunk]:
        nonlocal routes
        routes, rest = Routes(), []
        for chunk in chunks:
            if chunk.routes:
                routes.add(chunk.routes)
            rest.append(replace(chunk, routes=None))
        return rest

    def work(rules: Rules, blocks: Iterator[Rows]) -> tuple[Rules, list[Chunk]]:
        if rules.guessing and may_guess:
            first = list(islice(blocks, 1))
            rules = replace(rules, kind=sum((count_steps(tidy(rows)) for rows in first), Steps()).kind)
            blocks = chain(first, blocks)
        if rules.kind == "trips" and rules.diary is None:
            first = list(islice(blocks, 1))
            rules = replace(rules, diary=_links(segment_block(rules, rows) for rows in first).diary)
            blocks = chain(first, blocks)
        if cluster is not None and rules.kind == "fixes":
            return rules, collect(cluster.map(segment_block, blocks, rules, one_thread=True))
        return rules, collect(thread_map(partial(segment_block, rules), blocks, threads))

    with closing(Blocks(movement, threads, log)) as blocks:
        rules, chunks = blocks.apply(partial(work, rules))
        if not chunks:
            raise InputError(f"{movement.name} has no usable row. Check the file, and --columns.")
        steps = sum((chunk.steps for chunk in chunks), Steps())
        reason = f", as {steps.reason} (--kind overrides this)" if rules.guessing else ""
        if rules.guessing:
            _check_routes(movement, replace(rules, kind=steps.kind), f", as {steps.reason}")
        if rules.guessing and steps.kind != rules.kind:
            if rules.product == "days":
                chunks.clear()
                rules, chunks = blocks.apply(partial(work, replace(rules, kind=steps.kind, guessing=False)))
            else:
                reason = ""
                log.warn(
                    f"An audit would read {movement.name} as check-ins, as {steps.reason}. Stops found in rows that "
                    "sparse may mean little."
                )
        if rules.kind == "fixes" and rules.unit_m and not _was_true_to_scale(movement.crs, rules.unit_m, chunks):
            on_sphere = replace(rules, guessing=False, unit_m=None, convert_from=movement.crs)
            rules, chunks = blocks.apply(partial(work, on_sphere))
        if rules.kind == "trips":
            links = _links(chunks)
            if links.diary != rules.diary:
                rules, chunks = blocks.apply(partial(work, replace(rules, diary=links.diary)))
            reason = f", which become the stays between them. {links.reason}"
    log.notice(f"Reading {movement.name} as {_KIND_NAMES[rules.kind]}{reason}.")
    if guessed and rules.kind == "fixes" == steps.kind:
        _doubt_fixes(movement, steps, log)
    if rules.max_speed_kmh is not None and rules.kind != "fixes":
        log.warn(
            f"--max-speed has no effect on {_KIND_NAMES[rules.kind]}. If the rows are GPS fixes, give --kind fixes."
        )
    _record_losses(chunks, rules.long_gap_hours, log)
    return rules.kind, chunks, routes


def _doubt_fixes(movement: MovementSource, steps: Steps, log: RunLog) -> None:
    tracks = steps.long + len(movement.ids())
    if tracks >= CONVINCING_TRACKS and (rows := 1 + steps.short / tracks) < SHORTEST_MEAN_TRACK:
        log.warn(
            f"{movement.name} is read as GPS fixes, but has only {rows:.1f} rows on average between gaps of over 30 "
            "minutes, as taps and check-ins do. If each row is a visit, give --kind checkins; if not, confirm with "
            "--kind fixes."
        )


def _links(chunks: Iterable[Chunk]) -> Links:
    return sum((chunk.links for chunk in chunks), Links())


def _was_true_to_scale(crs: str, unit_m: float, chunks: list[Chunk]) -> bool:
    """Judged at the median of the places where people's tracks begin."""
    x, y = np.median(np.concatenate([chunk.origins for chunk in chunks], axis=1), axis=1)
    return is_true_to_scale(crs, unit_m, x, y)


def _record_losses(chunks: list[Chunk], gap_hours: int, log: RunLog) -> None:
    for cause in chunks[0].dropped:
        log.drop(cause, sum(chunk.dropped[cause] for chunk in chunks))
    if bridging := sum(chunk.bridging_stops for chunk in chunks):
        gap, counted = ("a day", "days") if gap_hours == 24 else (f"{gap_hours} hours", "hours")
        log.warn(
            f"{bridging:,} {'stop bridges' if bridging == 1 else 'stops bridge'} a gap of more than {gap} between "
            f"fixes, and so may count {counted} that were spent elsewhere. Use --max-gap MINUTES to end stays at gaps."
        )


def _in_id_order(
    movement: MovementSource, chunks: Sequence[Chunk | RoutePoints], threads: int
) -> tuple[pa.Array, NDArray[np.int64], Columns]:
    """The ids, each person's offset, and whole columns. The chunks give up each column once it is copied."""
    ids = movement.ids()
    order = id_order(ids)
    rank = np.empty(len(ids), np.int64)
    rank[order] = np.arange(len(ids))
    offsets = np.zeros(len(ids) + 1, np.int64)
    for chunk in chunks:
        offsets[rank[chunk.people] + 1] = chunk.counts
    np.cumsum(offsets, out=offsets)
    shifts = [offsets[rank[chunk.people]] - (np.cumsum(chunk.counts) - chunk.counts) for chunk in chunks]
    types = {name: column.dtype for chunk in chunks for name, column in chunk.columns.items()}

    def gather(name: str) -> NDArray[Any]:
        whole = np.zeros(offsets[-1], types[name])
        for chunk, shift in zip(chunks, shifts, strict=True):
            part = chunk.columns.pop(name, None)
            if part is None or not len(part):
                continue
            if (shift == shift[0]).all():
                whole[shift[0] : shift[0] + len(part)] = part
            else:
                whole[np.arange(len(part)) + shift.repeat(chunk.counts)] = part
        return whole

    columns = dict(zip(types, thread_map(gather, types, min(threads, 2)), strict=True))
    return take(ids, order), offsets, columns
