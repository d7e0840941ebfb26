"""How people's classes are held as bits, and how one member's or eight are fetched to be counted."""

from itertools import combinations, count
from math import comb
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numpy.typing import NDArray

from cpu_fallback.bit_planes import BITS, joined, logic, majority, parity, register_words, some_words
from gpufair.compute.backend import WORDS
from gpufair.compute.kernels import aligned_zeros, inner_kernel
from gpufair.compute.vectors import INT64, intrinsic, load_vector, prefetch, splat

# In words: a person's length, the places of a class's two channels, and of the one that is prefetched as it is counted.
# Then 1 if the class is clear in those two, or 0 if it is set. Two classes have one channel, and None for a code.
Code = tuple[int, int, int, int, int]


def coded_classes(bits: NDArray[np.uint64]) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
    """A person's channels side by side, and fewer of them: a class is whoever is set in both of its own pair.

    Five channels then hold ten classes. Three hold six, as a class may also be whoever is clear in both of a pair.
    Also gives each class's `Code`.
    """
    channels = 3 if len(bits) <= 6 else next(channels for channels in count(5) if comb(channels, 2) >= len(bits))
    rules = [(*pair, clear) for clear in (0, 1) for pair in combinations(range(channels), 2)][: len(bits)]
    coded = aligned_zeros((bits.shape[1], channels, WORDS), np.uint64)
    for own, (*pair, clear) in zip(bits, rules, strict=True):
        for channel in range(channels):
            if (channel in pair) != clear:
                coded[:, channel] |= own
    codes = np.array([(channels, *rule[:2], min(at, channels - 1), rule[2]) for at, rule in enumerate(rules)])
    codes[:, :4] *= WORDS
    return coded, codes


@inner_kernel
def prefetch_labels(bits: NDArray, code: Code | None, person: int) -> None:
    """A later member's labels, which are seldom in the nearest cache."""
    place = person * WORDS if code is None else person * code[0] + code[3]
    prefetch(bits, place)
    prefetch(bits, place + WORDS // 2)


@intrinsic
def in_class(typing: Any, bits: Any, code: Any, members: Any, at: Any) -> Any:
    """The columns in which members[at] has the code's class."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _Members(context, builder, signature, arguments).in_class(0, 0, BITS.llvm)

    return BITS(bits, code, members, types.int64), emit


@intrinsic
def add_eight(typing: Any, bits: Any, code: Any, members: Any, at: Any, ones: Any, twos: Any, fours: Any) -> Any:
    """Add members[at:at + 8] to the three lowest planes by a tree of full adders: (carry, ones, twos, fours).

    One register's columns go through the whole tree before the next, as AVX2 has too few registers for them all.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        eight, register = (
            _Members(context, builder, signature, arguments),
            ir.VectorType(INT64, register_words(context)),
        )

        def carry_from(level: int, first: int, word: int, planes: list[Any]) -> Any:
            if level < 0:
                return eight.in_class(first, word, register)
            inputs = [*(carry_from(level - 1, first + (half << level), word, planes) for half in (0, 1)), planes[level]]
            carry, planes[level] = (logic(context, builder, formula, *inputs) for formula in (majority, parity))
            return carry

        parts = []
        for word in range(0, WORDS, register.count):
            planes = [some_words(builder, plane, word, register.count) for plane in arguments[4:]]
            carry = carry_from(len(planes) - 1, 0, word, planes)
            parts.append([carry, *planes])
        whole = [joined(builder, own) for own in zip(*parts, strict=True)]
        return context.make_tuple(builder, signature.return_type, whole)

    return types.UniTuple(BITS, 4)(bits, code, members, types.int64, BITS, BITS, BITS), emit


class _Members:
    """Emits the loads of an intrinsic whose arguments begin with bits, code, members and a place among those."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._context, self._builder = context, builder
        self._bits, members = (
            context.make_array(signature.args[at])(context, builder, arguments[at]).data for at in (0, 2)
        )
        self._members = builder.gep(members, [arguments[3]])
        self._code = None if signature.args[1] == types.none else cgutils.unpack_tuple(builder, arguments[1])

    def in_class(self, member: int, word: int, vector: ir.VectorType) -> Any:
        builder = self._builder
        person = builder.zext(builder.load(builder.gep(self._members, [INT64(member)])), INT64)

        def channel(person_words: Any, place: Any) -> Any:
            own = builder.gep(builder.gep(self._bits, [builder.mul(person, person_words)]), [place])
            return load_vector(builder, builder.gep(own, [INT64(word)]), vector)

        if self._code is None:
            return channel(INT64(WORDS), INT64(0))
        person_words, first, second, _, clear = self._code
        inputs = (
            channel(person_words, first),
            channel(person_words, second),
            splat(builder, builder.neg(clear), vector),
        )
        return logic(self._context, builder, _both_differ, *inputs)


def _both_differ(both: Any, differ: Any, first: Any, second: Any, third: Any) -> Any:
    return both(differ(first, third), differ(second, third))
