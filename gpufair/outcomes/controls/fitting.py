"""Each person's result as the covariates alone predict it, by models that never saw their household.

An additive model comes first, as trees follow a slope badly. Boosted trees take its prediction as one more feature.
With homes, what is then left over among the nearest other households is added, as trees miss small districts.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.controls.covariates import ranks, standard_homes
from gpufair.outcomes.records import Covariates
from gpufair.runtime.threads import thread_map

FOLDS = 3
FEWEST_TO_FIT = 12  # households
BINS = 12  # of a number, in the additive model
NEIGHBOURS = (1, 3, 9, 27)  # households

Matrix = NDArray[np.float64]
Learner = Callable[[Matrix, Matrix, Matrix], Matrix]  # (features, terms, others' features) -> the others' terms


def boosting(features: Matrix, terms: Matrix, others: Matrix) -> Matrix:
    from sklearn.ensemble import HistGradientBoostingRegressor

    model = HistGradientBoostingRegressor(
        learning_rate=0.2, max_iter=50, min_samples_leaf=10, early_stopping=False, random_state=0
    )
    return np.column_stack([model.fit(features, channel).predict(others) for channel in terms.T])


def forest(features: Matrix, terms: Matrix, others: Matrix) -> Matrix:
    from sklearn.ensemble import ExtraTreesRegressor

    model = ExtraTreesRegressor(20, min_samples_leaf=3, random_state=0)
    return model.fit(features, terms.squeeze()).predict(others).reshape(len(others), -1)


def fit_out_of_fold(
    covariates: Covariates,
    terms: Matrix,
    strata: NDArray[np.int32] | None,
    households: NDArray[np.int32],
    threads: int,
    learner: Learner = boosting,
) -> Matrix:
    """Predictions of the (people, channels) terms. They depend on the people's order, and not on the threads."""
    centre, scale = terms.mean(axis=0), terms.std(axis=0)
    if households.max() + 1 < FEWEST_TO_FIT or not scale.any():
        return np.broadcast_to(centre, terms.shape).copy()
    import sklearn.ensemble  # noqa: F401  (its OpenMP must be loaded before it can be limited)
    from sklearn.linear_model import Ridge
    from threadpoolctl import ThreadpoolController

    standard = (terms - centre) / np.where(scale > 0, scale, 1)
    design, features = _design(covariates, strata)
    folds = np.random.default_rng(0).permutation(households.max() + 1)[households] % FOLDS
    pools = ThreadpoolController()

    def predict(fold: int) -> Matrix:
        known = folds != fold
        with pools.limit(limits=1, user_api="openmp"):  # sums over several threads are rounded differently
            line = Ridge(solver="sparse_cg").fit(design[known], standard[known]).predict(design).reshape(terms.shape)
            extended = np.column_stack((features, line))
            return learner(extended[known], standard[known], extended[~known])

    fitted = np.empty_like(standard)
    with pools.limit(limits=1, user_api="blas"):
        for fold, predicted in enumerate(thread_map(predict, range(FOLDS), threads)):
            fitted[folds == fold] = predicted
        if covariates.homes_m is not None:
            fitted += _left_over_nearby(covariates.homes_m, households, standard - fitted, threads)
    return np.clip(centre + fitted * scale, terms.min(axis=0), terms.max(axis=0))


def _design(covariates: Covariates, strata: NDArray[np.int32] | None) -> tuple[Any, Matrix]:
    """The sparse matrix of the additive model, and the features of the trees."""
    from scipy import sparse

    levels, slopes, features = [], [], []
    for column in covariates.columns.values():
        features.append(rank := ranks(column))
        many_numbers = column.numeric and len(column.distinct) > BINS
        levels.append(np.floor(rank * BINS).clip(-1).astype(np.int64) + 1 if many_numbers else column.codes + 1)
        if many_numbers:
            slopes.append(_standardised(np.append(column.distinct, np.nan)[column.codes]))
    if strata is not None:
        levels.append(strata)
        features.append(strata.astype(np.float64))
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


def _left_over_nearby(homes_m: Matrix, households: NDArray[np.int32], errors: Matrix, threads: int) -> Matrix:
    """The part of each person's error that those of the nearest other households predict."""
    from scipy.spatial import cKDTree

    housed = np.flatnonzero(~np.isnan(homes_m[0]))
    _, first, own = np.unique(households[housed], return_index=True, return_inverse=True)
    predicted = np.zeros_like(errors)
    if len(first) <= 2 * NEIGHBOURS[-1]:
        return predicted
    points_m = homes_m[:, housed[first]].T
    nearest = cKDTree(points_m, balanced_tree=False).query(points_m, NEIGHBOURS[-1] + 1, workers=threads)[1]
    # Where several share a spot, a household need not come first in its own list.
    nearest = np.where(nearest == np.arange(len(first))[:, None], nearest[:, :1], nearest)[:, 1:]
    for channel, error in enumerate(errors[housed].T):
        means = np.bincount(own, error) / np.bincount(own)
        nearby = np.column_stack([means[nearest[:, :count]].mean(axis=1) for count in NEIGHBOURS])[own]
        predicted[housed, channel] = nearby @ np.linalg.lstsq(nearby, error)[0]
    return predicted
