"""The gap that a tested group would have needed to be significant four times in five.

The test's critical value gives the excess over what is expected that such a group must show. The gap is the one under
which its excess, taken to be normal, is at least that with the wanted chance.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.records import TRUE_POSITIVE, Outcomes
from gpufair.outcomes.strata import crossed
from gpufair.patterns.families import WHOLE, GroupFamily
from gpufair.patterns.places import top_cell_families
from gpufair.runtime.options import ScanOptions
from gpufair.scan.calibration import bonus_by_group
from gpufair.scan.records import Findings
from gpufair.scan.statistics.classes import bernoulli_ratios, entropy_table
from gpufair.scan.statistics.matched import PRIOR_PEOPLE

POWER = 0.8
Z_OF_POWER = 0.8416212335729143
SIZES = (20, 50, 100, 200, 500, 1000, 5000)  # people
FINE_STRATA = 20  # with more, a group of people who share places may fill a good part of its own strata
SAMPLED_ZONINGS = 4
SIZE_RATIO = 1.2  # within which a group stands for a size


@dataclass(frozen=True)
class Detectable:
    """How much lower, or higher, than everyone else's. None if no gap would do, or that direction was not tested."""

    people: int
    lower: float | None
    higher: float | None


@dataclass(frozen=True)
class _Spread:
    """How the values that are compared vary."""

    visible: float  # the share of a group's gap that its strata's means do not take up
    variance: float  # of one value, about its stratum's mean
    sharing: float  # the factor by which households raise the variance of a sum


def detectable_class(outcomes: Outcomes) -> int | None:
    """Of several classes, the one whose rate the gaps are in: the commonest, or the true positive rate."""
    if outcomes.model != "multinomial":
        return None
    return TRUE_POSITIVE if outcomes.equalized_odds else int(np.bincount(outcomes.values.astype(np.int64)).argmax())


def detectable_gaps(
    outcomes: Outcomes, findings: Findings, searched: Sequence[GroupFamily], options: ScanOptions
) -> list[Detectable]:
    """For a few sizes; for none if the test had nothing to compare."""
    if not findings.null_maxima.any():
        return []
    everyone, critical = len(outcomes.values), findings.critical_value
    sizes = [size for size in SIZES if options.min_people <= size <= everyone // 2]
    sizes = sizes or [size for size in [max(options.min_people, everyone // 2)] if size < everyone]
    compared = np.arange(everyone) if outcomes.truths is None else np.flatnonzero(outcomes.truths)
    values = outcomes.values[compared].astype(np.float64)
    if (label := detectable_class(outcomes)) is not None:
        values = (values == label).astype(np.float64)
        if outcomes.fitted is None:  # each further free share adds a half to the ratio, on average
            critical -= (1 if outcomes.equalized_odds else len(outcomes.classes) - 2) / 2
    top = top_cell_families(searched)
    spreads = dict.fromkeys(sizes, thin := _spread(outcomes, compared, values))
    if thin.variance and outcomes.strata is not None and outcomes.strata.max() >= FINE_STRATA:
        strata = outcomes.strata if outcomes.scan_order is None else outcomes.strata[outcomes.scan_order]
        # Top cells hold the way there and the way back alike, which the groups that matter for trips do not.
        pairs = [one for one in searched if one.pairs_two_sets]
        for people, visible in _visible_shares(strata, pairs if options.unit == "trip" else top, sizes).items():
            spreads[people] = replace(thin, visible=visible, variance=thin.variance * visible / thin.visible)

    def gap(people: int, sign: int, tested: bool) -> float | None:
        size, spread = round(people * len(compared) / everyone), spreads[people]
        if not tested or not spread.variance or not 0 < size < len(values) or not math.isfinite(critical):
            return None
        # Top cells get the least that the thorough search adds to any group of a size.
        needed = max(0.0, critical - float(np.sum(bonus_by_group(top[0].size_bonus, np.array([people])))))
        if outcomes.fitted is not None:
            room = math.inf if outcomes.model == "normal" else values.mean() if sign < 0 else 1 - values.mean()
            return _gap_when_matched(len(values), size, room, needed, spread)
        if outcomes.model == "normal":
            return _gap_of_means(len(values), size, needed, spread)
        return _gap_of_rates(len(values), int(values.sum()), size, sign, needed, spread)

    lower, higher = options.direction != "higher", options.direction != "lower"
    return [Detectable(people, gap(people, -1, lower), gap(people, 1, higher)) for people in sizes]


def _spread(outcomes: Outcomes, compared: NDArray[np.int64], values: NDArray[np.float64]) -> _Spread:
    """For a group of whole households that is spread thinly over the strata."""
    strata = np.zeros(len(values), np.int32) if outcomes.strata is None else outcomes.strata[compared]
    sizes = np.maximum(np.bincount(strata), 1)
    centred = values - values[0]
    residuals = centred - (np.bincount(strata, centred) / sizes)[strata]
    squares, together, sharing = float(residuals @ residuals), np.ones(len(values), np.int64), 1.0
    if squares <= 1e-20 * float(centred @ centred):
        return _Spread(0.0, 0.0, 1.0)
    if outcomes.households is not None:
        own = crossed(strata, households := outcomes.households[compared])
        together = np.bincount(own)[own]
        sharing = float(np.square(np.bincount(households, residuals)).sum()) / squares
    visible = (1 - np.mean(together / sizes[strata])) / (1 - 1 / len(values))
    return _Spread(float(visible), squares / len(values) * (visible > 0), sharing)


def _visible_shares(
    strata: NDArray[np.int32], families: Sequence[GroupFamily], sizes: Sequence[int]
) -> dict[int, float]:
    """The median over the groups of about each size in a few zonings. A size with none takes that of the one before."""
    stratum_sizes = np.bincount(strata)
    found: dict[int, list[float]] = defaultdict(list)
    for family in families[:: -math.ceil(len(families) / SAMPLED_ZONINGS)] if sizes and families else ():
        for block in family.mine(lambda: math.ceil(sizes[0] / SIZE_RATIO), None, WHOLE):
            for people in sizes:
                groups = block.take(np.flatnonzero(np.abs(np.log(block.sizes / people)) <= math.log(SIZE_RATIO)))
                pairs = np.arange(len(groups)).repeat(groups.sizes) * len(stratum_sizes) + strata[groups.members]
                pairs, together = np.unique(pairs, return_counts=True)
                row, stratum = np.divmod(pairs, len(stratum_sizes))
                kept = np.bincount(row, together * (1 - together / stratum_sizes[stratum]))
                found[people] += (kept / (groups.sizes * (1 - groups.sizes / len(strata)))).tolist()
    shares: dict[int, float] = {}
    for people in sizes:
        if found[people] or shares:
            shares[people] = min(1.0, float(np.median(found[people]))) if found[people] else shares[max(shares)]
    return shares


def _gap_of_means(everyone: int, size: int, needed: float, spread: _Spread) -> float:
    deviations = math.sqrt(everyone * math.expm1(min(2 * needed / everyone, 700)))
    error = math.sqrt(spread.variance * everyone / (size * (everyone - size)))
    return (deviations + Z_OF_POWER * math.sqrt(spread.sharing)) * error / spread.visible


def _gap_when_matched(everyone: int, size: int, room: float, needed: float, spread: _Spread) -> float | None:
    """Matched people may hardly differ at all, so the variance that the bias itself brings counts.

    `room` is how far a rate can move, and infinite for scores. A bias shifts every score, or changes some decisions.
    """
    rates, others, visible = math.isfinite(room), 1 - size / everyone, spread.visible
    gaps = np.linspace(0, room / others, 4001) if rates else math.sqrt(spread.variance) * np.geomspace(1e-3, 1e3, 4001)
    # Decisions that were left to chance are changed first, and changing them adds no variance.
    changed = gaps * np.maximum(1 - 2 * spread.variance / (visible * room), 0) if rates else gaps**2
    variances = (size + PRIOR_PEOPLE) * (spread.variance + changed * visible * (1 - visible * others))
    noise = size * others * (spread.variance + rates * np.maximum(changed - gaps**2, 0) * visible**2) * spread.sharing
    found = size * others * visible * gaps - Z_OF_POWER * np.sqrt(noise) >= np.sqrt(2 * needed * variances)
    return float(gaps[found.argmax()]) if found.any() else None


def _gap_of_rates(everyone: int, positives: int, size: int, sign: int, needed: float, spread: _Spread) -> float | None:
    counts = np.arange(max(0, size - (everyone - positives)), min(size, positives) + 1)
    enough = counts[bernoulli_ratios(entropy_table(everyone), positives, sign, size, counts) > needed]
    if not len(enough):
        return None
    rate, others = positives / everyone, 1 - size / everyone
    excess = np.abs(enough - size * rate).min() - 0.5  # counts are whole
    # The widest gap takes the group's rate, or everyone else's, to 0 or 1.
    room = (rate, 1 - rate)[::-sign]
    gaps = np.linspace(0, min(room[0] / others, room[1] / (1 - others)), 4001)
    inside, outside = rate + sign * gaps * others, rate - sign * gaps * (1 - others)
    variances = size * others * (others * inside * (1 - inside) + (1 - others) * outside * (1 - outside))
    # What the strata take up still varies with the outcomes of everyone else in them.
    variances = spread.visible * variances.clip(0) + (1 - spread.visible) * size * others * rate * (1 - rate)
    variances *= spread.sharing * spread.variance / (rate * (1 - rate))
    found = size * others * spread.visible * gaps - Z_OF_POWER * np.sqrt(variances) >= excess
    return float(gaps[found.argmax()]) if found.any() else None
