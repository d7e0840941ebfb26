"""One pass of a scan in which groups are mined and multiplied on the device.

The device only chooses. Each group that may lead a column or be significant comes back with its members, and the
shared code scores it from sums that the host takes itself. So no reported number comes from the device.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL, Entries, Membership
from gpufair.gpu import checks, scan_checks
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.labels import DeviceLabels
from gpufair.gpu.mining import Holdings, Level
from gpufair.gpu.screening import Parcel, Returned, Screener, Terms, bring_back
from gpufair.gpu.top_cells import DeviceTop
from gpufair.patterns.combinations import Combinations, SearchedPlaces, VisitedPlaces
from gpufair.patterns.places import Places
from gpufair.patterns.visits import VisitCounts
from gpufair.runtime.options import ScanOptions
from gpufair.scan.calibration import BANDS, bonus_by_group
from gpufair.scan.findings import Candidates, KeptCandidates, worth_listing
from gpufair.scan.p_values import critical_value, lowered
from gpufair.scan.statistics.base import Scorer, Statistic
from gpufair.scan.sweep import smallest_scanned

FIRST_ROOTS = 256  # with no floor yet every entry is notable, so these few popular cells are mined first
# Parcels are brought back at the end of a zoning, or sooner if their members are too many for either side's memory.
MOST_WAITING, FREE_BYTES_PER_WAITING = 1 << 23, 256


@dataclass
class _Search:
    """Of one zoning."""

    zoning: int
    places: SearchedPlaces
    keys: NDArray[np.int64]
    roots: range  # the cells with which a pattern may begin
    later: range  # and those with which it may go on
    sampled_cell: int
    bonuses: DeviceArray  # (cells of a pattern - 1, bands)
    first_cell_best: DeviceArray = None
    smallest: int = 1  # of the groups that are mined; never falls
    parcels: list[Parcel] = field(default_factory=list)
    sampled: list[scan_checks.Group] = field(default_factory=list)


class DeviceScan:
    def __init__(
        self,
        device: Device,
        labels: DeviceLabels,
        statistic: Statistic,
        earlier: NDArray[np.float64],
        known: NDArray[np.float64],
        options: ScanOptions,
    ) -> None:
        self._device, self._labels, self._statistic, self._options = device, labels, statistic, options
        self._earlier, self._is_last = earlier, len(earlier) + len(known) - 1 == options.permutations
        self._ceiling = earlier.min(initial=np.inf) if self._is_last else np.inf
        self._visits: tuple[Any, ...] = (None,)  # the last on the host, and its arrays on the device
        self.maxima = known.copy()
        self.candidates = KeptCandidates()
        with device.turn():
            self._screener = Screener(device, labels, statistic, known.copy())
            self._most_waiting = min(device.free_bytes() // FREE_BYTES_PER_WAITING, MOST_WAITING)

    def add(self, zoning: int, places: SearchedPlaces, part: tuple[int, int]) -> None:
        if isinstance(places, VisitedPlaces):
            self._add_visits(zoning, places, part)
        elif len(places.keys):
            self._add_top_cells(zoning, places, part)
        scan_checks.check_maxima(self._screener.maxima, self.maxima)

    def _add_top_cells(self, zoning: int, places: Places, part: tuple[int, int]) -> None:
        device, cells = self._device, range(len(places.keys))
        with device.turn():
            if isinstance(places.table, DeviceTop):
                top, holders = places.table.on(device), places.table.holders
            else:
                top = device.upload(places.top, "int32")
                holders = np.bincount(places.top.ravel())[: len(cells)].astype(np.int32)
            holdings = Holdings(top, None, top.shape[1], len(cells))
            everyone = Level.of_everyone(device, holdings, len(top), int(holders.sum()))
            device.launch("open_top_cells", len(top), holdings, len(top), everyone.open)
            bonus = np.zeros(BANDS) if places.size_bonus is None else places.size_bonus
            bonuses = device.upload(np.tile(bonus, (holdings.width, 1)), "float64")
            sample = scan_checks.sample_top_cells(device, top, holders, self._smallest(places))
        search = _Search(zoning, places, places.keys, cells[part[0] :: part[1]], cells, sample.cell, bonuses)
        self._mine(search, everyone, range(1, holdings.width + 1))
        self._settle(search)
        scan_checks.check_closed_groups(sample, places.people, search.roots, search.smallest, search.sampled)

    def _add_visits(self, zoning: int, places: VisitedPlaces, part: tuple[int, int]) -> None:
        device, cupy, keys = self._device, self._device.cupy, places.visits.keys
        roots, later = range(part[0], places.split or len(keys), part[1]), range(places.split, len(keys))
        if not roots:
            return
        with device.turn():
            bonuses = np.zeros((len(places.most_cells), BANDS)) if places.bonuses is None else places.bonuses
            sampled_cell = scan_checks.sample_visited_cell(places, roots)
            search = _Search(zoning, places, keys, roots, later, sampled_cell, device.upload(bonuses, "float64"))
            search.first_cell_best = cupy.zeros(len(keys), dtype="uint64")
        for everyone, sizes in self._visitors(places):
            self._mine(search, everyone, sizes)
        scan_checks.check_combinations(places, sampled_cell, search.sampled)

    def _visitors(self, places: VisitedPlaces) -> Iterator[tuple[Level, range]]:
        """Everyone, with the visits that take part in patterns of some numbers of cells, and those numbers."""
        device, cupy, visits = self._device, self._device.cupy, places.visits
        every_size = range(2 if places.split else 1, len(places.most_cells) + 1)
        for most_cells, group in groupby(every_size, lambda size: places.most_cells[size - 1]):
            sizes = list(group)
            with device.turn():
                offsets, cells, levels = self._upload_visits(visits)
                holdings = Holdings(cupy.empty(len(cells), dtype="int32"), offsets, sizes[-1], len(visits.keys))
                everyone = Level.of_everyone(device, holdings, visits.people, int(visits.offsets[-1]))
                bounds = (visits.people, places.level, most_cells)
                device.launch(
                    "open_visits", visits.people, offsets, cells, levels, *bounds, holdings.cells, everyone.open
                )
            yield everyone, range(sizes[0], sizes[-1] + 1)

    def _upload_visits(self, visits: VisitCounts) -> tuple[DeviceArray, ...]:
        """The levels of a zoning come one after another, and share their visits."""
        if self._visits[0] is not visits:
            upload, self._visits = self._device.upload, (None,)
            cells = upload(visits.cells.view(np.int32), "int32")
            self._visits = (visits, upload(visits.offsets, "int64"), cells, upload(visits.levels, "uint8"))
        return self._visits[1:]

    def _mine(self, search: _Search, everyone: Level, depths: range) -> None:
        roots = search.roots
        for cells in [roots] if self._floor() > 0 else [roots[-FIRST_ROOTS:], roots[:-FIRST_ROOTS]]:
            self._descend(search, everyone, cells, 1, depths)

    def _descend(self, search: _Search, parents: Level, cells: range, depth: int, depths: range) -> None:
        """Depth first over as many rows of a level as fit. Only levels of the given depths are screened."""
        if not (cells and parents.slot_count and depth <= depths[-1]):
            return

        def fitting(first: int) -> int:
            search.smallest = max(search.smallest, self._smallest(search.places))
            return parents.rows_fitting(first, search.smallest, self._screener.row_bytes)

        step = partial(self._step, search, parents, cells, depth if depth in depths else None)
        for _, _, level in self._device.in_chunks(step, parents.rows, fitting):
            waiting = sum(len(parcel.members) + 2 * len(parcel.ratios) for parcel in search.parcels)
            if isinstance(search.places, VisitedPlaces) or waiting > self._most_waiting:
                self._settle(search)  # a block of combinations has patterns of one length
            self._descend(search, level, search.later, depth + 1, depths)
            del level

    def _step(self, search: _Search, parents: Level, cells: range, depth: int | None, first: int, last: int) -> Level:
        """It may be run again after it has failed for lack of memory."""
        level = parents.extend(first, last, search.smallest, cells)
        if depth is None:
            level.finish(*self._device.download(level.counters))
            return level
        critical = checks.below(self._critical(self._screener.maxima))
        terms = Terms(self._floor(), critical, search.bonuses[depth - 1], search.first_cell_best, search.sampled_cell)
        if parcel := self._screener.screen(level, terms, sum(len(parcel.rows) for parcel in search.parcels)):
            search.parcels.append(parcel)
        return level

    def _floor(self) -> float:
        return checks.below(min(self._screener.maxima.min(), self._ceiling))

    def _critical(self, maxima: NDArray[np.float64]) -> float:
        """Only the last pass keeps groups."""
        if not self._is_last:
            return np.inf
        return critical_value(np.concatenate((self._earlier, maxima[1:])), self._options.alpha)

    def _smallest(self, places: SearchedPlaces) -> int:
        if isinstance(places, VisitedPlaces):
            return places.smallest_group
        return smallest_scanned(self._statistic.smallest_size(self._floor()), self._options)

    def _settle(self, search: _Search) -> None:
        """Score on the host what the device has chosen so far."""
        if not search.parcels:
            return
        returned, search.parcels = bring_back(self._device, search.parcels), []
        scan_checks.check_shapes(returned, self._labels.people, self._labels.columns, len(search.keys))
        search.sampled += scan_checks.sampled_groups(returned, len(search.keys))
        block, cells = _with_keys(returned, search)
        scorer = self._statistic.scorer(block, search.places.bonus(block))
        summed = self._worth_summing(returned, scorer)
        rows, columns = returned.rows[summed], returned.columns[summed]
        entries = Entries(rows, columns, checks.entry_sums(self._labels.host, block, rows, columns))
        ratios, scores = scorer.ratios(np, rows, entries.sums), scorer.scores(np, rows, entries.sums)
        np.maximum.at(self.maxima, columns, scores)
        critical = self._critical(self.maxima)
        all_above = np.inf if isinstance(block, Combinations) else critical
        scan_checks.check_ratios(returned.ratios[summed], ratios)
        scan_checks.check_screening(returned, self._labels.host, scorer, self._screener.probe_ratio, all_above)
        if not self._is_last:
            return
        observed = np.flatnonzero((columns == 0) & (scores > 0) & (scores >= lowered(min(self.maxima[0], critical))))
        if len(kept := worth_listing(block, entries, scores, observed)):
            found = Candidates(search.zoning, block.take(rows[kept]), ratios[kept], scores[kept], cells[rows[kept]])
            self.candidates.add(found, search.places.shared_cells)

    def _worth_summing(self, returned: Returned, scorer: Scorer) -> NDArray[np.bool_]:
        """The observed entries and those that still lead their columns; and, as a check, all of the smaller groups."""
        sizes = scorer.sizes[returned.rows]
        scores = returned.ratios + bonus_by_group(scorer.bonus, sizes)
        beaten = scores < checks.below(self._screener.maxima[returned.columns])
        return (returned.columns == 0) | ~beaten | (sizes <= scan_checks.SUMMED_SIZE)


def _with_keys(returned: Returned, search: _Search) -> tuple[Membership, NDArray[np.int64]]:
    """The groups and their patterns as the host's miners would give them."""
    groups, held = returned.groups, returned.patterns < len(search.keys)
    keys = np.where(held, search.keys.take(returned.patterns, mode="clip"), np.iinfo(np.int64).max)
    if isinstance(search.places, Places):
        return groups, np.where(held, np.sort(keys, axis=1), NO_CELL)
    keys = keys[:, held[0]]
    return Combinations(groups.offsets, groups.members, keys), keys
