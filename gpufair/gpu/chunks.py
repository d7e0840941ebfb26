"""What the two products of a host's block share: the rows that they are given, and their entries."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import BlockScorer, Entries, Limits, Membership
from gpufair.gpu.checks import below
from gpufair.gpu.device import DeviceArray
from gpufair.runtime.array_records import array_record

MOST_ENTRIES = 1 << 21  # from one chunk; far above the 1,024 of a single row


class TooManyEntries(MemoryError):
    """Handled like any other lack of memory: the chunk is halved."""


class DeviceJointLimit(NamedTuple):
    terms: DeviceArray
    slopes: DeviceArray
    least: DeviceArray


@array_record
class Chunk:
    """Consecutive rows of a block, few enough for the device."""

    block: Membership
    limits: Limits
    joint: DeviceJointLimit | None
    scorer: BlockScorer | None
    first_row: int  # in the whole block, by which the scorer and the entries number their rows


class DeviceEntries(NamedTuple):
    rows: DeviceArray
    columns: DeviceArray
    sums: DeviceArray  # (entries, channels)

    def where(self, cupy: Any, wanted: DeviceArray) -> "DeviceEntries":
        kept = cupy.flatnonzero(wanted)
        return DeviceEntries(self.rows[kept], self.columns[kept], self.sums[kept])

    def best(self, cupy: Any, scorer: BlockScorer | None, columns: int) -> "DeviceEntries":
        """With a scorer, all of column 0 and the best of each other column."""
        if scorer is None or len(self.rows) == 0:
            return self
        ratios = scorer.scores(cupy, self.rows, self.sums)
        maxima = cupy.zeros(columns, dtype="float64")
        cupy.maximum.at(maxima, self.columns, ratios)
        beaten = ratios < below(maxima)[self.columns]  # the CPU, whose logarithm rounds otherwise, judges the closest
        return self.where(cupy, (self.columns == 0) | ~beaten)

    def to_host(self, cupy: Any) -> Entries:
        return Entries(cupy.asnumpy(self.rows), cupy.asnumpy(self.columns), cupy.asnumpy(self.sums))


def rows_fitting(offsets: NDArray[np.int64], budget_bytes: int, row_bytes: int, member_bytes: int) -> int:
    """How many of the rows that begin at offsets[0] fit, with half of the budget for rows and half for members."""
    members = min(budget_bytes // (2 * member_bytes), 1 << 30)  # CuPy casts CSR offsets to int32, unchecked
    return min(budget_bytes // (2 * row_bytes), int(np.searchsorted(offsets, offsets[0] + members, "right")) - 1)
