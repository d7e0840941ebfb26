"""How many people each row of aggregated points stands for."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.values.faults import Fault, Screen
from gpufair.inputs.values.numbers import decimal_mark, floats, is_numeric, parse_numbers
from gpufair.runtime.errors import InputError
from gpufair.runtime.memory import check_memory
from gpufair.runtime.options import ReadingOptions

_MOST_PEOPLE = 2**31 - 1  # they are numbered in 32 bits
_BYTES_A_PERSON = 200  # while they are read and put in order
_NO_COUNT = Fault(
    "rows_with_an_unreadable_count",
    "a count of people that is not a whole number of 0 or more",
    "Weights cannot be used: the test permutes whole people. Check --columns count=NAME.",
    0,
)


def read_counts(dataset: Dataset, columns: Columns, screen: Screen, options: ReadingOptions) -> NDArray[np.int64]:
    """The people in each row of a chunk. A row that has failed a check has none."""
    mark = dataset.once("counts", lambda: _survey(dataset, options))
    counts = _numbers(columns["count"], mark)
    screen.reject(_NO_COUNT, ~(np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))), columns["count"])
    return np.where(screen.kept(), counts, 0).astype(np.int64)


def _numbers(column: pa.Array, mark: str) -> NDArray[np.float64]:
    if is_numeric(column.type):
        return floats(column)
    return parse_numbers(column, mark)[0] if column.type == pa.string() else np.full(len(column), np.nan)


def _survey(dataset: Dataset, options: ReadingOptions) -> str:
    """The decimal mark, once it is known that there are people, and room for them."""
    columns = [chunk["count"] for chunk in dataset.scan("count")]
    semicolons = any(table.delimiter == ";" for table in dataset.tables)
    texts = (column for column in columns if column.type == pa.string())
    mark = decimal_mark(texts, dataset.name, options.decimal, points_in_doubt=semicolons)
    counts = np.concatenate([_numbers(column, mark) for column in columns])
    people = float(counts[np.isfinite(counts) & (counts > 0)].sum())
    cure = "Check that --columns count=NAME names a number of people."
    if not 0 < people <= _MOST_PEOPLE:
        raise InputError(f"The counts in {dataset.name} add up to {people:,.0f} people. {cure}")
    check_memory(people * _BYTES_A_PERSON, f"The {people:,.0f} people counted in {dataset.name}", cure)
    return mark
