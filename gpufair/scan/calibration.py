"""A scale that is fair across sizes: a group's score is its ratio plus a bonus for having few rivals.

Groups are classed by their kind of visit, their number of cells and their band of sizes. A class of m groups gets
ln(M / m), where M is the largest class, so that millions of small groups do not set the bar for a few large ones. No
label plays a part.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Backend, SearchingBackend
from gpufair.patterns.combinations import VisitedPlaces, mine_levels
from gpufair.patterns.families import Bonus, GroupFamily, Share, join_nested
from gpufair.patterns.places import Places
from gpufair.patterns.visits import SMALLEST_GROUP
from gpufair.runtime.threads import thread_map

BANDS = 32
LARGEST_SET = 3  # cells
SAMPLE_STEP = 8  # groups are counted under every so-manyth first cell, which is ample for a logarithm


def size_bands(sizes: NDArray[np.int64]) -> NDArray[np.int32]:
    """Band b holds the sizes from 2 ** (b - 1) to 2 ** b - 1."""
    return np.frexp(sizes)[1]


def bonus_by_group(bonus: Bonus, sizes: NDArray[np.int64]) -> Any:
    return 0.0 if bonus is None else bonus[size_bands(sizes)]


def with_bonus(ratios: Any, bonuses: Any) -> Any:
    """The scores. A group that does not differ in a way that is tested keeps its 0."""
    return ratios + bonuses * (ratios > 0)


def calibrate(
    top: Sequence[Places], kinds: Sequence[Sequence[VisitedPlaces]], counts: Sequence[NDArray[np.int64]]
) -> list[GroupFamily]:
    """The top cells, then the families of each kind of visit, with their bonuses. Each kind has a `count_sample`."""
    bonuses = np.log((1 + np.max(counts)) / (1 + np.array(counts)))
    bonuses[:, :, : SMALLEST_GROUP.bit_length()] = 0
    # The paper's groups have any number of cells, and get the least that another group of their size gets.
    families: list[GroupFamily] = [replace(one, size_bonus=bonuses.min(axis=(0, 1))) for one in top]
    for own, visited in zip(bonuses, kinds, strict=True):
        families += [replace(one, bonuses=own) for one in visited]
    return families


def count_sample(families: Sequence[VisitedPlaces], threads: int, backend: Backend | None = None) -> NDArray[np.int64]:
    """As `count_sizes`, over a share of each family of one kind of visit."""
    shares = [(position % SAMPLE_STEP, SAMPLE_STEP) for position in range(len(families))]

    def count_joined(first: int, places: VisitedPlaces) -> NDArray[np.int64]:
        return count_sizes(places, *shares[first : first + 1 + len(places.higher_levels)])

    if isinstance(backend, SearchingBackend):
        parts = thread_map(lambda at: backend.count_sizes(families[at], shares[at]), range(len(families)), threads)
    else:
        joined = cast(dict[int, VisitedPlaces], join_nested(families))
        parts = thread_map(lambda first: count_joined(first, joined[first]), joined, threads)
    return sum(parts, np.zeros((LARGEST_SET, BANDS), np.int64))


def count_sizes(places: VisitedPlaces, *shares: Share) -> NDArray[np.int64]:
    """The number of groups in a share of each level, by the cells of their pattern less one and by band of sizes."""
    counts = np.zeros((LARGEST_SET, BANDS), np.int64)
    for block in mine_levels(places, shares, listing=False):
        counts[block.cells.shape[1] - 1] += np.bincount(size_bands(block.sizes), minlength=BANDS)
    return counts
