"""Whether results go with the amount of data. People with more of it are in more groups, so that looks like place."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.ranks import percentile_ranks
from gpufair.outcomes.records import Outcomes
from gpufair.outcomes.strata import activity_bands, crossed
from gpufair.patterns.packing import batches, unpack
from gpufair.runtime.log import RunLog
from gpufair.scan.records import Findings
from gpufair.scan.statistics.choice import make_statistic

# The log-likelihood ratio of the best split by number of stops. Chance gives it about once in 10,000 audits.
CLEAR_RATIO = 12.0
RATIO_A_CLASS = 1.5  # more for each class beyond two
FEWEST_ON_A_SIDE = 10
LARGE_SHARE = 0.03  # of the results' variance, about: more than a small group accounts for
ACTIVE_SHARE = 0.15  # of everyone
PATTERNS_TRIED, CLOSE_SHARE = 200, 0.75  # the second is of the critical value


@dataclass(frozen=True)
class Split:
    least_stops: int
    people: int  # with at least so many
    ratio: float


def check_activity(outcomes: Outcomes, counts: NDArray[np.int64], findings: Findings, log: RunLog) -> None:
    if "activity" not in outcomes.given and goes_with_activity(outcomes, counts, findings):
        log.warn(
            "The results go with the amount of data: people with many stops differ clearly from those with few. They "
            "are seen in more places, so that alone can pass for a bias by place, or hide one. Audit again with "
            "--given activity."
        )


def goes_with_activity(outcomes: Outcomes, counts: NDArray[np.int64], findings: Findings) -> Split | None:
    """The split that shows it, unless it may be only that the people of a bias by place are active ones."""
    independent = np.ones(len(counts), bool)
    if outcomes.households is not None:  # one member each
        independent = np.diff(np.maximum.accumulate(outcomes.households), prepend=-1) > 0
    split = _clear_split(outcomes, counts, independent)
    if split is None or 2 * split.ratio >= LARGE_SHARE * np.count_nonzero(independent):
        return split
    if not findings.unfair or not _stands_given_activity(outcomes, counts, findings):
        return split
    # A small group of active people leaves the rest as they are.
    independent &= counts <= np.quantile(counts, 1 - ACTIVE_SHARE)
    groups = findings.significant.groups
    for _, block in batches(groups, np.flatnonzero(groups.sizes <= ACTIVE_SHARE * len(counts))):
        independent[block.members] = False
    return split if _clear_split(outcomes, counts, independent) else None


def _stands_given_activity(outcomes: Outcomes, counts: NDArray[np.int64], findings: Findings) -> bool:
    """Whether one of the strongest patterns still comes close to significance among people with as many stops."""
    patterns, strata = findings.significant, crossed(outcomes.strata, activity_bands(counts))
    rows = np.arange(min(len(patterns), PATTERNS_TRIED))
    statistic = make_statistic(replace(outcomes, strata=strata, households=None), "both")
    ratios = statistic.group_ratios(unpack(patterns.groups.take(rows)))
    needed = findings.critical_value - (patterns.scores - patterns.ratios)[rows]
    return bool((ratios >= CLOSE_SHARE * needed).any())


def _among(outcomes: Outcomes, kept: NDArray[np.bool_]) -> Outcomes:
    """Scores become ranks, so that no outlier decides."""
    among = outcomes.of_people(kept)
    if outcomes.model != "normal" or outcomes.fitted is not None:  # that statistic bounds an outlier's part itself
        return among
    return replace(among, values=percentile_ranks(among.values.astype(np.float64)))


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
