"""Each person's result as the covariates alone predict it, by models that never saw their household.

An additive model comes first, as trees follow a slope badly. Boosted trees take its prediction as one more feature.
What is then left over among the nearest other households, and among those with the same value of a column, is added,
as trees miss small districts and rare values.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.controls.covariates import ranks, standard_homes
from gpufair.outcomes.records import Covariates
from gpufair.outcomes.strata import crossed
from gpufair.runtime.threads import thread_map

FOLDS = 3
FEWEST_TO_FIT = 12  # households
BINS = 12  # of a number, in the additive model
NEIGHBOURS = (1, 3, 9, 27)  # households

Matrix = NDArray[np.float64]


def fit_out_of_fold(covariates: Covariates, terms: Matrix, households: NDArray[np.int32], threads: int) -> Matrix:
    """Predictions of the (people, channels) terms. They depend on the people's order, and not on the threads."""
    centre, scale = terms.mean(axis=0), terms.std(axis=0)
    if households.max() + 1 < FEWEST_TO_FIT or not scale.any():
        return np.broadcast_to(centre, terms.shape).copy()
    import sklearn.ensemble  # noqa: F401  (its OpenMP must be loaded before it can be limited)
    from sklearn.linear_model import Ridge
    from threadpoolctl import ThreadpoolController

    standard = (terms - centre) / np.where(scale > 0, scale, 1)
    design, features = _design(covariates)
    folds = np.random.default_rng(0).permutation(households.max() + 1)[households] % FOLDS
    pools = ThreadpoolController()

    def predict(fold: int) -> Matrix:
        known = folds != fold
        with pools.limit(limits=1, user_api="openmp"):  # sums over several threads are rounded differently
            line = Ridge(solver="sparse_cg").fit(design[known], standard[known]).predict(design).reshape(terms.shape)
            extended = np.column_stack((features, line))
            return _boosted(extended[known], standard[known], extended[~known])

    fitted = np.empty_like(standard)
    with pools.limit(limits=1, user_api="blas"):
        for fold, predicted in enumerate(thread_map(predict, range(FOLDS), threads)):
            fitted[folds == fold] = predicted
        fitted += _left_over(covariates, households, standard - fitted, threads)
    return np.clip(centre + fitted * scale, terms.min(axis=0), terms.max(axis=0))


def _boosted(features: Matrix, terms: Matrix, others: Matrix) -> Matrix:
    """The terms of people with the features `others`."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    model = HistGradientBoostingRegressor(
        learning_rate=0.2, max_iter=50, min_samples_leaf=10, early_stopping=False, random_state=0
    )
    return np.column_stack([model.fit(features, channel).predict(others) for channel in terms.T])


def _design(covariates: Covariates) -> tuple[Any, Matrix]:
    """The sparse matrix of the additive model, and the features of the trees."""
    from scipy import sparse

    levels, slopes, features = [], [], []
    for column in covariates.columns.values():
        features.append(rank := ranks(column))
        many_numbers = column.numeric and len(column.distinct) > BINS
        levels.append(np.floor(rank * BINS).clip(-1).astype(np.int64) + 1 if many_numbers else column.codes + 1)
        if many_numbers:
            slopes.append(_standardised(np.append(column.distinct, np.nan)[column.codes]))
    if covariates.strata is not None:
        levels.append(covariates.strata.astype(np.int64))
        features.append(covariates.strata.astype(np.float64))
    if covariates.homes_m is not None:
        east, north = standard_homes(covariates.homes_m)
        slopes += [east, north]
        features += [east, north, east + north, east - north]
    rows = np.arange(len(features[0]) + 1)
    blocks = [sparse.csr_array((np.ones(len(level)), level, rows)) for level in levels]
    blocks += [sparse.csr_array(slope[:, None] / 4) for slope in slopes]  # on a like scale, the solver ends sooner
    return sparse.hstack(blocks, format="csr"), np.column_stack(features)


def _standardised(numbers: NDArray[np.float64]) -> NDArray[np.float64]:
    """With outliers drawn in, and 0 where one is missing."""
    low, middle, high = np.nanquantile(numbers, [0.002, 0.5, 0.998])
    centred = np.nan_to_num(numbers.clip(low, high) - middle) / ((high - low) or 1.0)
    return centred / (centred.std() or 1.0)


def _left_over(covariates: Covariates, households: NDArray[np.int32], errors: Matrix, threads: int) -> Matrix:
    """The part of each person's error that other households' errors predict: the nearest, and those of equal values."""
    from scipy.optimize import nnls

    peers = [
        _means_by_value(column.codes, households, errors)
        for column in covariates.columns.values()
        if len(column.distinct) > BINS
    ]
    if covariates.homes_m is not None:
        peers += _means_nearby(covariates.homes_m, households, errors, threads)
    predicted = np.zeros_like(errors)
    for channel, error in enumerate(errors.T) if peers else ():
        means = np.column_stack([one[:, channel] for one in peers])
        # Other folds were fitted on this person's result, so a negative weight would only read that back.
        predicted[:, channel] = means @ nnls(means, error)[0]
    return predicted


def _means_by_value(codes: NDArray[np.int64], households: NDArray[np.int32], errors: Matrix) -> Matrix:
    """Drawn towards 0 as if by one more person."""
    values = codes + 1
    own = crossed(values, households)
    others = np.bincount(values)[values] - np.bincount(own)[own]
    sums = [np.bincount(values, error)[values] - np.bincount(own, error)[own] for error in errors.T]
    return np.column_stack(sums) / (others[:, None] + 1)


def _means_nearby(homes_m: Matrix, households: NDArray[np.int32], errors: Matrix, threads: int) -> list[Matrix]:
    from scipy.spatial import cKDTree

    housed = np.flatnonzero(~np.isnan(homes_m[0]))
    _, first, own = np.unique(households[housed], return_index=True, return_inverse=True)
    if len(first) <= 2 * NEIGHBOURS[-1]:
        return []
    points_m = homes_m[:, housed[first]].T
    # Homes on one spot are parted by a hair, or the tree would compare them all and always give the same few.
    points_m = points_m + np.random.default_rng(0).normal(0, 0.01, points_m.shape)
    nearest = cKDTree(points_m, balanced_tree=False).query(points_m, NEIGHBOURS[-1] + 1, workers=threads)[1][:, 1:]
    means = np.column_stack([np.bincount(own, error) / np.bincount(own) for error in errors[housed].T])
    nearby = np.zeros((len(NEIGHBOURS), *errors.shape))
    for means_of_count, count in zip(nearby, NEIGHBOURS, strict=True):
        means_of_count[housed] = np.column_stack([mean[nearest[:, :count]].mean(axis=1) for mean in means.T])[own]
    return list(nearby)
