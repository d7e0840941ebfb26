"""Counts held as bit planes: plane k has bit k of the count in each of 1,024 columns."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numpy.typing import NDArray

from gpufair.compute.backend import WORDS
from gpufair.compute.kernels import IS_TESTED_NUMBA, inner_kernel
from gpufair.compute.vectors import INT32, INT64, Vector, address_of, any_lane, intrinsic, load_vector, splat

BITS = Vector(INT64, WORDS)  # one bit for each label vector
PLANES = 33  # bits of a count, and one more, as classes that lie 4 KiB apart would evict each other from the cache
AVX2_WORDS, AVX512_WORDS = 4, 8  # in a register

Formula = Callable[[Any, Any, Any, Any, Any], Any]  # of the operations AND and XOR, and three inputs


@intrinsic
def load_bits(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return load_vector(builder, address_of(context, builder, signature, arguments), BITS.llvm)

    return BITS(array, types.int64), emit


@intrinsic
def every_bit(typing: Any, bit: Any) -> Any:
    """`bit`, which is 0 or 1, in every column."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return splat(builder, builder.neg(arguments[0]), BITS.llvm)

    return BITS(types.int64), emit


def register_words(context: Any) -> int:
    """Only a private part of Numba tells what it compiles for. The code for AVX2 is right on any processor."""
    has_avx512 = IS_TESTED_NUMBA and "+avx512f" in context.codegen().magic_tuple()[2].split(",")
    return AVX512_WORDS if has_avx512 else AVX2_WORDS


def some_words(builder: Any, vector: Any, first: int, count: int) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, count)(list(range(first, first + count))))


def joined(builder: Any, parts: Sequence[Any]) -> Any:
    while len(parts) > 1:
        count = 2 * parts[0].type.count
        lanes = ir.VectorType(INT32, count)(list(range(count)))
        parts = [builder.shuffle_vector(*parts[at : at + 2], lanes) for at in range(0, len(parts), 2)]
    return parts[0]


def logic(context: Any, builder: Any, formula: Formula, *inputs: Any) -> Any:
    """A formula of three vectors of bits. AVX-512 does any in one instruction, where LLVM would take up to four."""
    if register_words(context) != AVX512_WORDS:
        return formula(builder.and_, builder.xor, *inputs)
    truth_table = formula(operator.and_, operator.xor, 0xF0, 0xCC, 0xAA)
    parts = [
        ternary_logic(builder, truth_table, [some_words(builder, one, first, AVX512_WORDS) for one in inputs])
        for first in range(0, inputs[0].type.count, AVX512_WORDS)
    ]
    return joined(builder, parts)


def ternary_logic(builder: Any, truth_table: int, registers: Sequence[Any]) -> Any:
    """Where the three registers have the bits a, b and c, bit 4a + 2b + c of the table."""
    register = ir.VectorType(INT64, AVX512_WORDS)
    kind = ir.FunctionType(register, [register, register, register, INT32])
    instruction = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.pternlog.q.512")
    return builder.call(instruction, [*registers, INT32(truth_table)])


def majority(both: Any, differ: Any, first: Any, second: Any, third: Any) -> Any:
    return differ(both(first, second), both(differ(first, second), third))


def parity(both: Any, differ: Any, first: Any, second: Any, third: Any) -> Any:
    return differ(differ(first, second), third)


@intrinsic
def add_bits(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """A full adder in every column: (carry, sum)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        outputs = [logic(context, builder, formula, *arguments) for formula in (majority, parity)]
        return context.make_tuple(builder, signature.return_type, outputs)

    return types.UniTuple(BITS, 2)(BITS, BITS, BITS), emit


@intrinsic
def _join_marks(typing: Any, marked: Any, above_low: Any, reaches_high: Any) -> Any:
    """marked | ~above_low | reaches_high"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        marked, above_low, reaches_high = arguments
        at_most_low = builder.xor(above_low, BITS.llvm([-1] * WORDS))
        return builder.or_(marked, builder.or_(at_most_low, reaches_high))

    return BITS(BITS, BITS, BITS), emit


@intrinsic
def any_in_both(typing: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return any_lane(builder, builder.icmp_unsigned("!=", builder.and_(*arguments), BITS.llvm(None)))

    return types.boolean(BITS, BITS), emit


@intrinsic
def in_both(typing: Any, first: Any, second: Any) -> Any:
    return BITS(BITS, BITS), lambda context, builder, signature, arguments: builder.and_(*arguments)


@inner_kernel
def mark_outside(marked: Any, planes: NDArray, plane: int, depth: int, low: int, high: int) -> Any:
    """count >= limit exactly when count + ~limit + 1 carries out of the top plane."""
    above_low = reaches_high = every_bit(1)
    not_low, not_high = ~(low + 1), ~high
    for level in range(depth):
        digit = load_bits(planes, plane + level * WORDS)
        above_low, _ = add_bits(digit, every_bit((not_low >> level) & 1), above_low)
        reaches_high, _ = add_bits(digit, every_bit((not_high >> level) & 1), reaches_high)
    return _join_marks(marked, above_low, reaches_high)
