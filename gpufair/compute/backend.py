"""What a back end does, and the arrays that it takes and gives.

A back end only counts. Every number that it returns is an exact integer, and the shared code turns those into
ratios, so results cannot depend on the back end. All methods may be called from several threads at once.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
from gpufair.runtime.array_records import array_record

NO_CELL = -1
# A grid cell's key is (column + GRID_BIAS) * GRID_STRIDE + row + GRID_BIAS: never negative, ordered by (column, row).
GRID_BIAS = 1 << 30
GRID_STRIDE = 1 << 31
GRIDS_AT_ONCE = 8


@array_record
class StopPositions:
    """Person i has rows offsets[i]:offsets[i + 1]. Coordinates are finite."""

    offsets: NDArray[np.int64]
    x_m: NDArray[np.float64]
    y_m: NDArray[np.float64]

    def in_order(self, people: NDArray[np.int64]) -> "StopPositions":
        offsets, (x_m, y_m) = take_rows(self.offsets, people, self.x_m, self.y_m)
        return StopPositions(offsets, x_m, y_m)


@array_record
class StopArrays(StopPositions):
    """A person's rows are ordered by first_day."""

    first_day: NDArray[np.int32]  # local calendar days since 1970
    last_day: NDArray[np.int32]  # included, and never before first_day
    duration_us: NDArray[np.int64]


class CellRule(Protocol):
    """How one zoning divides the plane. Cells are int64 keys of zero or more; the lowest key wins a tie."""

    @property
    def grid(self) -> tuple[float, float] | None:
        """(size_m, shift_m) of a square grid, so that a back end can do the arithmetic itself."""

    def locate(self, x_m: NDArray[np.float64], y_m: NDArray[np.float64]) -> NDArray[np.int64]:
        """Each point's cell, or NO_CELL. This is the rule that every back end must reproduce."""

    def outlines(self, cells: NDArray[np.int64]) -> NDArray[np.object_]:
        """The Shapely polygon or multipolygon of each cell, in the plane."""

    def cells_within(self, bounds_m: tuple[float, float, float, float], most: int) -> NDArray[np.int64] | None:
        """Ascending keys of all cells that may touch (x_min, y_min, x_max, y_max); None if more than `most`."""


@array_record
class Ranking:
    """Each person's best cells first: most days, then most time, then most stops, then lowest key."""

    cells: NDArray[np.int64]  # (people, top_cells), padded with NO_CELL
    stops_outside: int  # stops that lie in no cell


class LoadedStops(Protocol):
    """Stops, held where the back end works on them."""

    def top_cells(self, rule: CellRule, count: int) -> Ranking:
        """Put the stops in cells and keep each person's `count` best."""


@runtime_checkable
class GridRankingStops(Protocol):
    """Loaded stops that rank the cells of several square grids sooner together than one by one."""

    def rank_grids(self, rules: Sequence[CellRule], top: NDArray[np.int64]) -> None:
        """Fill in `top`, which is (rules, people, top_cells), for up to GRIDS_AT_ONCE."""


@array_record
class NumberedCells:
    """Everyone's top cells, numbered from the least to the most popular, which keeps the miner's branches short."""

    keys: NDArray[np.int64]  # by cell number
    table: Any  # (people, top_cells) integers, or a back end's handle on them with a length and `take`, for np.asarray
    stops_outside: int | None  # None if not known for these people
    most_people: int  # in one cell


@runtime_checkable
class NumberingStops(Protocol):
    """Loaded stops whose back end numbers the cells itself."""

    def numbered_cells(self, rule: CellRule, count: int) -> NumberedCells: ...


@array_record
class Membership:
    """A block of the groups-by-people matrix as CSR with no values. Rows are sorted, and none is empty."""

    offsets: NDArray[np.int64]  # starts at 0 and ends at len(members)
    members: NDArray[np.int32]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def starts(self) -> NDArray[np.int64]:
        return self.offsets[:-1]

    @property
    def ends(self) -> NDArray[np.int64]:
        return self.offsets[1:]

    @property
    def sizes(self) -> NDArray[np.int64]:
        return self.ends - self.starts

    def row(self, index: int) -> NDArray[np.int32]:
        return self.members[self.starts[index] : self.ends[index]]

    def between(self, first: int, last: int) -> "Membership":
        """Rows first:last, sharing the members' memory."""
        offsets = self.offsets[first : last + 1]
        return Membership(offsets - offsets[0], self.members[offsets[0] : offsets[-1]])

    def take(self, rows: NDArray[np.integer]) -> "Membership":
        """A copy of the given rows."""
        starts = self.starts[rows]
        sizes = self.ends[rows] - starts
        taken = Membership._with_sizes(sizes)
        _copy_rows(self.members, starts, sizes, taken.offsets, taken.members)
        return taken

    def renumbered(self, members: NDArray[np.integer]) -> "Membership":
        """With these in the places of its members, and each row sorted."""
        by_row = (np.arange(len(self)).repeat(self.sizes) << 32) | members
        by_row.sort()
        return Membership(self.offsets, by_row.astype(np.int32))

    @staticmethod
    def stack(blocks: "Sequence[Membership]", rows: NDArray[np.int64] | None = None) -> "Membership":
        """The blocks one after another or, with no copy in between, the given distinct rows of that."""
        sizes = np.concatenate([np.empty(0, np.int64), *(block.sizes for block in blocks)])
        rows = np.arange(len(sizes)) if rows is None else rows
        stacked = Membership._with_sizes(sizes[rows])
        copied, targets = np.zeros((2, len(sizes)), np.int64)
        copied[rows], targets[rows] = sizes[rows], stacked.offsets[:-1]
        first = 0
        for block in blocks:
            own = slice(first, first := first + len(block))
            _copy_rows(block.members, block.offsets, copied[own], targets[own], stacked.members)
        return stacked

    @staticmethod
    def _with_sizes(sizes: NDArray[np.int64]) -> "Membership":
        offsets = np.concatenate(([0], np.cumsum(sizes)))
        return Membership(offsets, np.empty(offsets[-1], np.int32))


@array_record
class NestedGroups(Membership):
    """Groups of several families. A row that starts where the one before it does holds that one, and goes on further.

    So this is no CSR, and its rows are not sorted: only a `NestingProduct` is given it. What `take` gives is both.
    """

    firsts: NDArray[np.int64]  # where each row starts
    families: NDArray[np.int64]  # of each row, counted from the first of those that were joined

    @property
    def starts(self) -> NDArray[np.int64]:
        return self.firsts

    def take(self, rows: NDArray[np.integer]) -> Membership:
        taken = super().take(rows)
        return taken.renumbered(taken.members)


def take_rows(
    offsets: NDArray[np.int64], rows: NDArray[np.int64], *columns: NDArray[Any]
) -> tuple[NDArray[np.int64], list[NDArray[Any]]]:
    """Copies of the given rows of columns that share their offsets, and the offsets of those."""
    starts, sizes = offsets[rows], np.diff(offsets)[rows]
    new_offsets = np.concatenate(([0], np.cumsum(sizes)))
    taken = [np.empty(new_offsets[-1], column.dtype) for column in columns]
    for column, target in zip(columns, taken, strict=True):
        _copy_rows(column, starts, sizes, new_offsets, target)
    return new_offsets, taken


@kernel
def _copy_rows(source: NDArray, starts: NDArray, sizes: NDArray, targets: NDArray, target: NDArray) -> None:
    for row in range(len(sizes)):
        old, new = source[starts[row] :], target[targets[row] : targets[row] + sizes[row]]
        for position in range(len(new)):
            new[position] = old[position]


MAX_COLUMNS = 1024  # label vectors in one product
WORDS = MAX_COLUMNS // 64


@array_record
class BitLabels:
    """Class indicators: column j of a channel is bit j % 64 of word j // 64. Unused bits are 0.

    Two classes take one channel, the positive class. More classes take a channel each, and everyone is in one.
    """

    bits: NDArray[np.uint64]  # (channels, people, WORDS)
    columns: int


@array_record
class RealLabels:
    """One channel of fixed-point numbers: in column j, person i has values[order[j, i]], a permutation.

    The absolute values sum to less than 2**53, so every sum is exact in float64 too, in any order.
    """

    values: NDArray[np.int64]
    order: NDArray[np.int32]  # (columns, people)

    @property
    def columns(self) -> int:
        return len(self.order)


Labels = BitLabels | RealLabels


class LabelShape(NamedTuple):
    """What is known of labels before they are made."""

    people: int
    channels: int
    real: bool

    def bytes_for(self, columns: int) -> int:
        """As `Labels`. Bits take all of their words, however few columns are used."""
        return self.people * (4 * columns if self.real else 8 * WORDS * self.channels)


@array_record
class JointLimit:
    """For several channels: an entry may be left out if the sum of terms[k, s] - slopes[row, k] * s over its
    channels k, with sums s, is below least[row]. That spares the caller most notable entries of many classes.

    `parabolas` gives a looser test that needs no table: (rows, channels, 4) numbers a to d, such that an entry may be
    left out if the sum of max((s - a) * b, (s - c) * d) ** 2 is below 1.
    """

    terms: NDArray[np.float64]  # (channels, people + 1)
    slopes: NDArray[np.float64]  # (rows, channels)
    least: NDArray[np.float64]
    parabolas: Callable[[], NDArray[np.float32]] | None = None


NO_JOINT_LIMIT = JointLimit(np.empty((0, 0)), np.empty((0, 0)), np.empty(0))  # for kernels


@array_record
class Limits:
    """A sum is notable if it is at most `low` or at least `high`. Both are (rows, channels).

    For BitLabels, low is in -1..size and high in 0..size + 1, and a row with (-1, size + 1) in every channel
    need not be summed.
    """

    low: NDArray[np.int64]
    high: NDArray[np.int64]
    joint: JointLimit | None = None


@array_record
class Entries:
    """Entries of the product, each once and in any order."""

    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    sums: NDArray[np.int64]  # (entries, channels)


class BlockScorer(Protocol):
    """The statistic for one block, for a back end that can reduce entries before it hands them over."""

    def scores(self, xp: Any, rows: Any, sums: Any) -> Any:
        """Float64 scores of entries, computed with the array module `xp` (NumPy or CuPy) on its arrays."""


class Product(Protocol):
    """A label matrix, held where the back end works on it."""

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        """Multiply, and yield in bounded batches every entry that is notable in any channel.

        With a scorer, only column 0 is needed in full: in the other columns, a back end may leave out an entry
        whose score is below that of one which it yields (or has yielded, for an earlier block) in the same column.
        """


@runtime_checkable
class NestingProduct(Protocol):
    """A product that takes `NestedGroups` too, and adds the members that its rows share only once."""

    takes_nested_groups: bool


@runtime_checkable
class MiningProduct(Protocol):
    """A product that finds the groups as well, so that they never leave the place where it works."""

    def scan(self, tally: Any, advance: Callable[[float], None], share: tuple[int, int]) -> bool:
        """Count a share of the groups of a `scan.tally.Tally` into it. False if it cannot, with nothing done."""


class Backend(Protocol):
    name: str  # for messages and the record of a run

    def load_stops(self, stops: StopArrays) -> LoadedStops: ...

    def load_labels(self, labels: Labels) -> Product: ...

    def copy_bytes(self, shape: LabelShape, columns: int) -> int:
        """The host's memory that `load_labels` takes beside the labels themselves, at most."""


class LoadedPoints(Protocol):
    """The points of one kind of visit, held where the back end works on them."""

    def count_visits(self, regions: Any, smallest_group: int) -> Any:
        """The `patterns.visits.VisitCounts` of a zoning or of discs, just as the host would count them."""


@runtime_checkable
class SearchingBackend(Protocol):
    """A back end that counts the thorough search's visits, and the groups that calibrate it."""

    def load_points(self, points: StopPositions) -> LoadedPoints: ...

    def count_sizes(self, places: Any, share: tuple[int, int]) -> NDArray[np.int64]:
        """As `scan.calibration.count_sizes`."""
