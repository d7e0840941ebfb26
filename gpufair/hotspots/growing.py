"""Growing the cells of significant patterns into outlines that follow the bias.

The best-scoring outline chases noise along its border. So outlines are drawn at random, in proportion to how well
they explain the outcomes, and the one reported takes in the people who were inside most of the time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.hotspots.evidence import Evidence, Fit
from gpufair.hotspots.shapes import LONGEST_PUSH, Shape
from gpufair.hotspots.visits import Box, Visits

REGION_COST = 9.0  # the log-likelihood that a region must add: more than a free outline gains from noise
_MOST_REGIONS = 4
_MOST_RESTRUCTURINGS = 5
_LEAP = 0.8  # in radii
_SAMPLING_ROUNDS = 80
# Factors on the weights, round by round. At 1 the outlines are fair draws; above it they climb.
_TRIAL_GREED = np.geomspace(1.5, 4, 10)
_POLISH_GREED = np.geomspace(1, 10, 10)
_LEAST_CHANCE = 0.45  # taking in whoever is likelier than half of the attainable F-score makes that score highest
_DETAIL_RADIUS_M = 100.0  # in a smaller region it matters where, within one building, each stop lies
_POOL_MARGIN = 0.8  # in radii
# Past these sizes a sample of people places a border about as well, and bounds the work.
_MOST_IN_POOL = 40_000
_MOST_AT_BORDER = 4_000


@dataclass(frozen=True)
class Draft:
    shapes: tuple[Shape, ...]
    members: NDArray[np.int64]
    fit: Fit
    score: float


class _Pool:
    """Every `stride`th of the people who stop in a box around each of some shapes, with those stops."""

    def __init__(
        self, visits: Visits, people: NDArray[np.int64], shapes: Sequence[Shape], boxes: list[Box], stride: int
    ) -> None:
        self.people, self.boxes, self.stride = people[::stride].copy(), boxes, stride
        self.stops = []
        for shape, box in zip(shapes, self.boxes, strict=True):
            rows, owners = visits.in_box(self.people, box)
            x_m, y_m = visits.x_m[rows] - shape.origin_m[0], visits.y_m[rows] - shape.origin_m[1]
            self.stops.append((x_m.astype(np.float32), y_m.astype(np.float32), owners))
        self.shapes = list(shapes)
        self.beyond_m = [np.empty(0, np.float32)] * len(shapes)
        self.inside = np.zeros((len(shapes), len(self.people)), bool)
        for region, shape in enumerate(shapes):
            self._place(region, shape)

    def _place(self, region: int, shape: Shape) -> None:
        x_m, y_m, owners = self.stops[region]
        self.shapes[region], self.beyond_m[region] = shape, shape.beyond_m(x_m, y_m)
        self.inside[region] = False
        self.inside[region, owners[self.beyond_m[region] <= 0]] = True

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
        for region, (x_m, y_m, owners) in enumerate(self.stops):
            shape, beyond_m = self.shapes[region], self.beyond_m[region]
            longest_m = LONGEST_PUSH * shape.radius_m
            self.inside[region] = True
            undecided = np.logical_and.reduce(self.inside)
            eligible = np.count_nonzero(undecided)
            undecided[owners[beyond_m < -longest_m]] = False
            wanted = fewest / self.stride - (eligible - np.count_nonzero(undecided))
            rows = np.flatnonzero(undecided[owners] & (beyond_m <= longest_m))
            share = _MOST_AT_BORDER / max(1, len(rows))
            if share < 1:
                rows = rows[(random.random(len(self.people)) < share)[owners[rows]]]
                wanted *= share
            least = int(np.ceil(wanted))
            self._place(region, shape.reshaped(x_m[rows], y_m[rows], owners[rows], weights, least, smallest_m, random))


def _stride(count: int, most: int) -> int:
    return max(1, -(-count // most))


def _holds(outer: Box, inner: Box) -> bool:
    return outer[0] <= inner[0] and outer[1] <= inner[1] and outer[2] >= inner[2] and outer[3] >= inner[3]


class Grower:
    """`places` are the `stops` without most repeats, which is all that a large region needs."""

    def __init__(self, stops: Visits, places: Visits, evidence: Evidence, smallest_m: float) -> None:
        self._stops, self._places, self._evidence, self._smallest_m = stops, places, evidence, smallest_m
        # A fixed seed: the outline is a function of the data alone.
        self._random = np.random.default_rng(0)

    def start(self, cells: Sequence[shapely.Geometry], group: NDArray[np.int64]) -> Draft:
        """A quick fit from a pattern's cells and its people."""
        discs = [
            Shape.disc(cell.centroid.x, cell.centroid.y, max(np.sqrt(cell.area / np.pi), self._smallest_m))
            for cell in cells
        ]
        return self._trial(discs, self._evidence.fit(group))

    def restructured(self, draft: Draft) -> Draft:
        """Drop, add and enlarge regions for as long as that pays. Small steps cannot cross an empty stretch."""
        for _ in range(_MOST_RESTRUCTURINGS):
            shapes, before = draft.shapes, draft.score
            others = [shapes]
            for region, shape in enumerate(shapes):
                others.append((*shapes[:region], shape.grown(_LEAP), *shapes[region + 1 :]))
                if len(shapes) > 1:
                    others.append(shapes[:region] + shapes[region + 1 :])
            if len(shapes) < _MOST_REGIONS and (added := self._further_region(draft)):
                others.append((*shapes, added))
            draft = max([draft, *(self._trial(other, draft.fit) for other in others)], key=lambda trial: trial.score)
            if len(draft.shapes) == len(shapes) and draft.score < before + REGION_COST / 2 + abs(before) / 50:
                break
        return draft

    def settled(self, draft: Draft) -> list[shapely.Geometry]:
        """The outlines whose people best match those of many random outlines."""
        times_inside = np.zeros(len(self._stops.offsets) - 1)
        pool, fit, sides_m, crowded = self._pool(draft.shapes), draft.fit, [], False
        for number in range(_SAMPLING_ROUNDS):
            pool, fit = self._round(pool, fit, 1.0, refit=number % 4 == 3)
            times_inside[pool.members] += 1
            crowded |= pool.stride > 1
            sides_m.append([shape.sides_m for shape in pool.shapes])
        shapes = [Shape(shape.origin_m, mean) for shape, mean in zip(draft.shapes, np.mean(sides_m, 0), strict=True)]
        if not crowded:  # or else most people were never looked at, and the mean outline has to do
            pool = self._pool(shapes, detailed=True)
            surplus = times_inside[pool.people] / _SAMPLING_ROUNDS - _LEAST_CHANCE
            for greed in _POLISH_GREED:
                pool.reshape(greed * surplus, self._evidence.fewest, self._smallest_m, self._random)
            shapes = pool.shapes
        return [shape.outline() for shape in shapes]

    def _pool(self, shapes: Sequence[Shape], *, detailed: bool = False, whole: bool = False) -> _Pool:
        """A `whole` pool serves only to count the members, however many they are."""
        boxes = [shape.grown(0 if whole else _POOL_MARGIN).box for shape in shapes]
        people = self._places.in_every_box(self._evidence.people, sorted(boxes, key=lambda box: box[2] - box[0]))
        detailed = detailed or min(shape.radius_m for shape in shapes) < _DETAIL_RADIUS_M
        stride = 1 if whole else _stride(len(people), _MOST_IN_POOL)
        return _Pool(self._stops if detailed else self._places, people, shapes, boxes, stride)

    def _round(self, pool: _Pool, fit: Fit, greed: float, *, refit: bool) -> tuple[_Pool, Fit]:
        evidence = self._evidence
        if pool.outgrown:
            pool = self._pool(pool.shapes)
        pool.reshape(greed * evidence.weights(fit, pool.people), evidence.fewest, self._smallest_m, self._random)
        if refit and evidence.ratio(members := pool.members) > 0:
            fit = evidence.fit(members)
        return pool, fit

    def _trial(self, shapes: Sequence[Shape], fit: Fit) -> Draft:
        pool = self._pool(shapes)
        for number, greed in enumerate(_TRIAL_GREED):
            pool, fit = self._round(pool, fit, greed, refit=number % 2 == 1)
        if pool.stride > 1:
            pool = self._pool(pool.shapes, whole=True)
        members = pool.members
        return Draft(tuple(pool.shapes), members, fit, self._evidence.ratio(members) - REGION_COST * len(shapes))

    def _further_region(self, draft: Draft) -> Shape | None:
        """The square, among several grids, whose visitors stand out most from the draft's other members."""
        people = draft.members[:: _stride(len(draft.members), _MOST_AT_BORDER)].copy()
        if len(people) < 2:
            return None
        rows, owners = self._places.in_box(people, (-np.inf, -np.inf, np.inf, np.inf))
        x_m, y_m = self._places.x_m[rows], self._places.y_m[rows]
        weights = self._evidence.weights(draft.fit, people)
        weights = weights - weights.mean()
        radius_m = np.mean([shape.radius_m for shape in draft.shapes])
        best, best_score = None, REGION_COST / 2 * weights.var()  # below this, a trial is not worth its time
        for size_m in np.maximum(radius_m * np.array([1, 2, 4]), 2 * self._smallest_m):
            for shift_m in (0, size_m / 2):
                squares = np.floor((x_m - shift_m) / size_m) + 1j * np.floor((y_m - shift_m) / size_m)
                squares, square_of = np.unique(squares, return_inverse=True)
                square_of, visitor = np.divmod(np.unique(square_of * len(people) + owners), len(people))
                counts, sums = np.bincount(square_of), np.bincount(square_of, weights[visitor])
                scores = np.maximum(sums, 0) ** 2 / (2 * counts * (1 - counts / (len(people) + 1)))
                if scores.max() > best_score:
                    best_score, centre = scores.max(), (squares[scores.argmax()] + 0.5 + 0.5j) * size_m
                    best = Shape.disc(centre.real + shift_m, centre.imag + shift_m, 0.56 * size_m)
        return best
