"""Growing the cells of significant patterns into outlines that follow the bias.

The best-scoring outline chases noise along its border. So outlines are drawn at random, in proportion to how well
they explain the outcomes, and the one reported takes in the people who were inside most of the time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.hotspots.conditions import (
    FEWEST_RESIDENTS,
    SMALLEST_HOME_RADIUS_M,
    Conditions,
    Whereabouts,
    conditions_cost,
    score_conditions,
)
from gpufair.hotspots.evidence import Evidence, Fit
from gpufair.hotspots.records import ANY_STOP, HOME, Condition, Region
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
_REPEATS = 4  # so many times more stops are kept at a border where repeats count
_GROWTHS = (-0.3, -0.15, 0.0, 0.2, 0.45, _POOL_MARGIN)  # in radii: another condition may want another size
_RIVAL_SHARE = 0.85  # of the present conditions' score, for others to be worth a trial


@dataclass(frozen=True)
class Draft:
    shapes: tuple[Shape, ...]
    members: NDArray[np.int64]
    fit: Fit
    score: float

    @property
    def plain(self) -> bool:
        return set(_conditions(self.shapes)) == {ANY_STOP}


class _Pool:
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
        return np.bincount(self.stops[region][2][self.beyond_m[region] <= beyond_m], minlength=len(self.people))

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
        if HOME in _conditions(self.shapes):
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
            rows = np.flatnonzero(undecided[owners] & (beyond_m > -longest_m) & (beyond_m <= longest_m))
            share = _MOST_AT_BORDER * (_REPEATS if repeats else 1) / max(1, len(rows))
            if share < 1:
                rows = rows[(random.random(len(self.people)) < share)[owners[rows]]]
                wanted *= share
            least = int(np.ceil(wanted))
            radius_m = SMALLEST_HOME_RADIUS_M if shape.condition.home else smallest_m
            border = x_m[rows], y_m[rows], owners[rows]
            self._place(region, shape.reshaped(*border, weights, missing, least, radius_m, random))


def _conditions(shapes: Sequence[Shape]) -> Conditions:
    return tuple(shape.condition for shape in shapes)


def _stride(count: int, most: int) -> int:
    return max(1, -(-count // most))


def _holds(outer: Box, inner: Box) -> bool:
    return outer[0] <= inner[0] and outer[1] <= inner[1] and outer[2] >= inner[2] and outer[3] >= inner[3]


class Grower:
    def __init__(self, whereabouts: Whereabouts, evidence: Evidence, smallest_m: float) -> None:
        self._whereabouts, self._evidence, self._smallest_m = whereabouts, evidence, smallest_m
        # A fixed seed: the outline is a function of the data alone.
        self._random = np.random.default_rng(0)

    def start(self, cells: Sequence[shapely.Geometry], group: NDArray[np.int64]) -> list[Draft]:
        """Quick fits from a pattern's cells and its people: with one stop in each, and with any likelier conditions."""
        discs = [
            Shape.disc(cell.centroid.x, cell.centroid.y, max(np.sqrt(cell.area / np.pi), self._smallest_m))
            for cell in cells
        ]
        fit = self._evidence.fit(group)
        return [self._trial(shapes, fit) for shapes in (discs, *self._with_other_conditions(discs)[:1])]

    def restructured(self, draft: Draft) -> Draft:
        """Drop, add and enlarge regions, and change their conditions, while that pays. Small steps cannot do so."""
        for _ in range(_MOST_RESTRUCTURINGS):
            shapes, before = draft.shapes, draft.score
            others = [shapes, *self._with_other_conditions(shapes)]
            for region, shape in enumerate(shapes):
                others.append((*shapes[:region], shape.grown(_LEAP), *shapes[region + 1 :]))
                if len(shapes) > 1:
                    others.append(shapes[:region] + shapes[region + 1 :])
            if len(shapes) < _MOST_REGIONS and (added := self._further_region(draft)):
                others.append((*shapes, added))
            draft = max([draft, *(self._trial(other, draft.fit) for other in others)], key=lambda trial: trial.score)
            alike = _conditions(draft.shapes) == _conditions(shapes)
            if alike and draft.score < before + REGION_COST / 2 + abs(before) / 50:
                break
        return draft

    def settled(self, draft: Draft) -> list[Region]:
        """The outlines whose people best match those of many random outlines."""
        times_inside = np.zeros(len(self._whereabouts.stops.offsets) - 1)
        pool, fit, sides_m, crowded = self._pool(draft.shapes), draft.fit, [], False
        for number in range(_SAMPLING_ROUNDS):
            pool, fit = self._round(pool, fit, 1.0, refit=number % 4 == 3)
            times_inside[pool.members] += 1
            crowded |= pool.stride > 1
            sides_m.append([shape.sides_m for shape in pool.shapes])
        shapes = [replace(shape, sides_m=mean) for shape, mean in zip(draft.shapes, np.mean(sides_m, 0), strict=True)]
        if not crowded:  # or else most people were never looked at, and the mean outline has to do
            pool = self._pool(shapes, detailed=True)
            surplus = times_inside[pool.people] / _SAMPLING_ROUNDS - _LEAST_CHANCE
            for greed in _POLISH_GREED:
                pool.reshape(greed * surplus, self._evidence.fewest, self._smallest_m, self._random)
            shapes = pool.shapes
        return [Region(shape.outline(), None, shape.condition) for shape in shapes]

    def _pool(self, shapes: Sequence[Shape], *, detailed: bool = False, whole: bool = False) -> _Pool:
        """A `whole` pool serves only to count the members, however many they are."""
        boxes = [shape.grown(0 if whole else _POOL_MARGIN).box for shape in shapes]
        people = self._evidence.people
        for shape, box in sorted(zip(shapes, boxes, strict=True), key=lambda pair: pair[0].radius_m):
            visits = self._whereabouts.counted(shape.condition, detailed=False)
            people = visits.often_in_box(people, box, shape.condition.least_stops)
        detailed = detailed or min(shape.radius_m for shape in shapes) < _DETAIL_RADIUS_M
        stride = 1 if whole else _stride(len(people), _MOST_IN_POOL)
        counted = [self._whereabouts.counted(shape.condition, detailed=detailed) for shape in shapes]
        return _Pool(counted, people, shapes, boxes, stride)

    def _with_other_conditions(self, shapes: Sequence[Shape]) -> list[tuple[Shape, ...]]:
        """The two other sets of conditions that fit these shapes best, at any of a few sizes, if they come close."""
        if not self._whereabouts.several_stops:
            return []
        now = _conditions(shapes)
        stops = self._pool([replace(shape, condition=ANY_STOP) for shape in shapes], detailed=True)
        homes = _Pool([self._whereabouts.homes] * len(shapes), stops.people, shapes, stops.boxes, 1)
        best: dict[Conditions, tuple[float, float]] = {}  # a score and its growth
        for growth in _GROWTHS:
            counts = (
                np.array([pool.counts(at, growth * shape.radius_m) for at, shape in enumerate(shapes)])
                for pool in (stops, homes)
            )
            for conditions, ratio in score_conditions(self._evidence, stops.people, next(counts), next(counts), now):
                found = ratio * stops.stride - conditions_cost(conditions), growth
                best[conditions] = max(found, best.get(conditions, found))
        needed = _RIVAL_SHARE * max(0.0, best.pop(now, (0.0,))[0])
        rivals = sorted((one for one in best if best[one][0] > needed), key=best.__getitem__, reverse=True)[:2]
        return [
            tuple(self._refitted(shape.grown(best[rival][1]), one) for shape, one in zip(shapes, rival, strict=True))
            for rival in rivals
        ]

    def _refitted(self, shape: Shape, condition: Condition) -> Shape:
        shortfall_m = (SMALLEST_HOME_RADIUS_M if condition.home else self._smallest_m) - shape.radius_m
        return Shape(shape.origin_m, shape.sides_m + max(0.0, shortfall_m), condition)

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
        members, conditions = pool.members, _conditions(shapes)
        ratio = 0.0 if HOME in conditions and len(members) < FEWEST_RESIDENTS else self._evidence.ratio(members)
        return Draft(tuple(pool.shapes), members, fit, ratio - REGION_COST * len(shapes) - conditions_cost(conditions))

    def _further_region(self, draft: Draft) -> Shape | None:
        """The square, among several grids, whose visitors stand out most from the draft's other members."""
        people = draft.members[:: _stride(len(draft.members), _MOST_AT_BORDER)].copy()
        if len(people) < 2:
            return None
        places = self._whereabouts.places
        rows, owners = places.in_box(people, (-np.inf, -np.inf, np.inf, np.inf))
        x_m, y_m = places.x_m[rows], places.y_m[rows]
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
