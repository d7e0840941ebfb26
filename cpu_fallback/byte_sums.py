"""Vector instructions that add and compare rounded scores."""

from typing import Any

from llvmlite import ir
from numba.core import types

from gpufair.compute.vectors import (
    INT8,
    INT16,
    INT32,
    INT64,
    Vector,
    address_of,
    any_lane,
    intrinsic,
    load_vector,
    splat,
)

ENVELOPE_BYTES = 128
STRIP = 128  # columns that are summed at once

SUMS = Vector(INT32, STRIP)
SHORT_SUMS = Vector(INT16, STRIP)
BYTE_PAIRS = Vector(INT16, STRIP // 2)
ENVELOPE_SUMS = Vector(INT16, ENVELOPE_BYTES)


@intrinsic
def zero_sums(typing: Any) -> Any:
    return SUMS(), lambda context, builder, signature, arguments: SUMS.llvm(None)


@intrinsic
def load_sums(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return load_vector(builder, address_of(context, builder, signature, arguments), SUMS.llvm)

    return SUMS(array, types.int64), emit


@intrinsic
def load_shorts(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return load_vector(builder, address_of(context, builder, signature, arguments), SHORT_SUMS.llvm)

    return SHORT_SUMS(array, types.int64), emit


@intrinsic
def add_shorts(typing: Any, sums: Any, shorts: Any) -> Any:
    """32-bit sums plus unsigned 16-bit ones."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.add(arguments[0], builder.zext(arguments[1], SUMS.llvm))

    return SUMS(SUMS, SHORT_SUMS), emit


@intrinsic
def zero_pairs(typing: Any) -> Any:
    return BYTE_PAIRS(), lambda context, builder, signature, arguments: BYTE_PAIRS.llvm(None)


@intrinsic
def add_byte_pairs(typing: Any, array: Any, position: Any, whole: Any, upper: Any) -> Any:
    """Add the 16-bit words from `position` on to `whole`, which may wrap, and their upper bytes to `upper`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = load_vector(builder, address_of(context, builder, signature, arguments), BYTE_PAIRS.llvm)
        shifted = builder.lshr(pairs, BYTE_PAIRS.llvm([8] * (STRIP // 2)))
        sums = [builder.add(arguments[2], pairs), builder.add(arguments[3], shifted)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(BYTE_PAIRS, 2)(array, types.int64, BYTE_PAIRS, BYTE_PAIRS), emit


@intrinsic
def split_byte_pairs(typing: Any, whole: Any, upper: Any) -> Any:
    """The sums of the lower bytes, followed by those of the upper ones."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lower = builder.sub(arguments[0], builder.shl(arguments[1], BYTE_PAIRS.llvm([8] * (STRIP // 2))))
        return builder.shuffle_vector(lower, arguments[1], SUMS.llvm(list(range(STRIP))))

    return SHORT_SUMS(BYTE_PAIRS, BYTE_PAIRS), emit


@intrinsic
def zero_envelope(typing: Any) -> Any:
    return ENVELOPE_SUMS(), lambda context, builder, signature, arguments: ENVELOPE_SUMS.llvm(None)


@intrinsic
def add_bytes(typing: Any, array: Any, position: Any, sums: Any) -> Any:
    """16-bit sums plus the ENVELOPE_BYTES bytes from `position` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow = ir.VectorType(INT8, ENVELOPE_BYTES)
        terms = load_vector(builder, address_of(context, builder, signature, arguments), narrow)
        return builder.add(arguments[2], builder.zext(terms, ENVELOPE_SUMS.llvm))

    return ENVELOPE_SUMS(array, types.int64, ENVELOPE_SUMS), emit


@intrinsic
def halves_outside(typing: Any, sums: Any, first: Any, last: Any) -> Any:
    """A bit for each j where the j-th sum of the first half is below `first`, or that of the second reaches `last`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        half, truths = ir.VectorType(INT16, ENVELOPE_BYTES // 2), []
        for start, test, limit in ((0, "<", arguments[1]), (half.count, ">=", arguments[2])):
            lanes = ir.VectorType(INT32, half.count)(list(range(start, start + half.count)))
            own = builder.shuffle_vector(arguments[0], arguments[0], lanes)
            truths.append(builder.icmp_unsigned(test, own, splat(builder, builder.trunc(limit, INT16), half)))
        return builder.bitcast(builder.or_(*truths), INT64)

    return types.int64(ENVELOPE_SUMS, types.int64, types.int64), emit


@intrinsic
def any_outside(typing: Any, sums: Any, first: Any, count: Any) -> Any:
    """Whether an unsigned sum is not among the `count` values from `first` on. Both must fit in a lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lane = sums.llvm.element
        line = ir.VectorType(lane, 512 // lane.width)
        first, count = (splat(builder, builder.trunc(value, lane), line) for value in arguments[1:])
        largest = line(None)
        for start in range(0, STRIP, line.count):
            lanes = ir.VectorType(INT32, line.count)(list(range(start, start + line.count)))
            part = builder.sub(builder.shuffle_vector(arguments[0], arguments[0], lanes), first)
            largest = builder.select(builder.icmp_unsigned(">", part, largest), part, largest)
        return any_lane(builder, builder.icmp_unsigned(">=", largest, count))

    return types.boolean(sums, types.int64, types.int64), emit
