"""Recomputing samples of the device's work on the CPU. A difference ends the run; it never becomes a result."""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import (
    Backend,
    BitLabels,
    BlockScorer,
    CellRule,
    Entries,
    Labels,
    Limits,
    Membership,
    StopArrays,
)
from gpufair.gpu.device import USE_THE_CPU
from gpufair.runtime.errors import GpufairError

SAMPLED_STOPS = 2048  # for each zoning
SAMPLED_PEOPLE = 64  # for each zoning
SAMPLED_ROWS = 4  # for each chunk of a block, whether or not the device reported anything in them
SAMPLED_ENTRIES = 16  # for each chunk, among those reported
TERMS_PER_ROW = 1 << 18  # a row with more members times columns is recomputed in only some of its columns


class GpuMismatch(GpufairError):
    """Raised with what was checked. The sentence is made late, as a cluster rebuilds an error from its arguments."""

    def __str__(self) -> str:
        return f"The GPU's answer for {self.args[0]} failed its check, so there is no result. {USE_THE_CPU}"


def require_equal(found: NDArray[np.int64], expected: NDArray[np.int64], what: str) -> None:
    if not np.array_equal(found, expected):
        raise GpuMismatch(what)


def sample_stops(stops: StopArrays) -> NDArray[np.int64]:
    return _sample(len(stops.x_m), SAMPLED_STOPS, seed=0)


def check_ranking(reference: Backend, stops: StopArrays, rule: CellRule, table: NDArray[np.int64]) -> None:
    with_stops = np.flatnonzero(np.diff(stops.offsets))
    # Seeding by the answer varies the sample between zonings, and keeps a run repeatable.
    people = with_stops[_sample(len(with_stops), SAMPLED_PEOPLE, seed=int(table[with_stops[0], 0]) % 2**32)]
    spans = [np.arange(stops.offsets[person], stops.offsets[person + 1]) for person in people]
    rows = np.concatenate(spans)
    columns = (stops.x_m, stops.y_m, stops.first_day, stops.last_day, stops.duration_us)
    theirs = StopArrays(np.cumsum([0, *map(len, spans)]), *(column[rows] for column in columns))  # type: ignore[arg-type]
    expected = reference.load_stops(theirs).top_cells(rule, table.shape[1])
    require_equal(table[people], expected.cells, "a person's top cells")


def check_entries(
    labels: Labels, block: Membership, limits: Limits, scorer: BlockScorer | None, rows: range, entries: Entries
) -> None:
    """`entries` is all that the device reported for these rows of the block."""
    in_range = (entries.rows >= rows.start) & (entries.rows < rows.stop)
    if not np.all(in_range & (entries.columns >= 0) & (entries.columns < labels.columns)):
        raise GpuMismatch("the position of a count")
    seed = int(block.offsets[rows.stop])
    for index in _sample(len(entries.rows), SAMPLED_ENTRIES, seed):
        expected = _sums(labels, block.row(entries.rows[index]), entries.columns[index : index + 1])
        require_equal(entries.sums[index], expected[0], "a count")
    for row in rows.start + _sample(len(rows), SAMPLED_ROWS, seed):
        members = block.row(row)
        columns = np.union1d([0], _sample(labels.columns, TERMS_PER_ROW // len(members), seed + row))
        sums = _sums(labels, members, columns)
        notable = ((sums <= limits.low[row]) | (sums >= limits.high[row])).any(axis=1)
        reported = np.flatnonzero(entries.rows == row)
        _, compared, among = np.intersect1d(columns, entries.columns[reported], return_indices=True)
        require_equal(entries.sums[reported[among]], sums[compared], "a count")
        if not notable[compared].all() or len(np.unique(entries.columns[reported])) < len(reported):
            raise GpuMismatch("which counts matter")
        notable[compared] = False
        if notable.any() and not _are_beaten(row, columns[notable], sums[notable], scorer, entries):
            raise GpuMismatch("which counts matter")


def _are_beaten(
    row: int, columns: NDArray[np.int64], sums: NDArray[np.int64], scorer: BlockScorer | None, entries: Entries
) -> bool:
    """Whether the device was right to leave out these notable entries of a row."""
    if scorer is None or columns[0] == 0:
        return False
    best = np.full(max(columns.max(), entries.columns.max(initial=0)) + 1, -np.inf)
    np.maximum.at(best, entries.columns, scorer.scores(np, entries.rows, entries.sums))
    return bool(np.all(scorer.scores(np, np.full(len(columns), row), sums) <= best[columns]))


def _sums(labels: Labels, members: NDArray[np.int32], columns: NDArray[np.int64]) -> NDArray[np.int64]:
    """(columns, channels) sums over one group."""
    if isinstance(labels, BitLabels):
        words = labels.bits[:, members[:, None], columns // 64]
        return ((words >> (columns % 64).astype(np.uint64)) & np.uint64(1)).sum(axis=1, dtype=np.int64).T
    return labels.values[labels.order[columns[:, None], members]].sum(axis=1)[:, None]


def _sample(total: int, most: int, seed: int) -> NDArray[np.int64]:
    return np.sort(np.random.default_rng(seed).choice(total, min(total, most), replace=False))
