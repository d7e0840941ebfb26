"""Strata of a few people who are alike in the covariates, and above all in the result that those predict."""

import math

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.controls.covariates import ranks, standard_homes
from gpufair.outcomes.households import household_kinds
from gpufair.outcomes.records import Covariates

FEWEST_MATCHED = 4  # households. A stratum of m costs 1 / m of the evidence, and a wider one is less alike
# Of each axis, in its standard deviations. A column has 1. The home and the amount of data go most with the groups.
FITTED_WEIGHT, HOME_WEIGHT, ACTIVITY_WEIGHT = 5.0, 2.0, 2.0


def matched_strata(
    covariates: Covariates, fitted: NDArray[np.float64], households: NDArray[np.int32]
) -> NDArray[np.int32]:
    """`fitted` is (people, channels), in standard deviations of the results.

    Households of one kind are matched whole: members are ordered by their fitted result and their axes laid end to
    end. A stratum then holds the members of one rank, one from each household.
    """
    axes, within = _axes(covariates, fitted), covariates.strata
    people, sizes = len(fitted), np.bincount(households)
    by_fit = np.argsort(np.argsort(fitted[:, 0], kind="stable"))
    members = np.lexsort((by_fit, households) if within is None else (by_fit, within, households))
    kinds, starts = household_kinds(households, within), np.cumsum(sizes) - sizes
    strata, count = np.empty(people, np.int32), 0
    for size in np.unique(sizes).tolist():
        own = np.flatnonzero(sizes == size)
        own = own[np.argsort(by_fit[members[starts[own] + size // 2]])]  # which breaks ties on the other axes
        rows = members[starts[own, None] + np.arange(size)]
        is_fitted = np.tile(np.arange(axes.shape[1]) < fitted.shape[1], size)
        sets = split_points(axes[rows].reshape(len(own), -1), kinds[own], ~is_fitted)
        strata[rows] = count + sets[:, None] * size + np.arange(size)
        count += (int(sets.max()) + 1) * size
    return strata


def _axes(covariates: Covariates, fitted: NDArray[np.float64]) -> NDArray[np.float64]:
    axes = [*(FITTED_WEIGHT * fitted.T)]
    for name, column in covariates.columns.items():
        axes.append(ranks(column) * math.sqrt(12) * (ACTIVITY_WEIGHT if name == "activity" else 1))
    if covariates.homes_m is not None:
        axes += [*(HOME_WEIGHT * standard_homes(covariates.homes_m))]
    return np.column_stack(axes)


def split_points(
    points: NDArray[np.float64], kinds: NDArray[np.int32], telling: NDArray[np.bool_]
) -> NDArray[np.int64]:
    """Sets, numbered from 0, of (points, axes) of one kind each.

    A set is cut in two across the axis of its greatest variance, until it has fewer than twice FEWEST_MATCHED points
    or they are all the same on the `telling` axes. Equal values stay together if they can.
    """
    count, axes = len(points), np.ascontiguousarray(points.T)
    by_rank = np.argsort(axes, axis=1, kind="stable")
    rank = np.empty_like(by_rank)
    np.put_along_axis(rank, by_rank, np.arange(count), axis=1)
    sets = np.unique(kinds, return_inverse=True)[1].astype(np.int64)
    waiting, sizes = np.argsort(sets, kind="stable"), np.bincount(sets)  # each set's points stay together
    numbered = len(sizes)
    while len(waiting):
        variances = _variances(axes.take(waiting, axis=1), sizes)
        divisible = (sizes >= 2 * FEWEST_MATCHED) & variances[telling].any(axis=0)
        waiting, sizes = waiting[divisible.repeat(sizes)], sizes[divisible]
        if not len(waiting):
            break
        part = np.arange(len(sizes)).repeat(sizes)
        row = (count * variances.argmax(axis=0)[divisible]).repeat(sizes)  # where the chosen axis starts
        waiting = by_rank.take(row + np.sort(part * count + rank.take(row + waiting)) - part * count)
        lower = _lower_sizes(axes.take(row + waiting), sizes)
        sizes = np.column_stack((lower, sizes - lower)).ravel()
        beyond = (np.arange(len(sizes)) % 2 == 1).repeat(sizes)
        sets[waiting[beyond]] = numbered + part[beyond]
        numbered += len(lower)
    return sets


def _variances(values: NDArray[np.float64], sizes: NDArray[np.int64]) -> NDArray[np.float64]:
    """(axes, runs) for runs of these sizes. Exactly 0 where a run has one value. It overwrites the values."""
    starts = np.cumsum(sizes) - sizes
    values -= values[:, starts].repeat(sizes, axis=1)
    means = np.add.reduceat(values, starts, axis=1) / sizes
    return np.add.reduceat(np.square(values, out=values), starts, axis=1) / sizes - means**2


def _lower_sizes(values: NDArray[np.float64], sizes: NDArray[np.int64]) -> NDArray[np.int64]:
    """For ascending runs: where the value changes nearest to the middle, or else the middle."""
    starts = np.cumsum(sizes) - sizes
    changes = np.concatenate(([0], np.flatnonzero(np.diff(values)) + 1, [len(values)]))
    after = np.searchsorted(changes, starts + sizes // 2)
    cuts = np.stack((changes[after], changes[after - 1])) - starts
    smaller = np.minimum(cuts, sizes - cuts)
    best = np.take_along_axis(cuts, smaller.argmax(axis=0)[None], axis=0)[0]
    return np.where(smaller.max(axis=0) >= FEWEST_MATCHED, best, sizes // 2)
