"""The permutations, and the label matrices that they make.

Permutation r is a Fisher-Yates shuffle of the people of each stratum, in id order, driven by a SplitMix64 stream that
depends only on the seed, r and the stratum's number. Classes are dealt to the shuffled people from the rarest class
on. So the null distribution depends on the class totals alone, and the shuffle can stop before the commonest class.
With households it is they that are shuffled, each kind as a stratum.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import WORDS, BitLabels, RealLabels
from gpufair.compute.kernels import aligned_zeros, inner_kernel, kernel
from gpufair.outcomes.households import household_kinds, member_order
from gpufair.runtime.array_records import array_record
from gpufair.runtime.threads import run_all

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
HALF = np.uint64(32)  # bits
DRAWS_AT_ONCE = 256


@array_record
class Strata:
    """Stratum s is people[offsets[s]:offsets[s + 1]]. Strata are in the order of their first people."""

    of_person: NDArray[np.int64]
    people: NDArray[np.uint32]
    offsets: NDArray[np.int64]

    @staticmethod
    def group(strata: NDArray[np.int32] | None, people: int) -> "Strata":
        if strata is None:
            return Strata(np.zeros(people, np.int64), np.arange(people, dtype=np.uint32), np.array([0, people]))
        _, first, inverse = np.unique(strata, return_index=True, return_inverse=True)
        of_person = np.argsort(np.argsort(first))[inverse]
        offsets = np.concatenate(([0], np.cumsum(np.bincount(of_person))))
        return Strata(of_person, np.argsort(of_person, kind="stable").astype(np.uint32), offsets)

    @property
    def sizes(self) -> NDArray[np.int64]:
        return np.diff(self.offsets)

    def shuffled(self, seed: int, permutation: int, steps: NDArray[np.int64]) -> NDArray[np.uint32]:
        """`people`, with the first steps[s] places of each stratum drawn."""
        order = self.people.copy()
        _shuffle(seed, permutation, self.offsets, steps, np.empty_like(order), order)
        return order

    def sources(self, seed: int, permutation: int) -> NDArray[np.uint32]:
        """Whose outcome each person takes."""
        order = self.shuffled(seed, permutation, self.sizes)
        return order if len(self.offsets) == 2 else order.take(self._place_of)

    @cached_property
    def _place_of(self) -> NDArray[np.int64]:
        return np.argsort(self.people)


class Households:
    """Permutations in which each household takes the outcomes of another of its kind, member by member."""

    def __init__(self, households: NDArray[np.int32], strata: NDArray[np.int32] | None) -> None:
        sizes = np.bincount(households)
        self._of_person, self._members = households, member_order(households, strata)
        self._starts = np.cumsum(sizes) - sizes
        self._rank = np.argsort(self._members) - self._starts[households]
        self._kinds = Strata.group(household_kinds(households, strata), len(sizes))

    def sources(self, seed: int, permutation: int) -> NDArray[np.int64]:
        """Whose outcome each person takes."""
        starts = self._starts.take(self._kinds.sources(seed, permutation))
        return self._members.take(starts.take(self._of_person) + self._rank)


def household_labels(
    indicators: NDArray[np.bool_], households: Households, seed: int, permutations: range, threads: int
) -> BitLabels:
    """The observed (people, channels) indicators in column 0, then the permutations."""
    observed, columns = indicators.T.astype(np.uint8), 1 + len(permutations)
    bits = aligned_zeros((*observed.shape, WORDS), np.uint64)

    def fill(word: int) -> None:
        marks = np.zeros((8, *observed.shape), np.uint8)
        for bit, column in enumerate(range(columns)[64 * word : 64 * word + 64]):
            moved = observed.take(households.sources(seed, permutations[column - 1]), axis=1) if column else observed
            marks[bit // 8] |= moved * np.uint8(1 << bit % 8)
        bits[:, :, word] = np.ascontiguousarray(marks.transpose(1, 2, 0)).view("<u8")[:, :, 0]

    run_all(fill, range(-(-columns // 64)), threads)
    return BitLabels(bits, columns)


def class_labels(
    classes: NDArray[np.int32], totals: NDArray[np.int64], strata: Strata, seed: int, permutations: range, threads: int
) -> BitLabels:
    """The observed classes in column 0, then the permutations. `totals` is (strata, classes)."""
    people, class_count = len(classes), totals.shape[1]
    kept = np.arange(class_count) if class_count > 2 else np.array([1])
    rarest_first = np.argsort(totals, axis=1, kind="stable")
    class_at = rarest_first.ravel().repeat(np.take_along_axis(totals, rarest_first, axis=1).ravel()).astype(np.uint8)
    steps = strata.sizes - totals.max(axis=1)
    bits = aligned_zeros((len(kept), people, WORDS), np.uint64)
    columns = 1 + len(permutations)

    def fill(word: int) -> None:
        marks = np.zeros((len(kept), 8, people), np.uint8)  # a byte for eight columns, in the order of the strata
        chosen, dealt = np.empty_like(strata.people), np.empty_like(class_at)
        for bit, column in enumerate(range(columns)[64 * word : 64 * word + 64]):
            if column:
                _deal(seed, permutations[column - 1], strata.offsets, steps, class_at, chosen, dealt)
            else:
                dealt[:] = classes[strata.people]
            _mark(dealt, kept, bit, marks)
        _pack(marks, strata.people, word, bits)

    run_all(fill, range(-(-columns // 64)), threads)
    return BitLabels(bits, columns)


def pack_columns(columns: Sequence[NDArray[Any]]) -> BitLabels:
    """Given vectors of 0 and 1, one to a column."""
    bits = aligned_zeros((1, len(columns[0]), WORDS), np.uint64)
    for first in range(0, len(columns), 64):
        word = np.zeros(len(columns[0]), np.uint64)
        for bit, column in enumerate(columns[first : first + 64]):
            word |= column.astype(np.uint64) << np.uint64(bit)
        bits[0, :, first // 64] = word
    return BitLabels(bits, len(columns))


def real_labels(
    values: NDArray[np.int64], units: Strata | Households, seed: int, permutations: range, threads: int
) -> RealLabels:
    """The observed values in column 0, then the permutations."""
    order = np.empty((1 + len(permutations), len(values)), np.int32)
    order[0] = np.arange(len(values))

    def fill(column: int) -> None:
        order[column] = units.sources(seed, permutations[column - 1])

    run_all(fill, range(1, len(order)), threads)
    return RealLabels(values, order)


@inner_kernel
def _mix(state: np.uint64) -> np.uint64:
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


@inner_kernel
def _draw(seed: int, permutation: int, offsets: NDArray, steps: NDArray, chosen: NDArray) -> None:
    """For the first steps[s] places of each stratum, the place that it swaps with.

    They are drawn by Lemire's multiplication, many at once, and again from a draw that would favour some places.
    """
    key = _mix(_mix(np.uint64(seed) + GOLDEN) + np.uint64(permutation) * GOLDEN)
    for stratum in range(len(steps)):
        state, place = _mix(key + np.uint64(stratum) * GOLDEN), offsets[stratum]
        end, drawn = offsets[stratum + 1], offsets[stratum] + steps[stratum]
        while place < drawn:
            count, doubtful = min(DRAWS_AT_ONCE, drawn - place), False
            for at in range(count):
                choices = np.uint32(end - place - at)
                product = _scaled_draw(state, at, choices)
                chosen[np.uint64(place + at)] = np.uint32(place + at) + np.uint32(product >> HALF)
                doubtful |= bool(np.uint32(product) < choices)
            fair = _count_fair(state, count, end - place) if doubtful else count
            state += np.uint64(min(fair + 1, count)) * GOLDEN
            place += fair


@inner_kernel
def _scaled_draw(state: np.uint64, at: int, choices: np.uint32) -> np.uint64:
    return (_mix(state + np.uint64(at + 1) * GOLDEN) >> HALF) * choices


@inner_kernel
def _count_fair(state: np.uint64, count: int, first_choices: int) -> int:
    """The draws before the first that must be rejected."""
    for at in range(count):
        choices = np.uint32(first_choices - at)
        low = np.uint32(_scaled_draw(state, at, choices))
        if low < choices and low < (np.uint64(1) << HALF) % choices:
            return at
    return count


@kernel
def _shuffle(seed: int, permutation: int, offsets: NDArray, steps: NDArray, chosen: NDArray, order: NDArray) -> None:
    _draw(seed, permutation, offsets, steps, chosen)
    for stratum in range(len(steps)):
        for own in range(np.uint64(offsets[stratum]), np.uint64(offsets[stratum] + steps[stratum])):
            other = chosen[own]
            order[own], order[other] = order[other], order[own]


@kernel
def _deal(
    seed: int, permutation: int, offsets: NDArray, steps: NDArray, class_at: NDArray, chosen: NDArray, dealt: NDArray
) -> None:
    """Undoing the swaps carries each class from its shuffled place to its person. Bytes stay in the cache."""
    _draw(seed, permutation, offsets, steps, chosen)
    for place in range(len(dealt)):
        dealt[place] = class_at[place]
    for stratum in range(len(steps)):
        last = offsets[stratum] + steps[stratum] - 1
        for step in range(steps[stratum]):
            own = np.uint64(last - step)
            other = chosen[own]
            dealt[own], dealt[other] = dealt[other], dealt[own]


@kernel
def _mark(dealt: NDArray, kept: NDArray, bit: int, marks: NDArray) -> None:
    for channel in range(len(kept)):
        own, label, mark = marks[channel, bit // 8], np.uint8(kept[channel]), np.uint8(1 << bit % 8)
        for place in range(len(dealt)):
            own[place] |= mark if dealt[place] == label else np.uint8(0)


@kernel
def _pack(marks: NDArray, people: NDArray, word: int, bits: NDArray) -> None:
    """Join each person's bytes into a word."""
    for channel in range(len(marks)):
        for place in range(len(people)):
            packed = np.uint64(0)
            for byte in range(8):
                packed |= np.uint64(marks[channel, byte, place]) << np.uint64(8 * byte)
            bits[channel, people[place], np.uint64(word)] = packed
