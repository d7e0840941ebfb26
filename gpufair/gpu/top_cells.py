"""A zoning's table of top cells on the device, and the numbering of its cells."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.gpu.device import Device, DeviceArray


class DeviceTop:
    """`Places.table`. It moves to the host when it is first wanted there, which in most audits is never."""

    def __init__(self, device: Device, top: DeviceArray, holders: NDArray[np.int32]) -> None:
        self._device, self._people = device, len(top)
        self._there: DeviceArray = top
        self._here: NDArray[np.int32] | None = None
        self.holders = holders  # people, by cell number

    def __len__(self) -> int:
        return self._people

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[np.int32]:
        cupy = self._device.cupy
        if self._here is None:
            with self._device.turn():
                if self._here is None:
                    self._here, self._there = cupy.asnumpy(self._there), None
        return np.array(self._here, dtype, copy=copy)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.array, (np.asarray(self),)

    def take(self, rows: NDArray[np.int64], axis: int) -> NDArray[np.int32]:
        return np.asarray(self).take(rows, axis)

    def on(self, device: Device) -> DeviceArray:
        there = self._there if device.number == self._device.number else None
        return device.upload(np.asarray(self), "int32") if there is None else there


def number_cells(device: Device, ranked: DeviceArray) -> tuple[DeviceArray, DeviceArray, DeviceArray]:
    """As `places.number_cells`: the table, and each cell's key and number of holders."""
    cupy, buckets = device.cupy, 2 * ranked.size
    table = SimpleNamespace(
        keys=cupy.zeros(buckets, dtype="uint64"),
        people=cupy.zeros(buckets, dtype="int32"),
        buckets=buckets,
        listed=cupy.empty(ranked.size, dtype="int32"),
        used=cupy.zeros(1, dtype="uint64"),
    )
    top = cupy.empty(ranked.shape, dtype="int32")
    device.launch("count_holders", ranked.size, ranked, ranked.size, table, top)
    cells = int(table.used[0])
    listed, numbers = table.listed[:cells], cupy.empty(buckets, dtype="int32")
    if cells:
        sort_keys = cupy.stack([table.keys[listed], table.people[listed].astype("uint64")])  # the last decides first
        device.require_room_to_sort(cells)
        listed = listed[cupy.lexsort(sort_keys)]
        numbers[listed] = cupy.arange(cells, dtype="int32")
    keys, holders = table.keys[listed].view("int64") - 1, table.people[listed]
    device.launch("number_cells", len(top), numbers, cells, *top.shape, top)
    return top, keys, holders
