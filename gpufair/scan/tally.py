"""What one pass of an audit has found so far, wherever its groups are mined and multiplied."""

import threading
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Entries, Membership, NestedGroups
from gpufair.patterns.families import GroupFamily
from gpufair.runtime.options import ScanOptions
from gpufair.scan.findings import Candidates, KeptCandidates, worth_listing
from gpufair.scan.p_values import critical_value, lowered
from gpufair.scan.statistics.base import Scorer, Statistic


class Tally:
    """The running maximum of each label vector, and the observed groups worth keeping.

    The floor is the smallest running maximum. A ratio below it changes no maximum and, as the critical value is one
    of the maxima, is not significant. That holds at any moment, so the order of the groups cannot change a result.
    """

    def __init__(
        self,
        families: Sequence[GroupFamily],
        statistic: Statistic,
        earlier: NDArray[np.float64],
        known: NDArray[np.float64],
        options: ScanOptions,
    ) -> None:
        """`earlier` has the null maxima of earlier passes, and `known` what other groups have reached in this one."""
        self.families, self.statistic, self.options = families, statistic, options
        self.maxima = known.copy()  # the observed labels' first
        self.candidates = KeptCandidates()
        self._earlier = earlier
        self._keeps_groups = len(earlier) + len(known) - 1 == options.permutations  # only the last pass does
        self._highest_floor = earlier.min(initial=np.inf) if self._keeps_groups else np.inf
        self._lock = threading.Lock()
        self.floor = self.floor_under(known)

    def floor_under(self, maxima: NDArray[np.float64]) -> float:
        return min(maxima.min(), self._highest_floor)

    def critical_under(self, maxima: NDArray[np.float64]) -> float:
        """The critical value if these were the final maxima. Infinite in a pass that keeps no groups."""
        if not self._keeps_groups:
            return np.inf
        return critical_value(np.concatenate((self._earlier, maxima[1:])), self.options.alpha)

    def count(
        self, zoning: int, block: Membership, scorer: Scorer, entries: Entries, cells: NDArray[np.int64] | None = None
    ) -> None:
        """Score these entries of the block's product. `cells` has the block's patterns, if they are known."""
        scores = scorer.scores(np, entries.rows, entries.sums)
        with self._lock:
            np.maximum.at(self.maxima, entries.columns, scores)
            self.floor = self.floor_under(self.maxima)
        observed = np.flatnonzero((entries.columns == 0) & (scores > 0))
        if not self._keeps_groups or not len(observed):
            return
        least = lowered(min(self.maxima[0], self.critical_under(self.maxima)))
        for position, strong in _by_family(zoning, block, entries, observed[scores[observed] >= least]):
            family = self.families[position]
            if len(kept := worth_listing(family, block, entries, scores, strong)):
                rows = entries.rows[kept]
                ratios, patterns = scorer.ratios(np, rows, entries.sums[kept]), None if cells is None else cells[rows]
                self.candidates.add(Candidates(position, block.take(rows), ratios, scores[kept], patterns), family)


def _by_family(
    first: int, block: Membership, entries: Entries, among: NDArray[np.int64]
) -> list[tuple[int, NDArray[np.int64]]]:
    """These entries, with the position of the family that they belong to."""
    if not isinstance(block, NestedGroups):
        return [(first, among)]
    families = first + block.families[entries.rows[among]]
    return [(family, among[families == family]) for family in set(families.tolist())]
