"""The CPU's checks of visits that were counted on the device."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.gpu.checks import GpuMismatch, require_equal
from gpufair.gpu.device import Device
from gpufair.patterns.twins import LEVEL_BITS
from gpufair.patterns.visits import VisitCounts


class Frequent(NamedTuple):
    """The cells that have enough visitors, in any order."""

    keys: NDArray[np.int64]
    visitors: NDArray[np.int32]
    hashes: NDArray[np.uint64]  # of their visits


def check_frequent(
    device: Device, tallied: Any, frequent: Frequent, smallest_group: int, some_keys: NDArray[np.int64]
) -> None:
    """Among some people's cells, one that was kept and one that was not. CuPy finds their visits, in a turn."""
    cupy, is_frequent = device.cupy, np.isin(some_keys, frequent.keys)
    for key in (*some_keys[is_frequent][:1].tolist(), *some_keys[~is_frequent][:1].tolist()):
        rows = cupy.flatnonzero(tallied.keys == key)
        expected = []
        if len(rows) >= smallest_group:
            visitors = cupy.searchsorted(tallied.offsets, rows, side="right") - 1
            expected = [(len(rows), _hash_visits(*device.download(visitors, tallied.levels[rows].astype("int64"))))]
        own = frequent.keys == key
        if not len(rows) or list(zip(frequent.visitors[own], frequent.hashes[own], strict=True)) != expected:
            raise GpuMismatch("the visitors of a cell")


def _hash_visits(people: NDArray[np.int64], levels: NDArray[np.int64]) -> np.uint64:
    """As in kernels/visits.cu."""
    hashes = ((people << LEVEL_BITS | levels) + 1).view(np.uint64)
    for _ in range(3):
        hashes *= np.uint64(0x61C8864680B583EB)
        hashes ^= hashes >> np.uint64(31)
    return hashes.sum()


def check_rows(
    found: VisitCounts, offsets: NDArray[np.int64], keys: NDArray[np.int64], levels: NDArray[np.uint8]
) -> None:
    """Some people's numbered visits, against all their visits as the CPU counts them."""
    order = np.argsort(found.keys)
    numbers = order.take(np.searchsorted(found.keys, keys, sorter=order), mode="clip")
    expected = _as_words(offsets, numbers, levels)[found.keys[numbers] == keys]
    numbered = _as_words(found.offsets, found.cells[: found.offsets[-1]], found.levels)
    require_equal(numbered, np.sort(expected), "a person's visits")


def _as_words(offsets: NDArray[np.int64], numbers: NDArray[Any], levels: NDArray[np.uint8]) -> NDArray[np.int64]:
    people = np.arange(len(offsets) - 1).repeat(np.diff(offsets))
    return (people << 32 | numbers) << 8 | levels
