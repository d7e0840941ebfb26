"""Multiplying a level on the device, keeping the column maxima there, and bringing back the few groups that matter."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.labels import DeviceLabels
from gpufair.gpu.mining import Level
from gpufair.runtime.array_records import array_record
from gpufair.scan.statistics.base import Statistic
from gpufair.scan.statistics.classes import ClassStatistic
from gpufair.scan.statistics.normal import NormalStatistic

KNOWN_STATISTICS = (ClassStatistic, NormalStatistic)  # whose ratios kernels/screening.cu has
FIRST_ROOM = 1 << 17  # entries that a level may record, until one needs more
RECENT, PROBED, SAMPLED = 16, 2, 4  # as in that file


class Parcel(NamedTuple):
    first_row: int
    rows: DeviceArray
    members: DeviceArray
    entries: DeviceArray
    ratios: DeviceArray


@array_record
class Returned:
    """Groups, and those of their entries that the device found notable."""

    groups: Membership
    reasons: NDArray[np.int32]
    patterns: NDArray[np.int32]  # (groups, width): ascending cell numbers, padded
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    ratios: NDArray[np.float64]  # as the device rounds them


class Terms(NamedTuple):
    """What a level is screened against. The kernels' `Screen` explains each."""

    floor: float
    critical: float
    bonuses: DeviceArray
    first_cell_best: DeviceArray
    sampled_cell: int


class Screener:
    """Make it, and use it, in a turn."""

    def __init__(self, device: Device, labels: DeviceLabels, statistic: Statistic, known: NDArray[np.float64]) -> None:
        self._device, self._labels = device, labels
        labels.round_scores()  # now, as a level's launches pack the labels' fields once
        self._room = FIRST_ROOM
        self._maxima = device.upload(known.view(np.uint64), "uint64", lasting=True)
        self.maxima = known  # as last read, and as the device rounds them
        self.probe_ratio = 2.0 + labels.channels  # which chance exceeds in about one entry of a hundred
        self.row_bytes = 12 + 24 * labels.channels
        self._model = SimpleNamespace(
            sign=statistic.sign,
            totals=device.upload(statistic.observed.sum(axis=0), "int64", lasting=True),
            shares=None if statistic.expected is None else device.upload(statistic.expected, "float64", lasting=True),
            mean=statistic.observed.mean(),
            variance=statistic.observed.var(),
        )

    def screen(self, level: Level, terms: Terms, first_row: int) -> Parcel | None:
        """Finishes the level too. This waits for the device once, unless the level records more than any before."""
        device, cupy, labels, rows = self._device, self._device.cupy, self._labels, level.most_rows
        limits = SimpleNamespace(**{end: cupy.empty((rows, labels.channels), dtype="int64") for end in ("low", "high")})
        expected = cupy.empty((rows, labels.channels), dtype="float64")
        pieces = 0 if self._model.shares is None else labels.most_pieces(level.most_members)
        piece_expected = cupy.empty((pieces, labels.channels), dtype="float64") if pieces else None
        if pieces:
            device.launch("expect_pieces", pieces * labels.channels, level, labels, self._model, piece_expected)
        room = min(self._room, rows * labels.columns)
        while True:
            counters = cupy.zeros(3, dtype="uint64")
            screen = SimpleNamespace(
                **terms._asdict(),
                probe_ratio=self.probe_ratio,
                expected=expected,
                piece_expected=piece_expected,
                maxima=self._maxima,
                recent=cupy.zeros((labels.columns, RECENT), dtype="uint64"),
                entries=cupy.empty((room, 2), dtype="int32"),
                ratios=cupy.empty(room, dtype="float64"),
                room=room,
                used=counters[:1],
            )
            selection = SimpleNamespace(
                reasons=cupy.zeros(rows, dtype="uint32"),
                places=cupy.empty(rows, dtype="uint64"),
                rows=counters[1:2],
                kept=cupy.empty(room, dtype="int32"),
                entries=counters[2:],
            )
            arguments = (level.holdings, level, labels, self._model, screen, limits)
            with device.packing_once():
                device.launch(f"limit_{labels.kind}", rows * labels.channels, *arguments)
                labels.multiply("screen", level, limits, *arguments)
                device.launch("select_entries", room, level, screen, selection)
                device.launch("select_rows", rows, level.holdings, level, terms.sampled_cell, selection)
            made, counted, maxima = device.download(level.counters, counters, self._maxima)
            used, selected, entries = counted.tolist()
            if used <= room:
                break
            room = min(used, 4 * room)  # against the maxima that it has raised, a second run records fewer
        self._room, self.maxima = max(self._room, room), maxima.view(np.float64)
        level.finish(made)
        if not selected:
            return None
        parcel = Parcel(
            first_row,
            cupy.empty((selected >> 32, 2 + level.holdings.width), dtype="int32"),
            cupy.empty(selected & 0xFFFFFFFF, dtype="int64"),
            cupy.empty((entries, 2), dtype="int32"),
            cupy.empty(entries, dtype="float64"),
        )
        device.launch(
            "pack_selection", max(level.member_count, entries), level.holdings, level, screen, selection, parcel
        )
        return parcel


def bring_back(device: Device, parcels: Sequence[Parcel]) -> Returned:
    cupy = device.cupy

    def download() -> list[NDArray[Any]]:
        rows, members, entries, ratios = (cupy.concatenate(parts) for parts in list(zip(*parcels, strict=True))[1:])
        device.require_room_to_sort(len(members))
        members.sort()
        return device.download(rows, members.astype("int32"), entries, ratios)

    rows, members, entries, ratios = device.whole(download)
    groups = Membership(np.concatenate(([0], np.cumsum(rows[:, 0], dtype=np.int64))), members)
    entry_rows, columns = np.array(entries.T, np.int64, order="C")
    return Returned(groups, rows[:, 1], rows[:, 2:], entry_rows, columns, ratios)
