"""The permutations, and the label matrices that they make.

Permutation r is a Fisher-Yates shuffle of the people of each stratum, in id order, driven by a SplitMix64 stream that
depends only on the seed, r and the stratum's number. Classes are dealt to the shuffled people from the rarest class
on. So the null distribution depends on the class totals alone, and the shuffle can stop before the commonest class.
With households it is they that are shuffled, each kind as a stratum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import WORDS, BitLabels, RealLabels
from gpufair.compute.kernels import aligned_zeros, inner_kernel, kernel
from gpufair.outcomes.households import household_kinds, member_order
from gpufair.runtime.threads import run_all

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
DRAWS_AT_ONCE = 256


@dataclass(frozen=True)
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
        _shuffle(seed, permutation, self.offsets, steps, order, np.empty(DRAWS_AT_ONCE, np.uint64))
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
    indicators: NDArray[np.int64], households: Households, seed: int, permutations: range, threads: int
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
    commonest = rarest_first[strata.of_person, -1].astype(np.uint8)
    bits = aligned_zeros((len(kept), people, WORDS), np.uint64)
    columns = 1 + len(permutations)

    def fill(word: int) -> None:
        # Bytes for eight columns at a time keep the random writes in cache.
        marks = np.zeros((8, class_count, people), np.uint8)
        in_word = range(64 * word, min(64 * word + 64, columns))
        if word == 0:
            marks[0, classes, np.arange(people)] = 1
        order = np.empty_like(strata.people)
        bit_range = (int(word == 0), len(in_word))
        _deal(
            seed,
            permutations.start + 64 * word - 1,
            *bit_range,
            strata.people,
            strata.offsets,
            steps,
            class_at,
            order,
            np.empty(DRAWS_AT_ONCE, np.uint64),
            marks,
        )
        _pack(marks, commonest, kept, np.uint64((1 << len(in_word)) - 1), word, bits)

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


@kernel
def _shuffle(seed: int, permutation: int, offsets: NDArray, steps: NDArray, order: NDArray, draws: NDArray) -> None:
    """Places are drawn by Lemire's multiplication, many at once, and again in the rare case that favours some."""
    half, low_half = np.uint64(32), np.uint64(0xFFFFFFFF)
    key = _mix(_mix(np.uint64(seed) + GOLDEN) + np.uint64(permutation) * GOLDEN)
    for stratum in range(len(steps)):
        state, place = _mix(key + np.uint64(stratum) * GOLDEN), offsets[stratum]
        end, drawn = offsets[stratum + 1], offsets[stratum] + steps[stratum]
        while place < drawn:
            count = min(len(draws), drawn - place)
            for at in range(count):
                draws[at] = (_mix(state + np.uint64(at + 1) * GOLDEN) >> half) * np.uint32(end - place - at)
            for at in range(count):
                state += GOLDEN
                choices, low = np.uint64(end - place), draws[at] & low_half
                if low < choices and low < (np.uint64(1) << half) % choices:
                    break
                own, chosen = np.uint64(place), np.uint64(place) + (draws[at] >> half)
                order[own], order[chosen] = order[chosen], order[own]
                place += 1


@kernel
def _deal(
    seed: int,
    permutation_of_bit_0: int,
    first_bit: int,
    end_bit: int,
    people: NDArray,
    offsets: NDArray,
    steps: NDArray,
    class_at: NDArray,
    order: NDArray,
    draws: NDArray,
    marks: NDArray,
) -> None:
    for bit in range(first_bit, end_bit):
        for place in range(len(order)):
            order[place] = people[place]
        _shuffle(seed, permutation_of_bit_0 + bit, offsets, steps, order, draws)
        own, mark = marks[bit // 8], np.uint8(1 << bit % 8)
        for stratum in range(len(steps)):
            for drawn in range(np.uint64(offsets[stratum]), np.uint64(offsets[stratum] + steps[stratum])):
                own[class_at[drawn], order[drawn]] |= mark


@kernel
def _pack(marks: NDArray, commonest: NDArray, kept: NDArray, in_use: np.uint64, word: int, bits: NDArray) -> None:
    """Join the bytes into a word. Whoever was dealt nothing has their stratum's commonest class."""
    for person in range(len(commonest)):
        dealt = np.uint64(0)
        for label in range(marks.shape[1]):
            packed = np.uint64(0)
            for byte in range(8):
                packed |= np.uint64(marks[byte, label, person]) << np.uint64(8 * byte)
            dealt |= packed
            if label >= kept[0]:
                bits[label - kept[0], person, word] = packed
        if commonest[person] >= kept[0]:
            bits[commonest[person] - kept[0], person, word] |= in_use & ~dealt
