"""The product over bit-packed labels: a group's 1,024 counts are added, and compared, as bit planes."""

from collections.abc import Iterator
from itertools import combinations, count, islice
from math import comb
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
    STRIP,
    add_bits,
    add_larger_square,
    add_where_set,
    any_in_both,
    bit_length,
    every_bit,
    every_count,
    in_both,
    load_bits,
    lowest_bit,
    mark_outside,
    prefetch,
    store,
    store_reaching_one,
    zero_squares,
)

PLANES = 33  # bits of a count, and one more, as classes that lie 4 KiB apart would evict each other from the cache
CHUNK_MEMBERS = 128  # whose codes stay in the cache from class to class; a multiple of 16
LOOK_AHEAD = 16  # members between a prefetch and its use

# In words: a person's length, the places of a class's two channels, and of the one that is sent for as it is counted.
Code = tuple[int, int, int, int]


class BitProduct:
    def __init__(self, labels: BitLabels) -> None:
        self._channels = len(labels.bits)
        self._bits = labels.bits
        self._codes: NDArray[np.int64] | None = None
        if self._channels > 1:
            self._bits, self._codes = _coded(labels.bits)
        elif self._bits.ctypes.data % 128:  # a person would straddle three cache lines
            self._bits = aligned_zeros(labels.bits.shape, np.uint64)
            self._bits[...] = labels.bits
        self._in_use = np.packbits(np.arange(MAX_COLUMNS) < labels.columns, bitorder="little").view("<u8")

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        planes = aligned_zeros((self._channels, PLANES, WORDS), np.uint64)
        marks, lines = np.empty(WORDS, np.uint64), np.empty((self._channels, 4), np.float32)
        joint = limits.joint or NO_JOINT_LIMIT
        rest = (self._in_use, planes, marks, lines, joint.terms, joint.slopes, joint.least)
        # Numba compiles no branch for an argument that is None, so two classes do not wait for what more need.
        parabolas = joint.parabolas() if joint.parabolas else None
        return collect_entries(_find_notable, block, limits, self._bits, self._codes, *rest, parabolas)


def _coded(bits: NDArray[np.uint64]) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
    """A person's channels side by side, and fewer of them: a class is whoever is set in both of its own pair.

    Five channels then hold ten classes. Also gives each class's `Code`.
    """
    channels = next(channels for channels in count(2) if comb(channels, 2) >= len(bits))
    pairs = list(islice(combinations(range(channels), 2), len(bits)))
    coded = aligned_zeros((bits.shape[1], channels, WORDS), np.uint64)
    for own, pair in zip(bits, pairs, strict=True):
        for channel in pair:
            coded[:, channel] |= own
    return coded, np.array([(channels, *pair, min(at, channels - 1)) for at, pair in enumerate(pairs)]) * WORDS


@inner_kernel
def _fetch(bits: NDArray, code: Code | None, members: NDArray, at: int, look_ahead: int) -> Any:
    """One member's labels. Those of a later member are sent for, as they are seldom in the nearest cache."""
    own, ahead = members[np.uint64(at)], members[np.uint64(at + look_ahead)]
    if code is None:
        prefetch(bits, ahead * WORDS)
        prefetch(bits, ahead * WORDS + WORDS // 2)
        return load_bits(bits, own * WORDS)
    words, first, second, sent_for = code
    prefetch(bits, ahead * words + sent_for)
    prefetch(bits, ahead * words + sent_for + WORDS // 2)
    return in_both(load_bits(bits, own * words + first), load_bits(bits, own * words + second))


@inner_kernel
def _add_members(
    bits: NDArray,
    code: Code | None,
    channel: int,
    members: NDArray,
    start: int,
    end: int,
    planes: NDArray,
    depth: int,
    resumed: bool,
) -> None:
    """If `resumed`, a multiple of 16 members is added to what the planes hold."""
    # The four lowest planes stay in registers. Up to seven members cannot overflow three of them.
    plane = channel * PLANES * WORDS
    zero = ones = twos = fours = eights = every_bit(0)
    rest, ahead = start + (end - start) % 8, min(LOOK_AHEAD if code is None else CHUNK_MEMBERS, len(members) - end)
    for at in range(start, rest):
        carry, ones = add_bits(ones, _fetch(bits, code, members, at, ahead), zero)
        carry, twos = add_bits(twos, carry, zero)
        _, fours = add_bits(fours, carry, zero)
    if resumed:
        ones, twos = load_bits(planes, plane), load_bits(planes, plane + WORDS)
        fours, eights = load_bits(planes, plane + 2 * WORDS), load_bits(planes, plane + 3 * WORDS)
    else:
        for level in range(4, depth):
            store(planes, plane + level * WORDS, zero)

    # The rest come eight at a time through a tree of carry-save adders, and every second carry goes higher.
    waiting = zero
    for at in range(rest, end, 8):
        left, ones = add_bits(ones, _fetch(bits, code, members, at, ahead), _fetch(bits, code, members, at + 1, ahead))
        right, ones = add_bits(
            ones,
            _fetch(bits, code, members, at + 2, ahead),
            _fetch(bits, code, members, at + 3, ahead),
        )
        first_four, twos = add_bits(twos, left, right)
        left, ones = add_bits(
            ones,
            _fetch(bits, code, members, at + 4, ahead),
            _fetch(bits, code, members, at + 5, ahead),
        )
        right, ones = add_bits(
            ones,
            _fetch(bits, code, members, at + 6, ahead),
            _fetch(bits, code, members, at + 7, ahead),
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
    codes: NDArray | None,
    in_use: NDArray,
    planes: NDArray,
    marks: NDArray,
    lines: NDArray,
    terms: NDArray,
    slopes: NDArray,
    least: NDArray,
    parabolas: NDArray | None,
) -> tuple[int, int]:
    channels = len(planes)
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
        if codes is None:
            _add_members(bits, None, 0, members, start, end, planes, depth, False)
        else:
            _count_classes(bits, codes, members, start, end, planes, depth)

        wanted = load_bits(in_use, 0)
        if parabolas is not None:
            wanted = in_both(wanted, _may_reach_floor(planes, size, depth, parabolas, row, lines, marks))
        marked = every_bit(0)
        for channel in range(channels if any_in_both(wanted, wanted) else 0):
            plane = channel * PLANES * WORDS
            marked = _mark_outside(marked, planes, plane, depth, low[row, channel], high[row, channel])
        if any_in_both(marked, wanted):
            store(marks, 0, in_both(marked, wanted))
            count = _read_counts(row, marks, planes, depth, terms, slopes, least, found, count)
        row += 1
    return row, count


@inner_kernel
def _count_classes(
    bits: NDArray, codes: NDArray, members: NDArray, start: int, end: int, planes: NDArray, depth: int
) -> None:
    subtracts = end - start >= (len(codes) - 1) * depth  # which is then cheaper for the last class
    first = start
    while first < end:
        last = first + (end - first - 1) % CHUNK_MEMBERS + 1
        for channel in range(len(codes) - subtracts):
            code = codes[channel, 0], codes[channel, 1], codes[channel, 2], codes[channel, 3]
            _add_members(bits, code, channel, members, first, last, planes, depth, first > start)
        first = last
    if subtracts:
        _take_rest(planes, end - start, depth)


@inner_kernel
def _take_rest(planes: NDArray, size: int, depth: int) -> None:
    """Give the last class whoever is in no other."""
    channel = len(planes) - 1
    last, zero, ones = channel * PLANES * WORDS, every_bit(0), every_bit(1)
    for level in range(depth):
        store(planes, last + level * WORDS, every_bit(size >> level & 1))
    for other in range(channel):
        carry = ones  # to subtract is to add the complement, and 1
        for level in range(depth):
            _, complement = add_bits(load_bits(planes, (other * PLANES + level) * WORDS), ones, zero)
            carry, digit = add_bits(load_bits(planes, last + level * WORDS), complement, carry)
            store(planes, last + level * WORDS, digit)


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
def _least_count(parabolas: NDArray, row: int, channel: int) -> int:
    """Of the 256 counts around the expected one."""
    return max(int(parabolas[row, channel, 0]) - 128, 0)


@inner_kernel
def _may_reach_floor(
    planes: NDArray, size: int, depth: int, parabolas: NDArray, row: int, lines: NDArray, marks: NDArray
) -> Any:
    """With many classes, one of them is often beyond its limits while all together are far from the floor.

    The parabolas are added up over counts that are held in a byte each. A count that does not fit is let through.
    """
    unfit = every_bit(0)
    for channel in range(len(planes)):
        least = _least_count(parabolas, row, channel)
        for side in (0, 2):
            lines[channel, side] = slope = parabolas[row, channel, side + 1]
            lines[channel, side + 1] = (least - parabolas[row, channel, side]) * slope
        if least or size > 255:
            unfit = _mark_outside(unfit, planes, channel * PLANES * WORDS, depth, least - 1, min(least + 256, size + 1))
    for word in range(0, WORDS, STRIP // 64):
        squares = zero_squares()
        for channel in range(len(planes)):
            counts = every_count(-_least_count(parabolas, row, channel) if size > 128 else 0)
            for level in range(min(depth, 8)):
                counts = add_where_set(planes, (channel * PLANES + level) * WORDS + word, 1 << level, counts)
            squares = add_larger_square(lines, 4 * channel, counts, squares)
        store_reaching_one(marks, word, squares)
    either, _ = add_bits(unfit, load_bits(marks, 0), every_bit(1))
    return either


@inner_kernel
def _read_counts(
    row: int,
    marks: NDArray,
    planes: NDArray,
    depth: int,
    terms: NDArray,
    slopes: NDArray,
    least: NDArray,
    found: NDArray,
    count: int,
) -> int:
    for word in range(WORDS):
        remaining = np.int64(marks[word])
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
