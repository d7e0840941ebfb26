"""From the maxima of the permutations to p-values."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

TIE = 1e-9  # relative


def p_values(ratios: ArrayLike, null_maxima: NDArray[np.float64]) -> NDArray[np.float64]:
    """(1 + the number of maxima at least as large, ties included) / (permutations + 1)."""
    smaller = np.searchsorted(np.sort(null_maxima), np.asarray(ratios) * (1 - TIE))
    return (1 + len(null_maxima) - smaller) / (len(null_maxima) + 1)


def critical_value(null_maxima: NDArray[np.float64], alpha: float) -> float:
    """The value that a ratio must exceed, by more than a tie, for p <= alpha."""
    rank = len(null_maxima) - maxima_that_rule_out(len(null_maxima), alpha)
    return float(np.partition(null_maxima, rank)[rank])


@lru_cache
def maxima_that_rule_out(permutations: int, alpha: float) -> int:
    """A ratio that so many of the maxima reach has p > alpha."""
    return int(np.count_nonzero(np.arange(1, permutations + 1) / (permutations + 1) <= alpha))


def lowered(ratio: Any) -> Any:
    """Safely below `ratio`, its ties and any rounding of it. Screens and bounds use this, so they err towards work."""
    return np.maximum(ratio * (1 - 1e-6) - 1e-6, 0.0)
