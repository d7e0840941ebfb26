"""Finding and reading the columns that hold predictions, truths and strata."""

import pyarrow as pa

from gpufair.inputs.columns import Roles, absent, find, heading
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.labels import clean_labels, clean_strata, join_parts
from gpufair.inputs.tables import Table
from gpufair.ledger import Ledger
from gpufair.options import Options

LABEL_ROLES = ("prediction", "truth", "stratum")


def label_roles(table: Table, options: Options, taken: Roles) -> Roles:
    roles: Roles = {}
    for role in LABEL_ROLES:
        if role == "prediction" or role in options.columns or (role == "truth" and options.metric != "parity"):
            position = find(table, role, options, taken | roles)
            if position is None:
                raise absent(table, role, role)
            roles[role] = position
    return roles


def read_labels(dataset: Dataset, pieces: list[Columns], options: Options, ledger: Ledger) -> dict[str, pa.Array]:
    labels = {}
    semicolons = any(table.delimiter == ";" for table in dataset.tables)
    for role in LABEL_ROLES:
        if role in dataset.roles[0]:
            where = f"Column {heading(dataset.tables[0], dataset.roles[0][role])} of {dataset.name}"
            column = join_parts([columns[role] for columns in pieces], where)
            if role == "stratum":
                labels[role] = clean_strata(column)
            else:
                labels[role] = clean_labels(column, where, options, ledger, semicolons=semicolons)
    return labels
