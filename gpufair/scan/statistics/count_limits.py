"""The counts of a class at which a group's ratio reaches a floor.

They are found by bisection and remembered: by size or, with strata, by size and step of the expected count. Both
limits rise with the expected count, so those of a step's two ends hold for all of it. A small group of many classes has
upper limits only, of which some class must reach its own.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import inner_kernel, kernel
from gpufair.compute.vectors import bit_length
from gpufair.scan.calibration import BANDS, Bonus
from gpufair.scan.p_values import lowered

FLOOR_STEPS = 32  # a doubling; floors are rounded down to these so that limits can be remembered
TINY = 1e-300
# Steps are even in the root of the expected count, from either end of its range: a tenth of a standard deviation.
STEPS_A_ROOT = 24
STEPPED_SIZES = 512  # larger groups are few, and their sums cost more than a bisection
HALF_STEPS = 1 + int(STEPS_A_ROOT * math.sqrt(STEPPED_SIZES / 2))


class CountLimits:
    def __init__(self, totals: NDArray[np.int64], people: int, sign: int) -> None:
        """`totals` has the positives of two classes, or all classes of more."""
        self._totals, self._people, self._sign = totals, people, sign
        # The ratio is a sum of one term a class, so some class must reach its share of the floor.
        self._shares = np.ones(1) if len(totals) == 1 else (1 - totals / people) / (len(totals) - 1)
        self._remembered: dict[bytes | None, tuple[float, NDArray[np.float64], NDArray[np.int32]]] = {}  # by bonus

    def find(
        self, sizes: NDArray[np.int64], expected: NDArray[np.float64] | None, floor: float, bonus: Bonus
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """(low, high), as in `Limits`."""
        if floor > 0:
            floor = 2 ** (math.floor(math.log2(floor) * FLOOR_STEPS) / FLOOR_STEPS)
        channels, kind = len(self._totals), None if bonus is None else bonus.tobytes()
        remembered = self._remembered.get(kind)
        if remembered is None or remembered[0] != floor:
            floors = lowered(floor - (np.zeros(BANDS) if bonus is None else bonus))
            shape = (self._people + 1, channels, 1) if expected is None else (STEPPED_SIZES, channels, 2 * HALF_STEPS)
            remembered = self._remembered[kind] = (floor, floors, np.zeros((*shape, 2), np.int32))
        low, high = np.empty((2, len(sizes), channels), np.int64)
        expected = np.empty((0, channels)) if expected is None else np.ascontiguousarray(expected)
        model = (self._totals, self._people, self._totals.min(), self._sign, self._shares)
        _fill_limits(sizes, expected, *model, *remembered[1:], low, high)
        return low, high


def bounding_parabolas(
    sizes: NDArray[np.int64], expected: NDArray[np.float64] | None, totals: NDArray[np.int64], floors: Any
) -> NDArray[np.float32]:
    """What `JointLimit.parabolas` gives: for each class, a bound on its term as a share of the floor."""
    floors, own = floors + np.zeros(len(sizes)), None
    if expected is None:  # once for each size, whose groups share their floor
        by_size = np.zeros(sizes.max(initial=0) + 1)
        by_size[sizes] = floors
        is_present = np.bincount(sizes, minlength=1) > 0
        floors, own = by_size[is_present], (np.cumsum(is_present) - 1)[sizes]
        expected = np.outer(np.flatnonzero(is_present), totals / totals.sum())
    parabolas = np.empty((*expected.shape, 4), np.float32)
    _fill_parabolas(expected, totals, floors, parabolas)
    return parabolas if own is None else parabolas.take(own, axis=0)


@kernel
def _fill_parabolas(expected: NDArray, totals: NDArray, floors: NDArray, parabolas: NDArray) -> None:
    """A count d away from its expectation e adds at most d^2 / 2e if above it, and up to twice that if below it.

    The factor is at most 1 + x / 3 + 2 x^2 / 3 at d = x e, and matters only until d^2 / 2e alone reaches the floor.
    """
    for row in range(len(floors)):
        floor = max(floors[row] * (1 - 1e-4), 1e-9)  # the margin is for float32
        for channel in range(len(totals)):
            mean = expected[row, channel]
            inside, outside = 0.5 / max(mean, 1e-12), 0.5 / max(totals[channel] - mean, 1e-12)
            near, far = min(4 * floor * inside, 1.0), min(4 * floor * outside, 1.0)  # x^2, inside and outside
            above = inside + outside * (1 + (math.sqrt(far) + 2 * far) / 3)
            below = outside + inside * (1 + (math.sqrt(near) + 2 * near) / 3)
            parabolas[row, channel, 0], parabolas[row, channel, 1] = mean * (1 - 1e-6), math.sqrt(above / floor)
            parabolas[row, channel, 2], parabolas[row, channel, 3] = mean * (1 + 1e-6), -math.sqrt(below / floor)


@inner_kernel
def _class_term(count: float, expected: float, total: float) -> float:
    """One class's part of the ratio: never negative, and convex in the count."""
    inside = count * math.log(count / max(expected, TINY)) if count > 0 else 0.0
    rest = total - count
    return inside + (rest * math.log(rest / max(total - expected, TINY)) if rest > 0 else 0.0)


@inner_kernel
def _first_notable(
    near: int, far: int, size: int, expected: float, total: int, people: int, binary: bool, floor: float
) -> int:
    """Bisect between a count that is not notable, `near` the expected one, and one that is notable or impossible."""
    while abs(far - near) > 1:
        count = (near + far) // 2
        ratio = _class_term(float(count), expected, float(total))
        if binary:
            ratio += _class_term(float(size - count), size - expected, float(people - total))
        if ratio >= floor:
            far = count
        else:
            near = count
    return far


@inner_kernel
def _least_surplus(size: int, rarest: int, floor: float) -> float:
    """To reach the floor, some class must have so many times its expected count. 0 unless that factor is above e.

    The part of the ratio inside the group is at most the size times the logarithm of the largest factor. The part
    outside is at most its chi-square. For a small group this is far tighter than a share of the floor for each class.
    """
    exponent = (floor - 2.0 * size * size / (rarest - size)) / size if 0 < size < rarest else 0.0
    return math.exp(min(exponent, 100.0)) * (1 - 1e-9) if exponent > 1 else 0.0


@kernel
def _fill_limits(
    sizes: NDArray,
    expected: NDArray,
    totals: NDArray,
    people: int,
    rarest: int,
    sign: int,
    shares: NDArray,
    floors: NDArray,
    known: NDArray,
    low: NDArray,
    high: NDArray,
) -> None:
    """`known` remembers both limits plus 2, so that 0 means unknown to every thread."""
    binary, stratified = len(totals) == 1, len(expected) > 0
    for row in range(len(sizes)):
        size = sizes[row]
        remember = size < len(known)
        for channel in range(len(totals)):
            root = step = 0
            if stratified and remember:
                mean = expected[row, channel]
                root = int(STEPS_A_ROOT * math.sqrt(max(min(mean, size - mean), 0.0)))
                step = 2 * root + (2 * mean > size)
            own = known[np.uint64(size * remember), channel, np.uint64(step)]
            if remember and own[0] and own[1]:
                low[row, channel], high[row, channel] = own[0] - 2, own[1] - 2
                continue

            total = totals[channel]
            least, most = max(size - (people - total), 0) - 1, min(size, total) + 1
            least_mean = most_mean = expected[row, channel] if stratified else size * total / people
            if stratified and remember:
                inner, outer = (root / STEPS_A_ROOT) ** 2, ((root + 1) / STEPS_A_ROOT) ** 2
                least_mean = max(size - outer if step % 2 else inner, least + 1.0)
                most_mean = min(size - inner if step % 2 else outer, most - 1.0)
            surplus = 0.0 if binary else _least_surplus(size, rarest, floors[bit_length(size)])
            if surplus:
                most = min(most, max(math.ceil(min(surplus * least_mean, size + 1.0)), 1))
            else:
                floor = floors[bit_length(size)] * shares[channel]
                if sign <= 0:
                    near = max(math.ceil(most_mean), least)
                    least = _first_notable(near, least, size, most_mean, total, people, binary, floor)
                if sign >= 0:
                    near = min(math.floor(least_mean), most)
                    most = _first_notable(near, most, size, least_mean, total, people, binary, floor)
            low[row, channel], high[row, channel] = least, most
            if remember:
                own[0], own[1] = least + 2, most + 2
