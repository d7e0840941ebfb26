"""What else the predictions say of each person: the columns that an option names, and their home."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpufair.inputs.arrays import encode, from_numpy, matches, nulls, take
from gpufair.inputs.columns import Roles, contents, given, heading, named
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.formats.tables import Chunk, Table
from gpufair.inputs.names import HOME_ROLES
from gpufair.inputs.values.clocks import DAY_S, MICROSECONDS
from gpufair.inputs.values.dates import find_date_order, parse_written
from gpufair.inputs.values.faults import Screen, Tally
from gpufair.inputs.values.labels import clean_labels, clean_strata, join_parts
from gpufair.inputs.values.positions import PositionReader
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import FACTORS, ReadingOptions

_CODE = r"\s*(?:0\d+|[A-Z]\d+(?:\.\d+)?|\d+[A-JLN-Z])\s*"  # of postcodes, diagnoses or trades; 5K and 2M are amounts
_DATE = r"(?:\d{4}-\d\d-\d\d|\d{4}/\d\d?/\d\d?|\d\d?[ ./-](?:\d\d?|[A-Za-z]{3,9})[ ./-]\d{4})(?:[T ].*)?"
_MONEY = r"^\s*(-?)(?:\p{Sc}\s?([\d.,]+)|([\d.,]+)\s?\p{Sc})\s*$"
_YEAR_US = 365.2425 * DAY_S * MICROSECONDS


def column_role(name: str) -> str:
    """Keeps a column that is wanted by name apart from the role of that name."""
    return f"column {name!r}"


def covariate_roles(table: Table, options: ReadingOptions, wanted: Mapping[str, str]) -> Roles:
    roles = {role: given(table, role, options) for role in HOME_ROLES if role in options.columns}
    if roles and (tuple(roles) not in (HOME_ROLES[:2], HOME_ROLES[2:]) or len(set(roles.values())) < 2):
        raise InputError("A home takes two columns: --columns home_lon=NAME,home_lat=NAME, or home_x and home_y.")
    for name, flag in wanted.items():
        found = named(table, name)
        if not found:
            others = (
                f" {flag} also takes {' and '.join(FACTORS)}." if flag == "--given" and options.unit != "trip" else ""
            )
            raise InputError(f"{table.name} has no column {name!r}, which {flag} names. {contents(table)}{others}")
        if len(found) > 1:
            numbers = " and ".join(str(at + 1) for at in found)
            raise InputError(f"{table.name} has several columns called {name!r}. Give {flag} a number: {numbers}.")
        roles[column_role(name)] = found[0]
    return roles


def read_covariates(
    dataset: Dataset, chunks: list[Columns], wanted: Mapping[str, str], options: ReadingOptions, log: RunLog
) -> Columns:
    """By role, with a value for each row of `chunks`."""
    values = _homes(dataset, chunks, options, log)
    semicolons = any(table.delimiter == ";" for table in dataset.tables)
    for role in map(column_role, wanted):
        where = f"Column {heading(dataset.tables[0], dataset.roles[0][role])} of {dataset.name}"
        column = join_parts([columns[role] for columns in chunks], where)
        is_text = column.type == pa.string()
        if is_text and matches(column, _CODE).any():
            values[role] = clean_strata(column)
        elif is_text and (years := _as_years(column, where, options, log)) is not None:
            values[role] = years
        else:
            column = _without_currency(column) if is_text else column
            values[role] = clean_labels(column, where, options, log, semicolons=semicolons)
    return values


def _as_years(column: pa.Array, where: str, options: ReadingOptions, log: RunLog) -> pa.Array | None:
    """If it holds only dates. As text, no date of birth would be any nearer to another."""
    distinct, codes = encode(column)
    if not matches(distinct, _DATE).any():
        return None
    text = clean_strata(distinct)
    if not (matches(text, _DATE) | nulls(text)).all():
        return None
    written = parse_written(text, lambda: options.date_order or find_date_order([text], where))
    if not (written.readable | nulls(text)).all():
        return None
    log.notice(f"{where} holds dates, which were read as years with a fraction.")
    return take(from_numpy(1970 + written.clock_us / _YEAR_US, nulls(text)), codes)


def _without_currency(text: pa.Array) -> pa.Array:
    """Amounts of money are numbers, unless their signs differ."""
    distinct = encode(text)[0]
    signs = pc.replace_substring_regex(distinct.filter(from_numpy(matches(distinct, _MONEY))), r"\P{Sc}", "")
    return pc.replace_substring_regex(text, _MONEY, r"\1\2\3") if len(encode(signs)[0]) == 1 else text


def _homes(dataset: Dataset, chunks: list[Columns], options: ReadingOptions, log: RunLog) -> Columns:
    """Null where there is none, or none that can be used."""
    axes = {role.removeprefix("home_"): role for role in HOME_ROLES if role in dataset.roles[0]}
    if not axes:
        return {}
    roles = [{axis: found[role] for axis, role in axes.items()} for found in dataset.roles]
    homes = Dataset(f"the homes of {dataset.name}", dataset.tables, roles, options)
    # The system of home_x and home_y is that of the movement, which is not known yet.
    reader = PositionReader(homes, replace(options, crs=None), log, role_prefix="home_", any_system="x" in axes)

    def read(columns: Columns, chunk: Chunk) -> tuple[Screen, np.ndarray]:
        screen = Screen(chunk)
        positions = np.stack(reader.read(columns, screen))
        return screen, np.where(screen.kept(), positions, np.nan)

    tally = Tally(homes.name)
    for table, (screen, _) in homes.map(read):
        tally.add(screen, table)
    tally.check(gaps_are_fine=True)
    parts = [{axis: columns[role] for axis, role in axes.items()} for columns in chunks]
    positions = np.concatenate([read(part, Chunk(list(part.values())))[1] for part in parts], axis=1)
    return {role: from_numpy(axis, np.isnan(axis)) for role, axis in zip(axes.values(), positions, strict=True)}
