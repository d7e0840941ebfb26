"""Showing that a data set has no significant pattern, for a small part of the cost of its audit.

Its statistic takes one column, and several data sets share a pass over the groups. Its permutations are then scanned
with that statistic as the floor, only until enough of them have reached it to rule out p <= alpha.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_JOINT_LIMIT, Backend, Product
from gpufair.compute.kernels import aligned_zeros, kernel
from gpufair.compute.vectors import LANES, add_floats, store, zero_floats
from gpufair.patterns.keeping import JoinedGroups
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.scan.p_values import maxima_that_rule_out
from gpufair.scan.permutation_test import label_shape, load_pass, plan_passes
from gpufair.scan.statistics.base import Scorer, Statistic
from gpufair.scan.sweep import smallest_scanned

FIRST_PERMUTATIONS = 255
GROUP_COST = 16  # in members


class EarlyStop:
    def __init__(self, blocks: Sequence[JoinedGroups], backend: Backend, options: ScanOptions) -> None:
        self._blocks = sorted(blocks, key=lambda block: -block.largest)  # small groups may then be spared
        self._backend, self._options = backend, options
        # How many permutations each block has seen reach a floor, and at what cost. This only orders the work.
        self._costs = np.array([len(block.groups.members) + GROUP_COST * len(block.groups) for block in self._blocks])
        self._reached, self._spent = np.ones(len(blocks)), self._costs.astype(np.float64)

    def observed_statistics(self, statistics: Sequence[Statistic]) -> NDArray[np.float64]:
        """Each one's largest score under the observed labels."""
        best = np.zeros(len(statistics))
        varying = [number for number, statistic in enumerate(statistics) if not statistic.constant]
        if not varying:
            return best
        terms = _Terms([statistics[number] for number in varying])

        def scan(block: JoinedGroups) -> NDArray[np.float64]:
            found = best.copy()
            if all(self._is_spared(block, statistics[number], found[number]) for number in varying):
                return found
            sizes = block.groups.sizes
            every_row, rows = np.arange(len(sizes)), np.empty(len(sizes), np.int64)
            distinct_sizes, size_of_row = np.unique(sizes, return_inverse=True)
            for number, (sums, expected) in zip(varying, terms.sums(block), strict=True):
                scorer = Scorer(statistics[number], sizes, expected, block.bonus)
                if expected is None:
                    limits, own = scorer.statistic.limits(distinct_sizes, None, found[number], block.bonus), size_of_row
                else:
                    limits, own = scorer.limits(found[number]), every_row
                joint = limits.joint or NO_JOINT_LIMIT
                count = _list_notable(sums, own, limits.low, limits.high, joint.terms, joint.slopes, joint.least, rows)
                if count:
                    scores = scorer.scores(np, rows[:count], sums.T[rows[:count]].astype(np.int64))
                    found[number] = max(found[number], scores.max())
            return found

        for found in thread_map(scan, self._blocks, self._options.threads):
            best = np.maximum(best, found)
        return best

    def rules_out(self, statistic: Statistic, score: float) -> bool:
        """True only if `score` has p > alpha."""
        if score <= 0:
            return True
        options = self._options
        missing = maxima_that_rule_out(options.permutations, options.alpha)
        shape = label_shape(statistic)
        passes = plan_passes(shape, self._backend, options.permutations)
        if shape.real:  # scores, which cost by the column: a few mostly suffice
            passes[:1] = filter(None, (passes[0][:FIRST_PERMUTATIONS], passes[0][FIRST_PERMUTATIONS:]))
        for permutations in passes:
            product = load_pass(statistic, self._backend, permutations, options)
            missing -= self._count_reaching(statistic, score, product, missing)
            if missing <= 0:
                return True
        return False

    def _count_reaching(self, statistic: Statistic, score: float, product: Product, enough: int) -> int:
        def scan(number: int) -> set[int]:
            block, columns = self._blocks[number], set()
            scorer = statistic.scorer(block.groups, block.bonus)
            for entries in product.notable(block.groups, scorer.limits(score), scorer):
                columns.update(entries.columns[scorer.scores(np, entries.rows, entries.sums) >= score].tolist())
            return columns - {0}

        order = np.argsort(self._spent / self._reached).tolist()
        order = [number for number in order if not self._is_spared(self._blocks[number], statistic, score)]
        reaching: set[int] = set()
        for number, columns in zip(order, thread_map(scan, order, self._options.threads), strict=True):
            self._reached[number] += min(len(columns - reaching), enough)
            self._spent[number] += self._costs[number]
            reaching |= columns
            if len(reaching) >= enough:
                break
        return len(reaching)

    def _is_spared(self, block: JoinedGroups, statistic: Statistic, floor: float) -> bool:
        return block.largest < smallest_scanned(statistic.smallest_size(floor), self._options)


class _Terms:
    """What several statistics sum over a group, side by side. Sums are added in id order, as in an audit."""

    def __init__(self, statistics: Sequence[Statistic]) -> None:
        columns: list[NDArray] = []

        def add(terms: NDArray) -> slice:
            columns.extend(terms.T)
            return slice(len(columns) - terms.shape[1], len(columns))

        self._own = [(add(one.observed), None if one.expected is None else add(one.expected)) for one in statistics]
        self._terms = aligned_zeros((-(-len(columns) // LANES), statistics[0].people, LANES), np.float64)
        for number, column in enumerate(columns):
            self._terms[number // LANES, :, number % LANES] = column

    def sums(self, block: JoinedGroups) -> list[tuple[NDArray[np.float64], NDArray[np.float64] | None]]:
        """For each statistic, its observed sums as (channels, groups), and its expected ones as (groups, channels)."""
        sums = np.empty((len(self._terms) * LANES, len(block.groups)))
        _sum_lanes(block.groups.offsets, block.groups.members, self._terms, np.empty(LANES), sums)
        return [(sums[observed], expected and sums[expected].T) for observed, expected in self._own]


@kernel
def _sum_lanes(offsets: NDArray, members: NDArray, terms: NDArray, lanes: NDArray, sums: NDArray) -> None:
    for part in range(len(terms)):
        own = terms[part]
        for row in range(len(offsets) - 1):
            total = zero_floats()
            for at in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
                total = add_floats(own, members[at] * LANES, total)
            store(lanes, 0, total)
            for lane in range(LANES):
                sums[part * LANES + lane, row] = lanes[lane]


@kernel
def _list_notable(
    sums: NDArray,
    own_limits: NDArray,
    low: NDArray,
    high: NDArray,
    terms: NDArray,
    slopes: NDArray,
    least: NDArray,
    rows: NDArray,
) -> int:
    count = 0
    for row in range(len(own_limits)):
        own, notable, joint = np.uint64(own_limits[row]), False, 0.0
        for channel in range(len(sums)):
            total = np.int64(sums[channel, row])
            notable |= (total <= low[own, channel]) | (total >= high[own, channel])
            if len(least):
                joint += terms[channel, total] - slopes[own, channel] * total
        rows[count] = row
        count += notable & (not len(least) or joint >= least[own])
    return count
