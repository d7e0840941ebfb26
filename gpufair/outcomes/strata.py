"""Who may swap outcomes with whom: the user's strata, and finer ones of like activity or nearby homes.

None of them depends on a prediction.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.classes import Column
from gpufair.outcomes.households import household_kinds
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.log import RunLog
from gpufair.trajectories.records import Stops

WORRYING_SHARE = 0.1  # of people who are alone in their stratum
# A stratum of m people costs about 1 / m of a group's evidence, and a wider one lets more of the factor through.
FEWEST_ALIKE = 8
FEWEST_NEIGHBOURS = 4
WIDEST_BAND = 1.25  # the most stops in a stratum, over the fewest

Numbers = NDArray[np.int32]


def named_strata(stratum: Column, values: Numbers | NDArray[np.float64], log: RunLog) -> Numbers:
    codes = stratum.codes
    log.notice(f"People are compared only within the {len(stratum.distinct):,} strata of {stratum.title}.")
    sizes = np.bincount(codes)
    alone, fixed = int((sizes == 1).sum()), people_in_uniform_strata(codes, values)
    if alone > WORRYING_SHARE * len(codes) or (fixed > len(codes) / 2 and values.min() < values.max()):
        log.warn(
            f"{fixed:,} of {len(codes):,} people are in strata where nothing can be permuted ({alone:,} are alone in "
            "theirs; the rest share one outcome), so a bias among them cannot be found. Use fewer, wider strata."
        )
    return codes.astype(np.int32)


def people_in_uniform_strata(strata: NDArray[np.integer], values: Numbers | NDArray[np.float64]) -> int:
    one_value = np.empty(strata.max() + 1, values.dtype)
    one_value[strata] = values
    varied = np.bincount(strata[values != one_value[strata]], minlength=len(one_value)) > 0
    return int(np.count_nonzero(~varied[strata]))


def crossed(first: NDArray[np.integer] | None, second: NDArray[np.integer]) -> Numbers:
    """Numbers from 0 for the pairs that occur, in their order."""
    pairs = second if first is None else first.astype(np.int64) * (int(second.max()) + 1) + second
    return np.unique(pairs, return_inverse=True)[1].astype(np.int32)


def given_strata(stops: Stops, given: Sequence[str], strata: Numbers | None, households: Numbers | None) -> Numbers:
    """`strata`, divided further by activity or home."""
    if "activity" in given and ("home" in given or households is not None):
        # People must match in something else too, and the finest strata would leave too few who do.
        strata = crossed(strata, activity_bands(stops.counts))
    elif "activity" in given:
        strata = activity_strata(stops.counts, strata)
    if "home" in given and households is None:
        strata = home_strata(stops.homes_m, strata)
    elif "home" in given and households is not None:
        best_seen = np.lexsort((-stops.counts, households))[np.cumsum(sizes := np.bincount(households)) - sizes]
        nearby = home_strata(stops.homes_m[:, best_seen], household_kinds(households, strata))
        strata = crossed(strata, nearby[households])
    assert strata is not None
    return strata


def activity_bands(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    """Bands of one ratio, so that a heavy tail is divided as finely as the bulk. Band 0 has no stop."""
    return np.where(counts > 0, 1 + np.log(np.maximum(counts, 1)) // np.log(WIDEST_BAND), 0).astype(np.int64)


def activity_strata(counts: NDArray[np.int64], within: Numbers | None) -> Numbers:
    """People with the same number of stops. Where they are few, the next numbers join them, up to WIDEST_BAND."""
    exact = crossed(within, counts)
    sizes, example = np.bincount(exact), np.empty(exact.max() + 1, np.int64)
    example[exact] = np.arange(len(counts))
    outer = np.zeros(len(sizes), int) if within is None else within[example]
    merged, stratum, people, opened = np.empty(len(sizes), np.int32), -1, 0, (-1, 0)
    for at, (own, count, size) in enumerate(zip(outer.tolist(), counts[example].tolist(), sizes.tolist(), strict=True)):
        if people >= FEWEST_ALIKE or own != opened[0] or count > WIDEST_BAND * opened[1]:
            stratum, people, opened = stratum + 1, 0, (own, count)
        merged[at], people = stratum, people + size
    return merged[exact]


def home_strata(
    homes_m: NDArray[np.float64], within: Numbers | None, wanted: NDArray[np.bool_] | None = None
) -> Numbers:
    """Neighbours: every stratum of twice FEWEST_NEIGHBOURS or more is cut in two, until only one spot is left in it.

    With `wanted`, only the strata of those people are finished.
    """
    homeless = np.isnan(homes_m[0])
    strata, homes_m = crossed(within, homeless.astype(np.int64)), np.ascontiguousarray(np.where(homeless, 0.0, homes_m))
    people = len(strata)
    by_rank = np.argsort(homes_m, axis=1)
    ranks = np.empty_like(by_rank)
    np.put_along_axis(ranks, by_rank, np.arange(people), axis=1)
    waiting, count = np.argsort(strata), int(strata.max()) + 1  # each stratum's people stay together
    while len(waiting):
        starts = np.flatnonzero(np.diff(strata[waiting], prepend=-1))
        sizes = np.diff(starts, append=len(waiting))
        at_m = homes_m.take(waiting, axis=1)
        extents_m = np.maximum.reduceat(at_m, starts, axis=1) - np.minimum.reduceat(at_m, starts, axis=1)
        divisible = (sizes >= 2 * FEWEST_NEIGHBOURS) & (extents_m.max(axis=0) > 0)
        if wanted is not None:
            divisible &= np.logical_or.reduceat(wanted[waiting], starts)
        waiting, sizes = waiting[divisible.repeat(sizes)], sizes[divisible]
        if not len(waiting):
            break
        part = np.arange(len(sizes)).repeat(sizes)
        row = (people * extents_m.argmax(axis=0)[divisible]).repeat(sizes)  # where the longer side's axis starts
        waiting = by_rank.take(row + np.sort(part * people + ranks.take(row + waiting)) - part * people)
        beyond = _beyond_widest_gap(homes_m.take(row + waiting), sizes)
        strata[waiting[beyond]] = count + part[beyond]
        count += len(sizes)
    return strata


def _beyond_widest_gap(along_m: NDArray[np.float64], sizes: NDArray[np.int64]) -> NDArray[np.bool_]:
    """For ascending runs of these sizes. A cut at the widest gap in a run's middle half spares streets and houses."""
    starts = np.cumsum(sizes) - sizes
    before = np.arange(len(along_m)) - starts.repeat(sizes)
    smaller = np.minimum(before, sizes.repeat(sizes) - before)
    gaps_m = np.diff(along_m, prepend=0.0) * (before > 0)
    balanced = smaller >= np.maximum(sizes // 4, FEWEST_NEIGHBOURS).repeat(sizes)
    # If one spot fills the middle, the cut goes beside it.
    merit = np.where(gaps_m > 0, np.where(balanced, gaps_m, -1 / np.maximum(smaller, 1)), -np.inf)
    best = merit == np.maximum.reduceat(merit, starts).repeat(sizes)
    return before >= np.minimum.reduceat(np.where(best, before, len(along_m)), starts).repeat(sizes)


def peer_means(terms: NDArray[np.float64], strata: Numbers, households: Numbers | None) -> NDArray[np.float64]:
    """For (people, channels) terms, the means over the others in each person's stratum, or else their own.

    In a stratum of a few, a mean that included the person's own household would predict part of any gap.
    """
    own = np.arange(len(strata)) if households is None else crossed(strata, households)
    own_sizes = np.bincount(own)[own]
    others = np.bincount(strata)[strata] - own_sizes
    means = np.empty_like(terms)
    for channel, column in enumerate(terms.T):
        own_sums = np.bincount(own, column)[own]
        rest = (np.bincount(strata, column)[strata] - own_sums) / np.maximum(others, 1)
        means[:, channel] = np.where(others > 0, rest, own_sums / own_sizes)
    return means


def expected_terms(
    outcomes: Outcomes, terms: NDArray[np.float64], classes: NDArray[np.int64] | None = None
) -> NDArray[np.float64]:
    """What the strata predict for each person's (people, channels) terms, which are of these classes if not of all."""
    strata = outcomes.strata
    assert strata is not None
    if outcomes.fitted is not None:  # the fit makes up for what still differs within a stratum
        fitted = outcomes.fitted if classes is None or outcomes.model != "multinomial" else outcomes.fitted[:, classes]
        return fitted + peer_means(terms - fitted, strata, outcomes.households)
    if outcomes.given:
        return peer_means(terms, strata, outcomes.households)
    counts = np.maximum(np.bincount(strata), 1)
    return np.stack([np.bincount(strata, column) / counts for column in terms.T], axis=1)[strata]
