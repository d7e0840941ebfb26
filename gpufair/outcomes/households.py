"""People who may share a result, and which households can take each other's place."""

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.classes import Column
from gpufair.runtime.log import RunLog


def number_households(household: Column, log: RunLog) -> NDArray[np.int32] | None:
    """By their first members, so that their names play no part. None if everyone is audited alone."""
    _, first, inverse = np.unique(household.codes, return_index=True, return_inverse=True)
    if len(first) == len(inverse):
        log.notice(f"No two audited people share a value of {household.title}, so people are taken one by one.")
        return None
    log.notice(
        f"The {len(first):,} households of {household.title} are each taken as a whole "
        f"(up to {np.bincount(inverse).max():,} audited members)."
    )
    return np.argsort(np.argsort(first))[inverse].astype(np.int32)


def member_order(households: NDArray[np.int32], strata: NDArray[np.int32] | None) -> NDArray[np.int64]:
    """People by household, then stratum, then id. In a swap, members take each other's results in this order."""
    return np.lexsort((households,) if strata is None else (strata, households))


def household_kinds(households: NDArray[np.int32], strata: NDArray[np.int32] | None) -> NDArray[np.int32]:
    """For each household. Those of a kind have as many members in each stratum, so no swap crosses a stratum."""
    sizes = np.bincount(households)
    starts = np.cumsum(sizes) - sizes
    ordered = np.zeros(len(households), np.int32) if strata is None else strata[member_order(households, strata)]
    kinds, count = np.empty(len(sizes), np.int32), 0
    for size in np.unique(sizes):
        own = np.flatnonzero(sizes == size)
        distinct, kind = np.unique(ordered[starts[own, None] + np.arange(size)], axis=0, return_inverse=True)
        kinds[own], count = count + kind.ravel(), count + len(distinct)
    return kinds
