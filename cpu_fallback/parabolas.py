"""A screen for many classes, where one is often beyond its limits while all together are far from the floor.

A parabola bounds each class's term. It is rounded up to 1, 4, 9, ... 64 units, by comparing the count with eight limits
on each side, and these squares are added up. All of that is done on bit planes. The limits share most of their work:
each octal digit of the counts is compared once with 0 to 8, and a limit picks the answers for its own digit.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numpy.typing import NDArray

from cpu_fallback.bit_planes import PLANES, every_bit, logic, majority, parity, register_words
from gpufair.compute.backend import WORDS
from gpufair.compute.kernels import aligned_zeros, inner_kernel
from gpufair.compute.vectors import INT32, INT64, Vector, address_of, intrinsic, load_vector, splat, store

STEPS = 8  # limits on each side
LIMITS = Vector(INT32, 2 * STEPS)  # the upper ones, then the lower
HALF = Vector(INT64, WORDS // 2)  # a bit for each of half of the columns, so that the work fits in registers
TOTAL_BITS = 8
DIGIT_BITS = 3
DIGITS, BASE = PLANES // DIGIT_BITS, 1 << DIGIT_BITS
ANSWER_WORDS = (BASE + 1) * WORDS // 2  # of a digit
BEYOND, TOTAL = types.UniTuple(HALF, STEPS), types.UniTuple(HALF, TOTAL_BITS + 1)

Scratch = tuple[NDArray[np.int32], NDArray[np.uint64]]  # every class's `answer_places`, and one class's answers


def screen_scratch(classes: int) -> Scratch:
    answers = aligned_zeros((DIGITS, BASE + 1, WORDS // 2), np.uint64)
    answers[:, 0] = ~np.uint64(0)  # every digit is at least 0, and none is at least BASE
    return aligned_zeros((classes, DIGITS, 2 * STEPS), np.int32), answers


@inner_kernel
def screen_columns(
    planes: NDArray, size: int, depth: int, parabolas: NDArray, scratch: Scratch, passed: NDArray
) -> None:
    """Set a bit of `passed` for each column that may reach the floor."""
    (places, answers), classes, digits = scratch, len(planes), (depth + DIGIT_BITS - 1) // DIGIT_BITS
    units = 64 << ((classes >= 8) + (classes >= 24))  # in the floor: finer, where more terms are rounded up
    for channel in range(classes):
        limits = count_limits(parabolas, 4 * channel, 1 / math.sqrt(units), size)
        for digit in range(digits):
            store(places, (channel * DIGITS + digit) * 2 * STEPS, answer_places(limits, digit))
        for level in range(depth, digits * DIGIT_BITS):
            store(planes, (channel * PLANES + level) * WORDS, every_bit(0))
    for word in range(0, WORDS, WORDS // 2):
        # Squares are added less 1, and the total overflows at the floor.
        total = start_total((1 << TOTAL_BITS) - units + classes)
        for channel in range(classes):
            for digit in range(digits):
                plane = channel * PLANES + digit * DIGIT_BITS
                compare_digit(planes, plane * WORDS + word, answers, digit * ANSWER_WORDS)
            total = add_square(total, beyond_limits(places, channel * DIGITS * 2 * STEPS, answers, digits))
        store(passed, word, total[TOTAL_BITS])


@intrinsic
def count_limits(typing: Any, array: Any, position: Any, unit_root: Any, size: Any) -> Any:
    """The counts just above where the root of a parabola (a to d, at `position`) is 1, 2, ... times `unit_root`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = ir.FloatType()
        reals = ir.VectorType(real, 2 * STEPS)
        four = load_vector(builder, address_of(context, builder, signature, arguments), ir.VectorType(real, 4))
        centres, slopes = (
            builder.shuffle_vector(four, four, LIMITS.llvm([at] * STEPS + [at + 2] * STEPS)) for at in (0, 1)
        )
        steps = reals([float(1 + lane % STEPS) for lane in range(2 * STEPS)])
        roots = builder.fmul(steps, splat(builder, builder.fptrunc(arguments[2], real), reals))
        counts = builder.fadd(builder.fadd(centres, builder.fdiv(roots, slopes)), reals([1.0] * 2 * STEPS))
        most = splat(builder, builder.sitofp(builder.add(arguments[3], INT64(1)), real), reals)
        for test, bound in (("<", most), (">", reals(None))):
            counts = builder.select(builder.fcmp_ordered(test, counts, bound), counts, bound)
        return builder.fptosi(counts, LIMITS.llvm)

    return LIMITS(array, types.int64, types.float64, types.int64), emit


@intrinsic
def answer_places(typing: Any, limits: Any, digit: Any) -> Any:
    """For each limit, the word at which the answers for this digit of it begin."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def times(numbers: Any, factor: int) -> Any:
            return builder.mul(numbers, LIMITS.llvm([factor] * 2 * STEPS))

        digit = splat(builder, builder.trunc(arguments[1], INT32), LIMITS.llvm)
        own = builder.and_(builder.lshr(arguments[0], times(digit, DIGIT_BITS)), LIMITS.llvm([BASE - 1] * 2 * STEPS))
        return builder.add(times(digit, ANSWER_WORDS), times(own, WORDS // 2))

    return LIMITS(LIMITS, types.int64), emit


@intrinsic
def compare_digit(typing: Any, planes: Any, position: Any, answers: Any, first_answer: Any) -> Any:
    """Answer k says where the digit, whose lowest plane is at `position`, is at least k."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        first = address_of(context, builder, signature, arguments)
        at_least: list[Any] = []  # 1, 2, ..., of the bits so far
        for bit in range(DIGIT_BITS):
            plane = load_vector(builder, builder.gep(first, [INT64(bit * WORDS)]), HALF.llvm)
            lower, higher = ([join(plane, one) for one in at_least] for join in (builder.or_, builder.and_))
            at_least = [*lower, plane, *higher]
        own = builder.gep(context.make_array(answers)(context, builder, arguments[2]).data, [arguments[3]])
        for k, answer in enumerate(at_least, 1):
            builder.store(answer, builder.gep(builder.bitcast(own, HALF.llvm.as_pointer()), [INT64(k)]), align=1)

    return types.void(planes, types.int64, answers, types.int64), emit


@intrinsic
def beyond_limits(typing: Any, places: Any, position: Any, answers: Any, digits: Any) -> Any:
    """For each step, where the count reaches the upper limit or does not reach the lower.

    It reaches a limit if its top digit is higher, or is as high and its other digits reach theirs.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, beyond = address_of(context, builder, signature, arguments), []
        words = context.make_array(answers)(context, builder, arguments[2]).data

        def as_high_and_higher(digit: Any, limit: int) -> list[Any]:
            place = builder.load(builder.gep(first, [builder.add(builder.mul(digit, INT64(2 * STEPS)), INT64(limit))]))
            own = builder.gep(words, [place])
            return [load_vector(builder, builder.gep(own, [INT64(at)]), HALF.llvm) for at in (0, WORDS // 2)]

        at_once = STEPS if register_words(context) == HALF.llvm.count else 2  # as many as there are registers for
        for first_step in range(0, STEPS, at_once):
            limits = [side + step for step in range(first_step, first_step + at_once) for side in (0, STEPS)]
            reached = [cgutils.alloca_once_value(builder, as_high_and_higher(INT64(0), one)[0]) for one in limits]
            with cgutils.for_range(builder, arguments[3], start=INT64(1)) as digit:
                for limit, own in zip(limits, reached, strict=True):
                    as_high, higher = as_high_and_higher(digit.index, limit)
                    builder.store(builder.or_(higher, builder.and_(as_high, builder.load(own))), own)
            sides = [builder.load(own) for own in reached]
            beyond += [builder.or_(sides[at], builder.not_(sides[at + 1])) for at in range(0, len(sides), 2)]
        return context.make_tuple(builder, BEYOND, beyond)

    return BEYOND(places, types.int64, answers, types.int64), emit


@intrinsic
def start_total(typing: Any, units: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = builder.trunc(arguments[0], INT32)
        bits = (builder.and_(builder.lshr(number, INT32(bit)), INT32(1)) for bit in range(TOTAL_BITS + 1))
        return context.make_tuple(builder, TOTAL, [_spread(builder, builder.neg(bit)) for bit in bits])

    return TOTAL(types.int64), emit


@intrinsic
def add_square(typing: Any, total: Any, beyond: Any) -> Any:
    """Beyond k limits, add (k + 1) ** 2 - 1. The top plane keeps any overflow, and marks counts beyond all limits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        beyond = cgutils.unpack_tuple(builder, arguments[1])
        carry, sums = HALF.llvm(None), []
        for bit in range(TOTAL_BITS):
            flips = [beyond[k - 1] for k in range(1, STEPS) if (((k * k - 1) ^ ((k + 1) ** 2 - 1)) >> bit) & 1]
            digit = reduce(builder.xor, flips, HALF.llvm(None))
            inputs = (builder.extract_value(arguments[0], bit), digit, carry)
            sums.append(logic(context, builder, parity, *inputs))
            carry = logic(context, builder, majority, *inputs)
        passed = reduce(builder.or_, (builder.extract_value(arguments[0], TOTAL_BITS), carry, beyond[-1]))
        return context.make_tuple(builder, TOTAL, [*sums, passed])

    return TOTAL(TOTAL, BEYOND), emit


def _spread(builder: Any, mask: Any) -> Any:
    return builder.bitcast(splat(builder, mask, ir.VectorType(INT32, WORDS)), HALF.llvm)
