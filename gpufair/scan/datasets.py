"""Many sets of predictions for the same people, as a power study needs: the same findings, far sooner."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import MAX_COLUMNS, Backend, Limits, Membership
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.families import Bonus, GroupFamily
from gpufair.patterns.keeping import keep_groups
from gpufair.patterns.stored import STORED_SMALLEST
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions
from gpufair.scan.calibration import bonus_by_group, with_bonus
from gpufair.scan.early_stop import EarlyStop
from gpufair.scan.findings import Candidates, conclude, worth_listing
from gpufair.scan.p_values import critical_value, lowered
from gpufair.scan.permutation_test import run_test
from gpufair.scan.permutations import pack_columns
from gpufair.scan.records import Findings
from gpufair.scan.shared_nulls import SharedNulls
from gpufair.scan.statistics.base import SIGNS
from gpufair.scan.statistics.choice import make_statistic
from gpufair.scan.statistics.classes import bernoulli_ratios, entropy_table, two_class_statistic
from gpufair.scan.sweep import sweep


class StudyScanner:
    def __init__(self, places: Sequence[GroupFamily], backend: Backend, options: ScanOptions, log: RunLog) -> None:
        self._backend, self._options, self._log = backend, options, log
        self._places = list(places)
        self._nulls: SharedNulls | None = None
        self._early_stop: EarlyStop | None = None
        self._mined = False
        self._last_critical = np.inf

    def run(self, datasets: Sequence[Outcomes]) -> Iterator[Findings | None]:
        """What `run_test` gives for each, or None for one that was shown sooner to have no significant pattern."""
        shareable = all(map(_shareable, datasets))
        if not self._mined:
            self._keep_groups(every_size=not shareable)
        if shareable:
            positives = np.array([np.count_nonzero(outcomes.values) for outcomes in datasets])
            self._nulls = self._nulls or SharedNulls(self._places, self._backend, self._options)
            nulls = self._nulls.for_counts(positives.tolist(), self._log)  # all at once, in the fewest windows
            for first in range(0, len(datasets), MAX_COLUMNS):
                part = slice(first, first + MAX_COLUMNS)
                yield from self._run_together(datasets[part], positives[part], nulls[part])
        else:
            yield from self._run_each(datasets)

    def _keep_groups(self, *, every_size: bool) -> None:
        options, self._mined = self._options, True
        if every_size and not options.exhaustive:
            kept = keep_groups(self._places, options.min_people, options.threads, self._log)
            if kept:
                self._places, self._early_stop = kept.places, EarlyStop(kept.joined, self._backend, options)
                return
        if kept := keep_groups(self._places, STORED_SMALLEST, options.threads, self._log, join=False):
            self._places = kept.places

    def _run_each(self, datasets: Sequence[Outcomes]) -> Iterator[Findings | None]:
        """Each has permutations of its own."""
        if self._early_stop is None:
            yield from map(self._audit, datasets)
            return
        statistics = [make_statistic(outcomes, self._options.direction) for outcomes in datasets]
        observed = self._early_stop.observed_statistics(statistics)
        for outcomes, statistic, score in zip(datasets, statistics, observed, strict=True):
            # Only a matter of speed: a score beyond the last critical value is seldom ruled out.
            if score <= self._last_critical and self._early_stop.rules_out(statistic, score):
                yield None
            else:
                yield self._audit(outcomes)

    def _audit(self, outcomes: Outcomes) -> Findings:
        findings = run_test(self._places, outcomes, self._backend, self._options, RunLog())
        self._last_critical = findings.critical_value
        return findings

    def _run_together(
        self, datasets: Sequence[Outcomes], positives: NDArray[np.int64], nulls: Sequence[NDArray[np.float64]]
    ) -> Iterator[Findings]:
        critical = np.array([critical_value(maxima, self._options.alpha) for maxima in nulls])
        scan = _ObservedScan(self._places, datasets, positives, critical, self._backend, SIGNS[self._options.direction])
        with self._log.stage("scan of the data sets", len(self._places)) as advance:
            sweep(self._places, scan, self._options, advance)
        for candidates, maxima in zip(scan.candidates(), nulls, strict=True):
            yield conclude(self._places, candidates, maxima, self._options.alpha)


def _shareable(outcomes: Outcomes) -> bool:
    exchangeable = outcomes.strata is None and outcomes.households is None
    return outcomes.model == "bernoulli" and exchangeable and outcomes.values.min() < outcomes.values.max()


class _Found(NamedTuple):
    """Groups with their patterns, and the entries that point to them."""

    groups: Membership
    cells: NDArray[np.int64]
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    ratios: NDArray[np.float64]
    scores: NDArray[np.float64]

    def candidates(self, zoning: int, entries: NDArray[np.int64]) -> Candidates:
        rows = self.rows[entries]
        return Candidates(zoning, self.groups.take(rows), self.ratios[entries], self.scores[entries], self.cells[rows])


class _ObservedScan:
    """One column for each data set. A ratio matters if it is the column's largest so far, or may be significant."""

    def __init__(
        self,
        places: Sequence[GroupFamily],
        datasets: Sequence[Outcomes],
        positives: NDArray[np.int64],
        critical: NDArray[np.float64],
        backend: Backend,
        sign: int,
    ) -> None:
        self._places, people = places, len(datasets[0].values)
        self._product = backend.load_labels(pack_columns([outcomes.values for outcomes in datasets]))
        self._positives, self._critical, self._sign = positives, critical, sign
        self._table = entropy_table(people)
        # Limits and bounds move one way with the number of positives, so the two extremes cover every column.
        self._extremes = [two_class_statistic(people, int(count), sign) for count in (positives.min(), positives.max())]
        self._needed = np.zeros(len(datasets))
        self._lock = threading.Lock()
        self._found: dict[tuple[int, int], list[_Found]] = defaultdict(list)  # by zoning and width of pattern

    def smallest_size(self) -> int:
        floor = self._needed.min()
        # Past the size of the rarer class the bound no longer moves one way, so nothing larger is pruned.
        rarest = int(min(self._positives.min(), len(self._table) - 1 - self._positives.max()))
        return min(rarest, *(statistic.smallest_size(floor) for statistic in self._extremes))

    def visit(self, zoning: int, block: Membership, bonus: Bonus) -> None:
        sizes = block.sizes
        fewest, most = (statistic.limits(sizes, None, self._needed.min(), bonus) for statistic in self._extremes)
        for entries in self._product.notable(block, Limits(most.low, fewest.high)):
            columns, own_sizes = entries.columns, sizes[entries.rows]
            ratios = bernoulli_ratios(self._table, self._positives[columns], self._sign, own_sizes, entries.sums[:, 0])
            scores = with_bonus(ratios, bonus_by_group(bonus, own_sizes))
            with self._lock:
                np.maximum.at(self._needed, columns, np.minimum(scores, self._critical[columns]))
                kept = np.flatnonzero((scores > 0) & (scores >= lowered(self._needed)[columns]))
            if len(kept := worth_listing(self._places[zoning], block, entries, scores, kept)):
                rows, row_of = np.unique(entries.rows[kept], return_inverse=True)
                groups = block.take(rows)
                cells = self._places[zoning].shared_cells(groups)
                with self._lock:
                    parts = self._found[zoning, cells.shape[1]]
                    row_of += sum(len(part.groups) for part in parts)
                    parts.append(_Found(groups, cells, row_of, columns[kept], ratios[kept], scores[kept]))

    def candidates(self) -> Iterator[list[Candidates]]:
        """For each column in turn. A group's members are stored once, however many data sets found it."""
        needed = lowered(self._needed)
        found = []
        for key in sorted(self._found):
            blocks, *arrays = zip(*self._found.pop(key), strict=True)
            whole = _Found(Membership.stack(blocks), *map(np.concatenate, arrays))
            order = np.flatnonzero(whole.scores >= needed[whole.columns])
            order = order[np.argsort(whole.columns[order], kind="stable")]
            bounds = np.searchsorted(whole.columns[order], np.arange(1, len(needed)))
            found.append((key[0], whole, np.split(order, bounds)))
        for column in range(len(needed)):
            yield [whole.candidates(zoning, own[column]) for zoning, whole, own in found if len(own[column])]
