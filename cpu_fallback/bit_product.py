"""The product over bit-packed labels: a group's 1,024 counts are added, and compared, as bit planes."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.bit_planes import PLANES, add_bits, any_in_both, every_bit, in_both, load_bits, mark_outside
from cpu_fallback.class_bits import Code, add_eight, coded_classes, in_class, prefetch_labels
from cpu_fallback.parabolas import Scratch, screen_columns, screen_scratch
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
from gpufair.compute.vectors import align_stack, bit_length, count_bits, lowest_bit, store

CHUNK_MEMBERS = 32  # whose codes stay in the nearest cache from class to class; a multiple of 16
LOOK_AHEAD = 96  # members between a prefetch and its use
FEW_MARKS = 8  # columns, whose counts are read sooner than they are screened


class BitProduct:
    takes_nested_groups = True

    def __init__(self, labels: BitLabels) -> None:
        self._channels = len(labels.bits)
        self._bits = labels.bits
        self._codes: NDArray[np.int64] | None = None
        if self._channels > 1:
            self._bits, self._codes = coded_classes(labels.bits)
        elif self._bits.ctypes.data % 128:  # a person would straddle three cache lines
            self._bits = aligned_zeros(labels.bits.shape, np.uint64)
            self._bits[...] = labels.bits
        self._in_use = np.packbits(np.arange(MAX_COLUMNS) < labels.columns, bitorder="little").view("<u8")

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        planes, further = aligned_zeros((2, self._channels, PLANES, WORDS), np.uint64)
        marks, scratch = np.empty(WORDS, np.uint64), screen_scratch(self._channels)
        joint = limits.joint or NO_JOINT_LIMIT
        rest = (self._in_use, planes, further, marks, scratch, joint.terms, joint.slopes, joint.least)
        # Numba compiles no branch for an argument that is None, so two classes do not wait for what more need.
        parabolas = joint.parabolas() if joint.parabolas else None
        return collect_entries(_find_notable, block, limits, self._bits, self._codes, *rest, parabolas)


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
    rest, ahead = start + (end - start) % 8, min(LOOK_AHEAD if code is None else 2 * CHUNK_MEMBERS, len(members) - end)
    for at in range(start, rest):
        prefetch_labels(bits, code, members[np.uint64(at + ahead)])
        carry, ones = add_bits(ones, in_class(bits, code, members, at), zero)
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
        for later in range(8):
            prefetch_labels(bits, code, members[np.uint64(at + ahead + later)])
        carry, ones, twos, fours = add_eight(bits, code, members, at, ones, twos, fours)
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
    starts: NDArray,
    ends: NDArray,
    members: NDArray,
    low: NDArray,
    high: NDArray,
    found: NDArray,
    bits: NDArray,
    codes: NDArray | None,
    in_use: NDArray,
    planes: NDArray,
    further: NDArray,
    marks: NDArray,
    scratch: Scratch,
    terms: NDArray,
    slopes: NDArray,
    least: NDArray,
    parabolas: NDArray | None,
) -> tuple[int, int]:
    align_stack()
    channels = len(planes)
    count = int(np.int64(0))  # a literal would have `_read_counts` compiled twice
    summed_start = summed_end = -1  # the members whose counts the planes hold
    while row < len(starts) and count + MAX_COLUMNS <= len(found):
        start, end = starts[row], ends[row]
        size = end - start
        reachable = False
        for channel in range(channels):
            reachable |= (low[row, channel] >= 0) | (high[row, channel] <= size)
        if not reachable:
            row += 1
            continue

        # A group that holds the last one needs only its further members counted.
        depth, is_nested = bit_length(size + 1), start == summed_start
        first, target = (summed_end, further) if is_nested else (start, planes)
        if first < end:
            own_depth = bit_length(end - first + 1)
            if codes is None:
                _add_members(bits, None, 0, members, first, end, target, own_depth, False)
            else:
                _count_classes(bits, codes, members, first, end, target, own_depth)
            if is_nested:
                _add_counts(planes, bit_length(first - start + 1), further, own_depth, depth)
        summed_start, summed_end = start, end

        marked = every_bit(0)
        for channel in range(channels):
            plane = channel * PLANES * WORDS
            marked = mark_outside(marked, planes, plane, depth, low[row, channel], high[row, channel])
        wanted = load_bits(in_use, 0)
        if any_in_both(marked, wanted):
            marked = in_both(marked, wanted)
            store(marks, 0, marked)
            if parabolas is not None and _count_marks(marks) > FEW_MARKS:
                screen_columns(planes, size, depth, parabolas[row], scratch, marks)
                store(marks, 0, in_both(marked, load_bits(marks, 0)))
            count = _read_counts(row, marks, planes, depth, terms, slopes, least, found, count)
        row += 1
    return row, count


@inner_kernel
def _add_counts(planes: NDArray, depth: int, further: NDArray, further_depth: int, new_depth: int) -> None:
    """Add the counts in `further` to those in `planes`. What lies above either's depth is left from other groups."""
    zero = every_bit(0)
    for channel in range(len(planes)):
        carry = zero
        for level in range(new_depth):
            place = (channel * PLANES + level) * WORDS
            held = in_both(load_bits(planes, place), every_bit(level < depth))
            carry, digit = add_bits(held, in_both(load_bits(further, place), every_bit(level < further_depth)), carry)
            store(planes, place, digit)


@inner_kernel
def _count_classes(
    bits: NDArray, codes: NDArray, members: NDArray, start: int, end: int, planes: NDArray, depth: int
) -> None:
    subtracts = end - start >= 2 * (len(codes) - 1) * depth  # which is then cheaper for the last class
    first = start
    while first < end:
        last = first + (end - first - 1) % CHUNK_MEMBERS + 1
        for channel in range(len(codes) - subtracts):
            places = codes[channel, 0], codes[channel, 1], codes[channel, 2], codes[channel, 3]
            if codes[channel, 4]:  # a constant spares AVX2 two of the three instructions that find a class
                _add_members(bits, (*places, 1), channel, members, first, last, planes, depth, first > start)
            else:
                _add_members(bits, (*places, 0), channel, members, first, last, planes, depth, first > start)
        first = last
    if subtracts:
        _take_rest(planes, end - start, depth)


@inner_kernel
def _take_rest(planes: NDArray, size: int, depth: int) -> None:
    """Give the last class whoever is in no other."""
    channel = len(planes) - 1
    last, zero, ones = channel * PLANES * WORDS, every_bit(0), every_bit(1)
    for level in range(depth):
        store(planes, last + level * WORDS, every_bit((size >> level) & 1))
    for other in range(channel):
        carry = ones  # to subtract is to add the complement, and 1
        for level in range(depth):
            _, complement = add_bits(load_bits(planes, (other * PLANES + level) * WORDS), ones, zero)
            carry, digit = add_bits(load_bits(planes, last + level * WORDS), complement, carry)
            store(planes, last + level * WORDS, digit)


@inner_kernel
def _count_marks(marks: NDArray) -> int:
    total = 0
    for word in range(WORDS):
        total += count_bits(np.int64(marks[word]))
    return total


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
                    total |= ((np.int64(planes[channel, level, word]) >> bit) & 1) << level
                found[count, 2 + channel] = total
                if len(least):
                    score += terms[channel, total] - slopes[row, channel] * total
            count += not len(least) or score >= least[row]
    return count
