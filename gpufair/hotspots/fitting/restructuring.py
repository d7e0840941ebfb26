"""From the cells of a few patterns to one set of outlines: which start, how many regions and which conditions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from operator import call
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.hotspots.conditions import (
    SMALLEST_HOME_RADIUS_M,
    Conditions,
    Whereabouts,
    conditions_cost,
    conditions_of,
)
from gpufair.hotspots.evidence import REGION_SHARE, Evidence
from gpufair.hotspots.fitting.further import further_region
from gpufair.hotspots.fitting.outlines import DETAIL_RADIUS_M, MARGIN, OUTLINE_COST, Draft, OutlineFitter, stride_for
from gpufair.hotspots.fitting.pairs import best_pair
from gpufair.hotspots.fitting.rivals import best_rivals, score_conditions, to_count
from gpufair.hotspots.fitting.shapes import SIDES, Shape
from gpufair.hotspots.fitting.vicinity import Vicinity
from gpufair.hotspots.records import ANY_STOP, HOME, Condition, Region
from gpufair.runtime.threads import thread_map
from gpufair.trajectories.visit_kinds import PASSING, STOP

_OTHER_STARTS = 3  # of the seeds, the ones that are also tried with other conditions
_PAIR_STARTS = 2  # and those that are also tried as two regions of other sizes
_MOST_FOR_PAIRS = 2_000  # people; a larger group has evidence enough to find its way without
_CLOSE_SHARE = 0.6  # of the best start's merit
_MOST_REGIONS = 4
_MOST_RESTRUCTURINGS = 7
_LEAP, _LONG_LEAP = 0.8, 3.0  # in radii; the long one takes a small region past the empty land around a building
_WORTH_A_TRIAL = 0.6  # of what a further region must add
_DISTRICT_RADII = np.array([1.6, 2.6, 4.2, 7.0])
_SHARPER = 0.7  # a share of the members
_MOST_FOR_SQUARES = 2_000  # people
_GROWTHS = (-0.3, -0.15, 0.0, 0.2, 0.45, MARGIN)  # in radii: another condition may want another size
_RIVAL_SHARE = 0.85  # of the present conditions' merit, for others to be worth a trial
_MOST_OVERLAP = 1 / 3  # of the stops in the smaller of two regions; beyond it, a reader sees one place drawn twice
_OVERLAP_FACTOR = 2.0  # by which two such regions must raise the ratio of one that is fitted alone


class Seed(NamedTuple):
    """A significant pattern."""

    pattern: int
    cells: list[Region]
    group: NDArray[np.int64]


class _Attempt(NamedTuple):
    draft: Draft
    seed: Seed


def _merit(attempt: _Attempt) -> float:
    return attempt.draft.merit


class Restructurer:
    def __init__(self, whereabouts: Whereabouts, evidence: Evidence, threads: int) -> None:
        self._whereabouts, self._evidence, self._threads = whereabouts, evidence, threads
        self._fitter = OutlineFitter(whereabouts, evidence)
        # A fixed seed, and a stream of its own for each trial: the outline is a function of the data alone.
        self._random = np.random.default_rng(0)

    def grow(self, seeds: Sequence[Seed]) -> tuple[list[Region], Seed]:
        """The best outlines, and the seed that they grew from."""
        starts = [_Attempt(self._fitter.start(list(map(self._disc, seed.cells)), seed.group), seed) for seed in seeds]
        starts += self._further_starts(starts)
        drafts = self._trials([start.draft for start in starts])
        attempts = [_Attempt(draft, start.seed) for draft, start in zip(drafts, starts, strict=True)]
        leaders, best_plain = [max(attempts, key=_merit)], max(attempts[: len(seeds)], key=_merit)
        # A pattern's people are its cells' frequent visitors, which flatters other conditions at the start.
        if _CLOSE_SHARE * _merit(leaders[0]) < _merit(best_plain) < _merit(leaders[0]):
            leaders.append(best_plain)
        best = max((_Attempt(self._restructured(one.draft), one.seed) for one in leaders), key=_merit)
        return self._fitter.settled(self._disentangled(best.draft), self._random), best.seed

    def _disentangled(self, draft: Draft) -> Draft:
        """With one region for two that overlap, unless that fits far worse. On a smooth bias, a second always helps."""
        stops_m = self._whereabouts.sampled_stops_m
        for pair in combinations(draft.shapes, 2) if self._whereabouts.several_stops else ():
            first, second = (shape.outline() for shape in pair)
            holds = np.array([shapely.intersects_xy(one, *stops_m) for one in (first, second)])
            overlapping = holds.all(axis=0).sum() > _MOST_OVERLAP * holds.sum(axis=1).min()
            if not overlapping or any(shape.condition.kind != STOP for shape in pair):
                continue
            others = [shape for shape in draft.shapes if not any(shape is one for one in pair)]
            merged = [Shape.resembling(first.intersection(second), one) for one in dict.fromkeys(conditions_of(pair))]
            shapes = [*pair, *merged, *(shape.grown(_GROWTHS[0]) for shape in merged)]
            starts = [draft.with_shapes([self._asking(one, one.condition), *others]) for one in shapes]
            single = self._restructured(max(self._trials(starts), key=lambda trial: trial.merit), len(others) + 1)
            if single.merit > 0 and _OVERLAP_FACTOR * single.ratio >= draft.ratio:
                return self._disentangled(single)
        return draft

    def _disc(self, cell: Region) -> Shape:
        radius_m = max(np.sqrt(cell.outline.area / np.pi), self._whereabouts.smallest_m)
        return self._asking(Shape.disc(cell.outline.centroid.x, cell.outline.centroid.y, radius_m), cell.condition.once)

    def _further_starts(self, starts: list[_Attempt]) -> list[_Attempt]:
        """The leading starts with the other conditions that fit best, and as the two discs that fit best."""

        def with_conditions(start: _Attempt) -> Sequence[Shape]:
            return next(iter(self._with_other_conditions(start.draft)), ())

        def as_pair(start: _Attempt) -> Sequence[Shape]:
            shapes = start.draft.shapes
            of_stops = len(shapes) > 1 and set(conditions_of(shapes)) == {ANY_STOP}
            return best_pair(shapes, self._whereabouts, self._evidence) if of_stops else ()

        paired = starts[:_PAIR_STARTS] if len(starts[0].seed.group) <= _MOST_FOR_PAIRS else []
        searches = [partial(with_conditions, start) for start in starts[:_OTHER_STARTS]]
        searches += [partial(as_pair, start) for start in paired]
        found = zip(thread_map(call, searches, self._threads), starts[:_OTHER_STARTS] + paired, strict=True)
        return [_Attempt(start.draft.with_shapes(shapes), start.seed) for shapes, start in found if shapes]

    def _trials(self, starts: Sequence[Draft]) -> list[Draft]:
        streams = zip(starts, self._random.spawn(len(starts)), strict=True)
        return list(thread_map(lambda pair: self._fitter.trial(*pair), streams, self._threads))

    def _restructured(self, draft: Draft, most_regions: int = _MOST_REGIONS) -> Draft:
        """Drop, add and enlarge regions, and change their conditions, while that pays. Small steps cannot do so."""
        best, may_gamble = draft, True
        for _ in range(_MOST_RESTRUCTURINGS):
            before = draft
            trials = self._trials([draft.with_shapes(shapes) for shapes in self._restructurings(draft, most_regions)])
            draft = max([draft, *trials], key=lambda trial: trial.merit)
            best = max(best, draft, key=lambda trial: trial.merit)
            alike = conditions_of(draft.shapes) == conditions_of(before.shapes)
            if alike and not draft.merit > before.merit + OUTLINE_COST / 2 + before.ratio / 50:
                # Far fewer people who explain about as much: the added region may pay once the others can grow.
                last = trials[-1]
                sharper = len(last.shapes) > len(draft.shapes) and len(last.members) < _SHARPER * len(draft.members)
                if not (may_gamble and sharper and last.merit > best.merit - 2 * OUTLINE_COST):
                    break
                draft, may_gamble = last, False
        return best

    def _restructurings(self, draft: Draft, most_regions: int) -> Iterator[tuple[Shape, ...]]:
        """One with a further region comes last."""
        shapes = draft.shapes
        yield from (shapes, *self._with_other_conditions(draft))
        for region, shape in enumerate(shapes):
            among_gaps = shape.radius_m < DETAIL_RADIUS_M or shape.condition.kind.window
            for leap in (_LEAP, _LONG_LEAP) if among_gaps else (_LEAP,):
                yield (*shapes[:region], shape.grown(leap), *shapes[region + 1 :])
            for district in self._districts(draft, shape):
                yield (*shapes[:region], district, *shapes[region + 1 :])
            if len(shapes) > 1:
                yield shapes[:region] + shapes[region + 1 :]
        if len(shapes) < most_regions and (added := self._further_region(draft)):
            yield (*shapes, added)

    def _districts(self, draft: Draft, shape: Shape) -> list[Shape]:
        """If most members live in a region: wider regions of homes. Grown as it is, it would take in passers-by."""
        whereabouts = self._whereabouts
        if not whereabouts.several_stops or (HOME in conditions_of(draft.shapes) and not shape.condition.home):
            return []
        if 2 * len(whereabouts.homes.often_in_box(draft.members, shape.box, 1)) < len(draft.members):
            return []
        centre_m = np.reshape(shape.box, (2, 2)).mean(axis=0)
        radii_m = max(shape.radius_m, SMALLEST_HOME_RADIUS_M) * _DISTRICT_RADII
        distances_m = np.hypot(*(whereabouts.sampled_stops_m - centre_m[:, None]))
        return [Shape(centre_m, np.full(SIDES, one), HOME) for one in radii_m[radii_m < np.median(distances_m)]]

    def _with_other_conditions(self, draft: Draft) -> list[tuple[Shape, ...]]:
        """The two other sets of conditions that fit these shapes best, at any of a few sizes, if they come close."""
        shapes, now = draft.shapes, conditions_of(draft.shapes)
        if not (counted := to_count(self._whereabouts, now)):
            return []
        widest = [shape if shape.condition.kind == PASSING else replace(shape, condition=ANY_STOP) for shape in shapes]
        stops = self._fitter.vicinity(widest, detailed=True)
        vicinities = {
            one: Vicinity([self._whereabouts.counted(one)] * len(shapes), stops.people, shapes, stops.boxes, 1)
            for one in counted
        }
        merits: dict[Conditions, float] = {}
        growths: dict[Conditions, float] = {}
        for growth in _GROWTHS:
            counts = {
                one: np.array([vicinity.counts(at, growth * shape.radius_m) for at, shape in enumerate(shapes)])
                for one, vicinity in vicinities.items()
            }
            for conditions, ratio in score_conditions(self._evidence, stops.people, counts, now):
                if (merit := ratio * stops.stride - conditions_cost(conditions)) >= merits.get(conditions, -np.inf):
                    merits[conditions], growths[conditions] = merit, growth
        return [
            tuple(self._asking(shape.grown(growths[rival]), one) for shape, one in zip(shapes, rival, strict=True))
            for rival in best_rivals(merits, now, _RIVAL_SHARE * max(0.0, merits.get(now, 0.0)))
        ]

    def _asking(self, shape: Shape, condition: Condition) -> Shape:
        shortfall_m = self._whereabouts.least_radius_m(condition) - shape.radius_m
        return replace(shape.widened(max(0.0, shortfall_m)), condition=condition)

    def _further_region(self, draft: Draft) -> Shape | None:
        stride = stride_for(len(draft.members), _MOST_FOR_SQUARES)
        people = draft.members[::stride].copy()
        weights = self._evidence.weights(draft.fit, people)
        least_gain = _WORTH_A_TRIAL * max(OUTLINE_COST, REGION_SHARE * draft.ratio / stride)
        return further_region(draft.shapes, people, weights, self._whereabouts, least_gain)
