"""The permutation test of one set of predictions."""

import threading
from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import MAX_COLUMNS, Backend, Entries, Membership, Product
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.combinations import SearchedPlaces
from gpufair.runtime.array_records import array_record
from gpufair.runtime.log import Advance, RunLog
from gpufair.runtime.memory import check_memory
from gpufair.runtime.options import ScanOptions
from gpufair.scan.calibration import Bonus
from gpufair.scan.findings import Candidates, KeptCandidates, conclude, worth_listing
from gpufair.scan.p_values import critical_value, lowered
from gpufair.scan.people_order import in_id_order
from gpufair.scan.records import Findings
from gpufair.scan.statistics.base import Scorer, Statistic
from gpufair.scan.statistics.choice import make_statistic
from gpufair.scan.sweep import sweep

LABEL_BYTES = 1 << 31  # more permutations than fit in this are scanned in several passes
FEWEST_COLUMNS = 256


@array_record
class Scanned:
    """What a scan of some of the zonings found. Parts combine by taking the largest of each maximum."""

    null_maxima: NDArray[np.float64]
    candidates: list[Candidates]  # every group that may be significant, or the strongest


@runtime_checkable
class MiningProduct(Protocol):
    """A product that finds the groups as well, so that they never leave the place where it works."""

    def can_scan(self, statistic: Statistic) -> bool: ...

    def scan(
        self,
        places: Sequence[SearchedPlaces],
        statistic: Statistic,
        earlier: NDArray[np.float64],
        known: NDArray[np.float64],
        options: ScanOptions,
        advance: Advance,
        part: tuple[int, int],
    ) -> tuple[NDArray[np.float64], list[Candidates]]:
        """What `scan_pass` gives."""


def run_test(
    places: Sequence[SearchedPlaces],
    outcomes: Outcomes,
    backend: Backend,
    options: ScanOptions,
    log: RunLog,
    elsewhere: Callable[[], Scanned] | None = None,
) -> Findings:
    """`elsewhere` stands in for `scan_zonings` when a cluster does the work."""
    statistic = make_statistic(outcomes, options.direction)
    if statistic.constant:
        return conclude(places, [], np.zeros(options.permutations), options.alpha)
    if caution := statistic.early_caution():
        log.warn(caution)
    scanned = elsewhere() if elsewhere else scan_zonings(places, statistic, backend, options, log)
    if not scanned.null_maxima.any() and not scanned.candidates:
        log.warn(
            "No group of people could be compared with the rest, so this test could not have found anything. "
            "Check the stops, the sizes of the cells and --min-people."
        )
    elif caution := statistic.caution(scanned.null_maxima, options.min_people):
        log.warn(caution)
    findings = conclude(places, scanned.candidates, scanned.null_maxima, options.alpha)
    return findings if outcomes.scan_order is None else in_id_order(findings, outcomes.scan_order)


def scan_zonings(
    places: Sequence[SearchedPlaces], statistic: Statistic, backend: Backend, options: ScanOptions, log: RunLog
) -> Scanned:
    maxima: NDArray[np.float64] = np.empty(0)
    candidates: list[Candidates] = []
    passes = plan_passes(statistic, backend.name, options)
    for number, permutations in enumerate(passes, 1):
        part = f" (pass {number} of {len(passes)})" if len(passes) > 1 else ""
        with log.stage("permutations"):
            product = load_pass(statistic, backend, permutations, options)
        with log.stage("mining and scan", len(places), part) as advance:
            known = np.zeros(1 + len(permutations))
            reached, candidates = scan_pass(places, statistic, product, maxima, known, options, advance)
        maxima = np.concatenate((maxima, reached[1:]))
        del product  # before the next labels are made
    return Scanned(maxima, candidates)


def plan_passes(statistic: Statistic, backend_name: str, options: ScanOptions) -> list[range]:
    """The permutations of each pass."""
    fitting = LABEL_BYTES // _column_bytes(statistic, backend_name) // FEWEST_COLUMNS * FEWEST_COLUMNS
    step = int(np.clip(fitting, FEWEST_COLUMNS, MAX_COLUMNS)) - 1
    return [range(first, min(first + step, options.permutations)) for first in range(0, options.permutations, step)]


def load_pass(statistic: Statistic, backend: Backend, permutations: range, options: ScanOptions) -> Product:
    copies = 2 if backend.name == "cpu" and statistic.observed.shape[1] > 1 else 1  # many classes are coded anew
    check_memory(
        copies * _column_bytes(statistic, backend.name) * (1 + len(permutations)),
        f"The permuted predictions of {statistic.people:,} people",
        "Use --backend cpu, turn the predictions into two classes with --threshold or --positive, or audit a sample.",
    )
    return backend.load_labels(statistic.labels(options.seed, permutations, options.threads))


def scan_pass(
    places: Sequence[SearchedPlaces],
    statistic: Statistic,
    product: Product,
    earlier: NDArray[np.float64],
    known: NDArray[np.float64],
    options: ScanOptions,
    advance: Advance,
    part: tuple[int, int] = (0, 1),
) -> tuple[NDArray[np.float64], list[Candidates]]:
    """The maximum of each label vector of a pass, the observed one first, and the groups worth keeping.

    `earlier` has the null maxima of earlier passes, and `known` what other groups have reached in this one.
    """
    if isinstance(product, MiningProduct) and product.can_scan(statistic):
        return product.scan(places, statistic, earlier, known, options, advance, part)
    is_last = len(earlier) + len(known) - 1 == options.permutations
    tally = _Tally(
        places, statistic, product, earlier, known, options.alpha if is_last else None, prunes=not options.exhaustive
    )
    sweep(places, tally, options, advance, part)
    return tally.maxima, tally.candidates.parts


def _column_bytes(statistic: Statistic, backend_name: str) -> float:
    column_bytes = statistic.column_bytes
    if backend_name == "numpy":  # a byte or a float64 for each label
        column_bytes += statistic.observed.size * (1 if column_bytes < statistic.observed.size else 8)
    return column_bytes


class _Tally:
    """The running maximum of each label vector, and the observed groups worth keeping.

    The floor is the smallest running maximum. A ratio below it changes no maximum and, as the critical value is one
    of the maxima, is not significant. That holds at any moment, so the order of the groups cannot change a result.
    """

    def __init__(
        self,
        places: Sequence[SearchedPlaces],
        statistic: Statistic,
        product: Product,
        earlier: NDArray[np.float64],
        known: NDArray[np.float64],
        alpha: float | None,
        *,
        prunes: bool,
    ) -> None:
        """`earlier` has the maxima of earlier passes. Only the last pass, which is given `alpha`, keeps groups."""
        self._statistic, self._product, self._alpha = statistic, product, alpha
        self._places, self._earlier = places, earlier
        self.maxima = known.copy()
        self._ceiling = np.inf if alpha is None else earlier.min(initial=np.inf)
        self._floor = min(known.min(), self._ceiling)
        self._prunes, self._flooded = prunes, False
        self._lock = threading.Lock()
        self.candidates = KeptCandidates()

    def null_maxima(self) -> NDArray[np.float64]:
        return np.concatenate((self._earlier, self.maxima[1:]))

    def smallest_size(self) -> int:
        return self._statistic.smallest_size(self._floor)

    def visit(self, zoning: int, block: Membership, bonus: Bonus) -> None:
        scorer, rows, found = self._statistic.scorer(block, bonus), len(block), 0
        # Where people are alone in their cells, most entries merely tie with the floor. Groups that can do no better
        # than that need only their observed score.
        if self._flooded and (spent := scorer.ceilings() <= self.maxima[1:].min()).any():
            groups, block = block.take(np.flatnonzero(spent)), block.take(np.flatnonzero(~spent))
            observed = Entries(
                np.arange(len(groups)), np.zeros(len(groups), np.int64), self._statistic.observed_sums(groups)
            )
            self._count(zoning, groups, self._statistic.scorer(groups, bonus), observed)
            scorer, found = self._statistic.scorer(block, bonus), rows
        for entries in self._product.notable(block, scorer.limits(self._floor), scorer) if len(block) else ():
            self._count(zoning, block, scorer, entries)
            found += int(np.count_nonzero(entries.columns))
        self._flooded = self._prunes and found >= rows

    def _count(self, zoning: int, block: Membership, scorer: Scorer, entries: Entries) -> None:
        scores = scorer.scores(np, entries.rows, entries.sums)
        with self._lock:
            np.maximum.at(self.maxima, entries.columns, scores)
            self._floor = min(self.maxima.min(), self._ceiling)
        observed = np.flatnonzero((entries.columns == 0) & (scores > 0))
        if self._alpha is not None and len(observed):
            least = lowered(min(self.maxima[0], critical_value(self.null_maxima(), self._alpha)))
            if len(kept := worth_listing(block, entries, scores, observed[scores[observed] >= least])):
                ratios = scorer.ratios(np, entries.rows[kept], entries.sums[kept])
                found = Candidates(zoning, block.take(entries.rows[kept]), ratios, scores[kept])
                self.candidates.add(found, self._places[zoning].shared_cells)
