"""Moving the sides of a given set of shapes until they follow the bias.

The best-scoring outline chases noise along its border. So outlines are drawn at random, in proportion to how well
they explain the outcomes, and the one reported takes in the people who were inside most of the time.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.hotspots.conditions import Whereabouts, conditions_of
from gpufair.hotspots.evidence import Evidence, Fit
from gpufair.hotspots.fitting.shapes import Shape
from gpufair.hotspots.fitting.vicinity import Vicinity
from gpufair.hotspots.records import Region
from gpufair.runtime.array_records import array_record

OUTLINE_COST = 9.0  # the log-likelihood that a region must add: more than a free outline gains from noise
DETAIL_RADIUS_M = 100.0  # in a smaller region it matters where, within one building, each stop lies
MARGIN = 0.8  # of a vicinity, in radii
_MOST_IN_VICINITY = 40_000  # past this, a sample of the people places a border about as well
_AMPLE_RATIO = 150.0  # and so does, in a trial, a sample that has this log-likelihood ratio
# Factors on the weights, round by round. At 1 the outlines are fair draws; above it they climb.
_TRIAL_GREED = np.geomspace(1.5, 4, 10)
_POLISH_GREED = 10
_DRAWS, _DRAWS_A_POLISH = 80, 8
_REDRAWS, _FORGETTING_GREED = 12, (1.0, 1.0, 1.0, 1.0)
# A redrawing that starts at the fitted border tends to keep its luck, so it starts this many radii beyond. Past the
# ratio of a weak find, luck matters less and less, and the start comes nearer.
_FORGETTING_GROWTH, _WEAK_RATIO = 0.6, 45.0
# Taking in whoever is likelier than half of the attainable F-score makes that score highest. The bar is a little lower,
# as the draws start from a pattern's cells and reach the far parts of a region too seldom.
_LEAST_CHANCE = 0.4
_LEAST_CHANCE_IN_WINDOW = 0.25  # a window's few stops leave wide gaps, which the draws cross more seldom still


@array_record
class Draft:
    shapes: tuple[Shape, ...]
    fit: Fit
    members: NDArray[np.int64]  # of a start: the people whom the fit is of
    ratio: float
    merit: float = -np.inf  # a start has none yet

    def with_shapes(self, shapes: Sequence[Shape]) -> "Draft":
        """A start for a trial."""
        return Draft(tuple(shapes), self.fit, self.members, self.ratio)

    @property
    def regions(self) -> list[Region]:
        return [Region(shape.outline(), None, shape.condition) for shape in self.shapes]


def stride_for(count: int, most: int) -> int:
    return max(1, -(-count // most))


class OutlineFitter:
    def __init__(self, whereabouts: Whereabouts, evidence: Evidence) -> None:
        self.whereabouts, self.evidence = whereabouts, evidence

    def start(self, shapes: Sequence[Shape], group: NDArray[np.int64]) -> Draft:
        return Draft(tuple(shapes), self.evidence.fit(group), group, self.evidence.ratio(group))

    def trial(self, start: Draft, random: np.random.Generator, greeds: Sequence[float] = tuple(_TRIAL_GREED)) -> Draft:
        """A quick fit."""
        stride = max(1, int(start.ratio / _AMPLE_RATIO))
        vicinity, fit = self.vicinity(start.shapes, stride=stride), start.fit
        for number, greed in enumerate(greeds):
            if vicinity.outgrown:
                vicinity = self.vicinity(vicinity.shapes, stride=stride)
            fit = self._round(vicinity, fit, greed, random, refit=number % 2 == 1)
        shapes, members = tuple(vicinity.shapes), vicinity.members
        if vicinity.stride > 1:
            fit = self.evidence.fit(members := self._members(shapes))
        merit = self.evidence.merit(members, conditions_of(shapes), OUTLINE_COST * len(shapes))
        return Draft(shapes, fit, members, self.evidence.ratio(members), merit)

    def settled(self, draft: Draft, random: np.random.Generator, draws: int = _DRAWS) -> list[Region]:
        """The outlines whose people best match those of many random outlines. Strong evidence leaves less to chance."""
        draws = max(draws // _DRAWS_A_POLISH * 2, int(draws * min(1.0, _AMPLE_RATIO / max(draft.ratio, 1))))
        times_inside = np.zeros(len(self.whereabouts.everyone))
        vicinity, fit, sides_m, crowded = self.vicinity(draft.shapes), draft.fit, [], False
        for number in range(draws):
            if vicinity.outgrown:
                vicinity = self.vicinity(vicinity.shapes)
            fit = self._round(vicinity, fit, 1.0, random, refit=number % 4 == 3)
            times_inside[vicinity.members] += 1
            crowded |= vicinity.stride > 1
            sides_m.append([shape.sides_m for shape in vicinity.shapes])
        shapes = [replace(shape, sides_m=mean) for shape, mean in zip(draft.shapes, np.mean(sides_m, 0), strict=True)]
        if not crowded:  # or else most people were never looked at, and the mean outline has to do
            vicinity = self.vicinity(shapes, detailed=True)
            timed = any(shape.condition.kind.window for shape in shapes)
            surplus = times_inside[vicinity.people] / draws - (_LEAST_CHANCE_IN_WINDOW if timed else _LEAST_CHANCE)
            for greed in np.geomspace(_POLISH_GREED, 1, -(-draws // _DRAWS_A_POLISH))[::-1]:
                self._reshape(vicinity, greed * surplus, random)
            shapes = vicinity.shapes
        return draft.with_shapes(shapes).regions

    def redrawn(self, regions: Sequence[Region], random: np.random.Generator) -> list[Region]:
        """Fitted afresh to this evidence. They keep their conditions and any bays, and start from their rough place."""
        shapes = [Shape.resembling(region.outline, region.condition) for region in regions]
        start = self.start(shapes, self._members(shapes))
        growth = _FORGETTING_GROWTH * _WEAK_RATIO / max(start.ratio, _WEAK_RATIO)
        draft = self.trial(start.with_shapes([shape.grown(growth) for shape in shapes]), random, _FORGETTING_GREED)
        bays = [region.outline.convex_hull.difference(region.outline) for region in regions]
        return [
            replace(region, outline=shapely.difference(region.outline, bay)) if bay.area > 1 else region
            for region, bay in zip(self.settled(draft, random, _REDRAWS), bays, strict=True)
        ]

    def vicinity(self, shapes: Sequence[Shape], *, detailed: bool = False, stride: int = 1) -> Vicinity:
        return self._near(shapes, MARGIN, detailed, lambda people: max(stride, stride_for(people, _MOST_IN_VICINITY)))

    def _members(self, shapes: Sequence[Shape]) -> NDArray[np.int64]:
        return self._near(shapes, 0.0, False, lambda _: 1).members

    def _near(self, shapes: Sequence[Shape], margin: float, detailed: bool, stride: Callable[[int], int]) -> Vicinity:
        boxes = [shape.grown(margin).box for shape in shapes]
        people = self.evidence.concerned
        for shape, box in sorted(zip(shapes, boxes, strict=True), key=lambda pair: pair[0].radius_m):
            visits = self.whereabouts.counted(shape.condition, detailed=False)
            people = visits.often_in_box(people, box, shape.condition.least_stops)
        detailed = detailed or min(shape.radius_m for shape in shapes) < DETAIL_RADIUS_M
        counted = [self.whereabouts.counted(shape.condition, detailed=detailed) for shape in shapes]
        return Vicinity(counted, people, shapes, boxes, stride(len(people)))

    def _round(self, vicinity: Vicinity, fit: Fit, greed: float, random: np.random.Generator, *, refit: bool) -> Fit:
        self._reshape(vicinity, greed * self.evidence.weights(fit, vicinity.people), random)
        # The members of a sample would be fitted against the members whom it leaves out.
        if refit and vicinity.stride == 1 and self.evidence.ratio(members := vicinity.members) > 0:
            return self.evidence.fit(members)
        return fit

    def _reshape(self, vicinity: Vicinity, weights: NDArray[np.float64], random: np.random.Generator) -> None:
        vicinity.reshape(weights, self.evidence.fewest, len(self.evidence.concerned), self.whereabouts, random)
