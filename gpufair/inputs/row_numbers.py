"""Ids for points that have none."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpufair.errors import InputError
from gpufair.inputs.arrays import from_numpy, to_numpy
from gpufair.inputs.dataset import Dataset
from gpufair.inputs.ids import row_ids
from gpufair.inputs.label_columns import LABEL_ROLES, label_roles, read_labels
from gpufair.inputs.positions import POSITION_ROLES, PositionReader
from gpufair.ledger import Ledger
from gpufair.options import Options


def number_rows(points: Dataset, options: Options) -> pa.Array:
    """Each row's number, with an id order that goes by position and then by labels.

    Permutations follow id order. Rows that tie here are alike in all that an audit reads, so shuffling the file
    changes nothing but the numbers.
    """
    unheard = Ledger()  # whatever there is to say is said when these columns are read for their own sake
    reader = PositionReader(points, options, unheard)
    positions = [reader.as_written(columns) for columns in points.scan(*POSITION_ROLES)]
    keys = {name: from_numpy(np.concatenate([piece[axis] for piece in positions])) for axis, name in enumerate("xy")}
    with suppress(InputError):  # points need no predictions; if they are audited, `read_predictions` raises this
        roles = [label_roles(table, options, taken) for table, taken in zip(points.tables, points.roles, strict=True)]
        labelled = Dataset(points.name, points.tables, roles, options.threads)
        keys |= read_labels(labelled, list(labelled.scan(*LABEL_ROLES)), options, unheard)
    rows = pa.RecordBatch.from_arrays(list(keys.values()), list(keys))
    return row_ids(to_numpy(pc.sort_indices(rows, sort_keys=[(name, "ascending") for name in keys]), np.int64))
