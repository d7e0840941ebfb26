"""Many sets of predictions for the same people, as a power study needs: the same findings, far sooner."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import MAX_COLUMNS, Backend, Limits, Membership
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.mining import mine_to_keep
from gpufair.patterns.places import Places
from gpufair.runtime.log import RunLog
from gpufair.runtime.memory import available_bytes
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.scan.findings import Candidates, conclude
from gpufair.scan.p_values import critical_value, lowered
from gpufair.scan.permutation_test import run_test
from gpufair.scan.permutations import pack_columns
from gpufair.scan.records import Findings
from gpufair.scan.shared_nulls import SharedNulls
from gpufair.scan.statistics.base import SIGNS
from gpufair.scan.statistics.classes import bernoulli_ratios, entropy_table, two_class_statistic
from gpufair.scan.sweep import sweep

KEPT_BYTES_A_PERSON = 400  # a generous guess for one zoning's groups


class StudyScanner:
    def __init__(self, places: Sequence[Places], backend: Backend, options: ScanOptions, log: RunLog) -> None:
        self._backend, self._options, self._log = backend, options, log
        self._places = list(places)
        if KEPT_BYTES_A_PERSON * len(places) * len(places[0].top) < available_bytes() / 2:
            with log.stage("mining", len(places)) as advance:
                for zoning, mined in enumerate(thread_map(_with_groups, places, options.threads)):
                    self._places[zoning] = mined
                    advance(1)
        self._nulls = SharedNulls(self._places, backend, options)

    def run(self, datasets: Sequence[Outcomes]) -> Iterator[Findings]:
        """What `run_test` gives for each. Only two classes without strata can share the work."""
        if not all(map(_shareable, datasets)):
            for outcomes in datasets:
                yield run_test(self._places, outcomes, self._backend, self._options, RunLog())
            return
        for first in range(0, len(datasets), MAX_COLUMNS):
            yield from self._run_together(datasets[first : first + MAX_COLUMNS])

    def _run_together(self, datasets: Sequence[Outcomes]) -> Iterator[Findings]:
        positives = np.array([np.count_nonzero(outcomes.values) for outcomes in datasets])
        nulls = self._nulls.for_counts(positives.tolist(), self._log)
        critical = np.array([critical_value(maxima, self._options.alpha) for maxima in nulls])
        tally = _ObservedTally(datasets, positives, critical, self._backend, SIGNS[self._options.direction])
        with self._log.stage("scan of the data sets", len(self._places)) as advance:
            sweep(self._places, tally, self._options, advance)
        for candidates, maxima in zip(tally.candidates(self._places), nulls, strict=True):
            yield conclude(self._places, candidates, maxima, self._options.alpha)


def _shareable(outcomes: Outcomes) -> bool:
    return outcomes.model == "bernoulli" and outcomes.strata is None and outcomes.values.min() < outcomes.values.max()


def _with_groups(places: Places) -> Places:
    if places.stored is not None:
        return places
    return replace(places, stored=mine_to_keep(places))


class _ObservedTally:
    """One column for each data set. A ratio matters if it is the column's largest so far, or may be significant."""

    def __init__(
        self,
        datasets: Sequence[Outcomes],
        positives: NDArray[np.int64],
        critical: NDArray[np.float64],
        backend: Backend,
        sign: int,
    ) -> None:
        people = len(datasets[0].values)
        self._product = backend.load_labels(pack_columns([outcomes.values for outcomes in datasets]))
        self._positives, self._critical, self._sign = positives, critical, sign
        self._table = entropy_table(people)
        # Limits and bounds move one way with the number of positives, so the two extremes cover every column.
        self._extremes = [two_class_statistic(people, int(count), sign) for count in (positives.min(), positives.max())]
        self._needed = np.zeros(len(datasets))
        self._lock = threading.Lock()
        self._groups: dict[int, list[Membership]] = defaultdict(list)
        self._entries: dict[int, list[tuple[NDArray, NDArray, NDArray]]] = defaultdict(list)

    def smallest_size(self) -> int:
        floor = self._needed.min()
        # Past the size of the rarer class the bound no longer moves one way, so nothing larger is pruned.
        rarest = int(min(self._positives.min(), len(self._table) - 1 - self._positives.max()))
        return min(rarest, *(statistic.smallest_size(floor) for statistic in self._extremes))

    def visit(self, zoning: int, block: Membership) -> None:
        sizes = block.sizes
        fewest, most = (statistic.limits(sizes, None, self._needed.min()) for statistic in self._extremes)
        for entries in self._product.notable(block, Limits(most.low, fewest.high)):
            columns = entries.columns
            ratios = bernoulli_ratios(
                self._table, self._positives[columns], self._sign, sizes[entries.rows], entries.sums[:, 0]
            )
            with self._lock:
                np.maximum.at(self._needed, columns, np.minimum(ratios, self._critical[columns]))
                kept = np.flatnonzero((ratios > 0) & (ratios >= lowered(self._needed)[columns]))
                if len(kept):
                    rows, row_of = np.unique(entries.rows[kept], return_inverse=True)
                    first_row = sum(map(len, self._groups[zoning]))
                    self._groups[zoning].append(block.take(rows))
                    self._entries[zoning].append((first_row + row_of, columns[kept], ratios[kept]))

    def candidates(self, places: Sequence[Places]) -> Iterator[list[Candidates]]:
        """For each column in turn. A group's members are stored once, however many data sets found it."""
        needed = lowered(self._needed)
        found = []
        for zoning in sorted(self._groups):
            groups = Membership.stack(self._groups.pop(zoning))
            rows, columns, ratios = map(np.concatenate, zip(*self._entries.pop(zoning), strict=True))
            order = np.flatnonzero(ratios >= needed[columns])
            order = order[np.argsort(columns[order], kind="stable")]
            bounds = np.searchsorted(columns[order], np.arange(len(needed) + 1))
            found.append((zoning, groups, places[zoning].shared_cells(groups), rows[order], ratios[order], bounds))
        for column in range(len(needed)):
            yield [
                Candidates(zoning, groups.take(rows[part]), ratios[part], cells[rows[part]])
                for zoning, groups, cells, rows, ratios, bounds in found
                if (part := slice(bounds[column], bounds[column + 1])).stop > part.start
            ]
