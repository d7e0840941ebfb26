"""Scanning a block on the device: cutting it into chunks, choosing the faster product, and checking what comes back."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufair.compute.backend import BitLabels, BlockScorer, Entries, Labels, Limits, Membership
from gpufair.gpu import checks
from gpufair.gpu.chunks import Chunk, TooManyEntries
from gpufair.gpu.device import Device, is_out_of_memory
from gpufair.gpu.packed_product import PackedProduct
from gpufair.gpu.sparse_product import DeviceLabels, SparseProduct
from gpufair.runtime.log import RunLog

MEMBERS_TO_TELL = 1 << 17  # on a smaller chunk, a race would time the launches and not the products


@dataclass
class Choice:
    """The product for two-class labels, shared by all label matrices of a back end. None until the race is run."""

    packed: bool | None = None


class GpuProduct:
    def __init__(self, device: Device, kernel: Any, labels: Labels, choice: Choice, log: RunLog) -> None:
        self._device, self._labels, self._choice, self._log = device, labels, choice, log
        two_classes = isinstance(labels, BitLabels) and len(labels.bits) == 1
        with device.turn():
            uploaded = DeviceLabels.upload(device, labels)
            self._sparse = SparseProduct(device, uploaded)
            self._packed = PackedProduct(device, kernel, uploaded) if two_classes else None

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        def multiply(first: int, last: int) -> Entries:
            chunk_limits = Limits(limits.low[first:last], limits.high[first:last])
            chunk = Chunk(block.between(first, last), chunk_limits, scorer, first)
            if self._packed and self._choice.packed is None and len(chunk.block.members) >= MEMBERS_TO_TELL:
                return self._race(self._packed, chunk)
            return self._chosen.multiply(chunk)

        # The device is free between chunks, so other threads scan while this one checks, or goes back to mining.
        for first, last, entries in self._device.in_chunks(
            multiply,
            len(block),
            lambda first: self._chosen.fitting(block.offsets[first:]),
            lambda: self._chosen.make_room(),
        ):
            checks.check_entries(self._labels, block, limits, scorer, range(first, last), entries)
            if len(entries.rows):
                yield entries

    @property
    def _chosen(self) -> PackedProduct | SparseProduct:
        return self._packed if self._packed and self._choice.packed is not False else self._sparse

    def _race(self, packed: PackedProduct, chunk: Chunk) -> Entries:
        """Time both products on one chunk and keep the faster. They must agree."""
        entries, packed_seconds = self._timed(packed, chunk)
        try:
            others, sparse_seconds = self._timed(self._sparse, chunk)
        except TooManyEntries:
            raise  # a smaller chunk will tell
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            sparse_seconds = np.inf
        else:
            checks.require_equal(self._essence(entries, chunk), self._essence(others, chunk), "its two products")
        self._choice.packed = packed_seconds <= sparse_seconds
        if self._choice.packed:
            self._sparse.forget_floats()
        self._log.notice(f"Counting with {self._chosen.name}, the better of two products on this GPU.")
        return entries

    def _timed(self, product: PackedProduct | SparseProduct, chunk: Chunk) -> tuple[Entries, float]:
        product.multiply(chunk)  # the first call compiles, and expands the labels
        self._device.wait()
        began = time.perf_counter()
        entries = product.multiply(chunk)  # ends with a copy to the host, which waits for the device
        return entries, time.perf_counter() - began

    def _essence(self, entries: Entries, chunk: Chunk) -> np.ndarray:
        """The entries that no correct product leaves out, in order."""
        table = np.column_stack((entries.rows, entries.columns, entries.sums))
        if chunk.scorer:
            ratios = chunk.scorer.scores(np, entries.rows, entries.sums)
            maxima = np.zeros(self._labels.columns)
            np.maximum.at(maxima, entries.columns, ratios)
            table = table[(entries.columns == 0) | (ratios >= maxima[entries.columns])]
        return table[np.lexsort((table[:, 1], table[:, 0]))]
