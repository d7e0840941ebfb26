"""The permutation test of one set of predictions."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import (
    MAX_COLUMNS,
    Backend,
    Entries,
    LabelShape,
    Membership,
    MiningProduct,
    NestingProduct,
    Product,
)
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.families import WHOLE, Bonus, GroupFamily, Share, join_nested
from gpufair.runtime.array_records import array_record
from gpufair.runtime.log import Advance, RunLog
from gpufair.runtime.memory import check_memory
from gpufair.runtime.options import ScanOptions
from gpufair.scan.findings import Candidates, conclude
from gpufair.scan.people_order import in_id_order
from gpufair.scan.records import Findings
from gpufair.scan.statistics.base import Statistic
from gpufair.scan.statistics.choice import make_statistic
from gpufair.scan.sweep import sweep
from gpufair.scan.tally import Tally

LABEL_BYTES = 1 << 31  # more permutations than fit in this are scanned in several passes
FEWEST_COLUMNS = 256


@array_record
class Scanned:
    """What a scan of some of the zonings found. Parts combine by taking the largest of each maximum."""

    null_maxima: NDArray[np.float64]
    candidates: list[Candidates]  # every group that may be significant, or the strongest


def run_test(
    places: Sequence[GroupFamily],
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
    places: Sequence[GroupFamily], statistic: Statistic, backend: Backend, options: ScanOptions, log: RunLog
) -> Scanned:
    maxima: NDArray[np.float64] = np.empty(0)
    candidates: list[Candidates] = []
    passes = plan_passes(label_shape(statistic), backend, options.permutations)
    for number, permutations in enumerate(passes, 1):
        part = f" (pass {number} of {len(passes)})" if len(passes) > 1 else ""
        with log.stage("permutations"):
            product = load_pass(statistic, backend, permutations, options)
        with log.stage("mining and scan", len(places), part) as advance:
            tally = Tally(places, statistic, maxima, np.zeros(1 + len(permutations)), options)
            scan_pass(tally, product, advance)
        maxima, candidates = np.concatenate((maxima, tally.maxima[1:])), tally.candidates.parts
        del product  # before the next labels are made
    return Scanned(maxima, candidates)


def label_shape(statistic: Statistic) -> LabelShape:
    return LabelShape(statistic.people, statistic.observed.shape[1], real=statistic.real_labels)


def plan_passes(shape: LabelShape, backend: Backend, permutations: int) -> list[range]:
    """The permutations of each pass: as many as fit in LABEL_BYTES, or take no more memory than the fewest would."""
    room_bytes = max(LABEL_BYTES, _label_bytes(shape, backend, FEWEST_COLUMNS))
    widths = range(FEWEST_COLUMNS, MAX_COLUMNS + 1, FEWEST_COLUMNS)
    step = max(columns for columns in widths if _label_bytes(shape, backend, columns) <= room_bytes) - 1
    return [range(first, min(first + step, permutations)) for first in range(0, permutations, step)]


def load_pass(statistic: Statistic, backend: Backend, permutations: range, options: ScanOptions) -> Product:
    check_memory(
        _label_bytes(label_shape(statistic), backend, 1 + len(permutations)),
        f"The permuted predictions of {statistic.people:,} people",
        "Use --backend cpu, turn the predictions into two classes with --threshold or --positive, or audit a sample.",
    )
    return backend.load_labels(statistic.labels(options.seed, permutations, options.threads))


def _label_bytes(shape: LabelShape, backend: Backend, columns: int) -> int:
    return shape.bytes_for(columns) + backend.copy_bytes(shape, columns)


def scan_pass(tally: Tally, product: Product, advance: Advance, share: Share = WHOLE) -> None:
    """Count the tally's groups, or a share of them, under the labels of one pass."""
    if isinstance(product, MiningProduct) and product.scan(tally, advance, share):
        return
    nests = isinstance(product, NestingProduct) and tally.statistic.exact_in_any_order
    swept = join_nested(tally.families) if nests else dict(enumerate(tally.families))
    scan, weight = _AuditScan(tally, product, list(swept)), len(tally.families) / len(swept)
    sweep(list(swept.values()), scan, tally.options, lambda done: advance(weight * done), share)


class _AuditScan:
    """Multiplies the blocks that the host mines, and counts the entries that reach the tally's floor."""

    def __init__(self, tally: Tally, product: Product, positions: Sequence[int]) -> None:
        """`positions` has the place of each swept family among the tally's."""
        self._tally, self._statistic, self._product, self._positions = tally, tally.statistic, product, positions
        self._mostly_ties = False

    def smallest_size(self) -> int:
        return self._statistic.smallest_size(self._tally.floor)

    def visit(self, zoning: int, block: Membership, bonus: Bonus) -> None:
        zoning = self._positions[zoning]
        tally, scorer, rows, found = self._tally, self._statistic.scorer(block, bonus), len(block), 0
        # Where people are alone in their cells, most entries merely tie with the floor. Groups that can do no better
        # than that need only their observed score.
        if self._mostly_ties and (spent := scorer.ceilings() <= tally.maxima[1:].min()).any():
            self._count_observed(zoning, block.take(np.flatnonzero(spent)), bonus)
            block = block.take(np.flatnonzero(~spent))
            scorer, found = self._statistic.scorer(block, bonus), rows
        for entries in self._product.notable(block, scorer.limits(tally.floor), scorer) if len(block) else ():
            tally.count(zoning, block, scorer, entries)
            found += int(np.count_nonzero(entries.columns))
        self._mostly_ties = found >= rows and not tally.options.exhaustive

    def _count_observed(self, zoning: int, groups: Membership, bonus: Bonus) -> None:
        rows = np.arange(len(groups))
        observed = Entries(rows, np.zeros_like(rows), self._statistic.observed_sums(groups))
        self._tally.count(zoning, groups, self._statistic.scorer(groups, bonus), observed)
