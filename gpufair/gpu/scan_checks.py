"""The CPU's checks of a zoning that was mined and screened on the device."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL, Labels, Membership
from gpufair.gpu.checks import GpuMismatch, below, entry_sums
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.screening import PROBED, SAMPLED, Returned
from gpufair.gpu.visits.kept import VisitArrays
from gpufair.patterns.combinations import VisitedPlaces, mine_combinations
from gpufair.patterns.families import Share
from gpufair.patterns.mining import mine
from gpufair.patterns.places import number_cells
from gpufair.patterns.visits import VisitCounts
from gpufair.scan.statistics.base import Scorer

SAMPLED_HOLDERS = 200  # about, of the cell whose patterns are mined again
SUMMED_SIZE = 256  # people; a larger group is summed again only in the columns where it matters
PROBED_COLUMNS, PROBED_TERMS = 32, 1 << 13  # a large group is probed in fewer columns

Group = tuple[int, bytes, bytes]  # the first cell's number, all of them, and the members


class TopCellSample(NamedTuple):
    cell: int
    holders: NDArray[np.int64]
    top: NDArray[np.int64]  # their cell numbers, padded with NO_CELL


def sample_top_cells(device: Device, top: DeviceArray, holders: NDArray[np.integer], smallest: int) -> TopCellSample:
    """CuPy finds the cell's holders, so the check owes nothing to the miner's kernels."""
    wanted = max(SAMPLED_HOLDERS >> max(top.shape[1] - 8, 0), 2 * smallest)  # a further top cell doubles the patterns
    cupy, cell = device.cupy, int(np.abs(np.log(holders / wanted)).argmin())
    running = cupy.cumsum((top == cell).any(axis=1))
    people = cupy.minimum(cupy.searchsorted(running, cupy.arange(1, int(holders[cell]) + 1)), len(top) - 1)
    count, people, rows = device.download(running[-1:], people, top[people])
    if count[0] != holders[cell]:
        raise GpuMismatch("the number of people in a cell")
    return TopCellSample(cell, people, np.where(rows == len(holders), NO_CELL, rows.astype(np.int64)))


class VisitorSample(NamedTuple):
    """The combinations that begin with a cell are those of its visitors alone."""

    cell: int
    visitors: NDArray[np.int64]
    visits: VisitCounts  # theirs

    @property
    def share(self) -> Share:
        return self.cell, len(self.visits.keys)


def sample_visitors(arrays: VisitArrays, level: int, roots: range) -> VisitorSample:
    cell = arrays.sample_cell(level, roots)
    visitors = arrays.visitors(cell, level)
    visits = arrays.rows_of(visitors)
    # One person more, with no cell, makes a group of the visitors themselves.
    offsets = np.pad(visits.offsets, (0, int(len(visitors) < arrays.people)), "edge")
    return VisitorSample(cell, visitors, VisitCounts(np.arange(len(visits.keys)), offsets, visits.cells, visits.levels))


def sampled_groups(returned: Returned, padding: int) -> list[Group]:
    rows = np.flatnonzero(returned.reasons & SAMPLED)
    return _listed(returned.groups.take(rows), returned.patterns[rows], padding)


def check_closed_groups(given: TopCellSample, people: int, roots: range, smallest: int, found: list[Group]) -> None:
    """The closed patterns that hold a cell are those of its holders alone."""
    # One person more, with no cell, makes a group of the holders themselves.
    top = np.pad(given.top, ((0, int(len(given.top) < people)), (0, 0)), constant_values=NO_CELL)
    among, expected = number_cells(top), []
    for block in mine(among, smallest):
        groups = Membership(block.offsets, given.holders[block.members].astype(np.int32))
        expected += _listed(groups, among.shared_cells(block), NO_CELL)
    # Smaller groups were wanted only for a part of the search.
    found = [group for group in found if len(group[2]) >= 4 * smallest]
    _require_same([group for group in expected if group[0] in roots], found)


def check_combinations(places: VisitedPlaces, given: VisitorSample, found: list[Group]) -> None:
    expected, visitors = [], given.visitors.astype(np.int32)
    for block in mine_combinations(replace(places, visits=given.visits), given.share):
        expected += _listed(Membership(block.offsets, visitors[block.members]), block.cells, NO_CELL)
    _require_same(expected, found)


def _listed(groups: Membership, patterns: NDArray[np.integer], padding: int) -> list[Group]:
    members, ends = groups.members.tobytes(), (4 * groups.offsets).tolist()
    cells, width = patterns.astype(np.int32).tobytes(), 4 * patterns.shape[1]
    lengths = (4 * np.count_nonzero(patterns != padding, axis=1)).tolist()
    return [
        (first, cells[row * width : row * width + lengths[row]], members[ends[row] : ends[row + 1]])
        for row, first in enumerate(patterns[:, 0].tolist())
    ]


def _require_same(expected: list[Group], found: list[Group]) -> None:
    if sorted(expected) != sorted(found):
        raise GpuMismatch("the groups of a cell")


def check_shapes(returned: Returned, people: int, columns: int, cells: int) -> None:
    """Before compiled code, which checks no index, reads any of it."""
    offsets, members = returned.groups.offsets, returned.groups.members
    ranges = (
        (members, people),
        (returned.rows, len(returned.groups)),
        (returned.columns, columns),
        (returned.patterns, cells + 1),
        (returned.groups.sizes - 1, people),
    )
    if offsets[-1] != len(members) or any(len(one) and not 0 <= one.min() <= one.max() < end for one, end in ranges):
        raise GpuMismatch("the position of a count")
    ascending = members[1:] > members[:-1]
    ascending[offsets[1:-1] - 1] = True
    if not ascending.all():
        raise GpuMismatch("the members of a group")


def check_ratios(device: NDArray[np.float64], host: NDArray[np.float64]) -> None:
    if not np.all((host >= below(device)) & (device >= below(host))):
        raise GpuMismatch("a ratio")


def check_screening(returned: Returned, labels: Labels, scorer: Scorer, probe_ratio: float, critical: float) -> None:
    """Every observed score above `critical` should be among the returned entries."""
    groups, probed = returned.groups, np.flatnonzero(returned.reasons & PROBED)
    first = len(groups.members) % max(labels.columns - PROBED_COLUMNS, 1)  # neighbours share a cache line
    columns = np.arange(labels.columns)[first : first + PROBED_COLUMNS]
    taken, at = np.nonzero(groups.sizes[probed, None] * np.arange(len(columns)) < PROBED_TERMS)
    unscored = np.ones(len(groups), np.bool_)
    unscored[returned.rows[returned.columns == 0]] = False
    others, observed = np.flatnonzero(unscored), scorer.statistic.observed_sums(groups)
    significant = below(scorer.scores(np, others, observed[others])) > critical
    rows, columns = probed[taken], columns[at]
    high = below(scorer.ratios(np, rows, entry_sums(labels, groups, rows, columns))) >= probe_ratio
    reported = set((returned.rows * labels.columns + returned.columns).tolist())
    if significant.any() or not reported.issuperset((rows * labels.columns + columns)[high].tolist()):
        raise GpuMismatch("which counts matter")


def check_maxima(screened: NDArray[np.float64], scored: NDArray[np.float64]) -> None:
    """The device prunes by its maxima, so each must be the score of a group that came back."""
    if not np.all(scored >= below(screened)):
        raise GpuMismatch("the largest ratio of a permutation")
