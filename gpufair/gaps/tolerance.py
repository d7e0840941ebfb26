"""The test of tolerance, and the bounds on the gaps of all tested groups.

To claim that some group is beyond a tolerance, every group's interval must hold at once, so alpha is shared out among
them. A bound on all groups fails only if the interval of the one with the widest true gap does, and needs no sharing.
"""

import math
import threading
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gpufair.checks.control import KEPT_SHARE, kept_share, may_leak
from gpufair.compute.backend import Membership
from gpufair.gaps.districts import district_groups, sides_of_town
from gpufair.gaps.implied import implied_bounds
from gpufair.gaps.intervals import Ends, Floats, Side, gap_ends, ratio_ends
from gpufair.gaps.records import Excess, GapBound, Tolerance
from gpufair.gaps.sides import Tallies, as_sides
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.families import GroupFamily
from gpufair.patterns.packing import unpack
from gpufair.patterns.places import top_cell_families
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions
from gpufair.scan.calibration import BANDS, Bonus, size_bands
from gpufair.scan.records import Findings
from gpufair.scan.sweep import sweep
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning

SIZES = [step * 10**power for power in range(1, 8) for step in (2, 5, 10)]  # people
MOST_SIZES = 8
LARGEST_SHARE = 0.25  # of everyone. To be within a tolerance only for still larger groups would mean little
SMALLEST_EXCESS = 8  # people, and the first of a band of sizes
USUAL_EXPONENT = 16.0  # ranks the groups of a band before their number is known

NO_GROUPS = "No gap is bounded, as too few people share places and can be compared with others."
NOT_ASKED = "With controls or several classes, gaps are bounded only on request. Give --tolerance for that."
MAY_LEAK = "A group seems to be beyond the tolerance, but that may come from what the matched people still differ in."
BEYOND_ALL_RATES = "No gap between rates can exceed a tolerance of 1 or more. For ten points, give --tolerance 0.1."
NO_RATIO_OF_CLASSES = "Several classes have no one ratio, so none is bounded. Name a class with --positive."
NO_RATIO_OF_SIGNED = "A ratio means nothing where values can be negative, so none is bounded. Give --tolerance instead."


def assess_tolerance(
    outcomes: Outcomes,
    findings: Findings,
    searched: Sequence[GroupFamily],
    stops: Stops,
    zonings: Sequence[Zoning],
    options: ScanOptions,
    log: RunLog,
) -> Tolerance:
    """`outcomes` have the `scan_order` by which the searched groups number people."""
    sizes = bounded_sizes(len(outcomes.values), options.min_people)
    if options.tolerance is None and options.min_ratio is None:
        return _unasked(outcomes, findings, searched, sizes, options)
    with log.stage("tolerance"):
        groups = [*searched, *district_groups(stops, zonings, options, outcomes.scan_order)]
        sides = sides_of_town(stops, zonings, outcomes.scan_order)
        tolerance = _judge(outcomes, findings, groups, sides, sizes, options)
    if outcomes.model != "normal" and (options.tolerance or 0) >= 1:
        tolerance = replace(tolerance, note=" ".join(filter(None, [tolerance.note, BEYOND_ALL_RATES])))
    if tolerance.note:
        log.warn(tolerance.note)
    return tolerance


def bounded_sizes(everyone: int, min_people: int) -> list[int]:
    most = int(LARGEST_SHARE * everyone)
    largest = most - most % 10 ** max(len(str(most)) - 2, 0)  # to two figures
    sizes = {max(size, min_people) for size in [*(size for size in SIZES if 1.5 * size <= largest), largest]}
    return [size for size in sorted(sizes) if SMALLEST_EXCESS <= size <= everyone // 2][-MOST_SIZES:]


def _unasked(
    outcomes: Outcomes, findings: Findings, searched: Sequence[GroupFamily], sizes: list[int], options: ScanOptions
) -> Tolerance:
    if outcomes.strata is not None or outcomes.model == "multinomial":
        return Tolerance(note=NOT_ASKED)
    top = top_cell_families(searched)
    if options.search == "paper":  # a bound on groups that do not exist would mislead
        sizes = [size for size in sizes if size <= max(one.most_people for one in top)]
    if not sizes or not findings.null_maxima.any():
        return Tolerance(note=NO_GROUPS)
    exponent = math.log(len(sizes) / options.alpha)
    bounds = implied_bounds(outcomes, findings.statistic, top[0].size_bonus, sizes, exponent, options.direction)
    return Tolerance(bounds=bounds)


def _judge(
    outcomes: Outcomes,
    findings: Findings,
    groups: Sequence[GroupFamily],
    listed: Iterable[Membership],
    sizes: list[int],
    options: ScanOptions,
) -> Tolerance:
    """The verdict on the mined and the listed groups, some far wider than any that the audit's own test saw."""
    note, asked = None, options
    if options.min_ratio is not None and (note := _why_no_ratio(outcomes)):
        options = replace(options, min_ratio=None)
    # An excess is sought in groups too small to be bounded only if the audit's own test found some about as small.
    smallest = sizes[0] if sizes else len(outcomes.values)
    if findings.unfair:
        smallest = min(smallest, int(findings.significant.groups.sizes.min()))
    smallest = 1 << max(smallest, SMALLEST_EXCESS).bit_length() - 1  # a band is counted whole
    survey = _Survey(outcomes, sizes, max(smallest, options.min_people), options)
    sweep(groups, survey, replace(options, search="paper", exhaustive=False), lambda done: None)
    for block in listed:
        survey.visit(0, block, None)
    bounds = survey.bounds()
    tolerance = Tolerance("undecided", bounds, note=note or (None if bounds else NO_GROUPS))
    if excess := survey.excess():
        if may_leak(outcomes) and _is_leak(outcomes, findings, excess.members, options):
            return replace(tolerance, note=MAY_LEAK)
        return replace(tolerance, verdict="exceeded", excess=excess)
    allowed = [bound.people for bound in bounds if not _is_beyond(bound.gap, bound.ratio, options)]
    if allowed and options == asked and not _strongest_is_beyond(outcomes, findings, options):
        return replace(tolerance, verdict="within", within_from=allowed[0])
    return tolerance


def _is_leak(outcomes: Outcomes, findings: Findings, members: np.ndarray, options: ScanOptions) -> bool:
    """Whether imperfect matching accounts for this group's gap, or did for the patterns that the audit found."""
    if findings.p_value <= options.alpha and not findings.unfair:
        return True
    belongs = np.zeros((len(outcomes.values), 1))
    belongs[members] = 1
    return kept_share(outcomes, belongs, options.threads) < KEPT_SHARE


def _why_no_ratio(outcomes: Outcomes) -> str | None:
    if outcomes.model == "multinomial" and not outcomes.equalized_odds:
        return NO_RATIO_OF_CLASSES
    return NO_RATIO_OF_SIGNED if outcomes.values.min() < 0 else None


def _is_beyond(gap: float, ratio: float | None, options: ScanOptions) -> bool:
    if options.tolerance is not None and gap > options.tolerance:
        return True
    return options.min_ratio is not None and ratio is not None and ratio < options.min_ratio


def _strongest_is_beyond(outcomes: Outcomes, findings: Findings, options: ScanOptions) -> bool:
    """As observed. To say "within" of larger groups would then pass over the audit's own finding."""
    if not findings.unfair:
        return False
    tallies = Tallies(replace(outcomes, scan_order=None))
    sides = as_sides(tallies.of(unpack(findings.strongest.groups)))
    gap = gap_ends(sides, 0.0, options.direction, classes=tallies.classes).most[0]
    return _is_beyond(gap, ratio_ends(sides, 0.0, options.direction).least[0], options)


class _Survey:
    """Keeps the widest upper end by size, and for each band of sizes its count and its likeliest excesses."""

    def __init__(self, outcomes: Outcomes, sizes: list[int], smallest: int, options: ScanOptions) -> None:
        self._tallies, self._everyone, self._order = Tallies(outcomes), len(outcomes.values), outcomes.scan_order
        self._sizes, self._smallest, self._options = sizes, smallest, options
        self._with_ratio = options.min_ratio is not None
        # The bounds hold together. A total variation rests on an end for each class.
        ends = max(len(sizes), 1) * (1 + self._with_ratio) * (len(self._tallies) if self._tallies.classes else 1)
        self._exponent = math.log(ends / options.alpha)
        # By the number of `sizes` that a group, and everyone else, both reach.
        self._most_gap, self._least_ratio = np.full(len(sizes) + 1, -np.inf), np.ones(len(sizes) + 1)
        self._counts = np.zeros(BANDS, np.int64)
        self._kept_sizes, self._kept = np.zeros(0, np.int64), np.zeros((len(self._tallies), 2, len(Side._fields), 0))
        self._kept_members: list[np.ndarray] = []
        self._lock = threading.Lock()

    def smallest_size(self) -> int:
        return self._smallest

    def visit(self, zoning: int, block: Membership, bonus: Bonus) -> None:
        tallied = self._tallies.of(block)
        rows = np.flatnonzero((block.sizes >= self._smallest) & ~np.isnan(tallied[:, 0, 0]).all(axis=0))
        tallied, sizes = _without_empty_rates(tallied[..., rows]), block.sizes[rows]
        reached = np.searchsorted(self._sizes, np.minimum(sizes, self._everyone - sizes), "right")
        gaps, ratios = self._ends(tallied, self._exponent)
        kept = self._likeliest(tallied, sizes)
        with self._lock:
            np.maximum.at(self._most_gap, reached, gaps.most)
            if ratios:
                np.minimum.at(self._least_ratio, reached, ratios.least)
            self._counts += np.bincount(size_bands(sizes), minlength=BANDS)
            if kept:
                members = [block.members[block.offsets[row] : block.offsets[row + 1]].copy() for row in rows[kept]]
                members = self._kept_members + members
                sizes = np.concatenate((self._kept_sizes, sizes[kept]))
                tallied = np.concatenate((self._kept, tallied[..., kept]), axis=-1)
                kept = self._likeliest(tallied, sizes)
                self._kept_sizes, self._kept = sizes[kept], tallied[..., kept]
                self._kept_members = [members[at] for at in kept]

    def bounds(self) -> tuple[GapBound, ...]:
        """Only for sizes that some group reaches."""
        return tuple(
            GapBound(size, float(gap), float(self._least_ratio[at:].min()) if self._with_ratio else None)
            for at, size in enumerate(self._sizes, 1)
            if (gap := self._most_gap[at:].max()) >= 0
        )

    def excess(self) -> Excess | None:
        """The group that is surest to be beyond the tolerance, or else below the ratio."""
        sizes, options = self._kept_sizes, self._options
        if not len(sizes) or (options.tolerance is None and not self._with_ratio):
            return None
        ends = len(self._tallies) * (1 + (options.direction == "both"))
        ends *= (options.tolerance is not None) + self._with_ratio
        bands = max(1, self._everyone.bit_length() - SMALLEST_EXCESS.bit_length() + 1)
        exponents = np.log(ends * bands * self._counts[size_bands(sizes)] / options.alpha)
        gaps, ratios = self._ends(self._kept, exponents)
        if options.tolerance is not None and gaps.least.max() > options.tolerance:
            best = np.lexsort((sizes, gaps.least))[-1]
            return replace(self._kept_group(best), least_gap=float(gaps.least[best]))
        if ratios and options.min_ratio is not None and ratios.most.min() < options.min_ratio:
            best = np.lexsort((sizes, -ratios.most))[-1]
            return replace(self._kept_group(best), most_ratio=float(ratios.most[best]))
        return None

    def _kept_group(self, at: int) -> Excess:
        (inside, outside), *others = as_sides(self._kept[..., at])
        direction = None if others else "higher" if inside.mean > outside.mean else "lower"
        members = self._kept_members[at]
        return Excess(members if self._order is None else self._order[members], direction)

    def _ends(self, tallied: Floats, exponent: Floats | float) -> tuple[Ends, Ends | None]:
        sides, direction = as_sides(tallied), self._options.direction
        gaps = gap_ends(sides, exponent, direction, classes=self._tallies.classes)
        return gaps, ratio_ends(sides, exponent, direction) if self._with_ratio else None

    def _likeliest(self, tallied: Floats, sizes: np.ndarray) -> list[int]:
        """Of each band the best by gap and by ratio, and of equals the largest, in whichever order they came."""
        gaps, ratios = self._ends(tallied, USUAL_EXPONENT)
        bands, kept = size_bands(sizes), []
        for merits in [gaps.least, -ratios.most] if ratios else [gaps.least]:
            for band in np.unique(bands):
                rows = np.flatnonzero(bands == band)
                rows = rows[merits[rows] == merits[rows].max()]
                kept.append(int(rows[sizes[rows].argmax()]))
        return kept


def _without_empty_rates(tallied: Floats) -> Floats:
    """Under equalized odds a group may hold nobody of one truth. Its other rate then stands for both."""
    return np.where(np.isnan(tallied[:, :1, :1]), tallied[::-1], tallied) if len(tallied) == 2 else tallied
