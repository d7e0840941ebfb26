"""What the test hands to later stages."""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.patterns.packing import Groups
from gpufair.runtime.array_records import array_record


@array_record
class Patterns:
    """Scored patterns, strongest first."""

    zoning: NDArray[np.int32]  # position in the audit's zonings
    cells: NDArray[np.int64]  # (patterns, most cells): keys, padded with NO_CELL
    groups: Groups  # packed if they are many
    ratios: NDArray[np.float64]
    scores: NDArray[np.float64]  # what is tested: the ratio, plus the thorough search's bonus

    def __len__(self) -> int:
        return len(self.ratios)


NO_PATTERNS = Patterns(
    np.empty(0, np.int32),
    np.empty((0, 1), np.int64),
    Membership(np.zeros(1, np.int64), np.empty(0, np.int32)),
    np.empty(0),
    np.empty(0),
)


@array_record
class Findings:
    """The outcome of the test."""

    statistic: float
    p_value: float
    critical_value: float  # a score is significant if it exceeds this by more than a tie
    null_maxima: NDArray[np.float64]  # by permutation
    significant: Patterns  # empty unless p_value <= alpha
    p_values: NDArray[np.float64]  # of the significant patterns
    strongest: Patterns  # the one behind the statistic, significant or not; empty if the statistic is 0

    @property
    def unfair(self) -> bool:
        return len(self.significant) > 0


@array_record
class Contrasts:
    """Groups against everyone else. Values are rates or, for the normal model, means."""

    inside: NDArray[np.float64]
    outside: NDArray[np.float64]
    expected: NDArray[np.float64] | None  # with strata: what they predict inside
    shown_class: NDArray[np.int64] | None  # multinomial: the class that differs most, whose rates are given
    disparity: NDArray[np.float64]  # what a tolerance is held against: |gap|, or total variation; net of strata
    counted_inside: NDArray[np.int64]  # the people behind each value: under equalized odds, those of one truth
    counted_outside: NDArray[np.int64]
