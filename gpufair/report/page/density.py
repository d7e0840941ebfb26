"""How many people stop in each square of a grid: the map's background, which must show no individual."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import StopPositions
from gpufair.report.head_counts import Riders
from gpufair.report.words.figures import FEWEST_SHOWN
from gpufair.runtime.array_records import array_record
from gpufair.zonings.squares import SquareGrid, cell_keys

SIZES_M = tuple(step * 10.0**power for power in range(1, 5) for step in (5, 10, 20))  # 50 m to 200 km
MOST_SQUARES = 25_000
# On sparse data the squares grow until this share of visits is in squares with people enough to give a rate.
SHARE_TO_SHOW, PEOPLE_FOR_A_RATE = 0.7, 15
MOST_SQUARES_ACROSS = 170  # the bulk of the data, so that a square takes a few pixels
OUTLIER_SPREADS = 3.0  # interquartile ranges from the median
STOPS_AT_ONCE = 250_000


@array_record
class Density:
    grid: SquareGrid
    cells: NDArray[np.int64]  # ascending
    people: NDArray[np.int64]  # distinct people who stop in each: never fewer than FEWEST_SHOWN
    sums: NDArray[np.float64]  # (terms, cells), over those people


def stop_density(stops: StopPositions, terms: NDArray[np.float64], riders: Riders = None) -> Density:
    """On the finest grid that shows most of the data in few enough squares. `terms` has a column for each person."""
    enough = np.clip((len(stops.offsets) - 1) // 20, FEWEST_SHOWN, PEOPLE_FOR_A_RATE)
    sample = _sample(stops)
    span_m = np.ptp(bulk_corners(np.column_stack(sample[1:])[:: len(sample[1]) // 20_000 + 1]), axis=0).max()
    for size_m in [size_m for size_m in SIZES_M if size_m * MOST_SQUARES_ACROSS >= span_m] or SIZES_M[-1:]:
        grid = SquareGrid(size_m, 0.0)
        people = _sum_by_cell(grid, *sample, np.ones((1, len(sample[0]))))[1][0]
        few_enough = np.count_nonzero(people >= FEWEST_SHOWN) <= MOST_SQUARES / 2
        if few_enough and people[people >= enough].sum() >= SHARE_TO_SHOW * people.sum():
            break
    cells, sums = sums_by_cell(grid, stops, np.vstack((np.ones(terms.shape[1]), terms)))
    people = sums[0].astype(np.int64)
    busiest = np.sort(np.argsort(-people, kind="stable")[:MOST_SQUARES])
    heads = (
        people if riders is None else sums_by_cell(grid, _by_rider(stops, riders), np.ones((1, riders.max() + 1)))[1][0]
    )
    kept = busiest[heads[busiest] >= FEWEST_SHOWN]
    return Density(grid, cells[kept], people[kept], sums[1:, kept])


def _by_rider(stops: StopPositions, riders: NDArray[np.int64]) -> StopPositions:
    owners = riders.repeat(np.diff(stops.offsets))
    order = np.argsort(owners)
    return StopPositions(
        np.searchsorted(owners[order], np.arange(riders.max() + 2)), stops.x_m[order], stops.y_m[order]
    )


def bulk_corners(points: NDArray[Any], weights: NDArray[np.int64] | None = None) -> NDArray[Any]:
    """The lower left and upper right of a box around nearly all points, which outliers do not stretch."""
    if not len(points):
        return np.zeros((2, 2))
    quantiles = partial(np.quantile, axis=0, method="inverted_cdf")
    low, middle, high = quantiles(points, (0.25, 0.5, 0.75), weights=weights)
    cutoff = OUTLIER_SPREADS * (high - low).max()
    # Where most points are in one spot, the rest are all that there is to see.
    near = np.abs(points - middle).max(axis=1) <= (cutoff or np.inf)
    return quantiles(points[near], (0.005, 0.995), weights=None if weights is None else weights[near])


def sums_by_cell(
    grid: SquareGrid, stops: StopPositions, terms: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Ascending cells, and each term's sum over the distinct people in each. Whole people go a block at a time."""
    cuts = np.searchsorted(stops.offsets, np.arange(0, stops.offsets[-1], STOPS_AT_ONCE))
    edges = sorted({0, *cuts.tolist(), len(stops.offsets) - 1})
    parts = []
    for first, last in pairwise(edges):
        rows, counts = slice(stops.offsets[first], stops.offsets[last]), np.diff(stops.offsets[first : last + 1])
        parts.append(_sum_by_cell(grid, counts, stops.x_m[rows], stops.y_m[rows], terms[:, first:last]))
    cells, positions = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    return cells, np.array([np.bincount(positions, term) for term in np.hstack([part[1] for part in parts])])


def _sum_by_cell(
    grid: SquareGrid,
    counts: NDArray[np.int64],
    x_m: NDArray[np.float64],
    y_m: NDArray[np.float64],
    terms: NDArray[np.float64],
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """`sums_by_cell` for one block. `counts` gives each person's number of rows."""
    if not len(x_m):
        return np.zeros(0, np.int64), np.zeros((len(terms), 0))
    columns, rows = (np.floor(axis_m / grid.size_m).astype(np.int64) for axis_m in (x_m, y_m))
    west, south, height = columns.min(), rows.min(), np.ptp(rows) + 1
    # One integer for each pair of cell and person, as integers sort fastest. The plane is 2e8 m across at most, so a
    # cell takes 44 bits at most, and a person in a block 18.
    counts, terms = counts[counts > 0], terms[:, counts > 0]
    bits = len(counts).bit_length()
    pairs = ((columns - west) * height + rows - south) << bits | np.arange(len(counts)).repeat(counts)
    pairs.sort()
    pairs = pairs[np.diff(pairs, prepend=-1) != 0]
    visited, visitors = pairs >> bits, pairs & ((1 << bits) - 1)
    starts = np.flatnonzero(np.diff(visited, prepend=-1))
    cells = cell_keys(visited[starts] // height + west, visited[starts] % height + south)
    return cells, np.array([np.add.reduceat(term[visitors], starts) for term in terms])


def _sample(stops: StopPositions) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]:
    """The stops of evenly spaced people, as `_sum_by_cell` takes them."""
    step = min(len(stops.x_m) // STOPS_AT_ONCE, len(stops.offsets) // 1000) + 1
    starts, counts = stops.offsets[:-1:step], np.diff(stops.offsets)[::step]
    rows = np.arange(counts.sum()) + (starts - np.cumsum(counts) + counts).repeat(counts)
    return counts, stops.x_m[rows], stops.y_m[rows]
