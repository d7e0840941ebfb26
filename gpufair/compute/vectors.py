"""Wide vectors for Numba kernels. LLVM splits them into the widest registers that the processor has."""

from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

from gpufair.compute.backend import WORDS

STRIP = 256  # columns of small integers that are summed at once
INT32, INT64 = ir.IntType(32), ir.IntType(64)

intrinsic: Any = extending.intrinsic  # kernels call these without the first parameter, which Numba's stubs miss


class _Vector(types.Type):
    def __init__(self, lane_bits: int, lanes: int) -> None:
        self.llvm = ir.VectorType(ir.IntType(lane_bits), lanes)
        super().__init__(name=f"gpufair.Vector({lane_bits}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


BITS = _Vector(64, WORDS)  # one bit for each label vector
SUMS = _Vector(32, STRIP)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of flat position arguments[1] in the contiguous array arguments[0]."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _load(builder: Any, address: Any, vector: ir.VectorType) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)


def _splat(builder: Any, value: Any, vector: ir.VectorType) -> Any:
    first = builder.insert_element(vector(None), value, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, vector.count)(None))


def _any_lane(builder: Any, truths: Any) -> Any:
    packed = ir.IntType(truths.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(truths, packed), packed(0))


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INT32, INT32, INT32])
        read, keep, data = INT32(0), INT32(3), INT32(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, read, keep, data])

    return types.void(array, types.int64), emit


@intrinsic
def store(typing: Any, array: Any, position: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, vector.llvm.as_pointer()), align=1)

    return types.void(array, types.int64, vector), emit


@intrinsic
def load_bits(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, _address(context, builder, signature, arguments), BITS.llvm)

    return BITS(array, types.int64), emit


@intrinsic
def every_bit(typing: Any, bit: Any) -> Any:
    """`bit`, which is 0 or 1, in every column."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, builder.neg(arguments[0]), BITS.llvm)

    return BITS(types.int64), emit


@intrinsic
def add_bits(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """A full adder in every column: (carry, sum). The carry is also the majority of the three."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second, third = arguments
        odd = builder.xor(first, second)
        carry = builder.or_(builder.and_(first, second), builder.and_(odd, third))
        return context.make_tuple(builder, signature.return_type, [carry, builder.xor(odd, third)])

    return types.UniTuple(BITS, 2)(BITS, BITS, BITS), emit


@intrinsic
def mark_outside(typing: Any, marked: Any, above_low: Any, reaches_high: Any) -> Any:
    """marked | ~above_low | reaches_high"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        marked, above_low, reaches_high = arguments
        at_most_low = builder.xor(above_low, BITS.llvm([-1] * WORDS))
        return builder.or_(marked, builder.or_(at_most_low, reaches_high))

    return BITS(BITS, BITS, BITS), emit


@intrinsic
def any_in_both(typing: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _any_lane(builder, builder.icmp_unsigned("!=", builder.and_(*arguments), BITS.llvm(None)))

    return types.boolean(BITS, BITS), emit


@intrinsic
def zero_sums(typing: Any) -> Any:
    return SUMS(), lambda context, builder, signature, arguments: SUMS.llvm(None)


@intrinsic
def add_strip(typing: Any, array: Any, position: Any, sums: Any) -> Any:
    """`sums` plus the narrow integers from `position` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow = ir.VectorType(ir.IntType(array.dtype.bitwidth), STRIP)
        strip = _load(builder, _address(context, builder, signature, arguments), narrow)
        return builder.add(arguments[2], builder.sext(strip, SUMS.llvm))

    return SUMS(array, types.int64, SUMS), emit


@intrinsic
def any_outside(typing: Any, sums: Any, low: Any, high: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def reduce(name: str) -> Any:
            kind = ir.FunctionType(INT32, [SUMS.llvm])
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.{name}.v{STRIP}i32")
            return builder.sext(builder.call(function, [arguments[0]]), INT64)

        return builder.or_(
            builder.icmp_signed("<=", reduce("smin"), arguments[1]),
            builder.icmp_signed(">=", reduce("smax"), arguments[2]),
        )

    return types.boolean(SUMS, types.int64, types.int64), emit


@intrinsic
def store_eight(typing: Any, array: Any, position: Any, source: Any, start: Any, addend: Any) -> Any:
    """array[position:position + 8] = source[start:start + 8] + addend, for 32-bit arrays."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        eight = ir.VectorType(INT32, 8)
        data = context.make_array(source)(context, builder, arguments[2]).data
        values = _load(builder, builder.gep(data, [arguments[3]]), eight)
        address = builder.bitcast(_address(context, builder, signature, arguments), eight.as_pointer())
        builder.store(builder.add(values, _splat(builder, arguments[4], eight)), address, align=1)

    return types.void(array, types.int64, source, types.int64, types.uint32), emit


@intrinsic
def compare_sixteen(typing: Any, array: Any, position: Any, value: Any) -> Any:
    """Two words with a bit for each of array[position:position + 16]: those above `value`, and those equal to it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sixteen = ir.VectorType(INT64, 16)
        values = _load(builder, _address(context, builder, signature, arguments), sixteen)
        truths = [builder.icmp_signed(test, values, _splat(builder, arguments[2], sixteen)) for test in (">", "==")]
        words = [builder.zext(builder.bitcast(truth, ir.IntType(16)), INT64) for truth in truths]
        return context.make_tuple(builder, signature.return_type, words)

    return types.UniTuple(types.int64, 2)(array, types.int64, types.int64), emit


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, words: builder.ctpop(words[0])


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not 0."""
    return types.int64(types.uint64), lambda context, builder, _, words: builder.cttz(words[0], cgutils.true_bit)


@intrinsic
def bit_length(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sub(INT64(64), builder.ctlz(arguments[0], cgutils.false_bit))

    return types.int64(types.int64), emit
