"""Finding and reading the columns that hold predictions, truths, strata and households."""

import pyarrow as pa

from gpufair.inputs.columns import Roles, absent, find, heading
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.prediction_column import find_prediction
from gpufair.inputs.values.labels import clean_labels, clean_strata, join_parts
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

LABEL_ROLES = ("prediction", "truth", "stratum", "household")


def label_roles(table: Table, options: ReadingOptions, taken: Roles) -> Roles:
    roles: Roles = {}
    for role in LABEL_ROLES:
        if role == "prediction" or role in options.columns or (role == "truth" and options.metric != "parity"):
            position = (
                find_prediction(table, options, taken)
                if role == "prediction"
                else find(table, role, options, taken | roles)
            )
            if position is None:
                raise absent(table, role, role)
            roles[role] = position
    return roles


def read_labels(dataset: Dataset, chunks: list[Columns], options: ReadingOptions, log: RunLog) -> dict[str, pa.Array]:
    labels = {}
    semicolons = any(table.delimiter == ";" for table in dataset.tables)
    for role in LABEL_ROLES:
        if role in dataset.roles[0]:
            where = f"Column {heading(dataset.tables[0], dataset.roles[0][role])} of {dataset.name}"
            column = join_parts([columns[role] for columns in chunks], where)
            if role in ("stratum", "household"):
                labels[role] = clean_strata(column)
            else:
                labels[role] = clean_labels(column, where, options, log, semicolons=semicolons)
    return labels
