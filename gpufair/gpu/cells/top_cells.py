"""A zoning's table of top cells on the device, and the numbering of its cells."""

from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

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
    top = device.lasting(ranked.shape, "int32")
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
