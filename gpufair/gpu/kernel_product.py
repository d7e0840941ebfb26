"""A block from the host times the labels, through the kernels in kernels/products.cu."""

from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Entries
from gpufair.gpu.chunks import MOST_ENTRIES, Chunk, DeviceEntries, DeviceJointLimit, TooManyEntries, rows_fitting
from gpufair.gpu.device import Device
from gpufair.gpu.labels import DeviceLabels

MOST_ROWS = 1 << 20  # keeps one launch short, so that Ctrl-C is prompt
NO_JOINT_LIMIT = DeviceJointLimit(None, None, None)


class KernelProduct:
    def __init__(self, device: Device, labels: DeviceLabels) -> None:
        self._device, self._labels = device, labels

    def fitting(self, offsets: NDArray[np.int64]) -> int:
        row_bytes = 16 + 24 * self._labels.channels
        member_bytes = 4 + self._labels.member_bytes
        return min(rows_fitting(offsets, self._device.free_bytes() // 2, row_bytes, member_bytes), MOST_ROWS)

    def make_room(self) -> bool:
        return False

    def multiply(self, chunk: Chunk) -> Entries:
        device, cupy, labels, block = self._device, self._device.cupy, self._labels, chunk.block
        groups = SimpleNamespace(
            made=device.upload(np.array([len(block) << 32]), "uint64"),
            offsets=device.upload(block.offsets, "int64"),
            members=device.upload(block.members, "int32"),
            most_rows=len(block),
            most_members=len(block.members),
        )
        limits = SimpleNamespace(
            low=device.upload(chunk.limits.low, "int64"), high=device.upload(chunk.limits.high, "int64")
        )
        width = 2 + labels.channels
        room = max(labels.columns, min(len(block) * labels.columns, MOST_ENTRIES, device.free_bytes() // (32 * width)))
        found, used = cupy.empty((room, width), dtype="int64"), cupy.zeros(1, dtype="uint64")
        listing = SimpleNamespace(**(chunk.joint or NO_JOINT_LIMIT)._asdict(), entries=found, room=room, used=used)
        labels.multiply("list", groups, limits, groups, limits, labels, listing)
        count = int(used[0])
        if count > room:
            raise TooManyEntries
        entries = DeviceEntries(found[:count, 0] + chunk.first_row, found[:count, 1], found[:count, 2:])
        return entries.best(cupy, chunk.scorer, labels.columns).to_host(cupy)
