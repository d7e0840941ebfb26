"""The levels of kernels/mining.cu, and the step from one to the next. Everything here is done in a turn."""

from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.gpu.device import Device, DeviceArray
from gpufair.patterns.combinations import VisitedPlaces
from gpufair.patterns.families import Share

MOST_SLOTS = 1 << 29  # in one step, so that every count fits 31 bits


class Holdings(NamedTuple):
    cells: DeviceArray
    offsets: DeviceArray  # None for top cells
    width: int
    padding: int


def combination_cells(places: VisitedPlaces, share: Share) -> tuple[range, range]:
    """The cells with which a share's patterns may begin, and those with which they may go on."""
    cells = len(places.visits.keys)
    return range(share[0], places.split or cells, share[1]), range(places.split, cells)


class Level:
    """Arrays are as large as the parents' slots could need, so that making a level never waits for the device."""

    rows = member_count = slot_count = 0  # once they are read

    def __init__(self, device: Device, holdings: Holdings, most_rows: int, most_members: int) -> None:
        cupy = device.cupy
        self._device, self.holdings, self.most_rows, self.most_members = device, holdings, most_rows, most_members
        self.counters = cupy.zeros(2, dtype="uint64")
        self.made, self.slots = self.counters[:1], self.counters[1:]
        self.offsets, self.slot_offsets = (cupy.zeros(most_rows + 1, dtype="int64") for _ in range(2))
        self.members, self.row_of, self.open = (
            cupy.empty(most_members, dtype=dtype) for dtype in ("int32", "int32", "uint32")
        )
        self.parent, self.added, self.dealt, self.shared = (
            cupy.empty(most_rows, dtype=dtype) for dtype in ("int32", "int32", "uint64", "uint32")
        )
        self.patterns = cupy.empty((most_rows, holdings.width), dtype="int32")

    @classmethod
    def of_everyone(cls, device: Device, holdings: Holdings, people: int, most_slots: int) -> "Level":
        """The group of the empty pattern. The caller fills in `open`."""
        cupy, level = device.cupy, cls(device, holdings, 1, people)
        level.rows, level.member_count, level.slot_count = 1, people, most_slots
        level.members = cupy.arange(people, dtype="int32")
        level.row_of[:], level.patterns[:] = 0, holdings.padding
        level.offsets[1:], level.slot_offsets[1:] = people, most_slots
        return level

    def finish(self, counters: NDArray[np.uint64]) -> None:
        """Given the counters, which the caller reads together with whatever else it needs."""
        cupy = self._device.cupy
        (self.rows, self.member_count), self.slot_count = divmod(int(counters[0]), 1 << 32), int(counters[1])
        self.slot_offsets = cupy.cumsum(self.slot_offsets[: self.rows + 1])

    def rows_fitting(self, first: int, smallest: int, further_row_bytes: int, further_member_bytes: int) -> int:
        """How many rows can be extended together. Two thirds of the free memory are left for the deeper levels."""
        slot_bytes = 36 + further_member_bytes + (44 + 4 * self.holdings.width + further_row_bytes) // smallest
        slots = min(self._device.free_bytes() // 3 // slot_bytes, MOST_SLOTS)
        if self.rows == 1 or self.slot_count <= slots:
            return self.rows
        slot_offsets = self._host_offsets[1]
        return int(np.searchsorted(slot_offsets, slot_offsets[first] + slots, "right")) - 1 - first

    def extend(self, first: int, last: int, smallest: int, cells: range) -> "Level":
        """The groups of `smallest` people or more that one of these cells makes of one of the rows first:last."""
        device, holdings, span = self._device, self.holdings, self._span(first, last)
        if span.slots > MOST_SLOTS:
            raise MemoryError(f"one step of mining has {span.slots:,} pairs of a person and a cell")
        wanted = SimpleNamespace(smallest=smallest, first=cells.start, last=cells.stop, step=cells.step)
        children = Level(device, holdings, min(span.slots // smallest, (last - first) * len(cells)), span.slots)
        with device.packing_once():
            device.launch("count_pairs", span.members, holdings, self, span)
            device.launch("choose_children", 2 * span.slots, self, span, wanted, children)
            device.launch("deal_members", span.members, holdings, self, span, children)
            if holdings.offsets is None:
                device.launch("intersect_cells", span.slots, holdings, children)
            device.launch("settle_rows", children.most_rows, holdings, self, smallest, children)
        return children

    def _span(self, first: int, last: int) -> SimpleNamespace:
        cupy = self._device.cupy
        members, slots = range(self.member_count), range(self.slot_count)
        if last - first < self.rows:
            members, slots = (range(offsets[first], offsets[last]) for offsets in self._host_offsets)
        return SimpleNamespace(
            first_row=first,
            last_row=last,
            first_member=members.start,
            members=len(members),
            first_slot=slots.start,
            slots=len(slots),
            pairs=cupy.zeros(4 * len(slots), dtype="uint32"),
        )

    @cached_property
    def _host_offsets(self) -> list[NDArray[np.int64]]:
        """Needed only to split the level."""
        return self._device.download(self.offsets[: self.rows + 1], self.slot_offsets)
