"""The `numpy` back end: sorts and SciPy's sparse-dense product."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cpu_fallback.people_chunks import ChunkedStops
from gpufair.compute.backend import (
    NO_CELL,
    BitLabels,
    BlockScorer,
    CellRule,
    Entries,
    Labels,
    LabelShape,
    Limits,
    LoadedStops,
    Membership,
    Product,
    RealLabels,
    StopArrays,
)

PRODUCT_ENTRIES = 1 << 21  # of one dense result, which then stays in cache
BYTE_MAX = 255


class NumpyBackend:
    name = "numpy"

    def load_stops(self, stops: StopArrays) -> LoadedStops:
        return ChunkedStops(stops, _Chunk)

    def load_labels(self, labels: Labels) -> Product:
        return _BytesProduct(labels) if isinstance(labels, BitLabels) else _RealProduct(labels)

    def copy_bytes(self, shape: LabelShape, columns: int) -> int:
        return shape.people * shape.channels * columns * (8 if shape.real else 1)


class _Chunk:
    def __init__(self, stops: StopArrays) -> None:
        self._stops = stops

    def rank(self, rule: CellRule, top: NDArray[np.int64]) -> int:
        cells = rule.locate(self._stops.x_m, self._stops.y_m)
        _rank_cells(self._stops, cells, top)
        return int(np.count_nonzero(cells == NO_CELL))


def _rank_cells(stops: StopArrays, cells: NDArray[np.int64], top: NDArray[np.int64]) -> None:
    person = np.arange(len(top)).repeat(np.diff(stops.offsets))
    keys, codes = np.unique(cells, return_inverse=True)
    pairs = person * len(keys) + codes
    order = np.argsort(pairs, kind="stable")  # keeps each pair's stops in order of their first day
    order = order[cells[order] != NO_CELL]
    if not len(order):
        return
    pairs = pairs[order]
    opens = np.concatenate(([True], pairs[1:] != pairs[:-1]))
    starts = np.flatnonzero(opens)

    # Moving each pair to an era of its own lets one running maximum find the days that are already counted.
    era = np.cumsum(opens) << 33
    first_day, last_day = stops.first_day[order] + era, stops.last_day[order] + era
    first_day[1:] = np.maximum(first_day[1:], np.maximum.accumulate(last_day)[:-1] + 1)
    days = np.add.reduceat(np.maximum(last_day - first_day + 1, 0), starts)
    duration_us = np.add.reduceat(stops.duration_us[order], starts)
    visits = np.diff(starts, append=len(order))

    owner, code = np.divmod(pairs[starts], len(keys))
    best_first = np.lexsort((-visits, -duration_us, (owner << 33) - days))  # stable, so the lowest key wins a tie
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    kept = rank < top.shape[1]
    top[owner[kept], rank[kept]] = keys[code[best_first[kept]]]


def _multiply(offsets: NDArray[np.int64], members: NDArray[np.int32], dense: NDArray[Any]) -> NDArray[Any]:
    ones = np.ones(len(members), dense.dtype)
    return csr_array((ones, members, offsets.astype(np.int32)), shape=(len(offsets) - 1, len(dense))) @ dense


def _notable(sums: NDArray[Any], low: NDArray[np.int64], high: NDArray[np.int64], rows: NDArray[np.int64]) -> Entries:
    """The notable entries of `sums`, which is (rows, channels, columns)."""
    reaching = np.flatnonzero(((sums.min(axis=2) <= low) | (sums.max(axis=2) >= high)).any(axis=1))
    sums, low, high = sums[reaching], low[reaching, :, None], high[reaching, :, None]
    row, column = np.nonzero(((sums <= low) | (sums >= high)).any(axis=1))
    return Entries(rows[reaching[row]], column, sums[row, :, column].astype(np.int64))


class _BytesProduct:
    """A byte a label. SciPy adds them as 16-bit pairs, its fastest type, over at most 255 members: no byte carries."""

    def __init__(self, labels: BitLabels) -> None:
        self._channels, people, _ = labels.bits.shape
        self._columns = labels.columns
        packed = labels.bits.astype("<u8", copy=False).view(np.uint8).transpose(1, 0, 2)
        unpacked = np.unpackbits(packed, axis=2, count=labels.columns + labels.columns % 2, bitorder="little")
        self._pairs = np.ascontiguousarray(unpacked).reshape(people, -1).view(np.uint16)

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        sizes = block.sizes
        wanted = ((limits.low >= 0) | (limits.high <= sizes[:, None])).any(axis=1)
        step = max(1, PRODUCT_ENTRIES // (2 * self._pairs.shape[1]))
        for chosen, count in ((sizes <= BYTE_MAX, self._count_small), (sizes > BYTE_MAX, self._count_large)):
            rows = np.flatnonzero(wanted & chosen)
            for first in range(0, len(rows), step):
                part = rows[first : first + step]
                sums = count(block.take(part)).reshape(len(part), self._channels, -1)[:, :, : self._columns]
                yield _notable(sums, limits.low[part], limits.high[part], part)

    def _count_small(self, block: Membership) -> NDArray[Any]:
        return _multiply(block.offsets, block.members, self._pairs).view(np.uint8)

    def _count_large(self, block: Membership) -> NDArray[Any]:
        cuts = np.union1d(block.offsets, np.arange(0, block.offsets[-1], BYTE_MAX))
        partial_sums = self._count_small(Membership(cuts, block.members))
        bounds = pairwise(np.searchsorted(cuts, block.offsets))
        return np.stack([partial_sums[first:last].sum(axis=0, dtype=np.int32) for first, last in bounds])


class _RealProduct:
    def __init__(self, labels: RealLabels) -> None:
        self._dense = np.empty((len(labels.values), labels.columns), np.float64)
        for first in range(0, labels.columns, 16):
            self._dense[:, first : first + 16] = labels.values[labels.order[first : first + 16]].T

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        step = PRODUCT_ENTRIES // (8 * len(self._dense.T))
        for first in range(0, len(block), step):
            rows = np.arange(first, min(first + step, len(block)))
            part = block.between(first, first + len(rows))
            sums = _multiply(part.offsets, part.members, self._dense)
            yield _notable(sums[:, None, :], limits.low[rows], limits.high[rows], rows)
