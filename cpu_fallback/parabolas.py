"""A screen for many classes, where one is often beyond its limits while all together are far from the floor."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numpy.typing import NDArray

from cpu_fallback.bit_planes import PLANES, add_bits, every_bit, load_bits, mark_outside
from gpufair.compute.backend import WORDS
from gpufair.compute.kernels import inner_kernel
from gpufair.compute.vectors import INT8, INT32, INT64, Vector, address_of, intrinsic, load_vector, splat

STRIP = 128  # columns that are screened at once
COUNTS = Vector(INT8, STRIP)
SQUARES = Vector(ir.FloatType(), STRIP)
LINE_NUMBERS = 5  # for each class: two slopes with their intercepts, and the lowest byte of its least count


@inner_kernel
def may_reach_floor(planes: NDArray, size: int, depth: int, parabolas: NDArray, lines: NDArray, marks: NDArray) -> Any:
    """The parabolas are added up over the 256 counts around the expected one. Any other count is let through."""
    unfit = every_bit(0)
    for channel in range(len(planes)):
        least = max(int(parabolas[channel, 0]) - 128, 0)
        lines[channel, 4] = least & 255
        for side in (0, 2):
            lines[channel, side] = slope = parabolas[channel, side + 1]
            lines[channel, side + 1] = (least - parabolas[channel, side]) * slope
        if least or size > 255:
            unfit = mark_outside(unfit, planes, channel * PLANES * WORDS, depth, least - 1, min(least + 256, size + 1))
    for word in range(0, WORDS, STRIP // 64):
        squares = zero_squares()
        for channel in range(len(planes)):
            counts = every_count(-int(lines[channel, 4]))
            for level in range(min(depth, 8)):
                counts = add_where_set(planes, (channel * PLANES + level) * WORDS + word, 1 << level, counts)
            squares = add_larger_square(lines, LINE_NUMBERS * channel, counts, squares)
        store_reaching_one(marks, word, squares)
    either, _ = add_bits(unfit, load_bits(marks, 0), every_bit(1))
    return either


@intrinsic
def every_count(typing: Any, count: Any) -> Any:
    """`count`, modulo 256, in each of STRIP columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return splat(builder, builder.trunc(arguments[0], INT8), COUNTS.llvm)

    return COUNTS(types.int64), emit


@intrinsic
def add_where_set(typing: Any, array: Any, position: Any, addend: Any, counts: Any) -> Any:
    """`counts` plus `addend` in the columns whose bit is set, among the STRIP bits from `position` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, signature, arguments)
        words = load_vector(builder, address, ir.VectorType(INT64, STRIP // 64))
        truths = ir.VectorType(ir.IntType(1), 64)
        halves = [builder.bitcast(builder.extract_element(words, INT32(half)), truths) for half in range(2)]
        is_set = builder.shuffle_vector(*halves, ir.VectorType(INT32, STRIP)(list(range(STRIP))))
        raised = builder.add(arguments[3], splat(builder, builder.trunc(arguments[2], INT8), COUNTS.llvm))
        return builder.select(is_set, raised, arguments[3])

    return COUNTS(array, types.int64, types.int64, COUNTS), emit


@intrinsic
def zero_squares(typing: Any) -> Any:
    return SQUARES(), lambda context, builder, signature, arguments: SQUARES.llvm(None)


@intrinsic
def add_larger_square(typing: Any, array: Any, position: Any, counts: Any, squares: Any) -> Any:
    """squares + max(a * counts + b, c * counts + d) ** 2, where a to d are the float32 numbers from `position` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def times_plus(first: Any, second: Any, third: Any) -> Any:
            return builder.fadd(builder.fmul(first, second, flags=["contract"]), third, flags=["contract"])

        address = address_of(context, builder, signature, arguments)
        a, b, c, d = (splat(builder, builder.load(builder.gep(address, [INT64(at)])), SQUARES.llvm) for at in range(4))
        values = builder.uitofp(arguments[2], SQUARES.llvm)
        one, other = times_plus(a, values, b), times_plus(c, values, d)
        larger = builder.select(builder.fcmp_ordered(">", one, other), one, other)
        return times_plus(larger, larger, arguments[3])

    return SQUARES(array, types.int64, COUNTS, SQUARES), emit


@intrinsic
def store_reaching_one(typing: Any, array: Any, position: Any, squares: Any) -> Any:
    """A bit for each of STRIP columns, from `position` on: whether its number is not below 1."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        truths = builder.fcmp_unordered(">=", arguments[2], SQUARES.llvm([1.0] * STRIP))
        words = builder.bitcast(truths, ir.VectorType(INT64, STRIP // 64))
        address = address_of(context, builder, signature, arguments)
        builder.store(words, builder.bitcast(address, words.type.as_pointer()), align=1)

    return types.void(array, types.int64, SQUARES), emit
