"""Membership times labels through cuSPARSE, for every kind of label.

cuSPARSE multiplies only floats, and these stay exact: counts up to 2**24 in float32, and all other sums in float64.
"""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Entries
from gpufair.gpu.chunks import MOST_ENTRIES, Chunk, DeviceEntries, DeviceJointLimit, TooManyEntries, rows_fitting
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.labels import DeviceLabels

FLOAT32_EXACT = 1 << 24
MOST_ELEMENTS = 1 << 30  # in one dense array
MOST_DENSE_COLUMNS = 1 << 19  # CuPy before 14.1 silently gives zeros beyond about twice this
COLUMNS_EXPANDED_AT_ONCE = 16  # bounds the 8-byte temporaries


class SparseProduct:
    """All columns go in one product. If they do not fit as floats, the device expands a slab at a time."""

    def __init__(self, device: Device, labels: DeviceLabels) -> None:
        self._device, self._labels = device, labels
        self._dtype = np.dtype("float32" if labels.bits is not None and labels.people <= FLOAT32_EXACT else "float64")
        elements = min(device.free_bytes() // 2 // self._dtype.itemsize, MOST_ELEMENTS)
        self._width = max(1, min(labels.columns, min(elements // labels.people, MOST_DENSE_COLUMNS) // labels.channels))
        self._whole: DeviceArray = None

    def fitting(self, offsets: NDArray[np.int64]) -> int:
        itemsize, dense_columns = self._dtype.itemsize, self._labels.channels * self._width
        slab_bytes = dense_columns * self._labels.people * itemsize if self._whole is None else 0
        budget_bytes = (self._device.free_bytes() - slab_bytes) // 2
        rows = rows_fitting(offsets, budget_bytes, row_bytes=dense_columns * (itemsize + 8), member_bytes=itemsize + 4)
        return min(rows, MOST_ELEMENTS // dense_columns)

    def make_room(self) -> bool:
        """Take half as many columns at a time, if that is possible."""
        self._whole = None
        width, self._width = self._width, (self._width + 1) // 2
        return self._width < width

    def multiply(self, chunk: Chunk) -> Entries:
        cupy, sparse, labels, block = self._device.cupy, self._device.sparse, self._labels, chunk.block
        upload, ones = self._device.upload, cupy.ones(len(block.members), dtype=self._dtype)
        matrix = sparse.csr_matrix(
            (ones, upload(block.members, "int32"), upload(block.offsets, "int32")),
            shape=(len(block), labels.people),
        )
        matrix.has_canonical_format = True  # rows are sorted already; this saves CuPy's check
        low, high = (upload(limit.T[:, None, :], "float64") for limit in (chunk.limits.low, chunk.limits.high))
        found, room = [], MOST_ENTRIES
        for first in range(0, labels.columns, self._width):
            # Transposed, the C-ordered slab is the column-major matrix that cuSPARSE wants, so nothing is copied.
            sums = (matrix @ self._slab(first).T).T.reshape(labels.channels, -1, len(block))
            notable = ((sums <= low) | (sums >= high)).any(axis=0)
            room -= int(cupy.count_nonzero(notable))
            if room < 0:
                raise TooManyEntries
            columns, rows = cupy.nonzero(notable)
            entries = DeviceEntries(rows + chunk.first_row, columns + first, sums[:, columns, rows].T.astype("int64"))
            if chunk.joint:
                entries = entries.where(cupy, _joint_sums(chunk.joint, rows, entries.sums) >= chunk.joint.least[rows])
            found.append(entries.best(cupy, chunk.scorer, labels.columns))
        return DeviceEntries(*(cupy.concatenate(arrays) for arrays in zip(*found, strict=True))).to_host(cupy)

    def _slab(self, first: int) -> DeviceArray:
        """Columns from `first` on as a (channels * width, people) array."""
        if self._whole is not None:
            return self._whole
        cupy, labels = self._device.cupy, self._labels
        last = min(first + self._width, labels.columns)
        slab = cupy.empty((labels.channels, last - first, labels.people), dtype=self._dtype)
        for begin in range(first, last, COLUMNS_EXPANDED_AT_ONCE):
            end = min(begin + COLUMNS_EXPANDED_AT_ONCE, last)
            slab[:, begin - first : end - first] = self._expand(begin, end).astype(self._dtype, copy=False)
        slab = slab.reshape(-1, labels.people)
        if self._width == labels.columns:
            self._whole = slab
        return slab

    def _expand(self, begin: int, end: int) -> DeviceArray:
        labels = self._labels
        if labels.bits is None:
            return labels.values[labels.order[begin:end]]
        word, bit = np.divmod(np.arange(begin, end), 32)
        masks = self._device.upload(1 << bit[:, None], "uint32")
        return (labels.bits.transpose(0, 2, 1)[:, self._device.upload(word, "int64")] & masks) == masks


def _joint_sums(joint: DeviceJointLimit, rows: DeviceArray, sums: DeviceArray) -> DeviceArray:
    channels = range(sums.shape[1])
    return sum(joint.terms[k][sums[:, k]] - joint.slopes[:, k][rows] * sums[:, k] for k in channels)
