"""A zoning's visits on the device, and what the planning and the miner ask of them."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.gpu import checks
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.kept import KeptArray
from gpufair.gpu.mining import Holdings, Level
from gpufair.patterns.visits import PADDING, VisitCounts

SAMPLED_VISITS = 4096  # among which a visited cell is chosen
MOST_VISITORS, NEIGHBOURS = 1000, 8  # of that cell, going by how close so many of those visits lie in cell number


class VisitArrays:
    """The kernels' `Visits`. Make it, and use it, in a turn. The checks read it through CuPy, and not the kernels."""

    def __init__(
        self, device: Device, host: Any, offsets: DeviceArray, cells: DeviceArray, levels: DeviceArray
    ) -> None:
        """`host` is the `VisitCounts`, once there is one."""
        self._device, self.host, self.people = device, host, len(offsets) - 1
        self.offsets, self.cells, self.levels = offsets, cells, levels

    @classmethod
    def of(cls, device: Device, visits: VisitCounts) -> "VisitArrays":
        if isinstance(visits, DeviceVisits):
            cells, levels = (one.on(device) for one in visits.kept)
        else:
            cells = device.upload(visits.cells.view(np.int32), "int32", lasting=True)
            levels = device.upload(visits.levels[: visits.offsets[-1]], "uint8", lasting=True)
        return cls(device, visits, device.upload(visits.offsets, "int64", lasting=True), cells, levels)

    def everyone(self, level: int, most_cells: int, width: int) -> Level:
        """The group of the empty pattern, with the visits that take part in patterns of up to `width` cells."""
        device, cupy, total = self._device, self._device.cupy, len(self.levels)
        holdings = Holdings(cupy.empty(total, dtype="int32"), self.offsets, width, len(self.host.keys))
        everyone = Level.of_everyone(device, holdings, self.people, total)
        self.select(level, most_cells, self.offsets[1:], holdings.cells, counts=everyone.open)
        return everyone

    def select(self, level: int, most_cells: int, ends: DeviceArray, cells: DeviceArray, **further: Any) -> None:
        """The arguments after `most_cells` are the fields of the kernel's `Kept`."""
        kept = SimpleNamespace(**{"first_number": 0, "levels": None, "counts": None} | further, ends=ends, cells=cells)
        self._device.launch("select_visits", self.people, self, level, most_cells, kept)

    def sample_cell(self, level: int, roots: range) -> int:
        """One of the less visited that reach the level: those begin the most patterns, of the fewest people."""
        rows = slice(0, len(self.levels), stride := len(self.levels) // SAMPLED_VISITS + 1)
        cells, levels = self._device.download(self.cells[rows].astype("int32"), self.levels[rows].astype("int32"))
        cells = np.sort(cells[(levels >= level) & (cells < roots.stop) & (cells % roots.step == roots.start)])
        if not len(cells):
            return roots[-1]
        lower = np.arange(len(cells) // 4 + 1)
        spanned = (cells.take(lower + NEIGHBOURS, mode="clip") - cells[lower]) // roots.step + 1
        return int(cells[lower[stride * NEIGHBOURS <= MOST_VISITORS * spanned].max(initial=0)])

    def visitors(self, cell: int, level: int) -> NDArray[np.int64]:
        cupy = self._device.cupy
        rows = cupy.flatnonzero((self.cells[: len(self.levels)] == cell) & (self.levels >= level))
        return cupy.asnumpy(cupy.searchsorted(self.offsets, rows, side="right")) - 1

    def rows_of(self, people: NDArray[np.int64]) -> VisitCounts:
        """These people's visits, on the host."""
        device, cupy, all_offsets = self._device, self._device.cupy, self.host.offsets
        offsets = np.append(0, np.cumsum(all_offsets[people + 1] - all_offsets[people]))
        cells, levels = np.zeros(offsets[-1] + PADDING, np.uint32), np.empty(0, np.uint8)
        if offsets[-1]:
            ends, shifts = (
                device.upload(offsets[1:], "int64"),
                device.upload(all_offsets[people] - offsets[:-1], "int64"),
            )
            rows = cupy.arange(int(offsets[-1]))
            rows = rows + shifts[cupy.searchsorted(ends, rows, side="right")]
            cells[:-PADDING], levels = cupy.asnumpy(self.cells[rows]), cupy.asnumpy(self.levels[rows])
        if cells.max() >= len(self.host.keys):  # before compiled code, which checks no index, reads them
            raise checks.GpuMismatch("a person's visits")
        return VisitCounts(self.host.keys, offsets, cells, levels)


class DeviceVisits(VisitCounts):
    """Its cells and levels move to the host when they are first read there, which in most audits is never."""

    def __init__(
        self,
        device: Device,
        keys: NDArray[np.int64],
        offsets: NDArray[np.int64],
        cells: DeviceArray,
        levels: DeviceArray,
    ) -> None:
        """Make it in a turn, of `lasting_rows`."""
        vars(self).update(keys=keys, offsets=offsets)
        self._device, self.kept = device, (KeptArray(device, cells), KeptArray(device, levels))

    @cached_property
    def cells(self) -> NDArray[np.uint32]:  # type: ignore[override]
        return np.asarray(self.kept[0]).view(np.uint32)

    @cached_property
    def levels(self) -> NDArray[np.uint8]:  # type: ignore[override]
        return np.asarray(self.kept[1])

    def __reduce__(self) -> tuple[Any, ...]:
        return VisitCounts, (self.keys, self.offsets, self.cells, self.levels)

    def arrays(self) -> VisitArrays:
        return VisitArrays.of(self._device, self)

    def people_by_cells(self) -> NDArray[np.int64]:
        device, cupy, by_all_cells = self._device, self._device.cupy, np.bincount(np.diff(self.offsets))

        def count() -> list[NDArray[Any]]:
            arrays = self.arrays()
            levels = range(int(arrays.levels.max()) + 1)
            people = cupy.zeros((len(levels), len(by_all_cells)), dtype="int32")
            device.launch("count_levels", self.people, arrays, len(by_all_cells), people)
            return device.download(people, cupy.stack([(arrays.levels >= level).sum() for level in levels]))

        people, reaching = device.whole(count)
        people = people.astype(np.int64)
        people[:, 0] = self.people - people.sum(axis=1)
        checks.require_equal(people[0], by_all_cells, "the number of a person's cells")
        checks.require_equal(people @ np.arange(people.shape[1]), reaching, "the number of a person's cells")
        return people

    def bounded(self, most_cells: int) -> VisitCounts:
        device, counts = self._device, np.diff(self.offsets)
        if counts.max() <= most_cells:
            return self
        offsets, people = _offsets(np.minimum(counts, most_cells)), _sample_bounded(counts > most_cells)

        def select() -> tuple[DeviceVisits, VisitCounts, VisitCounts]:
            arrays, (cells, levels) = self.arrays(), lasting_rows(device, int(offsets[-1]))
            arrays.select(0, most_cells, device.upload(offsets[1:], "int64"), cells, levels=levels)
            kept = DeviceVisits(device, self.keys, offsets, cells, levels)
            return kept, kept.arrays().rows_of(people), arrays.rows_of(people)

        kept, found, given = device.whole(select)
        _require_same(found, given.bounded(most_cells))
        return kept

    def beside(self, most_cells: int, other: VisitCounts, other_most_cells: int, mark: int) -> VisitCounts:
        device, own_counts, other_counts = self._device, np.diff(self.offsets), np.diff(other.offsets)
        later = np.minimum(other_counts, other_most_cells)
        offsets = _offsets(np.minimum(own_counts, most_cells) + later)
        people = _sample_bounded((own_counts > most_cells) | (other_counts > other_most_cells))

        def join() -> tuple[DeviceVisits, VisitCounts, VisitCounts, VisitCounts]:
            first, second = self.arrays(), VisitArrays.of(device, other)
            cells, levels = lasting_rows(device, int(offsets[-1]))
            levels[:] = 0
            first.select(0, most_cells, device.upload(offsets[1:] - later, "int64"), cells)
            second.select(0, other_most_cells, device.upload(offsets[1:], "int64"), cells, first_number=len(self.keys))
            joined = DeviceVisits(device, np.concatenate((self.keys, other.keys | mark)), offsets, cells, levels)
            return joined, joined.arrays().rows_of(people), first.rows_of(people), second.rows_of(people)

        joined, found, first, second = device.whole(join)
        _require_same(found, first.beside(most_cells, second, other_most_cells, mark))
        return joined


def lasting_rows(device: Device, total: int) -> tuple[DeviceArray, DeviceArray]:
    """For the cells, with the padding that the host's miner reads, and the levels of so many visits."""
    cells = device.lasting(total + PADDING, "int32")
    cells[total:] = 0
    return cells, device.lasting(total, "uint8")


def _offsets(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.append(0, np.cumsum(counts))


def _sample_bounded(is_bounded: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Some people, up to half of them from those who lose visits."""
    bounded, half = np.flatnonzero(is_bounded), checks.SAMPLED_PEOPLE // 2
    return np.union1d(bounded[checks.sample(len(bounded), half, 0)], checks.sample(len(is_bounded), half, len(bounded)))


def _require_same(found: VisitCounts, expected: VisitCounts) -> None:
    total = expected.offsets[-1]
    for one, other in ((found.offsets, expected.offsets), (found.levels, expected.levels[:total])):
        checks.require_equal(one, other, "a person's visits")
    checks.require_equal(found.cells[:total], expected.cells[:total], "a person's visits")
