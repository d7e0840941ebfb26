"""Growing the cells of significant patterns into outlines that follow the bias.

The best-scoring outline chases noise along its border. So outlines are drawn at random, in proportion to how well
they explain the outcomes, and the one reported takes in the people who were inside most of the time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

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
from gpufair.hotspots.further import further_region
from gpufair.hotspots.pairs import best_pair
from gpufair.hotspots.pool import Pool, conditions_of
from gpufair.hotspots.records import ANY_STOP, HOME, Condition, Region
from gpufair.hotspots.shapes import SIDES, Shape
from gpufair.runtime.array_records import array_record
from gpufair.runtime.threads import thread_map

REGION_COST = 9.0  # the log-likelihood that a region must add: more than a free outline gains from noise
_MOST_REGIONS = 4
_MOST_RESTRUCTURINGS = 7
_LEAP, _LONG_LEAP = 0.8, 3.0  # in radii; the long one takes a small region past the empty land around a building
_WORTH_A_TRIAL = 0.6 * REGION_COST
_DISTRICT_RADII = np.array([1.6, 2.6, 4.2, 7.0])
_SHARPER = 0.7  # a share of the members
_MOST_FOR_SQUARES = 2_000  # people
_SAMPLING_ROUNDS = 80
# Factors on the weights, round by round. At 1 the outlines are fair draws; above it they climb.
_TRIAL_GREED = np.geomspace(1.5, 4, 10)
_POLISH_GREED = np.geomspace(1, 10, 10)
# Taking in whoever is likelier than half of the attainable F-score makes that score highest. The bar is a little lower,
# as the draws start from a pattern's cells and reach the far parts of a region too seldom.
_LEAST_CHANCE = 0.4
_DETAIL_RADIUS_M = 100.0  # in a smaller region it matters where, within one building, each stop lies
_POOL_MARGIN = 0.8  # in radii
_MOST_IN_POOL = 40_000  # past this, a sample of the people places a border about as well
_GROWTHS = (-0.3, -0.15, 0.0, 0.2, 0.45, _POOL_MARGIN)  # in radii: another condition may want another size
_RIVAL_SHARE = 0.85  # of the present conditions' score, for others to be worth a trial

Start = tuple[Sequence[Shape], Fit]


@array_record
class Draft:
    shapes: tuple[Shape, ...]
    members: NDArray[np.int64]
    fit: Fit
    score: float


def _stride(count: int, most: int) -> int:
    return max(1, -(-count // most))


class Grower:
    def __init__(self, whereabouts: Whereabouts, evidence: Evidence, smallest_m: float, threads: int) -> None:
        self._whereabouts, self._evidence, self._smallest_m = whereabouts, evidence, smallest_m
        self._threads = threads
        # A fixed seed, and a stream of its own for each trial: the outline is a function of the data alone.
        self._random = np.random.default_rng(0)

    def start(self, cells: Sequence[shapely.Geometry], group: NDArray[np.int64]) -> Start:
        """From a pattern's cells and its people, with one stop in each."""
        return self._discs(cells), self._evidence.fit(group)

    def other_starts(self, start: Start) -> list[Start]:
        """The same with the other conditions that fit best, if any come close."""
        return [(shapes, start[1]) for shapes in self._with_other_conditions(start[0])[:1]]

    def pair_starts(self, start: Start) -> list[Start]:
        """The two of its discs that fit best at any size."""
        pair = best_pair(start[0], self._whereabouts, self._evidence) if len(start[0]) > 1 else ()
        return [(pair, start[1])] if pair else []

    def trials(self, starts: Sequence[Start]) -> list[Draft]:
        """A quick fit from each."""
        streams = zip(starts, self._random.spawn(len(starts)), strict=True)
        return list(thread_map(lambda pair: self._trial(*pair[0], pair[1]), streams, self._threads))

    def _discs(self, cells: Sequence[shapely.Geometry]) -> list[Shape]:
        return [
            Shape.disc(cell.centroid.x, cell.centroid.y, max(np.sqrt(cell.area / np.pi), self._smallest_m))
            for cell in cells
        ]

    def restructured(self, draft: Draft) -> Draft:
        """Drop, add and enlarge regions, and change their conditions, while that pays. Small steps cannot do so."""
        best, may_gamble = draft, True
        for _ in range(_MOST_RESTRUCTURINGS):
            before = draft
            trials = self.trials([(shapes, draft.fit) for shapes in self._restructurings(draft)])
            draft = max([draft, *trials], key=lambda trial: trial.score)
            best = max(best, draft, key=lambda trial: trial.score)
            alike = conditions_of(draft.shapes) == conditions_of(before.shapes)
            if alike and draft.score < before.score + REGION_COST / 2 + abs(before.score) / 50:
                # Far fewer people who explain about as much: the added region may pay once the others can grow.
                last = trials[-1]
                sharper = len(last.shapes) > len(draft.shapes) and len(last.members) < _SHARPER * len(draft.members)
                if not (may_gamble and sharper and last.score > best.score - 2 * REGION_COST):
                    break
                draft, may_gamble = last, False
        return best

    def _restructurings(self, draft: Draft) -> Iterator[tuple[Shape, ...]]:
        """One with a further region comes last."""
        shapes = draft.shapes
        yield from (shapes, *self._with_other_conditions(shapes))
        for region, shape in enumerate(shapes):
            for leap in (_LEAP, _LONG_LEAP) if shape.radius_m < _DETAIL_RADIUS_M else (_LEAP,):
                yield (*shapes[:region], shape.grown(leap), *shapes[region + 1 :])
            for district in self._districts(draft, shape):
                yield (*shapes[:region], district, *shapes[region + 1 :])
            if len(shapes) > 1:
                yield shapes[:region] + shapes[region + 1 :]
        if len(shapes) < _MOST_REGIONS and (added := self._further_region(draft)):
            yield (*shapes, added)

    def _districts(self, draft: Draft, shape: Shape) -> list[Shape]:
        """If most members live in a region: wider regions of homes. Grown as it is, it would take in passers-by."""
        if not self._whereabouts.several_stops or (HOME in conditions_of(draft.shapes) and not shape.condition.home):
            return []
        if 2 * len(self._whereabouts.homes.often_in_box(draft.members, shape.box, 1)) < len(draft.members):
            return []
        radii_m = max(shape.radius_m, SMALLEST_HOME_RADIUS_M) * _DISTRICT_RADII
        centre_m = np.reshape(shape.box, (2, 2)).mean(axis=0)
        return [Shape(centre_m, np.full(SIDES, radius_m), HOME) for radius_m in radii_m]

    def settled(self, draft: Draft) -> list[Region]:
        """The outlines whose people best match those of many random outlines."""
        times_inside = np.zeros(len(self._whereabouts.stops.offsets) - 1)
        pool, fit, sides_m, crowded = self._pool(draft.shapes), draft.fit, [], False
        for number in range(_SAMPLING_ROUNDS):
            pool, fit = self._round(pool, fit, 1.0, self._random, refit=number % 4 == 3)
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

    def _pool(self, shapes: Sequence[Shape], *, detailed: bool = False, whole: bool = False) -> Pool:
        """A `whole` pool serves only to count the members, however many they are."""
        boxes = [shape.grown(0 if whole else _POOL_MARGIN).box for shape in shapes]
        people = self._evidence.people
        for shape, box in sorted(zip(shapes, boxes, strict=True), key=lambda pair: pair[0].radius_m):
            visits = self._whereabouts.counted(shape.condition, detailed=False)
            people = visits.often_in_box(people, box, shape.condition.least_stops)
        detailed = detailed or min(shape.radius_m for shape in shapes) < _DETAIL_RADIUS_M
        stride = 1 if whole else _stride(len(people), _MOST_IN_POOL)
        counted = [self._whereabouts.counted(shape.condition, detailed=detailed) for shape in shapes]
        return Pool(counted, people, shapes, boxes, stride)

    def _with_other_conditions(self, shapes: Sequence[Shape]) -> list[tuple[Shape, ...]]:
        """The two other sets of conditions that fit these shapes best, at any of a few sizes, if they come close."""
        if not self._whereabouts.several_stops:
            return []
        now = conditions_of(shapes)
        stops = self._pool([replace(shape, condition=ANY_STOP) for shape in shapes], detailed=True)
        homes = Pool([self._whereabouts.homes] * len(shapes), stops.people, shapes, stops.boxes, 1)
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

    def _round(
        self, pool: Pool, fit: Fit, greed: float, random: np.random.Generator, *, refit: bool
    ) -> tuple[Pool, Fit]:
        evidence = self._evidence
        if pool.outgrown:
            pool = self._pool(pool.shapes)
        pool.reshape(greed * evidence.weights(fit, pool.people), evidence.fewest, self._smallest_m, random)
        if refit and evidence.ratio(members := pool.members) > 0:
            fit = evidence.fit(members)
        return pool, fit

    def _trial(self, shapes: Sequence[Shape], fit: Fit, random: np.random.Generator) -> Draft:
        pool = self._pool(shapes)
        for number, greed in enumerate(_TRIAL_GREED):
            pool, fit = self._round(pool, fit, greed, random, refit=number % 2 == 1)
        if pool.stride > 1:
            pool = self._pool(pool.shapes, whole=True)
        members, conditions = pool.members, conditions_of(shapes)
        ratio = 0.0 if HOME in conditions and len(members) < FEWEST_RESIDENTS else self._evidence.ratio(members)
        return Draft(tuple(pool.shapes), members, fit, ratio - REGION_COST * len(shapes) - conditions_cost(conditions))

    def _further_region(self, draft: Draft) -> Shape | None:
        people = draft.members[:: _stride(len(draft.members), _MOST_FOR_SQUARES)].copy()
        weights = self._evidence.weights(draft.fit, people)
        return further_region(draft.shapes, people, weights, self._whereabouts, self._smallest_m, _WORTH_A_TRIAL)
