"""From a movement input to everyone's stops."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cpu_fallback.protocol import StopArrays
from gpufair.errors import InputError
from gpufair.inputs.arrays import take
from gpufair.inputs.ids import id_order
from gpufair.inputs.movement import open_movement
from gpufair.inputs.records import MovementSource, Rows
from gpufair.ledger import Ledger
from gpufair.options import Options
from gpufair.threads import thread_map
from gpufair.trajectories.blocks import Blocks
from gpufair.trajectories.kinds import Steps, count_steps, stated_kind
from gpufair.trajectories.placing import check_clock, place
from gpufair.trajectories.plane import is_in_degrees, is_true_to_scale, projected_unit_m
from gpufair.trajectories.records import Stops
from gpufair.trajectories.rows import tidy
from gpufair.trajectories.segments import Columns, Piece, Rules, segment_block
from gpufair.trajectories.tables import segment_table

MOST_THREADS = 8  # each holds a few blocks in memory, and one reader cannot feed more
MOST_GUESSED_CHECKINS = 20_000_000  # rows that are kept on the word of the first block alone
_KIND_NAMES = {"fixes": "GPS fixes", "stops": "stops", "checkins": "check-ins", "points": "points"}


def load_stops(source: object, options: Options, ledger: Ledger, cluster: Any = None) -> Stops:
    """Read a movement input of any kind, and give its stops in the plane."""
    movement = open_movement(source, options, ledger)
    kind, pieces = _segment(movement, _rules(movement, options, "days"), options.threads, ledger, cluster)
    if not any(len(piece.people) for piece in pieces):
        raise InputError(_no_stop_message(movement, options))
    with ledger.stage("plane"):
        ids, offsets, columns = _in_id_order(movement, pieces, options.threads)
        offset_s = columns.pop("start_offset_s", None)
        if movement.zoned and kind != "points":
            check_clock(movement.crs, columns["x"], columns["y"], offset_s, ledger)
        crs, lost = place(movement, columns["x"], columns["y"], options.threads, ledger)
        if len(lost):
            offsets -= np.searchsorted(lost, offsets)
            for name in columns:
                columns[name] = np.delete(columns[name], lost)
    if without_stop := np.count_nonzero(np.diff(offsets) == 0):
        ledger.notice(f"{without_stop:,} of {len(ids):,} people have no stop. They stay in, and belong to no group.")
    arrays = StopArrays(offsets, *(columns[name] for name in ("x", "y", "first_day", "last_day", "duration_us")))
    return Stops(ids, arrays, crs, kind)


def stop_table(
    source: object, options: Options, ledger: Ledger, *, moves: bool = False, cluster: Any = None
) -> pa.Table:
    """The stops in GPS fixes, or the moves between them, in order of id and time."""
    movement = open_movement(source, options, ledger)
    rules = _rules(movement, options, "moves" if moves else "stops")
    if rules.kind != "fixes":
        raise InputError(
            f"Stops are detected in GPS fixes, and {movement.name} is read as {_KIND_NAMES[rules.kind]}, which can be "
            "audited as they are. If its rows are fixes, use --kind fixes and name the time with --columns time=NAME."
        )
    _, pieces = _segment(movement, rules, options.threads, ledger, cluster)
    ids, offsets, columns = _in_id_order(movement, pieces, options.threads)
    counts = np.diff(offsets)
    if not moves and not counts.any():
        ledger.warn(_no_stop_message(movement, options))
    elif not moves and not counts.all():
        ledger.warn(
            f"{np.count_nonzero(counts == 0):,} of {len(ids):,} people have no stop, and so no row in the table. "
            "An audit of the fixes counts them; an audit of this table cannot."
        )
    return segment_table(movement, take(ids, np.arange(len(ids)).repeat(counts)), columns, options.timezone)


def _no_stop_message(movement: MovementSource, options: Options) -> str:
    return (
        f"Nobody in {movement.name} stays within {options.stop_radius:g} m for more than {options.stop_minutes:g} "
        "minutes, so there are no stops. Change --stop-radius, --stop-minutes or --max-gap, or use --kind checkins "
        "if each row is a visit."
    )


def _rules(movement: MovementSource, options: Options, product: str) -> Rules:
    if not 0 < options.stop_radius < math.inf:
        raise InputError(f"--stop-radius must be a number of metres above 0, not {options.stop_radius}.")
    if not 0 <= options.stop_minutes < math.inf:
        raise InputError(f"--stop-minutes must be 0 or more, not {options.stop_minutes}.")
    if options.max_gap is not None and not options.max_gap > 0:
        raise InputError(f"--max-gap must be a number of minutes above 0, not {options.max_gap}.")
    kind = stated_kind(movement, options.kind)
    unit_m = projected_unit_m(movement.crs)
    return Rules(
        kind=kind or "fixes",
        product=product,
        guessing=kind is None,
        radius_m=float(options.stop_radius),
        longer_than_us=_microseconds(options.stop_minutes),
        max_gap_us=None if options.max_gap is None else _microseconds(options.max_gap),
        compress=options.compress,
        unit_m=unit_m,
        convert_from=None if unit_m or is_in_degrees(movement.crs) else movement.crs,
    )


def _microseconds(minutes: float) -> int:
    return round(min(minutes * 60e6, 2**62))


def _segment(
    movement: MovementSource, rules: Rules, threads: int, ledger: Ledger, cluster: Any
) -> tuple[str, list[Piece]]:
    """One pass over the input, and another only if the whole of it refutes what the first assumed."""
    threads = min(threads, MOST_THREADS)
    may_guess = rules.guessing and rules.product == "days" and movement.estimated_rows <= MOST_GUESSED_CHECKINS

    def work(rules: Rules, blocks: Iterator[Rows]) -> tuple[Rules, list[Piece]]:
        if rules.guessing and may_guess:
            first = list(islice(blocks, 1))
            rules = replace(rules, kind=sum((count_steps(tidy(rows)) for rows in first), Steps()).kind)
            blocks = chain(first, blocks)
        if cluster is not None and rules.kind == "fixes":
            return rules, list(cluster.map(segment_block, blocks, rules))
        return rules, list(thread_map(partial(segment_block, rules), blocks, threads))

    with closing(Blocks(movement, threads, ledger)) as blocks:
        rules, pieces = blocks.apply(partial(work, rules))
        if not pieces:
            raise InputError(f"{movement.name} has no usable row. Check the file, and --columns.")
        steps = sum((piece.steps for piece in pieces), Steps())
        reason = f", as {steps.reason} (--kind overrides this)" if rules.guessing else ""
        if rules.guessing and steps.kind != rules.kind:
            if rules.product == "days":
                pieces.clear()
                rules, pieces = blocks.apply(partial(work, replace(rules, kind=steps.kind, guessing=False)))
            else:
                reason = ""
                ledger.warn(
                    f"An audit would read {movement.name} as check-ins, as {steps.reason}. Stops found in rows that "
                    "sparse may mean little."
                )
        if rules.kind == "fixes" and rules.unit_m and not _was_true_to_scale(movement.crs, rules.unit_m, pieces):
            on_sphere = replace(rules, guessing=False, unit_m=None, convert_from=movement.crs)
            rules, pieces = blocks.apply(partial(work, on_sphere))
    ledger.notice(f"Reading {movement.name} as {_KIND_NAMES[rules.kind]}{reason}.")
    _record_losses(pieces, ledger)
    return rules.kind, pieces


def _was_true_to_scale(crs: str, unit_m: float, pieces: list[Piece]) -> bool:
    """Judged at the median of the places where people's tracks begin."""
    x, y = np.median(np.concatenate([piece.origins for piece in pieces], axis=1), axis=1)
    return is_true_to_scale(crs, unit_m, x, y)


def _record_losses(pieces: list[Piece], ledger: Ledger) -> None:
    ledger.drop("duplicate_rows", sum(piece.repeated_rows for piece in pieces))
    ledger.drop("rows_not_on_earth", sum(piece.lost_rows for piece in pieces))
    if bridging := sum(piece.bridging_stops for piece in pieces):
        ledger.warn(
            f"{bridging:,} {'stop bridges' if bridging == 1 else 'stops bridge'} a gap of more than a day between "
            "fixes, and so may count days that were spent elsewhere. Use --max-gap MINUTES to end stays at gaps."
        )


def _in_id_order(
    movement: MovementSource, pieces: list[Piece], threads: int
) -> tuple[pa.Array, NDArray[np.int64], Columns]:
    """The ids, each person's offset, and whole columns. The pieces give up each column once it is copied."""
    ids = movement.ids()
    order = id_order(ids)
    rank = np.empty(len(ids), np.int64)
    rank[order] = np.arange(len(ids))
    offsets = np.zeros(len(ids) + 1, np.int64)
    for piece in pieces:
        offsets[rank[piece.people] + 1] = piece.counts
    np.cumsum(offsets, out=offsets)
    shifts = [offsets[rank[piece.people]] - (np.cumsum(piece.counts) - piece.counts) for piece in pieces]
    types = {name: column.dtype for piece in pieces for name, column in piece.columns.items()}

    def gather(name: str) -> NDArray[Any]:
        whole = np.zeros(offsets[-1], types[name])
        for piece, shift in zip(pieces, shifts, strict=True):
            part = piece.columns.pop(name, None)
            if part is None or not len(part):
                continue
            if (shift == shift[0]).all():
                whole[shift[0] : shift[0] + len(part)] = part
            else:
                whole[np.arange(len(part)) + shift.repeat(piece.counts)] = part
        return whole

    columns = dict(zip(types, thread_map(gather, types, min(threads, 2)), strict=True))
    return take(ids, order), offsets, columns
