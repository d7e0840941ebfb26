"""Groups in about a third of the memory, for an index and for the findings of a broad bias.

A row is the gaps between its members, the first from 0, in as many bits each as the largest needs. Bits run from the
lowest of each byte on, and every row starts a new byte.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.compute.kernels import kernel
from gpufair.compute.vectors import INT32, INT64, address_of, bit_length, intrinsic, load_vector, splat, store_word
from gpufair.runtime.array_records import array_record

SPARE_BYTES = 8  # after the last row, as bytes are read and written eight at a time
WIDEST_GAP = 28  # bits, so that two are read as one word. The miner numbers people in 27
BATCH_MEMBERS = 1 << 22


@array_record
class PackedGroups:
    content: NDArray[np.uint8]
    starts: NDArray[np.int64]  # of each row in `content`, in any order
    sizes: NDArray[np.int64]
    widths: NDArray[np.uint8]  # bits
    check: Callable[[int], None] | None = None  # is shown the highest member, if they come from a file

    def __len__(self) -> int:
        return len(self.sizes)

    def row(self, index: int) -> NDArray[np.int32]:
        return unpack(self.take(np.array([index]))).members

    def between(self, first: int, last: int) -> "PackedGroups":
        return self.take(slice(first, last))

    def take(self, rows: NDArray[np.integer] | slice) -> "PackedGroups":
        """Shares the content."""
        return PackedGroups(self.content, self.starts[rows], self.sizes[rows], self.widths[rows], self.check)

    @staticmethod
    def in_order(content: NDArray[np.uint8], sizes: NDArray[np.int64], widths: NDArray[np.uint8]) -> "PackedGroups":
        """From rows that follow one another."""
        starts = np.empty_like(sizes)
        if _fill_starts(sizes, widths, starts) + SPARE_BYTES != len(content):
            raise ValueError("the rows do not fill the content")
        return PackedGroups(content, starts, sizes, widths)

    @staticmethod
    def stack(parts: "Sequence[PackedGroups]") -> "PackedGroups":
        firsts = np.cumsum([0, *(len(part.content) for part in parts[:-1])])
        return PackedGroups(
            np.concatenate([part.content for part in parts]),
            np.concatenate([part.starts + first for part, first in zip(parts, firsts, strict=True)]),
            np.concatenate([part.sizes for part in parts]),
            np.concatenate([part.widths for part in parts]),
        )


Groups = Membership | PackedGroups


def pack(groups: Groups) -> PackedGroups:
    if isinstance(groups, PackedGroups):
        return groups
    sizes, widths = groups.sizes, np.empty(len(groups), np.uint8)
    content = np.zeros(groups.members.nbytes + SPARE_BYTES, np.uint8)
    used = _pack(groups.offsets, groups.members, widths, content)
    return PackedGroups.in_order(content[: used + SPARE_BYTES].copy(), sizes, widths)


def unpack(groups: Groups) -> Membership:
    if isinstance(groups, Membership):
        return groups
    offsets = np.concatenate(([0], np.cumsum(groups.sizes)))
    members = np.empty(offsets[-1] + 8, np.int32)
    highest = _unpack(groups.content, groups.starts, groups.widths, offsets, members)
    if groups.check:
        groups.check(highest)
    return Membership(offsets, members[:-8])


def batches(groups: Groups, rows: NDArray[np.integer] | None = None) -> Iterator[tuple[slice, Membership]]:
    """All rows or the given ones, a few million memberships at a time, each with its place among them."""
    ends = np.cumsum(groups.sizes if rows is None else groups.sizes[rows])
    first = 0
    while first < len(ends):
        last = int(np.searchsorted(ends, ends[first] + BATCH_MEMBERS))
        yield slice(first, last), unpack(groups.between(first, last) if rows is None else groups.take(rows[first:last]))
        first = last


@kernel
def _fill_starts(sizes: NDArray, widths: NDArray, starts: NDArray) -> int:
    used = 0
    for row in range(len(sizes)):
        starts[row] = used
        used += (sizes[row] * widths[row] + 7) >> 3
    return used


@kernel
def _pack(offsets: NDArray, members: NDArray, widths: NDArray, content: NDArray) -> int:
    used = 0
    for row in range(len(widths)):
        group = members[offsets[row] : offsets[row + 1]]
        gaps = np.int64(group[0])
        for at in range(len(group) - 1):
            gaps |= group[at + 1] - group[at]
        width = widths[row] = bit_length(gaps)
        previous = waiting = bits = 0
        for at in range(len(group)):
            waiting |= (group[at] - previous) << bits
            previous, bits = group[at], bits + width
            store_word(content, used, waiting)
            used, waiting, bits = used + (bits >> 3), waiting >> (bits & ~7), bits & 7
        used += bits > 0
    return used


@kernel
def _unpack(content: NDArray, starts: NDArray, widths: NDArray, offsets: NDArray, members: NDArray) -> int:
    """Gives the highest member. Gaps that overflow 32 bits, as in no sound file, give 2 ** 31 or more."""
    highest = 0
    for row in range(len(starts)):
        width, start, previous = np.int64(widths[row]), starts[row], 0
        for at in range(offsets[row], offsets[row + 1], 8):  # eight gaps fill `width` bytes
            highest = max(highest, previous)
            previous = _unpack_eight(members, at, content, start, width, previous)
            start += width
        highest = max(highest, members[np.uint64(offsets[row + 1] - 1)] & 0xFFFFFFFF)
    return highest


@intrinsic
def _unpack_eight(typing: Any, members: Any, at: Any, content: Any, start: Any, width: Any, previous: Any) -> Any:
    """Write the eight members after `previous`, and give the last. Those beyond the row's end mean nothing."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, (start, width, previous) = context.make_array(content)(context, builder, arguments[2]), arguments[3:]
        pairs, eight = ir.VectorType(INT64, 4), ir.VectorType(INT32, 8)
        last_word, words = builder.sub(source.nitems, INT64(SPARE_BYTES)), pairs(None)
        for pair in range(4):
            byte = builder.add(start, builder.lshr(builder.mul(width, INT64(2 * pair)), INT64(3)))
            byte = builder.select(builder.icmp_unsigned("<", byte, last_word), byte, last_word)
            word = load_vector(builder, builder.gep(source.data, [byte]), INT64)
            words = builder.insert_element(words, word, INT32(pair))
        widths = splat(builder, width, pairs)
        firsts = builder.lshr(words, builder.and_(builder.mul(widths, pairs([0, 2, 4, 6])), pairs([7] * 4)))
        both = (builder.bitcast(gaps, eight) for gaps in (firsts, builder.lshr(firsts, widths)))
        mask = builder.trunc(builder.sub(builder.shl(INT64(1), width), INT64(1)), INT32)
        sums = builder.shuffle_vector(*both, eight([0, 8, 2, 10, 4, 12, 6, 14]))
        sums = builder.and_(sums, splat(builder, mask, eight))
        for step in (1, 2, 4):
            earlier = eight([lane - step if lane >= step else 8 for lane in range(8)])
            sums = builder.add(sums, builder.shuffle_vector(sums, eight(None), earlier))
        address = builder.bitcast(address_of(context, builder, signature, arguments), eight.as_pointer())
        builder.store(builder.add(sums, splat(builder, builder.trunc(previous, INT32), eight)), address, align=1)
        return builder.add(previous, builder.zext(builder.extract_element(sums, INT32(7)), INT64))

    return types.int64(members, types.int64, content, types.int64, types.int64, types.int64), emit
