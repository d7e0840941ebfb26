"""The product over real labels: rounded copies find the few sums that could be notable, which are then made exact.

A copy is held in strips of columns, and a block of groups is taken through one strip after another. Groups that were
mined together share their people, whose part of a strip then stays in the cache.

Most groups have a handful of people. They are first tried on an envelope, which has each person's least and greatest
label in every run of 16 columns. That is an eighth of the memory, and rules out nearly all of them.
"""

import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.byte_sums import (
    ENVELOPE_BYTES,
    STRIP,
    add_byte_pairs,
    add_bytes,
    add_shorts,
    any_outside,
    halves_outside,
    load_shorts,
    load_sums,
    split_byte_pairs,
    zero_envelope,
    zero_pairs,
    zero_sums,
)
from cpu_fallback.resumable import collect_entries
from gpufair.compute.backend import MAX_COLUMNS, BlockScorer, Entries, Limits, Membership, RealLabels
from gpufair.compute.kernels import aligned_zeros, inner_kernel, kernel
from gpufair.compute.vectors import prefetch, store
from gpufair.runtime.array_records import array_record
from gpufair.runtime.threads import run_all

# Once there is a 16-bit copy, it takes the groups whose error in the 8-bit one brings a limit within so many standard
# deviations of the sum. From there on, making the doubtful sums exact would cost more than reading twice the bytes.
DOUBTFUL_DEVIATIONS = 3.0
WASTE_FOR_FINE_COPY = 1.5  # it is made once those groups have read each label so often for sums that were not notable
# Members between a prefetch and its use. The far one pays only where the envelope rules out none of those in between.
LOOK_AHEAD, FAR_AHEAD = 32, 96
LINE_WORDS = 32  # 16-bit words in a cache line
SHORT_MEMBERS = 256  # whose bytes cannot overflow 16 bits
SHORT_SUM = 255 * SHORT_MEMBERS
LARGEST_SUM = 1 << 30
TRANSPOSED_PEOPLE = 1024
MOST_STRIPS = MAX_COLUMNS // STRIP
RUNS = ENVELOPE_BYTES // 2 // MOST_STRIPS  # of a strip, in the envelope
STRIP_RUNS = (1 << RUNS) - 1  # a bit for each
ENVELOPE_SIZE = 6  # the sums of larger groups' extremes are nearly always notable

# The columns of a row's plan. Rounded sums from FIRST to before LAST are not notable. Its first SUMMED members are
# those of the row before, whose sums it goes on from. IS_RESUMED says that the next row does so.
FIRST, LAST, TOO_COARSE, SUMMED, IS_RESUMED, PLAN_COLUMNS = range(6)


@array_record
class _Copy:
    """Labels as whole numbers of steps above the least label."""

    strips: NDArray[np.uint16]  # (strips, people, words); 8-bit columns j and j + STRIP / 2 share word j
    per_step: float
    # (sizes, 2): the most and the least by which the steps of so many people can exceed their labels times `per_step`
    excess: NDArray[np.float64]


class _Work(NamedTuple):
    """What there is to do for one block."""

    plans: NDArray[np.int32]  # (rows, PLAN_COLUMNS)
    wanted: NDArray[np.uint32]  # (strips, rows): for each strip, those that the envelope does not rule out
    counts: NDArray[np.uint32]  # of those


class RealProduct:
    takes_nested_groups = True

    def __init__(self, labels: RealLabels, threads: int = 1) -> None:
        self._labels, self._threads = labels, threads
        self._coarse = _rounded(labels, np.uint8, threads)
        self._envelope = _envelope(self._coarse.strips, threads)
        self._fine = _Copy(np.empty((len(self._coarse.strips), 0, STRIP), np.uint16), 1.0, np.empty((0, 2)))
        sizes = np.arange(len(labels.values) + 1)
        self._deviations = np.sqrt(sizes * (1 - sizes / sizes[-1]) * labels.values.var())  # of a sum, by its size
        self._wasted = np.zeros(1, np.int64)  # memberships; only a guide, so threads may lose each other's counts
        self._lock = threading.Lock()

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        fine, sums = self._fine_copy(), aligned_zeros((STRIP,), np.int32)
        work = self._plan(block, limits, fine)
        ahead = FAR_AHEAD if (block.sizes > ENVELOPE_SIZE).all() else LOOK_AHEAD
        for strip in range(len(self._coarse.strips)):
            if self._fine_copy() is not fine:  # it has just been made
                fine = self._fine_copy()
                work = self._plan(block, limits, fine)
            copies = (self._coarse.strips[strip], fine.strips[strip], work.plans, sums)
            rows = work.wanted[strip, : work.counts[strip]]
            exact = (self._labels.values, self._labels.order, strip * STRIP)
            yield from collect_entries(_find_notable, block, limits, rows, *exact, *copies, ahead, self._wasted)

    def _plan(self, block: Membership, limits: Limits, fine: _Copy) -> _Work:
        wanted, counts = np.empty((MOST_STRIPS, len(block) + 1), np.uint32), np.zeros(MOST_STRIPS, np.uint32)
        plans = np.zeros((len(block), PLAN_COLUMNS), np.int32)
        groups = (block.starts, block.ends, block.members, limits.low, limits.high)
        rounding = (self._coarse.per_step, self._coarse.excess, fine.per_step, fine.excess, self._deviations)
        _list_rows(*groups, self._envelope, *rounding, plans, wanted, counts)
        return _Work(plans, wanted, counts)

    def _fine_copy(self) -> _Copy:
        with self._lock:
            if not self._fine.strips.size and self._wasted[0] > WASTE_FOR_FINE_COPY * self._labels.order.size:
                self._fine = _rounded(self._labels, np.uint16, self._threads)
            return self._fine


def _rounded(labels: RealLabels, dtype: type[np.unsignedinteger], threads: int) -> _Copy:
    least, most = int(labels.values.min(initial=0)), int(labels.values.max(initial=0))
    everyone = int(labels.values.sum()) - least * len(labels.values)  # no group's 32-bit sum may overflow
    step = 1 + max((most - least) // np.iinfo(dtype).max, everyone // (LARGEST_SUM // 2))
    steps = ((labels.values - least + step // 2) // step).astype(np.uint16)
    strips = aligned_zeros((-(-labels.columns // STRIP), len(steps), STRIP), dtype)
    held = np.arange(STRIP) if dtype == np.uint16 else np.arange(STRIP).reshape(2, -1).T.ravel()  # by each place

    def fill(strip: int) -> None:
        # Spare columns repeat the last one, so they are no more often notable than it is.
        columns = np.minimum(strip * STRIP + held, labels.columns - 1).reshape(-1, 8 // strips.itemsize)
        _transpose(steps, labels.order, columns, np.empty(TRANSPOSED_PEOPLE, np.uint64), strips[strip].view("<u8"))

    run_all(fill, range(len(strips)), threads)
    # Every column holds the same labels, so a group can do no worse than to have those that were rounded furthest.
    base = -least / step
    errors = np.sort(steps - (labels.values - least) / step)
    excess = np.zeros((len(steps) + 1, 2))
    excess[1:] = np.cumsum((errors[::-1], errors), axis=1).T + base * np.arange(1, len(excess))[:, None]
    return _Copy(strips.view("<u2"), 1 / step, excess)


def _envelope(strips: NDArray[np.uint16], threads: int) -> NDArray[np.uint8]:
    """(people, least and greatest, strips, runs)"""
    envelope = aligned_zeros((strips.shape[1], 2, MOST_STRIPS, RUNS), np.uint8)
    run_all(lambda strip: _fill_envelope(strips[strip].view(np.uint8), strip, envelope), range(len(strips)), threads)
    return envelope


@kernel
def _fill_envelope(labels: NDArray, strip: int, envelope: NDArray) -> None:
    for person in range(len(labels)):
        for run in range(RUNS):
            least = most = labels[person, run]
            for place in range(RUNS, STRIP, RUNS):
                least, most = min(least, labels[person, place + run]), max(most, labels[person, place + run])
            envelope[person, 0, strip, run], envelope[person, 1, strip, run] = least, most


@inner_kernel
def _rounded_limits(size: int, low: int, high: int, per_step: float, excess: NDArray, largest: int) -> tuple[int, int]:
    """Rounded sums from the first to before the second are not notable. Half a step covers the rounding here."""
    first = min(max(low * per_step + excess[np.uint64(size), 0] + 1.5, 0.0), largest + 1.0)
    return int(first), int(min(max(high * per_step + excess[np.uint64(size), 1] + 0.5, first), largest + 1.0))


@kernel
def _list_rows(
    starts: NDArray,
    ends: NDArray,
    members: NDArray,
    low: NDArray,
    high: NDArray,
    envelope: NDArray,
    per_step: float,
    excess: NDArray,
    per_fine_step: float,
    fine_excess: NDArray,
    deviations: NDArray,
    plans: NDArray,
    wanted: NDArray,
    counts: NDArray,
) -> None:
    """For each strip, the rows that the envelope does not rule out, and for each of those its plan."""
    for row in range(len(starts)):
        start, end, runs = starts[row], ends[row], -1  # a bit for each run of columns that may be notable
        size, least, most = end - start, low[row, 0], high[row, 0]
        largest = SHORT_SUM if size <= SHORT_MEMBERS else LARGEST_SUM
        first, last = _rounded_limits(size, least, most, per_step, excess, largest)
        if size <= ENVELOPE_SIZE:
            sums = zero_envelope()
            for at in range(np.uint64(start), np.uint64(end)):
                ahead = members[min(at + np.uint64(LOOK_AHEAD), np.uint64(len(members) - 1))] * ENVELOPE_BYTES
                prefetch(envelope, ahead)
                prefetch(envelope, ahead + ENVELOPE_BYTES // 2)
                sums = add_bytes(envelope, members[at] * ENVELOPE_BYTES, sums)
            runs = halves_outside(sums, first, last)
        if runs:
            error = (excess[np.uint64(size), 0] - excess[np.uint64(size), 1]) / 2
            too_coarse = error > per_step * (min(-least, most) - DOUBTFUL_DEVIATIONS * deviations[np.uint64(size)])
            if too_coarse and len(fine_excess):
                first, last = _rounded_limits(size, least, most, per_fine_step, fine_excess, LARGEST_SUM)
            plans[row, FIRST], plans[row, LAST], plans[row, TOO_COARSE] = first, last, too_coarse
            is_nested = row > 0 and starts[row - 1] == start and ends[row - 1] - start > ENVELOPE_SIZE
            if is_nested and (too_coarse == plans[row - 1, TOO_COARSE] or not len(fine_excess)):
                plans[row, SUMMED], plans[row - 1, IS_RESUMED] = ends[row - 1] - start, True
            for strip in range(MOST_STRIPS):
                wanted[strip, counts[strip]] = row
                counts[strip] += ((runs >> (strip * RUNS)) & STRIP_RUNS) != 0


@kernel
def _transpose(steps: NDArray, order: NDArray, columns: NDArray, words: NDArray, strip: NDArray) -> None:
    """Each row of `columns` fills one 64-bit word a person. A tile of people stays in the cache."""
    bits = np.uint64(64 // columns.shape[1])
    for first in range(0, len(strip), TRANSPOSED_PEOPLE):
        tile = strip[first : first + TRANSPOSED_PEOPLE]
        for word in range(len(columns)):
            for place in range(columns.shape[1] - 1, -1, -1):
                holders = order[columns[word, place], first : first + TRANSPOSED_PEOPLE]
                for person in range(len(holders)):
                    words[person] = (words[person] << bits) | steps[np.uint32(holders[person])]
            for person in range(len(tile)):
                tile[person, word] = words[person]


@inner_kernel
def _sum_bytes(strip: NDArray, members: NDArray, start: int, end: int, ahead: int) -> Any:
    whole = upper = zero_pairs()
    look_ahead = min(ahead, len(members) - end)
    for at in range(start, end):
        later = members[np.uint64(at + look_ahead)] * (STRIP // 2)
        for line in range(0, STRIP // 2, LINE_WORDS):
            prefetch(strip, later + line)
        whole, upper = add_byte_pairs(strip, members[np.uint64(at)] * (STRIP // 2), whole, upper)
    return split_byte_pairs(whole, upper)


@inner_kernel
def _add_members(
    coarse: NDArray, fine: NDArray, use_fine: bool, members: NDArray, start: int, end: int, ahead: int, total: Any
) -> Any:
    if use_fine:
        look_ahead = min(ahead // 2, len(members) - end)
        for at in range(start, end):
            for line in range(0, STRIP, LINE_WORDS):
                prefetch(fine, members[np.uint64(at + look_ahead)] * STRIP + line)
            total = add_shorts(total, load_shorts(fine, members[np.uint64(at)] * STRIP))
    else:
        for at in range(start, end, SHORT_MEMBERS):
            total = add_shorts(total, _sum_bytes(coarse, members, at, min(at + SHORT_MEMBERS, end), ahead))
    return total


@kernel
def _find_notable(
    done: int,
    starts: NDArray,
    ends: NDArray,
    members: NDArray,
    low: NDArray,
    high: NDArray,
    found: NDArray,
    rows: NDArray,
    values: NDArray,
    order: NDArray,
    first_column: int,
    coarse: NDArray,
    fine: NDArray,
    plans: NDArray,
    sums: NDArray,
    ahead: int,
    wasted: NDArray,
) -> tuple[int, int]:
    count = 0
    while done < len(rows) and count + STRIP <= len(found):
        row = rows[np.uint64(done)]
        start, end, summed = starts[row], ends[row], plans[row, SUMMED]
        first, last, too_coarse = plans[row, FIRST], plans[row, LAST], plans[row, TOO_COARSE] != 0
        use_fine = too_coarse and len(fine) > 0
        done += 1
        if end - start <= SHORT_MEMBERS and not (use_fine or summed or plans[row, IS_RESUMED]):
            # The members that follow the smallest groups' are mostly ruled out.
            shorts = _sum_bytes(coarse, members, start, end, ahead if end - start > ENVELOPE_SIZE else 0)
            if not any_outside(shorts, first, last - first):
                continue
            rounded = add_shorts(zero_sums(), shorts)
        else:
            rounded = load_sums(sums, 0) if summed else zero_sums()
            rounded = _add_members(coarse, fine, use_fine, members, start + summed, end, ahead, rounded)
        store(sums, 0, rounded)
        if not any_outside(rounded, first, last - first):
            continue

        for column in range(first_column, min(first_column + STRIP, len(order))):
            if first <= sums[column - first_column] < last:
                continue
            total = 0
            for at in range(start, end):
                total += values[np.uint32(order[column, np.uint32(members[at])])]
            if total <= low[row, 0] or total >= high[row, 0]:
                found[count, 0], found[count, 1], found[count, 2] = row, column, total
                count += 1
            elif too_coarse:
                wasted[0] += end - start
    return done if done < len(rows) else len(starts), count
