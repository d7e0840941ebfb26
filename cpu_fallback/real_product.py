"""The product over real labels: rounded copies find the few sums that could be notable, which are then made exact."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.resumable import collect_entries
from gpufair.compute.backend import MAX_COLUMNS, BlockScorer, Entries, Limits, Membership, RealLabels
from gpufair.compute.kernels import aligned_zeros, kernel
from gpufair.compute.vectors import STRIP, add_strip, any_outside, prefetch, store, zero_sums

# The 8-bit copy serves a group while its rounding error is at most this share of the limits, else the 16-bit one.
COARSE_ERROR_SHARE = 0.15
LOOK_AHEAD = 6  # members between a prefetch and its use
LINE_BYTES = 64


class RealProduct:
    def __init__(self, labels: RealLabels) -> None:
        self._labels = labels
        self._coarse, self._coarse_step = _rounded(labels, np.int8)
        self._fine, self._fine_step = _rounded(labels, np.int16)

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        copies = (self._coarse, self._coarse_step, self._fine, self._fine_step)
        strip = aligned_zeros((STRIP,), np.int32)
        return collect_entries(_find_notable, block, limits, self._labels.values, self._labels.order, *copies, strip)


def _rounded(labels: RealLabels, dtype: type[np.signedinteger]) -> tuple[NDArray, int]:
    """(people, columns) labels in whole steps, and the step: large enough that no 32-bit sum overflows."""
    magnitudes = np.abs(labels.values)
    step = 1 + max(int(magnitudes.max()) // np.iinfo(dtype).max, int(magnitudes.sum()) >> 30)
    steps = ((labels.values + step // 2) // step).astype(dtype)
    matrix = aligned_zeros((len(steps), -(-labels.columns // STRIP) * STRIP), dtype)
    for first in range(0, labels.columns, 64):
        columns = steps.take(labels.order[first : first + 64])
        for person in range(0, len(steps), 4096):  # transposed in tiles that fit the cache
            matrix[person : person + 4096, first : first + len(columns)] = columns[:, person : person + 4096].T
    return matrix, step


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
    coarse: NDArray,
    coarse_step: int,
    fine: NDArray,
    fine_step: int,
    strip: NDArray,
) -> tuple[int, int]:
    width = coarse.shape[1]
    count = 0
    while row < len(offsets) - 1 and count + MAX_COLUMNS <= len(found):
        start, end = offsets[row], offsets[row + 1]
        least, most = low[row, 0], high[row, 0]
        use_coarse = (end - start) * coarse_step / 2 <= COARSE_ERROR_SHARE * min(-least, most)
        step = coarse_step if use_coarse else fine_step
        # Rounding moves each label by half a step at most. The extra step covers the division's own rounding.
        error_steps = (end - start + 1) // 2 + 1
        rounded_low, rounded_high = int(least / step) + error_steps, int(most / step) - error_steps

        for first in range(0, width, STRIP):
            sums = zero_sums()
            if use_coarse:
                for at in range(start, end):
                    ahead = members[min(at + LOOK_AHEAD, len(members) - 1)] * width + first
                    for line in range(0, STRIP, LINE_BYTES):
                        prefetch(coarse, ahead + line)
                    sums = add_strip(coarse, members[at] * width + first, sums)
            else:
                for at in range(start, end):
                    ahead = members[min(at + LOOK_AHEAD, len(members) - 1)] * width + first
                    for line in range(0, STRIP, LINE_BYTES // 2):
                        prefetch(fine, ahead + line)
                    sums = add_strip(fine, members[at] * width + first, sums)
            if not any_outside(sums, rounded_low, rounded_high):
                continue

            store(strip, 0, sums)
            for column in range(first, min(first + STRIP, len(order))):
                if rounded_low < strip[column - first] < rounded_high:
                    continue
                total = 0
                for at in range(start, end):
                    total += values[order[column, members[at]]]
                if total <= least or total >= most:
                    found[count, 0], found[count, 1], found[count, 2] = row, column, total
                    count += 1
        row += 1
    return row, count
