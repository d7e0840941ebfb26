"""The product over bit-packed labels: a group's 1,024 counts are added, and compared, as bit planes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.resumable import collect_entries
from gpufair.compute.backend import (
    MAX_COLUMNS,
    NO_JOINT_LIMIT,
    WORDS,
    BitLabels,
    BlockScorer,
    Entries,
    Limits,
    Membership,
)
from gpufair.compute.kernels import aligned_zeros, inner_kernel, kernel
from gpufair.compute.vectors import (
    add_bits,
    any_in_both,
    bit_length,
    every_bit,
    load_bits,
    lowest_bit,
    mark_outside,
    prefetch,
    store,
)

PLANES = 32  # bits of a count
FEWEST_MARKS, MOST_MARKS = 4, 16
LOOK_AHEAD = 16  # members between a prefetch and its use


class BitProduct:
    def __init__(self, labels: BitLabels) -> None:
        self._bits = labels.bits
        if self._bits.ctypes.data % 128:  # a person would straddle three cache lines
            self._bits = aligned_zeros(labels.bits.shape, np.uint64)
            self._bits[...] = labels.bits
        self._in_use = np.packbits(np.arange(MAX_COLUMNS) < labels.columns, bitorder="little").view("<u8")

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        channels = len(self._bits)
        planes = aligned_zeros((channels, PLANES, WORDS), np.uint64)
        marks = np.empty(WORDS, np.uint64)
        joint = limits.joint or NO_JOINT_LIMIT
        rest = (planes, marks, joint.terms, joint.slopes, joint.least)
        # Numba compiles no branch for an argument that is None, so two classes do not wait for what more need.
        parabolas = joint.parabolas() if joint.parabolas else None
        return collect_entries(_find_notable, block, limits, self._bits, self._in_use, *rest, parabolas)


@inner_kernel
def _fetch(bits: NDArray, base: int, members: NDArray, at: int, look_ahead: int) -> Any:
    """One member's labels. Those of a later member are sent for, as they are seldom in the nearest cache."""
    ahead = base + members[np.uint64(at + look_ahead)] * WORDS
    prefetch(bits, ahead)
    prefetch(bits, ahead + WORDS // 2)
    return load_bits(bits, base + members[np.uint64(at)] * WORDS)


@inner_kernel
def _add_members(
    bits: NDArray, base: int, members: NDArray, start: int, end: int, planes: NDArray, plane: int, depth: int
) -> None:
    # The four lowest planes stay in registers. Up to seven members cannot overflow three of them.
    zero = ones = twos = fours = eights = every_bit(0)
    rest, ahead = start + (end - start) % 8, min(LOOK_AHEAD, len(members) - end)
    for at in range(start, rest):
        carry, ones = add_bits(ones, _fetch(bits, base, members, at, ahead), zero)
        carry, twos = add_bits(twos, carry, zero)
        _, fours = add_bits(fours, carry, zero)
    for level in range(4, depth):
        store(planes, plane + level * WORDS, zero)

    # The rest come eight at a time through a tree of carry-save adders, and every second carry goes higher.
    waiting = zero
    for at in range(rest, end, 8):
        left, ones = add_bits(ones, _fetch(bits, base, members, at, ahead), _fetch(bits, base, members, at + 1, ahead))
        right, ones = add_bits(
            ones, _fetch(bits, base, members, at + 2, ahead), _fetch(bits, base, members, at + 3, ahead)
        )
        first_four, twos = add_bits(twos, left, right)
        left, ones = add_bits(
            ones, _fetch(bits, base, members, at + 4, ahead), _fetch(bits, base, members, at + 5, ahead)
        )
        right, ones = add_bits(
            ones, _fetch(bits, base, members, at + 6, ahead), _fetch(bits, base, members, at + 7, ahead)
        )
        second_four, twos = add_bits(twos, left, right)
        carry, fours = add_bits(fours, first_four, second_four)
        if not (end - at) & 8:
            waiting = carry
            continue
        carry, eights = add_bits(eights, waiting, carry)
        for level in range(4, depth):
            carry, total = add_bits(load_bits(planes, plane + level * WORDS), carry, zero)
            store(planes, plane + level * WORDS, total)
    store(planes, plane, ones)
    store(planes, plane + WORDS, twos)
    store(planes, plane + 2 * WORDS, fours)
    store(planes, plane + 3 * WORDS, eights)


@kernel
def _find_notable(
    row: int,
    offsets: NDArray,
    members: NDArray,
    low: NDArray,
    high: NDArray,
    found: NDArray,
    bits: NDArray,
    in_use: NDArray,
    planes: NDArray,
    marks: NDArray,
    terms: NDArray,
    slopes: NDArray,
    least: NDArray,
    parabolas: NDArray | None,
) -> tuple[int, int]:
    channels, people, _ = bits.shape
    zero = every_bit(0)
    count = int(np.int64(0))  # a literal would have `_read_counts` compiled twice
    while row < len(offsets) - 1 and count + MAX_COLUMNS <= len(found):
        start, end = offsets[row], offsets[row + 1]
        size = end - start
        reachable = False
        for channel in range(channels):
            reachable |= (low[row, channel] >= 0) | (high[row, channel] <= size)
        if not reachable:
            row += 1
            continue

        depth = bit_length(size + 1)
        marked = zero
        for channel in range(channels):
            plane = channel * PLANES * WORDS
            known = False
            if parabolas is not None:
                known = _take_rest(planes, channel, size, depth)
            if not known:
                _add_members(bits, channel * people * WORDS, members, start, end, planes, plane, depth)
            marked = _mark_outside(marked, planes, plane, depth, low[row, channel], high[row, channel])

        if parabolas is not None:
            marked, _ = add_bits(marked, _may_reach_floor(planes, size, depth, parabolas, row), zero)  # both
        if any_in_both(marked, load_bits(in_use, 0)):
            store(marks, 0, marked)
            count = _read_counts(row, marks, in_use, planes, depth, terms, slopes, least, found, count)
        row += 1
    return row, count


@inner_kernel
def _take_rest(planes: NDArray, channel: int, size: int, depth: int) -> bool:
    """Give the last class whoever is in no other, if that is cheaper than counting them."""
    if channel < len(planes) - 1 or size < channel * depth:
        return False
    last, zero, ones = channel * PLANES * WORDS, every_bit(0), every_bit(1)
    for level in range(depth):
        store(planes, last + level * WORDS, every_bit(size >> level & 1))
    for other in range(channel):
        carry = ones  # to subtract is to add the complement, and 1
        for level in range(depth):
            _, complement = add_bits(load_bits(planes, (other * PLANES + level) * WORDS), ones, zero)
            carry, digit = add_bits(load_bits(planes, last + level * WORDS), complement, carry)
            store(planes, last + level * WORDS, digit)
    return True


@inner_kernel
def _mark_outside(marked: Any, planes: NDArray, plane: int, depth: int, low: int, high: int) -> Any:
    """count >= limit exactly when count + ~limit + 1 carries out of the top plane."""
    above_low = reaches_high = every_bit(1)
    not_low, not_high = ~(low + 1), ~high
    for level in range(depth):
        digit = load_bits(planes, plane + level * WORDS)
        above_low, _ = add_bits(digit, every_bit(not_low >> level & 1), above_low)
        reaches_high, _ = add_bits(digit, every_bit(not_high >> level & 1), reaches_high)
    return mark_outside(marked, above_low, reaches_high)


@inner_kernel
def _may_reach_floor(planes: NDArray, size: int, depth: int, parabolas: NDArray, row: int) -> Any:
    """With many classes, one of them is often beyond its limits while all together are far from the floor.

    Each class's parabola is rounded down to whole marks, and loses less than one. So where 1 is worth
    `needed` + classes - 1 marks, parabolas that add up to 1 have at least `needed` marks between them.
    """
    channels, zero = len(planes), every_bit(0)
    needed = min(max(channels - 1, FEWEST_MARKS), MOST_MARKS)
    start = MOST_MARKS - needed  # so that the count carries out of four planes when it gets there
    ones, twos = every_bit(start & 1), every_bit(start >> 1 & 1)
    fours, eights, reached = every_bit(start >> 2 & 1), every_bit(start >> 3), zero
    for channel in range(channels):
        above, below = 1.0 / parabolas[row, channel, 1], 1.0 / parabolas[row, channel, 3]
        for marks in range(1, needed + 1):
            root = math.sqrt(marks / (needed + channels - 1))
            high = int(min(np.ceil(parabolas[row, channel, 0] + root * above), size + 1.0))
            low = int(min(max(np.floor(parabolas[row, channel, 2] + root * below), -1.0), float(size)))
            if low < 0 and high > size:
                break
            carry, ones = add_bits(ones, _mark_outside(zero, planes, channel * PLANES * WORDS, depth, low, high), zero)
            carry, twos = add_bits(twos, carry, zero)
            carry, fours = add_bits(fours, carry, zero)
            carry, eights = add_bits(eights, carry, zero)
            reached, _ = add_bits(reached, carry, every_bit(1))  # either of the two
    return reached


@inner_kernel
def _read_counts(
    row: int,
    marks: NDArray,
    in_use: NDArray,
    planes: NDArray,
    depth: int,
    terms: NDArray,
    slopes: NDArray,
    least: NDArray,
    found: NDArray,
    count: int,
) -> int:
    for word in range(WORDS):
        remaining = np.int64(marks[word] & in_use[word])
        while remaining:
            bit = lowest_bit(remaining)
            remaining &= remaining - 1
            found[count, 0] = row
            found[count, 1] = word * 64 + bit
            score = 0.0
            for channel in range(len(planes)):
                total = np.int64(0)
                for level in range(depth):
                    total |= (np.int64(planes[channel, level, word]) >> bit & 1) << level
                found[count, 2 + channel] = total
                if len(least):
                    score += terms[channel, total] - slopes[row, channel] * total
            count += not len(least) or score >= least[row]
    return count
