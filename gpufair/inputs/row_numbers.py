"""Ids for points that have none."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.errors import InputError
from gpufair.inputs.arrays import from_numpy, to_numpy
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.faults import Screen, Tally
from gpufair.inputs.ids import row_ids
from gpufair.inputs.label_columns import LABEL_ROLES, label_roles, read_labels
from gpufair.inputs.positions import PositionReader
from gpufair.inputs.tables import Piece
from gpufair.ledger import Ledger
from gpufair.options import Options


def number_rows(points: Dataset, options: Options) -> tuple[pa.Array, list[Columns]]:
    """The number of each row that has a usable position, in file order, and those rows' columns of labels.

    Permutations follow id order, so the order of these ids goes by position and then by labels. Rows that tie are
    alike in all that an audit reads: shuffling the file changes nothing but the numbers.
    """
    unheard = Ledger()  # whatever there is to say is said when these columns are read for their own sake
    with suppress(InputError):  # points need no predictions; if they are audited, `read_predictions` raises this
        both = [own | label_roles(table, options, own) for table, own in zip(points.tables, points.roles, strict=True)]
        points = Dataset(points.name, points.tables, both, options.threads)
    reader, tally = PositionReader(points, options, unheard), Tally(points.name)

    def check(columns: Columns, piece: Piece) -> tuple[Screen, Columns]:
        screen = Screen(piece)
        x, y = reader.read(columns, screen)
        labels = {role: columns[role] for role in LABEL_ROLES if role in columns}
        usable = from_numpy(screen.kept())
        return screen, {
            role: column.filter(usable) for role, column in {"x": from_numpy(x), "y": from_numpy(y), **labels}.items()
        }

    numbers: list[NDArray[np.int64]] = []
    pieces = []
    for table, (screen, columns) in points.map(check):
        numbers.append(tally.rows + 1 + np.flatnonzero(screen.kept()))
        tally.add(screen, table)
        pieces.append(columns)
    tally.check()
    keys = {axis: pa.concat_arrays([columns[axis] for columns in pieces]) for axis in "xy"}
    with suppress(InputError):
        keys |= read_labels(points, pieces, options, unheard)
    rows = pa.RecordBatch.from_arrays(list(keys.values()), list(keys))
    order = to_numpy(pc.sort_indices(rows, sort_keys=[(name, "ascending") for name in keys]), np.int64)
    return row_ids(np.concatenate(numbers), order), pieces
