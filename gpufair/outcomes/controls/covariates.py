"""What people are matched on, as arrays: the given columns, the amount of data and the home."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.classes import Column
from gpufair.outcomes.records import Covariates, Outcomes
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.trajectories.records import Stops

MISSING_RANK = -0.25  # apart from every value, as a missing one is a value of its own
MOST_DISTINCT_SHARE = 0.5  # of the people, for a column of text


def gather_covariates(outcomes: Outcomes, stops: Stops, given: Sequence[str], log: RunLog) -> Covariates:
    columns = {name: outcomes.columns[name] for name in given if name in outcomes.columns}
    for name, column in columns.items():
        _review(name, column, outcomes, log)
    if outcomes.prediction is not None:
        columns[outcomes.column_names["prediction"]] = outcomes.prediction
    if "activity" in given:
        distinct, codes = np.unique(stops.counts, return_inverse=True)
        columns["activity"] = Column("the number of stops", codes, distinct.astype(np.float64))
    return Covariates(columns, stops.homes_m if "home" in given else None, outcomes.strata)


def _review(name: str, column: Column, outcomes: Outcomes, log: RunLog) -> None:
    people, missing = len(column.codes), int(np.count_nonzero(column.codes < 0))
    if missing == people:
        raise InputError(f"Nobody who is audited has a value in {column.title}. Fill it, or drop --given {name}.")
    if name == outcomes.column_names.get("truth" if outcomes.prediction else "prediction") and outcomes.tests_column:
        raise InputError(f"--given {name} names the very column that is tested, which would leave nothing. Drop it.")
    if not column.numeric and len(column.distinct) > max(MOST_DISTINCT_SHARE * people, 20):
        raise InputError(
            f"Hardly any two people have the same text in {column.title}, so --given {name} cannot match them. "
            "If it holds numbers, write them without units, and write dates as 1984-03-24."
        )
    if missing:
        log.notice(f"For {missing:,} of {people:,} people, {column.title} is empty. That counts as a value of its own.")


def ranks(column: Column) -> NDArray[np.float64]:
    """From 0 to 1, with ties at their middle. Categories are in the order of their names."""
    counts = np.bincount(column.codes + 1, minlength=len(column.distinct) + 1)[1:]
    return np.append((np.cumsum(counts) - counts / 2) / counts.sum(), MISSING_RANK)[column.codes]


def standard_homes(homes_m: NDArray[np.float64]) -> NDArray[np.float64]:
    """(2, people), in units of the city's spread. Far homes are drawn in, and the homeless lie beyond them all."""
    housed = ~np.isnan(homes_m[0])
    if not housed.any():
        return np.zeros_like(homes_m)
    centred = homes_m - np.median(homes_m[:, housed], axis=1, keepdims=True)
    spread_m = float(np.quantile(np.abs(centred[:, housed]), 0.68)) or 1.0
    standard = 3 * np.arcsinh(centred / (3 * spread_m))
    return np.where(housed, standard, standard[:, housed].min() - 1)
