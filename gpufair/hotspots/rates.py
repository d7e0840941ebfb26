"""A hotspot's figures: its rate or mean against everyone else's."""

import math

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.estimates import group_contrast
from gpufair.hotspots.records import Hotspot, Region
from gpufair.outcomes.records import Outcomes

_Z_95 = 1.959963984540054


def describe_hotspot(
    number: int,
    regions: tuple[Region, ...],
    members: NDArray[np.int32],
    pattern: int,
    p_value: float,
    outcomes: Outcomes,
    tolerance: float | None,
) -> Hotspot:
    contrasts = group_contrast(outcomes, members)
    inside, outside = float(contrasts.inside[0]), float(contrasts.outside[0])
    values = outcomes.values
    others = np.delete(np.arange(len(values)), members)
    # As if a household, or a rider's trips, shared one result, which errs towards wide intervals.
    within, beyond = (_household_size(outcomes, people) for people in (members, others))
    if outcomes.model == "normal":
        inside_interval = _mean_interval(inside, values[members], values, within)
        outside_interval = _mean_interval(outside, values[others], values, beyond)
    else:
        inside_interval = _rate_interval(inside, max(1, contrasts.counted_inside[0] / within))
        outside_interval = _rate_interval(outside, max(1, contrasts.counted_outside[0] / beyond))
    return Hotspot(
        number=number,
        regions=regions,
        members=members,
        inside=inside,
        inside_interval=inside_interval,
        outside=outside,
        outside_interval=outside_interval,
        gap=inside - outside,
        # A ratio of means says nothing on a scale that has negative values.
        ratio=inside / outside if outside > 0 and values.min() >= 0 else None,
        expected=None if contrasts.expected is None else float(contrasts.expected[0]),
        shown_class=None if contrasts.shown_class is None else outcomes.classes[contrasts.shown_class[0]],
        within_tolerance=None if tolerance is None else bool(contrasts.disparity[0] <= tolerance),
        pattern=pattern,
        p_value=p_value,
    )


def _household_size(outcomes: Outcomes, people: NDArray[np.integer]) -> float:
    """Among these people, as the average one of them finds it."""
    by_rider = outcomes.riders if outcomes.households is None else None
    units = by_rider.of_trip if by_rider else outcomes.household_numbers
    return float(np.square(np.bincount(units[people])).sum() / len(people))


def _rate_interval(rate: float, people: float) -> tuple[float, float]:
    """Wilson's score interval."""
    pull = _Z_95**2 / people
    centre = (rate + pull / 2) / (1 + pull)
    half = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4) / (1 + pull)
    return min(rate, max(0.0, centre - half)), max(rate, min(1.0, centre + half))


def _mean_interval(mean: float, values: NDArray, population: NDArray, household_size: float) -> tuple[float, float]:
    """Student's interval. One person has no spread of their own, and borrows the population's."""
    from scipy.special import stdtrit

    sample = values if len(values) > 1 else population
    half = float(stdtrit(len(sample) - 1, 0.975) * sample.std(ddof=1)) / math.sqrt(len(values) / household_size)
    return mean - half, mean + half
