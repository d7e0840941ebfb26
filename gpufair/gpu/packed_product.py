"""Membership times two-class labels through the kernel in packed_product.cu."""

from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import MAX_COLUMNS, Entries
from gpufair.gpu.chunks import MOST_ENTRIES, Chunk, DeviceEntries, TooManyEntries, rows_fitting
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.sparse_product import DeviceLabels

THREADS_PER_ROW = MAX_COLUMNS // 32
THREADS_PER_BLOCK = 128
ENTRY_BYTES = 32  # row, column, count and ratio
MOST_ROWS = 1 << 20  # keeps one launch short, so that Ctrl-C is prompt


def load_kernel(device: Device) -> Any:
    cupy = device.cupy
    source = files("gpufair.gpu").joinpath("packed_product.cu").read_text(encoding="utf-8")
    # A fused multiply-add would round the ratio differently from the CPU.
    return cupy.RawKernel(source, "packed_product", options=("--fmad=false",))


class PackedProduct:
    name = "the bit-packed kernel"

    def __init__(self, device: Device, kernel: Any, labels: DeviceLabels) -> None:
        self._device, self._kernel, self._labels = device, kernel, labels
        self._host_table: NDArray[np.float64] | None = None
        self._table: DeviceArray = device.cupy.zeros(1, dtype="float64")

    def fitting(self, offsets: NDArray[np.int64]) -> int:
        return min(rows_fitting(offsets, self._device.free_bytes() // 2, row_bytes=24, member_bytes=4), MOST_ROWS)

    def make_room(self) -> bool:
        return False

    def multiply(self, chunk: Chunk) -> Entries:
        cupy, block, columns = self._device.cupy, chunk.block, self._labels.columns
        bernoulli = chunk.scorer.bernoulli if chunk.scorer else None
        table, positives, direction = bernoulli or (self._host_table, 0, 0)
        if table is not self._host_table:
            self._table, self._host_table = cupy.asarray(np.ascontiguousarray(table, np.float64)), table
        room = max(columns, min(len(block) * columns, MOST_ENTRIES, self._device.free_bytes() // 4 // ENTRY_BYTES))
        maxima, used = cupy.zeros(MAX_COLUMNS, dtype="float64"), cupy.zeros(1, dtype="uint64")
        output, ratios = cupy.empty((room, 3), dtype="int64"), cupy.empty(room, dtype="float64")
        # The kernel sees bare pointers and checks no type: arrays must be contiguous, and Python's ints are long long.
        arguments = (
            cupy.asarray(np.ascontiguousarray(block.offsets, np.int64)),
            cupy.asarray(np.ascontiguousarray(block.members, np.int32)),
            cupy.asarray(np.ascontiguousarray(chunk.limits.low, np.int64)),
            cupy.asarray(np.ascontiguousarray(chunk.limits.high, np.int64)),
            len(block),
            self._labels.bits,
            columns,
            int(bernoulli is not None),
            self._table,
            self._labels.people,
            int(positives),
            int(direction),
            maxima,
            output,
            ratios,
            used,
            room,
        )
        self._kernel((-(-len(block) * THREADS_PER_ROW // THREADS_PER_BLOCK),), (THREADS_PER_BLOCK,), arguments)
        count = int(used[0])
        if count > room:
            raise TooManyEntries
        entries = DeviceEntries(output[:count, 0] + chunk.first_row, output[:count, 1], output[:count, 2:])
        if bernoulli is None:
            return entries.best(cupy, chunk.scorer, columns).to_host(cupy)
        # The kernel wrote each entry that led its column at the time. Column 0's maximum stays 0, so all of it passes.
        return entries.where(cupy, ratios[:count] >= maxima[entries.columns]).to_host(cupy)
