"""Turning a stream of rows in any order into blocks that each hold all the rows of their people."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import TypeVar

import numpy as np

from gpufair.inputs.records import MovementSource, Rows
from gpufair.runtime.log import Advance, RunLog
from gpufair.trajectories.rows import cut, join, run_offsets
from gpufair.trajectories.spill import Spill

Result = TypeVar("Result")


@dataclass(frozen=True)
class Budget:
    """Sizes in rows. None of them changes a result."""

    slice_rows: int = 1 << 18  # of input grouped by person, worked on at once: small enough to stay in cache
    run_rows: int = 1 << 22  # of other input, sorted at once
    block_rows: int = 1 << 20  # taken back from the sort at once
    memory_rows: int = 1 << 23  # held by the sort before it uses the disk


BUDGET = Budget()


class Blocks:
    """Reads the input as if it were grouped by person, and turns to sorting at the first sign that it is not."""

    def __init__(self, source: MovementSource, threads: int, log: RunLog) -> None:
        self._source = source
        self._log = log
        self._spill = Spill(BUDGET.memory_rows, threads)

    def apply(self, work: Callable[[Iterator[Rows]], Result]) -> Result:
        """The result of `work` on all blocks. It may be called twice, so it must have no other effect."""
        if not self._spill.rows:
            with self._log.stage("movement", self._source.estimated_rows) as advance:
                slices = _counted(self._slices(), advance)
                grouped = _Grouped(slices)
                result = work(iter(grouped))
                if grouped.misfit is None:
                    return result
                del result
                # The slices that were taken for grouped are gone, and are read once more.
                self._sort(chain([grouped.misfit], slices))
                self._sort(islice(self._slices(), grouped.slices_used))
        with self._log.stage("sorted movement", self._spill.rows) as advance:
            return work(_counted(self._spill.blocks(BUDGET.block_rows), advance))

    def close(self) -> None:
        self._spill.close()

    def _slices(self) -> Iterator[Rows]:
        step = BUDGET.slice_rows
        chunks = (
            cut(batch, first, first + step)
            for batch in self._source.batches()
            for first in range(0, len(batch.person), step)
        )
        return map(join, _bundles(chunks, step // 4))

    def _sort(self, slices: Iterable[Rows]) -> None:
        for parts in _bundles(slices, BUDGET.run_rows):
            self._spill.add(parts)


class _Grouped:
    """Blocks of whole people, for as long as nobody comes back after someone else's rows."""

    def __init__(self, slices: Iterator[Rows]) -> None:
        self.slices_used = 0
        self.misfit: Rows | None = None  # the slice in which somebody did come back
        self._slices = slices

    def __iter__(self) -> Iterator[Rows]:
        seen = np.zeros(0, bool)
        unfinished: list[Rows] = []  # the last person so far, who may go on in the next slice
        for rows in self._slices:
            offsets = run_offsets(rows.person)
            goes_on = bool(unfinished) and unfinished[0].person[0] == rows.person[0]
            newcomers = rows.person[offsets[int(goes_on) : -1]]
            if len(newcomers):
                if newcomers.max() >= len(seen):
                    seen = np.pad(seen, (0, 2 * int(newcomers.max()) + 1 - len(seen)))
                if seen[newcomers].any() or np.bincount(newcomers - newcomers.min()).max() > 1:
                    self.misfit = rows
                    return
                seen[newcomers] = True
            self.slices_used += 1
            first = offsets[1] if goes_on else 0
            if goes_on:
                unfinished.append(cut(rows, 0, first))
            if not len(newcomers):
                continue
            if first < offsets[-2]:
                yield cut(rows, first, offsets[-2])
            if unfinished:
                yield join(unfinished)
            unfinished = [cut(rows, offsets[-2], offsets[-1])]
        if unfinished:
            yield join(unfinished)


def _counted(batches: Iterator[Rows], advance: Advance) -> Iterator[Rows]:
    for rows in batches:
        advance(len(rows.person))
        yield rows


def _bundles(batches: Iterable[Rows], least_rows: int) -> Iterator[list[Rows]]:
    bundle: list[Rows] = []
    size = 0
    for rows in batches:
        bundle.append(rows)
        size += len(rows.person)
        if size >= least_rows:
            yield bundle
            bundle, size = [], 0
    if bundle:
        yield bundle
