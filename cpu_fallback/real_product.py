"""The product over real labels: rounded copies find the few sums that could be notable, which are then made exact.

A copy is held in strips of columns, and a block of groups is taken through one strip after another. Groups that were
mined together share their people, whose part of a strip then stays in the cache.
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.resumable import collect_entries
from gpufair.compute.backend import BlockScorer, Entries, Limits, Membership, RealLabels
from gpufair.compute.kernels import aligned_zeros, kernel
from gpufair.compute.vectors import (
    STRIP,
    add_byte_pairs,
    add_shorts,
    any_outside,
    load_shorts,
    prefetch,
    split_byte_pairs,
    store,
    zero_pairs,
    zero_sums,
)
from gpufair.runtime.threads import run_all

# Once there is a 16-bit copy, it takes the groups whose error in the 8-bit one is over this share of the limits.
COARSE_ERROR_SHARE = 0.25
WASTE_FOR_FINE_COPY = 2  # it is made when exact sums that proved not notable have cost this many times as much
LOOK_AHEAD = 8  # members between a prefetch and its use
LINE_WORDS = 32  # 16-bit words in a cache line
SHORT_MEMBERS = 256  # whose bytes cannot overflow 16 bits
LARGEST_SUM = 1 << 30
TILE_PEOPLE = 1024


@dataclass(frozen=True)
class _Copy:
    """A label is `least` plus a whole number of steps, to within half a step."""

    strips: NDArray[np.uint16]  # (strips, people, words); 8-bit columns j and j + STRIP / 2 share word j
    least: int
    step: int


class RealProduct:
    def __init__(self, labels: RealLabels, threads: int = 1) -> None:
        self._labels, self._threads = labels, threads
        self._coarse = _rounded(labels, np.uint8, threads)
        self._fine = _Copy(np.empty((len(self._coarse.strips), 0, STRIP), np.uint16), 0, 1)
        self._wasted = np.zeros(1, np.int64)  # memberships; only a guide, so threads may lose each other's counts
        self._lock = threading.Lock()

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        labels, coarse, sums = self._labels, self._coarse, aligned_zeros((STRIP,), np.int32)
        for strip in range(len(coarse.strips)):
            with self._lock:
                if not self._fine.strips.size and self._wasted[0] > WASTE_FOR_FINE_COPY * labels.order.size:
                    self._fine = _rounded(labels, np.uint16, self._threads)
                fine = self._fine
            copies = (coarse.strips[strip], coarse.step, fine.strips[strip], fine.step, coarse.least)
            exact = (labels.values, labels.order, strip * STRIP)
            yield from collect_entries(_find_notable, block, limits, *exact, *copies, sums, self._wasted)


def _rounded(labels: RealLabels, dtype: type[np.unsignedinteger], threads: int) -> _Copy:
    least, most = int(labels.values.min(initial=0)), int(labels.values.max(initial=0))
    everyone = int(labels.values.sum()) - least * len(labels.values)  # no group's 32-bit sum may overflow
    step = 1 + max((most - least) // np.iinfo(dtype).max, everyone // (LARGEST_SUM // 2))
    steps = ((labels.values - least + step // 2) // step).astype(dtype)
    strips = aligned_zeros((-(-labels.columns // STRIP), len(steps), STRIP), dtype)
    places = np.arange(STRIP) if dtype == np.uint16 else np.arange(STRIP).reshape(-1, 2).T.ravel()

    def fill(strip: int) -> None:
        # Spare columns repeat the last one, so they are no more often notable than it is.
        columns = np.minimum(strip * STRIP + np.argsort(places), labels.columns - 1)
        _transpose(steps.view(np.uint8), labels.order, columns, steps.itemsize, strips[strip].view(np.uint8))

    run_all(fill, range(len(strips)), threads)
    return _Copy(strips.view("<u2"), least, step)


@kernel
def _transpose(steps: NDArray, order: NDArray, columns: NDArray, width: int, strip: NDArray) -> None:
    """Labels of `width` bytes, copied a byte at a time, in tiles that fit the cache."""
    for first in range(0, len(strip), TILE_PEOPLE):
        tile = strip[first : first + TILE_PEOPLE]
        for place in range(strip.shape[1]):
            holders, byte = order[columns[place // width], first : first + TILE_PEOPLE], place % width
            for person in range(len(holders)):
                tile[person, place] = steps[np.uint64(holders[person] * width + byte)]


@kernel
def _add_bytes(strip: NDArray, members: NDArray, start: int, end: int) -> Any:
    whole = upper = zero_pairs()
    for at in range(start, end):
        ahead = members[np.uint64(min(at + LOOK_AHEAD, len(members) - 1))] * (STRIP // 2)
        for line in range(0, STRIP // 2, LINE_WORDS):
            prefetch(strip, ahead + line)
        whole, upper = add_byte_pairs(strip, members[np.uint64(at)] * (STRIP // 2), whole, upper)
    return split_byte_pairs(whole, upper)


@kernel
def _find_notable(
    row: int,
    offsets: NDArray,
    members: NDArray,
    low: NDArray,
    high: NDArray,
    found: NDArray,
    values: NDArray,
    order: NDArray,
    first_column: int,
    coarse: NDArray,
    coarse_step: int,
    fine: NDArray,
    fine_step: int,
    least_label: int,
    rounded: NDArray,
    wasted: NDArray,
) -> tuple[int, int]:
    count, per_coarse_step, per_fine_step = 0, 1 / coarse_step, 1 / fine_step
    while row < len(offsets) - 1 and count + STRIP <= len(found):
        start, end = offsets[row], offsets[row + 1]
        size, least, most = end - start, low[row, 0], high[row, 0]
        row += 1
        use_fine = len(fine) > 0 and size * (coarse_step / 2) > COARSE_ERROR_SHARE * min(-least, most)
        per_step = per_fine_step if use_fine else per_coarse_step
        short = size <= SHORT_MEMBERS and not use_fine
        largest = 255 * SHORT_MEMBERS if short else LARGEST_SUM
        # Rounded sums from `first` to before `last` are not notable. Rounding moves each label by half a step at most,
        # and the extra steps cover the rounding here.
        base, error_steps = size * float(least_label), size / 2 + 2
        first = int(min(max((least - base) * per_step + error_steps, 0.0), largest + 1.0))
        last = int(min(max((most - base) * per_step - error_steps + 1, float(first)), largest + 1.0))

        if short:
            shorts = _add_bytes(coarse, members, start, end)
            if not any_outside(shorts, first, last - first):
                continue
            sums = add_shorts(zero_sums(), shorts)
        else:
            sums = zero_sums()
            if use_fine:
                for at in range(start, end):
                    sums = add_shorts(sums, load_shorts(fine, members[at] * STRIP))
            else:
                for at in range(start, end, SHORT_MEMBERS):
                    sums = add_shorts(sums, _add_bytes(coarse, members, at, min(at + SHORT_MEMBERS, end)))
            if not any_outside(sums, first, last - first):
                continue

        store(rounded, 0, sums)
        for column in range(first_column, min(first_column + STRIP, len(order))):
            if first <= rounded[column - first_column] < last:
                continue
            total = 0
            for at in range(start, end):
                total += values[np.uint32(order[column, np.uint32(members[at])])]
            if total <= least or total >= most:
                found[count, 0], found[count, 1], found[count, 2] = row - 1, column, total
                count += 1
            else:
                wasted[0] += size
    return row, count
