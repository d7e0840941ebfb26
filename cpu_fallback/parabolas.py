"""A screen for many classes, where one is often beyond its limits while all together are far from the floor.

A parabola bounds each class's term. It is rounded up to 1, 4, 9, ... 64 units, by comparing the count with eight limits
on each side, and these squares are added up. All of that is done on bit planes.
"""

import math
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import types
from numpy.typing import NDArray

from cpu_fallback.bit_planes import PLANES, logic, majority, parity
from gpufair.compute.backend import WORDS
from gpufair.compute.kernels import inner_kernel
from gpufair.compute.vectors import INT32, INT64, Vector, address_of, intrinsic, load_vector, splat, store

STEPS = 8  # limits on each side
LIMITS = Vector(INT32, 2 * STEPS)  # the upper ones, then the lower
HALF = Vector(INT64, WORDS // 2)  # a bit for each of half of the columns, so that all comparisons fit in registers
TOTAL_BITS = 8
COMPARISONS, TOTAL = types.UniTuple(HALF, 2 * STEPS), types.UniTuple(HALF, TOTAL_BITS + 1)


@inner_kernel
def screen_columns(planes: NDArray, size: int, depth: int, parabolas: NDArray, masks: NDArray, passed: NDArray) -> None:
    """Set a bit of `passed` for each column that may reach the floor. `masks` has room for every class's limits."""
    classes = len(planes)
    units = 64 << (classes >= 8) + (classes >= 24)  # in the floor: finer, where more terms are rounded up
    for channel in range(classes):
        limits = count_limits(parabolas, 4 * channel, 1 / math.sqrt(units), size)
        for level in range(depth):
            store(masks, (channel * PLANES + level) * 2 * STEPS, clear_bits(limits, level))
    for word in range(0, WORDS, WORDS // 2):
        # Squares are added less 1, and the total overflows at the floor.
        total = start_total((1 << TOTAL_BITS) - units + classes)
        for channel in range(classes):
            reached = start_comparisons()
            for plane in range(channel * PLANES, channel * PLANES + depth):
                reached = compare_plane(planes, plane * WORDS + word, masks, plane * 2 * STEPS, reached)
            total = add_square(total, reached)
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
def clear_bits(typing: Any, limits: Any, level: Any) -> Any:
    """For each limit, -1 if its bit at this level is clear, or else 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one, level = LIMITS.llvm([1] * 2 * STEPS), splat(builder, builder.trunc(arguments[1], INT32), LIMITS.llvm)
        return builder.sub(builder.and_(builder.lshr(arguments[0], level), one), one)

    return LIMITS(LIMITS, types.int64), emit


@intrinsic
def start_comparisons(typing: Any) -> Any:
    every_column = HALF.llvm([-1] * (WORDS // 2))
    return COMPARISONS(), lambda context, builder, *_: context.make_tuple(
        builder, COMPARISONS, [every_column] * 2 * STEPS
    )


@intrinsic
def compare_plane(typing: Any, planes: Any, position: Any, masks: Any, first_mask: Any, reached: Any) -> Any:
    """A step of `mark_outside` for each limit. After the top plane, `reached` says whether the count reaches it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        digit = load_vector(builder, address_of(context, builder, signature, arguments), HALF.llvm)
        own = builder.gep(context.make_array(masks)(context, builder, arguments[2]).data, [arguments[3]])
        carries = []
        for limit in range(2 * STEPS):
            mask = _spread(builder, builder.load(builder.gep(own, [INT64(limit)])))
            carries.append(logic(context, builder, majority, builder.extract_value(arguments[4], limit), digit, mask))
        return context.make_tuple(builder, COMPARISONS, carries)

    return COMPARISONS(planes, types.int64, masks, types.int64, COMPARISONS), emit


@intrinsic
def start_total(typing: Any, units: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = builder.trunc(arguments[0], INT32)
        bits = (builder.and_(builder.lshr(number, INT32(bit)), INT32(1)) for bit in range(TOTAL_BITS + 1))
        return context.make_tuple(builder, TOTAL, [_spread(builder, builder.neg(bit)) for bit in bits])

    return TOTAL(types.int64), emit


@intrinsic
def add_square(typing: Any, total: Any, reached: Any) -> Any:
    """Beyond k limits, add (k + 1) ** 2 - 1. The top plane keeps any overflow, and marks counts beyond all limits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = [builder.extract_value(arguments[1], limit) for limit in range(2 * STEPS)]
        beyond = [builder.or_(sides[step], builder.not_(sides[STEPS + step])) for step in range(STEPS)]
        carry, sums = HALF.llvm(None), []
        for bit in range(TOTAL_BITS):
            flips = [beyond[k - 1] for k in range(1, STEPS) if (k * k - 1 ^ (k + 1) ** 2 - 1) >> bit & 1]
            digit = reduce(builder.xor, flips, HALF.llvm(None))
            inputs = (builder.extract_value(arguments[0], bit), digit, carry)
            sums.append(logic(context, builder, parity, *inputs))
            carry = logic(context, builder, majority, *inputs)
        passed = reduce(builder.or_, (builder.extract_value(arguments[0], TOTAL_BITS), carry, beyond[-1]))
        return context.make_tuple(builder, TOTAL, [*sums, passed])

    return TOTAL(TOTAL, COMPARISONS), emit


def _spread(builder: Any, mask: Any) -> Any:
    return builder.bitcast(splat(builder, mask, ir.VectorType(INT32, WORDS)), HALF.llvm)
