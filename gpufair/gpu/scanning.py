"""One pass of a scan in which groups are mined and multiplied on the device.

The device only chooses. Each group that may lead a column or be significant comes back with its members, and the
shared code scores it from sums that the host takes itself. So no reported number comes from the device.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL, Entries, Membership
from gpufair.gpu import checks, scan_checks
from gpufair.gpu.cells.top_cells import DeviceTop
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.labels import DeviceLabels
from gpufair.gpu.mining import Holdings, Level, combination_cells
from gpufair.gpu.screening import Parcel, Returned, Screener, Terms, bring_back
from gpufair.gpu.visits.kept import VisitArrays
from gpufair.patterns.combinations import Combinations, VisitedPlaces
from gpufair.patterns.families import GroupFamily, Share
from gpufair.patterns.places import Places
from gpufair.runtime.log import Advance
from gpufair.scan.calibration import BANDS, bonus_by_group
from gpufair.scan.statistics.base import Scorer
from gpufair.scan.sweep import smallest_scanned
from gpufair.scan.tally import Tally

FIRST_ROOTS = 256  # with no floor yet every entry is notable, so these few popular cells are mined first
# Parcels are brought back at the end of a zoning, or sooner if their members are too many for either side's memory.
MOST_WAITING, FREE_BYTES_PER_WAITING = 1 << 23, 256


@dataclass
class _Search:
    """Of one zoning."""

    places: GroupFamily
    closed: bool  # closed sets, of any length and pruned by size; or combinations, whose blocks each have one length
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
    """A `Miner` that counts what it finds into a tally."""

    def __init__(self, device: Device, labels: DeviceLabels, tally: Tally, share: Share) -> None:
        self._device, self._labels, self._tally, self._share = device, labels, tally, share
        self._zoning = 0  # the position of the family at hand
        self._visits: VisitArrays | None = None
        with device.turn():
            self._screener = Screener(device, labels, tally.statistic, tally.maxima.copy())
            self._most_waiting = min(device.free_bytes() // FREE_BYTES_PER_WAITING, MOST_WAITING)

    def run(self, advance: Advance) -> None:
        for zoning, family in enumerate(self._tally.families):
            self._zoning = zoning
            family.mine_with(self)
            scan_checks.check_maxima(self._screener.maxima, self._tally.maxima)
            advance(1)

    def mine_top_cells(self, places: Places) -> None:
        if not len(places.keys):
            return
        device, cells = self._device, range(len(places.keys))

        def begin() -> tuple[Level, DeviceArray, scan_checks.TopCellSample]:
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
            return everyone, bonuses, scan_checks.sample_top_cells(device, top, holders, self._smallest())

        everyone, bonuses, sample = device.whole(begin)
        roots = cells[self._share[0] :: self._share[1]]
        search = _Search(places, True, places.keys, roots, cells, sample.cell, bonuses)
        self._mine(search, everyone, range(1, everyone.holdings.width + 1))
        self._settle(search)
        scan_checks.check_closed_groups(sample, places.people, search.roots, search.smallest, search.sampled)

    def mine_visits(self, places: VisitedPlaces) -> None:
        device, cupy, keys = self._device, self._device.cupy, places.visits.keys
        roots, later = combination_cells(places, self._share)
        if not roots:
            return
        if self._visits is None or self._visits.host is not places.visits:  # the levels of a zoning share them
            self._visits = None  # so that the last are freed first
            self._visits = device.whole(partial(VisitArrays.of, device, places.visits))
        sample = device.whole(partial(scan_checks.sample_visitors, self._visits, places.level, roots))
        with device.turn():
            bonuses = np.zeros((len(places.most_cells), BANDS)) if places.bonuses is None else places.bonuses
            search = _Search(places, False, keys, roots, later, sample.cell, device.upload(bonuses, "float64"))
            search.first_cell_best, search.smallest = cupy.zeros(len(keys), dtype="uint64"), places.smallest_group
        for most_cells, sizes in places.searches():
            self._mine(search, device.whole(partial(self._visits.everyone, places.level, most_cells, sizes[-1])), sizes)
        scan_checks.check_combinations(places, sample, search.sampled)

    def _mine(self, search: _Search, everyone: Level, depths: range) -> None:
        roots = search.roots
        for cells in [roots] if self._floor() > 0 else [roots[-FIRST_ROOTS:], roots[:-FIRST_ROOTS]]:
            self._descend(search, everyone, cells, 1, depths)

    def _descend(self, search: _Search, parents: Level, cells: range, depth: int, depths: range) -> None:
        """Depth first over as many rows of a level as fit. Only levels of the given depths are screened."""
        if not (cells and parents.slot_count and depth <= depths[-1]):
            return

        def fitting(first: int) -> int:
            if search.closed:
                search.smallest = max(search.smallest, self._smallest())
            return parents.rows_fitting(first, search.smallest, self._screener.row_bytes, self._labels.member_bytes)

        step = partial(self._step, search, parents, cells, depth if depth in depths else None)
        for _, _, level in self._device.in_chunks(step, parents.rows, fitting):
            waiting = sum(len(parcel.members) + 2 * len(parcel.ratios) for parcel in search.parcels)
            if not search.closed or waiting > self._most_waiting:
                self._settle(search)
            self._descend(search, level, search.later, depth + 1, depths)
            del level

    def _step(self, search: _Search, parents: Level, cells: range, depth: int | None, first: int, last: int) -> Level:
        """It may be run again after it has failed for lack of memory."""
        level = parents.extend(first, last, search.smallest, cells)
        if depth is None:
            level.finish(*self._device.download(level.counters))
            return level
        critical = checks.below(self._tally.critical_under(self._screener.maxima))
        terms = Terms(self._floor(), critical, search.bonuses[depth - 1], search.first_cell_best, search.sampled_cell)
        if parcel := self._screener.screen(level, terms, sum(len(parcel.rows) for parcel in search.parcels)):
            search.parcels.append(parcel)
        return level

    def _floor(self) -> float:
        return checks.below(self._tally.floor_under(self._screener.maxima))

    def _smallest(self) -> int:
        return smallest_scanned(self._tally.statistic.smallest_size(self._floor()), self._tally.options)

    def _settle(self, search: _Search) -> None:
        """Score on the host what the device has chosen so far."""
        if not search.parcels:
            return
        returned, search.parcels = bring_back(self._device, search.parcels), []
        scan_checks.check_shapes(returned, self._labels.people, self._labels.columns, len(search.keys))
        search.sampled += scan_checks.sampled_groups(returned, len(search.keys))
        block, cells = _with_keys(returned, search)
        tally = self._tally
        scorer = tally.statistic.scorer(block, search.places.bonus(block))
        summed = self._worth_summing(returned, scorer)
        rows, columns = returned.rows[summed], returned.columns[summed]
        entries = Entries(rows, columns, checks.entry_sums(self._labels.host, block, rows, columns))
        scan_checks.check_ratios(returned.ratios[summed], scorer.ratios(np, rows, entries.sums))
        tally.count(self._zoning, block, scorer, entries, cells)
        all_above = tally.critical_under(tally.maxima) if search.places.lists_every_pattern else np.inf
        scan_checks.check_screening(returned, self._labels.host, scorer, self._screener.probe_ratio, all_above)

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
    if search.closed:
        return groups, np.where(held, np.sort(keys, axis=1), NO_CELL)
    keys = keys[:, held[0]]
    return Combinations(groups.offsets, groups.members, keys), keys
