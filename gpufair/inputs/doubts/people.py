"""Signs that the rows of a table are not one person each. Rows that are not independent give false findings."""

import re

import numpy as np
import pyarrow as pa

from gpufair.inputs.arrays import encode, from_numpy, matches, nulls
from gpufair.inputs.columns import Roles, free_columns, heading, headings
from gpufair.inputs.doubts.repeats import check_for_repeats
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.names import INDEX_NAMES, without_unit, words
from gpufair.inputs.prediction_column import MODEL_WORDS
from gpufair.inputs.values.numbers import parse_numbers, tidy
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import MAX_CLASSES, ReadingOptions

_PERSON_NAME = re.compile(
    r"(?:hashed|anon)?(?:rider|driver|courier|passenger|traveller|traveler|patient|student|employee|worker|client"
    r"|customer|subscriber|member|applicant|borrower|respondent|resident|visitor|account|user|person|device|phone"
    r"|advertiser|advertising|imei|imsi|msisdn|maid|idfa|gaid|pid|pseudonym|email)"
    r"(?:id|no|nr|num|number|key|code|uuid|guid|hash|name)?"
)
_PEOPLE = "people|persons|individuals|users|residents|applicants|customers|population|pop"
_COUNT_NAME = re.compile(
    rf"(?:n|num|number|no|nb|total|count)?(?:of)?(?:{_PEOPLE})(?:count|total)?|(?:person|user|head|row)?(?:counts?|cnt)"
    r"|n|num|number|freq|frequency|total|cases|(?:sample|sampling|survey|person|case|freq|pop)?(?:weights?|wt|wgt)"
)
# A prediction may well follow from one of these alone.
_NO_IDS = MODEL_WORDS.union(
    words("age income year month day hour date time band group type level rank decile percentile zip zipcode postcode"),
    words("tract district zone area neighborhood neighbourhood borough ward city county region state country"),
)
_MOST_COLUMNS = 40  # that are looked into
_FEWEST_PEOPLE = 10  # a column with fewer values is a category
_REPEATED_SHARE = 0.1  # of the rows; fewer repeats do little harm
_CONVINCING_REPEATS = 10  # that would have differed by chance


def names_people(name: str) -> bool:
    return bool(_PERSON_NAME.fullmatch(without_unit(name)))


def check_rows_are_people(table: Table, roles: Roles, name: str, options: ReadingOptions, log: RunLog) -> None:
    """For a table of places and predictions in which each row has been taken for a person."""
    if _ids_name_people(table, roles, options) or _has_unused_id(table, roles, name, options, log):
        return
    if "household" not in roles:  # copies share their household, which is shuffled whole
        check_for_repeats(table, roles, name, log)


def _has_unused_id(table: Table, roles: Roles, name: str, options: ReadingOptions, log: RunLog) -> bool:
    free = _unused_where_rows_are_people(table, roles, options)
    others = [at for at, title in free.items() if not _is_count(title) and not _NO_IDS.intersection(words(title))]
    others = sorted(others, key=lambda at: not names_people(free[at]))[:_MOST_COLUMNS]
    if not others or roles["prediction"] >= len(table.columns):
        return False
    sample = {at: tidy(column) for at, column in table.sample([roles["prediction"], *others]).items()}
    return any(
        _check_unused_id(table, at, sample[at], sample[roles["prediction"]], name, options, log) for at in others
    )


def check_for_counts(table: Table, roles: Roles, name: str, options: ReadingOptions, log: RunLog) -> None:
    """For points, each of which has been taken for one person."""
    counts = [at for at, title in _unused_where_rows_are_people(table, roles, options).items() if _is_count(title)]
    for at, values in table.sample(counts).items() if counts else ():
        if _check_unused_count(table, at, tidy(values), name, log):
            return


def _ids_name_people(table: Table, roles: Roles, options: ReadingOptions) -> bool:
    """Only a bare "id" may just number the rows."""
    return "id" in roles and ("id" in options.columns or without_unit(headings(table)[roles["id"]]) != "id")


def _unused_where_rows_are_people(table: Table, roles: Roles, options: ReadingOptions) -> dict[int, str]:
    if _ids_name_people(table, roles, options):
        return {}
    return {
        at: title
        for at, title in free_columns(table, options, roles).items()
        if at < len(table.columns) and without_unit(title) not in INDEX_NAMES
    }


def _is_count(name: str) -> bool:
    return bool(_COUNT_NAME.fullmatch(without_unit(name)))


def _check_unused_id(
    table: Table, at: int, values: pa.Array, predictions: pa.Array, name: str, options: ReadingOptions, log: RunLog
) -> bool:
    present = from_numpy(~nulls(values) & ~nulls(predictions))
    (distinct, who), (classes, outcome) = encode(values.filter(present)), encode(predictions.filter(present))
    repeats, personal = len(who) - len(distinct), names_people(table.columns[at])
    if len(distinct) < (3 if personal else _FEWEST_PEOPLE) or repeats < _REPEATED_SHARE * len(who):
        return False
    if matches(distinct, r"-?\d*[.,]\d*[1-9]\d*").any():  # a measurement
        return False
    one_each = len(np.unique(who.astype(np.int64) * len(classes) + outcome)) == len(distinct)
    would_differ = repeats * (1 - ((np.bincount(outcome) / len(outcome)) ** 2).sum())
    renames_classes = len(distinct) == len(classes) <= MAX_CLASSES
    telling = one_each and would_differ >= _CONVINCING_REPEATS and not renames_classes
    if not telling and not (personal and (one_each or len(distinct) >= _FEWEST_PEOPLE)):
        return False
    cure = f"give --columns id={table.columns[at] if table.has_header and not table.header_in_doubt else at + 1}"
    message = (
        f"Each row of {name} counts as a person, but the values of column {heading(table, at)} repeat"
        f"{', always with the same prediction' if one_each else ''}. A person who is counted several times can give a "
        f"false finding. If that column names people, {cure}"
        f"{'' if one_each else ', with one prediction for each of them, or --unit trip if rows are trips'}."
    )
    if telling and personal and options.kind == "auto":
        raise InputError(f"{message} If each row is a person, confirm it with --kind points.")
    log.warn(message)
    return True


def _check_unused_count(table: Table, at: int, values: pa.Array, name: str, log: RunLog) -> bool:
    numbers = np.fmin(parse_numbers(values, ".")[0], parse_numbers(values, ",")[0])[~nulls(values)]
    if not (numbers >= 0).all() or (numbers == 1).all():
        return False
    whole = any(not (parse_numbers(values, mark)[0] % 1 != 0)[~nulls(values)].any() for mark in ".,")
    cure = (
        f"If it is the number of people that a row stands for, keep the predictions in the same table and give "
        f"--columns count={table.columns[at]}."
        if whole
        else "Weights cannot be used, as the test permutes whole people."
    )
    log.warn(f"Column {heading(table, at)} of {name} is not used: each row counts as one person. {cure}")
    return True
