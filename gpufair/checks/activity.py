"""Whether results go with the amount of data. People with more of it are in more groups, so that looks like place."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.ranks import percentile_ranks
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.packing import batches
from gpufair.runtime.log import RunLog
from gpufair.scan.records import Findings
from gpufair.scan.statistics.choice import make_statistic

# The log-likelihood ratio of the best split by number of stops. Chance gives it about once in 10,000 audits.
CLEAR_RATIO = 12.0
RATIO_A_CLASS = 1.5  # more for each class beyond two
FEWEST_ON_A_SIDE = 10
SMALL_SHARE = 0.25  # of everyone; setting larger groups aside would leave too few to tell


@dataclass(frozen=True)
class Split:
    least_stops: int
    people: int  # with at least so many
    ratio: float


def check_activity(outcomes: Outcomes, counts: NDArray[np.int64], findings: Findings, log: RunLog) -> None:
    if "activity" not in outcomes.given and (split := goes_with_activity(outcomes, counts, findings)):
        log.warn(
            f"The results go with the amount of data: the {split.people:,} people with {split.least_stops:,} or more "
            f"stops differ clearly from the other {len(counts) - split.people:,}. People with more data are seen in "
            "more places, so that alone can pass for a bias by place, or hide one. Audit again with --given activity."
        )


def goes_with_activity(outcomes: Outcomes, counts: NDArray[np.int64], findings: Findings) -> Split | None:
    """The split that shows it, unless it may be only that the people of a bias by place are active ones."""
    independent = np.ones(len(counts), bool)
    if outcomes.households is not None:  # one member each
        independent = np.diff(np.maximum.accumulate(outcomes.households), prepend=-1) > 0
    if (split := _clear_split(outcomes, counts, independent)) is None or not findings.unfair:
        return split
    strongest = findings.strongest.groups.row(0)
    if split.ratio >= _group_ratio(outcomes, independent, strongest):
        return split  # the amount of data tells results apart better than any places do
    groups = findings.significant.groups
    for _, block in batches(groups, np.flatnonzero(groups.sizes <= SMALL_SHARE * len(counts))):
        independent[block.members] = False
    return split if _clear_split(outcomes, counts, independent) else None


def _among(outcomes: Outcomes, kept: NDArray[np.bool_]) -> Outcomes:
    """Scores become ranks, so that no outlier decides."""
    values = outcomes.values[kept]
    values = percentile_ranks(values.astype(np.float64)) if outcomes.model == "normal" else values
    return replace(
        outcomes, values=values, strata=None if outcomes.strata is None else outcomes.strata[kept], households=None
    )


def _group_ratio(outcomes: Outcomes, kept: NDArray[np.bool_], group: NDArray[np.int32]) -> float:
    rows = (np.cumsum(kept) - 1)[group[kept[group]]]
    statistic = make_statistic(_among(outcomes, kept), "both")
    return float(statistic.ratios_from_level(rows, np.zeros(len(rows), np.int64))[1][0])


def _clear_split(outcomes: Outcomes, counts: NDArray[np.int64], kept: NDArray[np.bool_]) -> Split | None:
    own = counts[kept]
    if len(own) < 2 * FEWEST_ON_A_SIDE or own.min() == own.max():
        return None
    statistic = make_statistic(_among(outcomes, kept), "both")
    sizes, ratios = statistic.ratios_from_level(np.arange(len(own)), own)
    ratios = np.where(np.minimum(sizes, len(own) - sizes) >= FEWEST_ON_A_SIDE, ratios, 0.0)
    best = int(ratios.argmax())
    if ratios[best] < CLEAR_RATIO + RATIO_A_CLASS * max(0, len(outcomes.classes) - 2):
        return None
    return Split(best, int(np.count_nonzero(counts >= best)), float(ratios[best]))
