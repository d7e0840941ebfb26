"""Cutting, joining and ordering batches of movement rows."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
from gpufair.inputs.records import Rows

COLUMNS = tuple(field.name for field in fields(Rows))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Kernels always get read-only input, so that each is compiled once."""
    view = np.require(array, requirements=["C", "A"]).view()
    view.flags.writeable = False
    return view


def _each_column(rows: Rows, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Rows:
    columns: list[Any] = [getattr(rows, name) for name in COLUMNS]
    changed: list[Any] = [None if column is None else change(column) for column in columns]
    return Rows(*changed)


def cut(rows: Rows, first: int, last: int) -> Rows:
    return _each_column(rows, lambda column: column[first:last])


def take(rows: Rows, positions: NDArray[np.int64]) -> Rows:
    return _each_column(rows, lambda column: column.take(positions))


def join_column(parts: Sequence[Rows], name: str) -> Any:
    """One column of all parts. A part without clock offsets has offsets of zero."""
    columns = [getattr(part, name) for part in parts]
    if all(column is None for column in columns):
        return None
    return np.concatenate(
        [
            np.zeros(len(part.person), np.int32) if column is None else column
            for part, column in zip(parts, columns, strict=True)
        ]
    )


def join(parts: Sequence[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else Rows(*(join_column(parts, name) for name in COLUMNS))


def run_offsets(values: NDArray[np.integer]) -> NDArray[np.int64]:
    """Where each run of equal values starts, and where the last one ends."""
    if not len(values):
        return np.zeros(1, np.int64)
    return np.concatenate(([0], np.flatnonzero(values[1:] != values[:-1]) + 1, [len(values)]))


@kernel
def _deal(keys: NDArray[np.int32], next_place: NDArray[np.int64], order: NDArray[np.int64]) -> None:
    for row in range(len(keys)):
        order[next_place[keys[row]]] = row
        next_place[keys[row]] += 1


def counting_order(keys: NDArray[np.int32], key_count: int = 0) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The stable order of small non-negative keys, and the offsets of each key in it."""
    offsets = np.concatenate(([0], np.cumsum(np.bincount(keys, minlength=key_count))))
    order = np.empty(len(keys), np.int64)
    _deal(read_only(keys), offsets.copy(), order)
    return order, offsets


def tidy(rows: Rows) -> Rows:
    """Bring each person's rows together, in an order that depends only on their values, and drop repeats.

    Each step is skipped if it has nothing to do, so that sorted input is only looked at.
    """
    heads = rows.person[run_offsets(rows.person)[:-1]]
    if np.bincount(heads - heads.min()).max() > 1:
        rows = take(rows, counting_order(rows.person - heads.min())[0])
    same_person = rows.person[1:] == rows.person[:-1]
    leading = _leading_column(rows)
    if not (same_person & (leading[1:] <= leading[:-1])).any():
        return rows
    if (same_person & (leading[1:] < leading[:-1])).any():
        order = np.argsort(leading)
        rows = take(rows, order[counting_order(rows.person[order] - heads.min())[0]])
    return _settle_ties(rows)


def _leading_column(rows: Rows) -> NDArray[Any]:
    return rows.x if rows.start_us is None else rows.start_us


def _settle_ties(rows: Rows) -> Rows:
    """Order a person's rows of one instant by their other values, and keep one of each that repeats."""
    leading = _leading_column(rows)
    follows_tie = np.concatenate(([False], (rows.person[1:] == rows.person[:-1]) & (leading[1:] == leading[:-1])))
    tied = np.flatnonzero(follows_tie | np.roll(follows_tie, -1))
    if not len(tied):
        return rows
    identity = [np.cumsum(~follows_tie[tied])]
    identity += [column[tied] for column in (rows.end_us, rows.x, rows.y, rows.end_x, rows.end_y) if column is not None]
    details = (rows.accuracy_m, rows.start_offset_s, rows.end_offset_s)
    others = [column[tied] for column in details if column is not None]
    among_tied = np.lexsort((identity + others)[::-1])
    order = np.arange(len(leading))
    order[tied] = tied[among_tied]
    if rows.start_us is not None:
        repeats = np.logical_and.reduce([_same_as_next(key[among_tied]) for key in identity])
        order = np.delete(order, tied[1:][repeats])
    return take(rows, order)


def _same_as_next(values: NDArray[Any]) -> NDArray[np.bool_]:
    return (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
