"""A zoning's table of top cells on the device, and the numbering of its cells."""

from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

from gpufair.gpu.checks import GpuMismatch
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.kept import KeptArray


class DeviceTop(KeptArray):
    """`Places.table`."""

    def __init__(self, device: Device, top: DeviceArray, holders: NDArray[np.int32]) -> None:
        super().__init__(device, top)
        self.holders = holders  # people, by cell number

    def take(self, rows: NDArray[np.int64], axis: int) -> "DeviceTop":
        """Everyone's rows, in another order."""
        device, cupy = self.device, self.device.cupy

        def reorder() -> DeviceArray:
            top = self.on(device)
            taken = device.lasting(top.shape, "int32")
            cupy.take(top, device.upload(rows, "int64"), axis=axis, out=taken)
            return taken

        with device.turn():
            return DeviceTop(device, device.whole(reorder), self.holders)


def count_holders(device: Device, keys: DeviceArray, found: DeviceArray, buckets: int) -> tuple[SimpleNamespace, int]:
    """The kernels' `CellTable`, grown until the cells fit, and their number. `found` gets each key's bucket."""
    cupy, buckets = device.cupy, max(min(buckets, 2 * keys.size), 2)
    while True:
        table = SimpleNamespace(
            keys=cupy.zeros(buckets, dtype="uint64"),
            people=cupy.zeros(buckets, dtype="int32"),
            buckets=buckets,
            listed=cupy.empty(min(buckets, keys.size), dtype="int32"),
            used=cupy.zeros(1, dtype="uint64"),
        )
        device.launch("count_holders", keys.size, keys, keys.size, table, found)
        if (cells := int(table.used[0])) <= buckets // 2:
            return table, cells
        if buckets == 2 * keys.size:
            raise GpuMismatch("the numbering of cells")
        del table
        buckets = min(8 * buckets, 2 * keys.size)


def number_cells(device: Device, ranked: DeviceArray) -> tuple[DeviceArray, DeviceArray, DeviceArray]:
    """As `places.number_cells`: the table, and each cell's key and number of holders."""
    cupy, top = device.cupy, device.lasting(ranked.shape, "int32")
    table, cells = count_holders(device, ranked, top, 2 * ranked.size)
    listed, numbers = table.listed[:cells], cupy.empty(table.buckets, dtype="int32")
    if cells:
        sort_keys = cupy.stack([table.keys[listed], table.people[listed].astype("uint64")])  # the last decides first
        device.require_room_to_sort(cells)
        listed = listed[cupy.lexsort(sort_keys)]
        numbers[listed] = cupy.arange(cells, dtype="int32")
    keys, holders = table.keys[listed].view("int64") - 1, table.people[listed]
    device.launch("number_cells", len(top), numbers, cells, *top.shape, top)
    return top, keys, holders
