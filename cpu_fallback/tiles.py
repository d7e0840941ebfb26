"""Large groups that share their people are summed a tile of people at a time, whose scores then stay in the cache.

Classes have too few bytes a person for that to pay.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel

TILE_BYTES = 1 << 19  # of labels: half of a usual second-level cache
SMALLEST_TILED = 512  # people in a group
LEAST_RUN = 64  # members of a group in each tile, on average. Fewer would not pay for resuming its sums
LEAST_READS = 6  # of each person's labels
RUN_STEP = 16  # members between the places where a cut is tried


class Tiles(NamedTuple):
    rows: NDArray[np.int64]  # ascending
    cuts: NDArray[np.int64]  # (tiles + 1, rows): the places among the block's members where each row's runs begin


NO_TILES = Tiles(np.empty(0, np.int64), np.empty((1, 0), np.int64))


def plan_tiles(
    starts: NDArray[np.int64], ends: NDArray[np.int64], members: NDArray[np.int32], people: int, person_bytes: int
) -> Tiles:
    """Row i is members[starts[i]:ends[i]]."""
    sizes, tile_people = ends - starts, max(TILE_BYTES // person_bytes, 1)
    largest, rows = sizes.max(initial=0), np.flatnonzero(sizes >= SMALLEST_TILED)
    if largest <= tile_people or sizes[rows].sum() < LEAST_READS * largest:
        return NO_TILES
    is_member = np.zeros(people, np.bool_)
    _mark_members(starts, ends, members, rows, is_member)
    distinct = np.flatnonzero(is_member)
    firsts = distinct[::tile_people].copy()
    rows = rows[sizes[rows] >= LEAST_RUN * len(firsts)]
    if not len(rows) or sizes[rows].sum() < LEAST_READS * len(distinct):
        return NO_TILES
    cuts = np.empty((len(firsts) + 1, len(rows)), np.int64)
    _cut_rows(starts, ends, members, rows, firsts, cuts)
    return Tiles(rows, cuts)


@kernel
def _mark_members(starts: NDArray, ends: NDArray, members: NDArray, rows: NDArray, is_member: NDArray) -> None:
    for row in rows:
        for at in range(np.uint64(starts[row]), np.uint64(ends[row])):
            is_member[np.uint32(members[at])] = True


@kernel
def _cut_rows(starts: NDArray, ends: NDArray, members: NDArray, rows: NDArray, firsts: NDArray, cuts: NDArray) -> None:
    """The cuts need only be near the tiles' first people: any cuts give the same sums."""
    for place in range(len(rows)):
        start, cut = starts[rows[place]], ends[rows[place]]
        cuts[0, place], cuts[len(firsts), place] = start, cut
        for tile in range(len(firsts) - 1, 0, -1):
            while cut - RUN_STEP > start and members[np.uint64(cut - RUN_STEP // 2)] >= firsts[tile]:
                cut -= RUN_STEP
            cuts[tile, place] = cut
