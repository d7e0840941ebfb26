"""Cutting the plane into adaptive cells. Only positions are read, never a prediction.

Stops are gathered into sites, which are small squares. Weights are integers, so no order of rows can change a cut.
A part is cut across the longer spread of its sites until it holds less than 1.5 times the target. The first variant
halves each part, and the others put 30% to 70% on one side, by a fixed sequence.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import StopArrays
from gpufair.compute.kernels import kernel
from gpufair.runtime.array_records import array_record
from gpufair.runtime.threads import thread_map
from gpufair.zonings.adaptive import AXIS, CUT, LEAF, NEXT, AdaptiveCells
from gpufair.zonings.squares import SquareGrid, cell_keys, columns_and_rows

SITE_M = 10.0  # finer than a stop can be placed
SITES_A_SIDE = 5  # at least, in a square of the resolution
PERSON = 1 << 20  # one person's weight
GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly over 0..1


@array_record
class Sites:
    step_m: float
    places: NDArray[np.int64]  # (2, sites): column and row
    orders: NDArray[np.int64]  # (2, sites): the sites by column, and by row
    visitor: NDArray[np.int64]  # with `visited`, each distinct (person, site)
    visited: NDArray[np.int64]


def cut_cells(stops: StopArrays, sizes_m: Sequence[float], variants: int, threads: int) -> list[AdaptiveCells]:
    """For each size, `variants` ways to cut cells that hold as many people as the square of the median visitor."""
    steps_m = {size_m: min(SITE_M, size_m / SITES_A_SIDE) for size_m in sizes_m}
    sites = {step_m: _gather(stops, step_m) for step_m in set(steps_m.values())}

    def cut(size_m: float) -> list[AdaptiveCells]:
        own = sites[steps_m[size_m]]
        weights, target = _weigh(own, size_m)
        return [_grow(own, weights, target, size_m, variant) for variant in range(variants)]

    return [cells for scale in thread_map(cut, sizes_m, threads) for cells in scale]


def _run_starts(ordered: NDArray[Any]) -> NDArray[np.bool_]:
    return np.concatenate(([True], ordered[1:] != ordered[:-1]))


def _gather(stops: StopArrays, step_m: float) -> Sites:
    keys, site = np.unique(SquareGrid(step_m, 0.0).locate(stops.x_m, stops.y_m), return_inverse=True)
    person = np.arange(len(stops.offsets) - 1).repeat(np.diff(stops.offsets))
    visits = np.sort(person * len(keys) + site)
    places = np.stack(columns_and_rows(keys))
    return Sites(step_m, places, np.argsort(places, kind="stable"), *np.divmod(visits[_run_starts(visits)], len(keys)))


def _weigh(sites: Sites, size_m: float) -> tuple[NDArray[np.int64], int]:
    """Each site's weight, and that of a full cell. A person counts once in a square, shared among their sites in it."""
    squares = cell_keys(*np.floor((sites.places + 0.5) * sites.step_m / size_m))
    by_square = np.argsort(squares, kind="stable")
    square_of_rank = np.cumsum(_run_starts(squares[by_square]))
    count = len(squares)
    person, rank = np.divmod(np.sort(sites.visitor * count + np.argsort(by_square)[sites.visited]), count)
    starts = np.flatnonzero(_run_starts(person) | _run_starts(square_of_rank[rank]))
    shares = np.append(starts[1:], len(rank)) - starts
    weights = np.empty(count, np.int64)
    weights[by_square] = np.bincount(rank, np.maximum(PERSON // shares, 1).repeat(shares), count)
    # The median over visitors, not over squares: most squares are nearly empty, whatever their size.
    crowds = np.sort(np.bincount(square_of_rank[rank[starts]]))
    target = PERSON * int(crowds[np.searchsorted(np.cumsum(crowds), len(starts) / 2)])
    # A crowded site cannot be split. At its full weight, it would have the sites around it cut into empty slivers.
    return np.minimum(weights, target), target


def _grow(sites: Sites, weights: NDArray[np.int64], target: int, size_m: float, variant: int) -> AdaptiveCells:
    most_nodes = 2 * len(weights)
    nodes, boxes, spans = (np.empty((most_nodes, width), np.int64) for width in (3, 4, 3))
    boxes[0] = *sites.places.min(axis=1), *sites.places.max(axis=1) + 1
    spans[0] = 0, len(weights), weights.sum()
    orders, spare = sites.orders.copy(), np.empty_like(weights)
    count = _split(sites.places, weights, orders, target, variant, nodes, boxes, spans, spare)
    nodes = nodes[:count].copy()
    leaves = np.flatnonzero(nodes[:, AXIS] == LEAF)
    nodes[leaves, NEXT] = np.arange(len(leaves))
    return AdaptiveCells(float(size_m), variant, sites.step_m, target // PERSON, nodes, boxes[leaves])


@kernel
def _split(
    places: NDArray[np.int64],
    weights: NDArray[np.int64],
    orders: NDArray[np.int64],
    target: int,
    variant: int,
    nodes: NDArray[np.int64],
    boxes: NDArray[np.int64],
    spans: NDArray[np.int64],
    spare: NDArray[np.int64],
) -> int:
    """Split nodes until each weighs about `target`. A node's span is (first, last, weight) of its sites in `orders`."""
    node, count = -1, 1
    while node + 1 < count:
        node += 1
        first, last, weight = spans[node, 0], spans[node, 1], spans[node, 2]
        nodes[node, AXIS], nodes[node, CUT] = LEAF, 0
        cells = (weight + target // 2) // target
        if cells < 2 or last - first < 2:
            continue
        # Each side gets a whole number of cells: half of them in the first variant, and 30% to 70% in the others.
        share = 0.3 + 0.4 * ((0.5 + variant * (node + 1) * GOLDEN_RATIO) % 1)
        wanted = weight / cells * min(max(int(cells * share + 0.5), 1), cells - 1)
        axis = _longer_axis(places, orders, first, last)
        middle, below = _nearest_gap(places[axis], weights, orders[axis], first, last, wanted)
        if 2 * min(below, weight - below) < target:  # a sliver, as crowded sites line up across this axis
            other_middle, other_below = _nearest_gap(places[1 - axis], weights, orders[1 - axis], first, last, wanted)
            if min(other_below, weight - other_below) > min(below, weight - below):
                axis, middle, below = 1 - axis, other_middle, other_below
        cut = (places[axis, orders[axis, middle - 1]] + 1 + places[axis, orders[axis, middle]]) // 2
        _partition(places[axis], orders[1 - axis], first, last, cut, spare)

        nodes[node, AXIS], nodes[node, CUT], nodes[node, NEXT] = axis, cut, count
        for side in range(4):
            boxes[count, side] = boxes[count + 1, side] = boxes[node, side]
        boxes[count, axis + 2] = boxes[count + 1, axis] = cut
        spans[count, 0], spans[count, 1], spans[count, 2] = first, middle, below
        spans[count + 1, 0], spans[count + 1, 1], spans[count + 1, 2] = middle, last, weight - below
        count += 2
    return count


@kernel
def _longer_axis(places: NDArray[np.int64], orders: NDArray[np.int64], first: int, last: int) -> int:
    """Judged without the outer tenths, so that a stray site makes no thin cells, unless that leaves a tie."""
    width = height = 0
    for trim in ((last - first) // 10, 0):
        if width == height:
            width = places[0, orders[0, last - 1 - trim]] - places[0, orders[0, first + trim]]
            height = places[1, orders[1, last - 1 - trim]] - places[1, orders[1, first + trim]]
    return 1 if height > width else 0


@kernel
def _nearest_gap(
    along: NDArray[np.int64], weights: NDArray[np.int64], order: NDArray[np.int64], first: int, last: int, wanted: float
) -> tuple[int, int]:
    """The position between two different coordinates with most nearly `wanted` before it, and that weight."""
    best, best_weight, running = first, 0, 0
    for position in range(first + 1, last):
        running += weights[order[position - 1]]
        if along[order[position]] != along[order[position - 1]]:
            if best == first or abs(running - wanted) < abs(best_weight - wanted):
                best, best_weight = position, running
            if running >= wanted:
                break
    return best, best_weight


@kernel
def _partition(
    along: NDArray[np.int64], order: NDArray[np.int64], first: int, last: int, cut: int, spare: NDArray[np.int64]
) -> None:
    """Move the sites below the cut to the front, keeping the order on each side."""
    below, above = first, 0
    for position in range(first, last):
        site = order[position]
        order[below] = spare[above] = site
        below += along[site] < cut
        above += along[site] >= cut
    for position in range(above):
        order[below + position] = spare[position]
