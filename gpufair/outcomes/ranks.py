"""Scores as ranks, which no outlier can dominate."""

import numpy as np
from numpy.typing import NDArray


def percentile_ranks(scores: NDArray[np.float64]) -> NDArray[np.float64]:
    """The percentage of scores below each one, in which its ties count half. The mean is 50."""
    _, position, ties = np.unique(scores, return_inverse=True, return_counts=True)
    return (100 * (np.cumsum(ties) - ties / 2) / len(scores))[position]
