"""Wide vectors for Numba kernels. LLVM splits them into the widest registers that the processor has."""

from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

from gpufair.compute.backend import WORDS

ENVELOPE_BYTES = 128
STRIP = 128  # columns of small integers that are summed at once
LANES = 16  # columns of float64 that are summed at once
INT8, INT16, INT32, INT64 = ir.IntType(8), ir.IntType(16), ir.IntType(32), ir.IntType(64)

intrinsic: Any = extending.intrinsic  # kernels call these without the first parameter, which Numba's stubs miss


class _Vector(types.Type):
    def __init__(self, lane: ir.Type, lanes: int) -> None:
        self.llvm = ir.VectorType(lane, lanes)
        super().__init__(name=f"gpufair.Vector({lane}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


BITS = _Vector(INT64, WORDS)  # one bit for each label vector
SUMS = _Vector(INT32, STRIP)
SHORT_SUMS = _Vector(INT16, STRIP)
BYTE_PAIRS = _Vector(INT16, STRIP // 2)
ENVELOPE_SUMS = _Vector(INT16, ENVELOPE_BYTES)
FLOATS = _Vector(ir.DoubleType(), LANES)
COUNTS = _Vector(INT8, STRIP)
SQUARES = _Vector(ir.FloatType(), STRIP)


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
def load_word(typing: Any, array: Any, position: Any) -> Any:
    """Eight bytes from any position, the first as the lowest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, _address(context, builder, signature, arguments), INT64)

    return types.int64(array, types.int64), emit


@intrinsic
def store_word(typing: Any, array: Any, position: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, INT64.as_pointer()), align=1)

    return types.void(array, types.int64, types.int64), emit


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
def in_both(typing: Any, first: Any, second: Any) -> Any:
    return BITS(BITS, BITS), lambda context, builder, signature, arguments: builder.and_(*arguments)


@intrinsic
def every_count(typing: Any, count: Any) -> Any:
    """`count`, modulo 256, in each of STRIP columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, builder.trunc(arguments[0], INT8), COUNTS.llvm)

    return COUNTS(types.int64), emit


@intrinsic
def add_where_set(typing: Any, array: Any, position: Any, addend: Any, counts: Any) -> Any:
    """`counts` plus `addend` in the columns whose bit is set, among the STRIP bits from `position` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = _load(builder, _address(context, builder, signature, arguments), ir.VectorType(INT64, STRIP // 64))
        truths = ir.VectorType(ir.IntType(1), 64)
        halves = [builder.bitcast(builder.extract_element(words, INT32(half)), truths) for half in range(2)]
        is_set = builder.shuffle_vector(*halves, SUMS.llvm(list(range(STRIP))))
        raised = builder.add(arguments[3], _splat(builder, builder.trunc(arguments[2], INT8), COUNTS.llvm))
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

        address = _address(context, builder, signature, arguments)
        a, b, c, d = (_splat(builder, builder.load(builder.gep(address, [INT64(at)])), SQUARES.llvm) for at in range(4))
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
        address = _address(context, builder, signature, arguments)
        builder.store(words, builder.bitcast(address, words.type.as_pointer()), align=1)

    return types.void(array, types.int64, SQUARES), emit


@intrinsic
def zero_sums(typing: Any) -> Any:
    return SUMS(), lambda context, builder, signature, arguments: SUMS.llvm(None)


@intrinsic
def load_shorts(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, _address(context, builder, signature, arguments), SHORT_SUMS.llvm)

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
        pairs = _load(builder, _address(context, builder, signature, arguments), BYTE_PAIRS.llvm)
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
        terms = _load(builder, _address(context, builder, signature, arguments), narrow)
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
            truths.append(builder.icmp_unsigned(test, own, _splat(builder, builder.trunc(limit, INT16), half)))
        return builder.bitcast(builder.or_(*truths), INT64)

    return types.int64(ENVELOPE_SUMS, types.int64, types.int64), emit


@intrinsic
def any_outside(typing: Any, sums: Any, first: Any, count: Any) -> Any:
    """Whether an unsigned sum is not among the `count` values from `first` on. Both must fit in a lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lane = sums.llvm.element
        line = ir.VectorType(lane, 512 // lane.width)
        first, count = (_splat(builder, builder.trunc(value, lane), line) for value in arguments[1:])
        largest = line(None)
        for start in range(0, STRIP, line.count):
            lanes = ir.VectorType(INT32, line.count)(list(range(start, start + line.count)))
            part = builder.sub(builder.shuffle_vector(arguments[0], arguments[0], lanes), first)
            largest = builder.select(builder.icmp_unsigned(">", part, largest), part, largest)
        return _any_lane(builder, builder.icmp_unsigned(">=", largest, count))

    return types.boolean(sums, types.int64, types.int64), emit


@intrinsic
def zero_floats(typing: Any) -> Any:
    return FLOATS(), lambda context, builder, signature, arguments: FLOATS.llvm(None)


@intrinsic
def add_floats(typing: Any, array: Any, position: Any, sums: Any) -> Any:
    """`sums` plus the LANES numbers from `position` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = _load(builder, _address(context, builder, signature, arguments), FLOATS.llvm)
        return builder.fadd(arguments[2], terms)

    return FLOATS(array, types.int64, FLOATS), emit


def _store_eight(operation: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        eight = ir.VectorType(INT32, 8)
        data = context.make_array(signature.args[2])(context, builder, arguments[2]).data
        values = _load(builder, builder.gep(data, [arguments[3]]), eight)
        address = builder.bitcast(_address(context, builder, signature, arguments), eight.as_pointer())
        builder.store(getattr(builder, operation)(values, _splat(builder, arguments[4], eight)), address, align=1)

    return emit


@intrinsic
def store_eight(typing: Any, array: Any, position: Any, source: Any, start: Any, addend: Any) -> Any:
    """array[position:position + 8] = source[start:start + 8] + addend, for 32-bit arrays."""
    return types.void(array, types.int64, source, types.int64, types.uint32), _store_eight("add")


@intrinsic
def store_eight_shifted(typing: Any, array: Any, position: Any, source: Any, start: Any, bits: Any) -> Any:
    """array[position:position + 8] = source[start:start + 8] >> bits, for 32-bit arrays."""
    return types.void(array, types.int64, source, types.int64, types.uint32), _store_eight("lshr")


@intrinsic
def among_eight(typing: Any, array: Any, position: Any, other: Any) -> Any:
    """A bit for each of array[position:position + 8] that occurs in array[other:other + 8], for 32-bit arrays."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        eight, data = ir.VectorType(INT32, 8), context.make_array(array)(context, builder, arguments[0]).data
        values = _load(builder, builder.gep(data, [arguments[1]]), eight)
        occurs = ir.VectorType(ir.IntType(1), 8)(None)
        for lane in range(8):
            value = builder.load(builder.gep(data, [builder.add(arguments[2], INT64(lane))]))
            occurs = builder.or_(occurs, builder.icmp_unsigned("==", values, _splat(builder, value, eight)))
        return builder.zext(builder.bitcast(occurs, ir.IntType(8)), INT64)

    return types.int64(array, types.int64, types.int64), emit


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
