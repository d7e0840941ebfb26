"""Ids for points that have none."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import from_numpy, take, to_numpy
from gpufair.inputs.columns import Roles
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.formats.tables import Chunk
from gpufair.inputs.label_columns import LABEL_ROLES, label_roles, read_labels
from gpufair.inputs.values.accuracy import AccuracyReader
from gpufair.inputs.values.counts import read_counts
from gpufair.inputs.values.faults import Screen, Tally
from gpufair.inputs.values.ids import row_ids
from gpufair.inputs.values.labels import join_parts
from gpufair.inputs.values.positions import PositionReader
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions


def number_rows(
    points: Dataset, options: ReadingOptions, covariates: Sequence[Roles] = ()
) -> tuple[pa.Array, list[Columns], list[Columns]]:
    """The number of each row that has a usable position, in file order, their labels, and those of the other rows.

    Permutations follow id order, so the order of these ids goes by position and then by labels. Rows that tie are
    alike in all that an audit reads: shuffling the file changes nothing but the numbers. With a count, each row is
    repeated for its people, and it is they who are numbered. Rows that tie take their `covariates` in sorted order.
    """
    unheard = RunLog()  # whatever there is to say is said when these columns are read for their own sake
    with suppress(InputError):  # points need no predictions; if they are audited, `read_predictions` raises this
        both = [own | label_roles(table, options, own) for table, own in zip(points.tables, points.roles, strict=True)]
        both = [own | more for own, more in zip(both, covariates, strict=True)] if covariates else both
        points = Dataset(points.name, points.tables, both, options, points.places)
    reader, tally = points.places or PositionReader(points, options, unheard), Tally(points.name)

    extra = list(covariates[0]) if covariates else []
    accuracies = AccuracyReader(points, options)

    def check(columns: Columns, chunk: Chunk) -> tuple[Screen, Columns, Columns]:
        screen = Screen(chunk)
        x, y = reader.read(columns, screen)
        accuracies.screen(columns, screen)
        people = read_counts(points, columns, screen, options) if "count" in columns else screen.kept()
        rows = np.arange(screen.rows).repeat(people)
        labels = {role: columns[role] for role in (*LABEL_ROLES, *extra) if role in columns}
        everyone = read_counts(points, columns, Screen(chunk), options) if "count" in columns else 1
        lost_rows = np.arange(screen.rows).repeat(screen.lost() * everyone)
        values = {"x": from_numpy(x), "y": from_numpy(y), **labels}
        kept = {role: take(column, rows) for role, column in values.items()}
        return screen, kept, {role: take(column, lost_rows) for role, column in labels.items()}

    numbers: list[NDArray[np.int64]] = []
    chunks, lost = [], []
    for table, (screen, columns, others) in points.map(check):
        numbers.append(tally.rows + 1 + np.flatnonzero(screen.kept()))
        tally.add(screen, table)
        chunks.append(columns)
        lost.append(others)
    tally.check()
    keys = {axis: pa.concat_arrays([columns[axis] for columns in chunks]) for axis in "xy"}
    with suppress(InputError):
        keys |= read_labels(points, chunks, options, unheard)
    order = sorted_rows(keys)
    if extra:
        whole = {role: join_parts([columns[role] for columns in chunks], points.name) for role in chunks[0]}
        source = np.empty_like(order)
        source[order] = sorted_rows(keys | {role: whole[role] for role in extra})
        chunks = [whole | {role: take(whole[role], source) for role in extra}]
    counted = "count" in points.roles[0]
    return row_ids(np.arange(1, len(order) + 1) if counted else np.concatenate(numbers), order), chunks, lost


def sorted_rows(keys: Columns) -> NDArray[np.int64]:
    rows = pa.RecordBatch.from_arrays(list(keys.values()), [str(at) for at in range(len(keys))])
    return to_numpy(pc.sort_indices(rows, sort_keys=[(name, "ascending") for name in rows.schema.names]), np.int64)
