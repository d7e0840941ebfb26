"""The people near some shapes, and their stops there: all that a round of reshaping looks at."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
from gpufair.hotspots.conditions import FEWEST_RESIDENTS, SMALLEST_HOME_RADIUS_M, Conditions
from gpufair.hotspots.records import HOME
from gpufair.hotspots.shapes import LONGEST_PUSH, Shape
from gpufair.hotspots.visits import Box, Visits

_MOST_AT_BORDER = 4_000  # past this, a sample of the stops places a border about as well
_REPEATS = 2  # so many times more are kept where repeats count


class Pool:
    """Every `stride`th of the people who stop in a box around each of some shapes, with those stops."""

    def __init__(
        self, counted: list[Visits], people: NDArray[np.int64], shapes: Sequence[Shape], boxes: list[Box], stride: int
    ) -> None:
        self.people, self.boxes, self.stride = people[::stride].copy(), boxes, stride
        self.stops = []
        for visits, shape, box in zip(counted, shapes, self.boxes, strict=True):
            rows, owners = visits.in_box(self.people, box)
            x_m, y_m = visits.x_m[rows] - shape.origin_m[0], visits.y_m[rows] - shape.origin_m[1]
            self.stops.append((x_m.astype(np.float32), y_m.astype(np.float32), owners))
        self.shapes = list(shapes)
        self.beyond_m = [np.empty(0, np.float32)] * len(shapes)
        self.inside = np.zeros((len(shapes), len(self.people)), bool)
        for region, shape in enumerate(shapes):
            self._place(region, shape)

    def _place(self, region: int, shape: Shape) -> None:
        x_m, y_m, _ = self.stops[region]
        self.shapes[region], self.beyond_m[region] = shape, shape.beyond_m(x_m, y_m)
        self.inside[region] = self.counts(region, 0.0) >= shape.condition.least_stops

    def counts(self, region: int, beyond_m: float) -> NDArray[np.int64]:
        """Each person's stops that lie at most this far beyond the region's sides."""
        counts = np.zeros(len(self.people), np.int64)
        _count_within(self.beyond_m[region], self.stops[region][2], beyond_m, counts)
        return counts

    @property
    def members(self) -> NDArray[np.int64]:
        return self.people[self.inside.all(0)]

    @property
    def outgrown(self) -> bool:
        return not all(
            _holds(box, shape.grown(LONGEST_PUSH / 2).box) for box, shape in zip(self.boxes, self.shapes, strict=True)
        )

    def reshape(
        self, weights: NDArray[np.float64], fewest: int, smallest_m: float, random: np.random.Generator
    ) -> None:
        """One round: move each region in turn, looking only at the people whom that can bring in or leave out."""
        if HOME in conditions_of(self.shapes):
            fewest = max(fewest, FEWEST_RESIDENTS)
        for region, (x_m, y_m, owners) in enumerate(self.stops):
            shape, beyond_m = self.shapes[region], self.beyond_m[region]
            longest_m = LONGEST_PUSH * shape.radius_m
            self.inside[region] = True
            undecided = np.logical_and.reduce(self.inside)
            eligible = np.count_nonzero(undecided)
            missing = shape.condition.least_stops - self.counts(region, -longest_m)
            undecided &= missing > 0
            wanted = fewest / self.stride - (eligible - np.count_nonzero(undecided))
            if repeats := shape.condition.least_stops > 1:
                undecided &= self.counts(region, longest_m) >= shape.condition.least_stops
            rows = np.empty(len(owners), np.int64)
            rows = rows[: _border_rows(beyond_m, owners, undecided, longest_m, rows)]
            share = _MOST_AT_BORDER * (_REPEATS if repeats else 1) / max(1, len(rows))
            if share < 1:
                rows = rows[(random.random(len(self.people)) < share)[owners[rows]]]
                wanted *= share
            least = int(np.ceil(wanted))
            radius_m = SMALLEST_HOME_RADIUS_M if shape.condition.home else smallest_m
            border = x_m[rows], y_m[rows], owners[rows]
            self._place(region, shape.reshaped(*border, weights, missing, least, radius_m, random))


def conditions_of(shapes: Sequence[Shape]) -> Conditions:
    return tuple(shape.condition for shape in shapes)


def _holds(outer: Box, inner: Box) -> bool:
    return outer[0] <= inner[0] and outer[1] <= inner[1] and outer[2] >= inner[2] and outer[3] >= inner[3]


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
