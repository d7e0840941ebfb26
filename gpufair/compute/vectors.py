"""Wide vectors for Numba kernels. LLVM splits them into the widest registers that the processor has."""

from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

LANES = 16  # columns of float64 that are summed at once
INT8, INT16, INT32, INT64 = ir.IntType(8), ir.IntType(16), ir.IntType(32), ir.IntType(64)

intrinsic: Any = extending.intrinsic  # kernels call these without the first parameter, which Numba's stubs miss


class Vector(types.Type):
    def __init__(self, lane: ir.Type, lanes: int) -> None:
        self.llvm = ir.VectorType(lane, lanes)
        super().__init__(name=f"gpufair.Vector({lane}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


FLOATS = Vector(ir.DoubleType(), LANES)


def address_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of flat position arguments[1] in the contiguous array arguments[0]."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def load_vector(builder: Any, address: Any, vector: ir.VectorType) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)


def splat(builder: Any, value: Any, vector: ir.VectorType) -> Any:
    first = builder.insert_element(vector(None), value, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, vector.count)(None))


def any_lane(builder: Any, truths: Any) -> Any:
    packed = ir.IntType(truths.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(truths, packed), packed(0))


@intrinsic
def align_stack(typing: Any) -> Any:
    """For a kernel with more vectors than registers. LLVM may else spill them across cache lines."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        slot = cgutils.alloca_once(builder, INT8)
        slot.align = 64
        builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], side_effect=True)  # keeps the slot

    return types.void(), emit


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(address_of(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INT32, INT32, INT32])
        read, keep, data = INT32(0), INT32(3), INT32(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, read, keep, data])

    return types.void(array, types.int64), emit


@intrinsic
def store(typing: Any, array: Any, position: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = address_of(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, vector.llvm.as_pointer()), align=1)

    return types.void(array, types.int64, vector), emit


@intrinsic
def store_word(typing: Any, array: Any, position: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = address_of(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, INT64.as_pointer()), align=1)

    return types.void(array, types.int64, types.int64), emit


@intrinsic
def zero_floats(typing: Any) -> Any:
    return FLOATS(), lambda context, builder, signature, arguments: FLOATS.llvm(None)


@intrinsic
def add_floats(typing: Any, array: Any, position: Any, sums: Any) -> Any:
    """`sums` plus the LANES numbers from `position` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = load_vector(builder, address_of(context, builder, signature, arguments), FLOATS.llvm)
        return builder.fadd(arguments[2], terms)

    return FLOATS(array, types.int64, FLOATS), emit


def _store_eight(operation: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        eight = ir.VectorType(INT32, 8)
        data = context.make_array(signature.args[2])(context, builder, arguments[2]).data
        values = load_vector(builder, builder.gep(data, [arguments[3]]), eight)
        address = builder.bitcast(address_of(context, builder, signature, arguments), eight.as_pointer())
        builder.store(getattr(builder, operation)(values, splat(builder, arguments[4], eight)), address, align=1)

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
        values = load_vector(builder, builder.gep(data, [arguments[1]]), eight)
        occurs = ir.VectorType(ir.IntType(1), 8)(None)
        for lane in range(8):
            value = builder.load(builder.gep(data, [builder.add(arguments[2], INT64(lane))]))
            occurs = builder.or_(occurs, builder.icmp_unsigned("==", values, splat(builder, value, eight)))
        return builder.zext(builder.bitcast(occurs, ir.IntType(8)), INT64)

    return types.int64(array, types.int64, types.int64), emit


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
