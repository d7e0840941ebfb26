"""Counting a family's groups by size on the device, for the calibration."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpufair.gpu import scan_checks
from gpufair.gpu.checks import require_equal
from gpufair.gpu.device import Device
from gpufair.gpu.mining import Level, combination_cells
from gpufair.gpu.visits.kept import VisitArrays
from gpufair.patterns.combinations import VisitedPlaces
from gpufair.patterns.families import Share
from gpufair.scan import calibration
from gpufair.scan.calibration import BANDS, LARGEST_SET


def count_sizes(device: Device, places: VisitedPlaces, share: Share) -> NDArray[np.int64]:
    """As `calibration.count_sizes`. The CPU counts again the groups that begin with one cell."""
    roots, later = combination_cells(places, share)
    counts = np.zeros((LARGEST_SET, 2, BANDS), np.int64)  # of all groups, and of those
    if not roots:
        return counts[:, 0]
    with device.turn():
        arrays = device.whole(partial(VisitArrays.of, device, places.visits))
        sample = device.whole(partial(scan_checks.sample_visitors, arrays, places.level, roots))
        for most_cells, depths in places.searches():
            everyone = device.whole(partial(arrays.everyone, places.level, most_cells, depths[-1]))
            _Counter(device, places.smallest_group, later, depths, sample.cell, counts).descend(everyone, roots, 1)
            del everyone
        del arrays
    expected = calibration.count_sizes(replace(places, visits=sample.visits), sample.share)
    require_equal(counts[:, 1], expected, "the groups of a cell")
    return counts[:, 0]


class _Counter:
    def __init__(
        self, device: Device, smallest: int, later: range, depths: range, sampled_cell: int, counts: NDArray[np.int64]
    ) -> None:
        self._device, self._smallest, self._later, self._depths = device, smallest, later, depths
        self._sampled_cell, self._counts = sampled_cell, counts

    def descend(self, parents: Level, cells: range, depth: int) -> None:
        if not (cells and parents.slot_count and depth <= self._depths[-1]):
            return
        fitting = partial(parents.rows_fitting, smallest=self._smallest, further_row_bytes=0, further_member_bytes=0)
        for _, _, (level, counts) in self._device.in_chunks(partial(self._step, parents, cells), parents.rows, fitting):
            if depth in self._depths:
                self._counts[depth - 1] += counts
            self.descend(level, self._later, depth + 1)
            del level

    def _step(self, parents: Level, cells: range, first: int, last: int) -> tuple[Level, NDArray[np.int32]]:
        device, cupy = self._device, self._device.cupy
        level, counts = parents.extend(first, last, self._smallest, cells), cupy.zeros((2, BANDS), dtype="int32")
        device.launch("count_sizes", level.most_rows, level.holdings, level, self._sampled_cell, counts)
        counters, counts = device.download(level.counters, counts)
        level.finish(counters)
        require_equal(counts[0].sum(), level.rows, "the number of groups")
        return level, counts
