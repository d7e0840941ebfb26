"""From the points of one kind of visit to each person's numbered visits, which stay on the device."""

from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.gpu import checks
from gpufair.gpu.cells.locating import DevicePoints, Locate
from gpufair.gpu.cells.top_cells import count_holders
from gpufair.gpu.checks import GpuMismatch
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.visits import checks as visit_checks
from gpufair.gpu.visits.checks import Frequent
from gpufair.gpu.visits.kept import DeviceVisits, VisitArrays, lasting_rows
from gpufair.patterns.visits import LEAST_STOPS, PADDING, VisitCounts, count_stops
from gpufair.zonings.discs import MOST_DISCS, Discs
from gpufair.zonings.zoning import Zoning

BYTES_PER_ROW = 48  # a tally, two buckets and a visit, and some to spare
MOST_ROWS_AT_ONCE = 1 << 27
FIRST_BUCKETS = 1 << 18  # of the table of cells, which grows if they are too few


class _Tallied(NamedTuple):
    """Each person's visits to all cells, in no order."""

    people: int
    offsets: DeviceArray
    keys: DeviceArray
    levels: DeviceArray


class GpuVisitCounter:
    """A zoning takes one turn from its cells to its visits, so the memory in use does not grow with the threads."""

    def __init__(self, device: Device, points: DevicePoints) -> None:
        self._device, self._points, self._people = device, points, len(points.host.offsets) - 1
        self._with_points = np.flatnonzero(np.diff(points.host.offsets))

    def count_visits(self, regions: Zoning | Discs, smallest_group: int) -> VisitCounts:
        device, points = self._device, self._points
        if not points.count:
            return _no_visits(self._people)
        people = checks.sample_people(points.host, self._with_points, regions)
        expected, locate = count_stops(points.host.in_order(people), regions), points.locator(regions)
        room = MOST_DISCS if isinstance(regions, Discs) else 1
        with device.turn():
            tallied, located = device.whole(partial(self._tally, locate, room))
            points.check(regions, located)
            visits = device.whole(partial(self._number, tallied, smallest_group, expected[1]))
            del tallied
            if isinstance(visits, DeviceVisits):
                visit_checks.check_rows(device.whole(lambda: visits.arrays().rows_of(people)), *expected)
        return visits

    def _tally(self, locate: Locate, room: int) -> tuple[_Tallied, NDArray[np.int64]]:
        """With the cells of the sampled points."""
        device, cupy, located = self._device, self._device.cupy, locate()
        least_times = device.upload(np.append(LEAST_STOPS, np.iinfo(np.int64).max), "int64")

        def fitting(first: int) -> int:
            rows = min(device.free_bytes() // 2 // BYTES_PER_ROW, MOST_ROWS_AT_ONCE)
            return self._points.people_fitting(first, rows // room)

        offsets, total, keys, levels = cupy.zeros(self._people + 1, dtype="int64"), 0, [], []
        work = partial(self._tally_people, located, room, least_times)
        for first, last, (own_offsets, own_keys, own_levels) in device.in_chunks(work, self._people, fitting):
            offsets[first + 1 : last + 1] = own_offsets[1:] + total
            total += len(own_keys)
            keys.append(own_keys)
            levels.append(own_levels)
        (sampled,) = device.download(located[self._points.sampled])
        del located
        joined = (parts[0] if len(parts) == 1 else cupy.concatenate(parts) for parts in (keys, levels))
        return _Tallied(self._people, offsets, *joined), sampled

    def _tally_people(
        self, located: DeviceArray, room: int, least_times: DeviceArray, first: int, last: int
    ) -> tuple[DeviceArray, DeviceArray, DeviceArray]:
        device, cupy, points = self._device, self._device.cupy, self._points
        rows = room * int(points.host.offsets[last] - points.host.offsets[first])
        tallies = SimpleNamespace(
            first=first,
            last=last,
            room=room,
            buckets=cupy.zeros(2 * rows, dtype="int32"),
            keys=cupy.empty(rows, dtype="int64"),
            times=cupy.empty(rows, dtype="int32"),
            counts=cupy.zeros(last - first + 1, dtype="int64"),
        )
        device.launch("tally_visits", last - first, points.offsets, located, tallies)
        tallies.counts = cupy.cumsum(tallies.counts)
        total = int(tallies.counts[-1])
        keys, levels = cupy.empty(total, dtype="int64"), cupy.empty(total, dtype="uint8")
        device.launch("list_visits", last - first, points.offsets, tallies, least_times, keys, levels)
        return tallies.counts, keys, levels

    def _number(self, tallied: _Tallied, smallest_group: int, some_keys: NDArray[np.int64]) -> VisitCounts:
        """As on the host: without cells that have too few visitors, and with one cell for all of its twins."""
        device, cupy = self._device, self._device.cupy
        listed = cupy.empty(len(tallied.keys), dtype="int32")
        table, _ = count_holders(device, tallied.keys, listed, FIRST_BUCKETS)
        visits, hashes = (
            VisitArrays(device, None, tallied.offsets, listed, tallied.levels),
            cupy.zeros(table.buckets, dtype="uint64"),
        )
        device.launch("hash_visits", self._people, visits, hashes)
        buckets = cupy.flatnonzero(table.people >= smallest_group)
        keys, visitors, hashes, _ = device.download(
            table.keys[buckets], table.people[buckets], hashes[buckets], table.used
        )
        frequent = Frequent(keys.view(np.int64) - 1, visitors, hashes)
        visit_checks.check_frequent(device, tallied, frequent, smallest_group, some_keys)
        if not len(buckets):
            return _no_visits(self._people)

        kept, numbers = _first_of_twins(frequent)
        numbering = SimpleNamespace(
            numbers=cupy.full(table.buckets, -1, dtype="int32"),
            twins=device.upload(np.bincount(numbers), "int32"),
            words=cupy.empty(len(listed), dtype="uint32"),
            counts=cupy.zeros(self._people + 1, dtype="int64"),
            unlike=cupy.zeros(1, dtype="uint32"),
        )
        numbering.numbers[buckets] = device.upload(numbers, "int32")
        device.launch("sort_visits", self._people, visits, numbering)
        numbering.counts = cupy.cumsum(numbering.counts)
        offsets, unlike = device.download(numbering.counts, numbering.unlike)
        # Two cells share a hash by chance in about one zoning of 10**10, so a fault is the far likelier cause.
        if unlike[0] or offsets[-1] != visitors[kept].sum():
            raise GpuMismatch("the visitors of a cell")
        cells, levels = lasting_rows(device, int(offsets[-1]))
        device.launch("pack_visits", self._people, visits, numbering, cells, levels)
        del visits, listed, table, numbering  # so that the kept arrays see the room that there is
        return DeviceVisits(device, frequent.keys[kept], offsets, cells, levels)


def _first_of_twins(frequent: Frequent) -> tuple[NDArray[Any], NDArray[Any]]:
    """The cells that are kept, from the least to the most visited, and every cell's number, which twins share."""
    order = np.lexsort((frequent.keys, frequent.visitors))
    _, first, alike = np.unique(frequent.hashes[order], return_index=True, return_inverse=True)
    kept, numbers = np.sort(first), np.empty_like(order)
    numbers[order] = np.searchsorted(kept, first)[alike]
    return order[kept], numbers


def _no_visits(people: int) -> VisitCounts:
    return VisitCounts(
        np.empty(0, np.int64), np.zeros(people + 1, np.int64), np.zeros(PADDING, np.uint32), np.empty(0, np.uint8)
    )
