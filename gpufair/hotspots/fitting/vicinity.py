"""The people near some shapes, and their stops there: all that a round of reshaping looks at."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
from gpufair.hotspots.conditions import FEWEST_RESIDENTS, LARGEST_SHARE, Whereabouts, conditions_of
from gpufair.hotspots.fitting.shapes import LONGEST_PUSH, Border, Bounds, Shape
from gpufair.hotspots.records import HOME
from gpufair.hotspots.visits import Box, Visits

_MOST_AT_BORDER = 4_000  # past this, a sample of the stops places a border about as well
_REPEATS = 2  # so many times more are kept where repeats count
_FITTED_SHARE = LARGEST_SHARE - 0.03  # fits work on samples and are averaged, so they keep clear of the limit


class _Points(NamedTuple):
    x_m: NDArray[np.float32]  # from a shape's origin
    y_m: NDArray[np.float32]
    owners: NDArray[np.int64]  # ascending positions in the vicinity's people


class Vicinity:
    """Every `stride`th of the people who stop in a box around each of some shapes, with those stops."""

    def __init__(
        self, counted: list[Visits], people: NDArray[np.int64], shapes: Sequence[Shape], boxes: list[Box], stride: int
    ) -> None:
        self.people, self.boxes, self.stride = people[::stride].copy(), boxes, stride
        self._points = []
        for visits, shape, box in zip(counted, shapes, self.boxes, strict=True):
            rows, owners = visits.in_box(self.people, box)
            x_m, y_m = visits.x_m[rows] - shape.origin_m[0], visits.y_m[rows] - shape.origin_m[1]
            self._points.append(_Points(x_m.astype(np.float32), y_m.astype(np.float32), owners))
        self.shapes = list(shapes)
        self._beyond_m = [np.empty(0, np.float32)] * len(shapes)
        self._inside = np.zeros((len(shapes), len(self.people)), bool)
        for region, shape in enumerate(shapes):
            self._place(region, shape)

    def _place(self, region: int, shape: Shape) -> None:
        points = self._points[region]
        self.shapes[region], self._beyond_m[region] = shape, shape.beyond_m(points.x_m, points.y_m)
        self._inside[region] = self.counts(region, 0.0) >= shape.condition.least_stops

    def counts(self, region: int, beyond_m: float) -> NDArray[np.int64]:
        """Each person's stops that lie at most this far beyond the region's sides."""
        counts = np.zeros(len(self.people), np.int64)
        _count_within(self._beyond_m[region], self._points[region].owners, beyond_m, counts)
        return counts

    @property
    def members(self) -> NDArray[np.int64]:
        return self.people[self._inside.all(0)]

    @property
    def outgrown(self) -> bool:
        pairs = zip(self.boxes, self.shapes, strict=True)
        return not all(box.holds(shape.grown(LONGEST_PUSH / 2).box) for box, shape in pairs)

    def reshape(
        self,
        weights: NDArray[np.float64],
        fewest: int,
        population: int,
        whereabouts: Whereabouts,
        random: np.random.Generator,
    ) -> None:
        """One round: move each region in turn, looking only at the people whom that can bring in or leave out."""
        if HOME in conditions_of(self.shapes):
            fewest = max(fewest, FEWEST_RESIDENTS)
        for region, points in enumerate(self._points):
            shape, least_stops = self.shapes[region], self.shapes[region].condition.least_stops
            longest_m = LONGEST_PUSH * shape.radius_m
            self._inside[region] = True
            eligible = self._inside.all(0)
            missing = least_stops - self.counts(region, -longest_m)
            undecided = eligible & (missing > 0)
            certain = np.count_nonzero(eligible) - np.count_nonzero(undecided)
            if least_stops > 1:
                undecided &= self.counts(region, longest_m) >= least_stops
            rows = np.empty(len(points.owners), np.int64)
            rows = rows[: _border_rows(self._beyond_m[region], points.owners, undecided, longest_m, rows)]
            share = min(1.0, _MOST_AT_BORDER * (_REPEATS if least_stops > 1 else 1) / max(1, len(rows)))
            if share < 1:
                rows = rows[(random.random(len(self.people)) < share)[points.owners[rows]]]
            bounds = Bounds(
                (fewest / self.stride - certain) * share,
                (_FITTED_SHARE * population / self.stride - certain) * share,
                whereabouts.least_radius_m(shape.condition),
            )
            shape = shape.reshaped(_border(points, rows, weights, missing), bounds, random)
            self._place(region, _within_share_of_stops(shape, whereabouts))


def _border(points: _Points, rows: NDArray[np.int64], weights: NDArray, missing: NDArray[np.int64]) -> Border:
    owners, is_last = points.owners[rows], np.ones(len(rows), bool)
    is_last[:-1] = owners[1:] != owners[:-1]
    people = owners[is_last]
    return Border(points.x_m[rows], points.y_m[rows], is_last.nonzero()[0] + 1, weights[people], missing[people])


def _within_share_of_stops(shape: Shape, whereabouts: Whereabouts) -> Shape:
    """Drawn in evenly if it holds too many of the stops."""
    beyond_m = shape.beyond_m(*(whereabouts.sampled_stops_m - shape.origin_m[:, None]).astype(np.float32))
    most = int(_FITTED_SHARE * len(beyond_m))
    if np.count_nonzero(beyond_m <= 0) <= most:
        return shape
    excess_m = whereabouts.smallest_m / 10 - float(np.partition(beyond_m, most)[most])
    return shape.widened(-min(excess_m, shape.radius_m - whereabouts.least_radius_m(shape.condition)))


@kernel
def _count_within(beyond_m: NDArray, owners: NDArray, limit_m: float, counts: NDArray) -> None:
    for row in range(len(owners)):
        counts[np.uint64(owners[row])] += beyond_m[row] <= limit_m


@kernel
def _border_rows(beyond_m: NDArray, owners: NDArray, undecided: NDArray, width_m: float, rows: NDArray) -> int:
    count = np.uint64(0)
    for row in range(len(owners)):
        rows[count] = row
        count += np.uint64(undecided[np.uint64(owners[row])] & (beyond_m[row] > -width_m) & (beyond_m[row] <= width_m))
    return int(count)
