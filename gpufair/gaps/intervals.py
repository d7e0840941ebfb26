"""Intervals for many groups at once, which hold far into the tails.

An end fails with a chance of at most about exp(-exponent). The usual estimate plus or minus z errors does not do that
for rare results, skewed scores or small groups, whose own variance is least just when their mean is most wrong.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Side(NamedTuple):
    """The people inside, or outside, each of some groups."""

    mean: Floats
    variance: Floats  # of one value
    observations: Floats  # as many independent values would give as good a mean
    room_below: Floats  # from the mean to the lowest value that someone could have
    room_above: Floats

    def below(self, exponent: Floats | float) -> Floats:
        """How far the true mean may be below the observed one."""
        return self._margin(self.room_below, exponent)

    def above(self, exponent: Floats | float) -> Floats:
        return self._margin(self.room_above, exponent)

    def _margin(self, room: Floats, exponent: Floats | float) -> Floats:
        """Solves n t^2 = 2 exponent V(2 t / 3), for the variance V(s) once extreme values move the mean by s.

        For a rate V is p (1 - p), and t^2 / 2 V(2 t / 3) is then just under the divergence in Chernoff's bound.
        """
        step = 2 * exponent / self.observations
        slope = step / 3 * (room - self.variance / np.where(room > 0, room, 1))
        curve = 1 + 4 / 9 * step
        return np.minimum((slope + np.sqrt(slope**2 + curve * step * self.variance)) / curve, room)


class Ends(NamedTuple):
    """What is sure of each group's disparity."""

    least: Floats
    most: Floats


Sides = Sequence[tuple[Side, Side]]  # inside and outside, for each rate or mean that is compared


def gap_ends(sides: Sides, exponent: Floats | float, direction: str, *, classes: bool) -> Ends:
    """Of the widest of the gaps in that direction or, if they are the shares of `classes`, of the total variation."""
    gaps = np.array([inside.mean - outside.mean for inside, outside in sides])
    low = gaps - [np.hypot(inside.below(exponent), outside.above(exponent)) for inside, outside in sides]
    high = gaps + [np.hypot(inside.above(exponent), outside.below(exponent)) for inside, outside in sides]
    if classes:  # the shares that are gained add up to the total variation, and so do those that are lost
        least = np.maximum(low.clip(0).sum(axis=0), (-high).clip(0).sum(axis=0))
        return Ends(least, np.minimum(high.clip(0).sum(axis=0), (-low).clip(0).sum(axis=0)).clip(max=1))
    ways = {"higher": [(low, high)], "lower": [(-high, -low)], "both": [(low, high), (-high, -low)]}[direction]
    least, most = np.max(ways, axis=(0, 2)).clip(0)
    return Ends(least, most)


def ratio_ends(sides: Sides, exponent: Floats | float, direction: str) -> Ends:
    """Of the lower rate over the higher, or 1 for a group that differs the other way."""
    ways = []
    for inside, outside in sides:
        ways += [(inside, outside)] * (direction != "higher") + [(outside, inside)] * (direction != "lower")
    with np.errstate(divide="ignore"):
        least = 1 / np.max([_most_ratio(higher, lower, exponent) for lower, higher in ways], axis=0)
    most = np.min([_most_ratio(lower, higher, exponent) for lower, higher in ways], axis=0)
    return Ends(least.clip(max=1), most.clip(max=1))


def _most_ratio(top: Side, bottom: Side, exponent: Floats | float) -> Floats:
    """The R at which the upper end of top - R * bottom is 0, as in Fieller's interval."""
    above, below = top.above(exponent), bottom.below(exponent)
    sure = bottom.mean > below * (1 + 1e-9)
    spare = np.where(sure, bottom.mean**2 - below**2, 1)
    upper = top.mean.clip(0)
    return np.where(sure, (upper * bottom.mean + np.sqrt((upper * below) ** 2 + above**2 * spare)) / spare, np.inf)
