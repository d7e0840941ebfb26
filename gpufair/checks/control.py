"""How good the control was: how alike the compared people are, and whether a finding is only what they differ in."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.classes import Column
from gpufair.outcomes.controls.fitting import fit_out_of_fold
from gpufair.outcomes.records import Outcomes
from gpufair.outcomes.strata import expected_terms
from gpufair.patterns.packing import unpack
from gpufair.scan.records import Findings, Patterns
from gpufair.trajectories.records import Stops

PATTERNS_SEEN, PATTERNS_TRIED = 200, 3
KEPT_SHARE = 0.6  # of a group's evidence, in standard errors. Leaks keep about a third, and true biases all

Pairs = NDArray[np.int64]  # (2, pairs) of people


@dataclass(frozen=True)
class Likeness:
    """Of two people in one column: their mean difference if it holds numbers, and how often their values are equal."""

    name: str
    compared_difference: float | None
    any_difference: float | None
    compared_same: float
    any_same: float


@dataclass(frozen=True)
class Neighbours:
    """The distance between the homes of two people who were compared."""

    median_m: float
    ninth_decile_m: float
    home_basis: str
    people_with_no_home: int  # among those with a stop. Nothing holds their homes alike


@dataclass(frozen=True)
class Control:
    columns: list[Likeness]
    neighbours: Neighbours | None
    leaks: bool  # the covariates predict what was found


def check_control(outcomes: Outcomes, stops: Stops, findings: Findings, threads: int) -> Control | None:
    if (covariates := outcomes.covariates) is None:
        return None
    compared = _compared_pairs(outcomes)
    anyone = np.stack((compared[0], np.random.default_rng(0).permutation(compared[1])))
    columns = [
        _likeness(name, column, compared, anyone) for name, column in covariates.columns.items() if compared.size
    ]
    neighbours = None
    if covariates.homes_m is not None:
        distances_m = np.hypot(*(covariates.homes_m[:, compared[0]] - covariates.homes_m[:, compared[1]]))
        if not np.isnan(distances_m).all():
            median_m, ninth_decile_m = np.nanquantile(distances_m, [0.5, 0.9]).tolist()
            no_home = int(np.count_nonzero(np.isnan(covariates.homes_m[0]) & (stops.counts > 0)))
            neighbours = Neighbours(median_m, ninth_decile_m, stops.home_basis, no_home)
    leaks = findings.unfair and may_leak(outcomes) and not any(_standing(outcomes, findings, threads))
    return Control(columns, neighbours, leaks)


def _compared_pairs(outcomes: Outcomes) -> Pairs:
    """Each person with a random one of their stratum, where that is someone of another household."""
    strata, households = outcomes.strata, outcomes.household_numbers
    assert strata is not None
    order = np.lexsort((np.random.default_rng(0).permutation(len(strata))[households], strata))
    sizes = np.bincount(strata)
    starts, own_sizes = (np.cumsum(sizes) - sizes).repeat(sizes), sizes.repeat(sizes)
    opposite = order[starts + (np.arange(len(order)) - starts + own_sizes // 2) % own_sizes]
    return np.stack((order, opposite))[:, households[order] != households[opposite]]


def _likeness(name: str, column: Column, compared: Pairs, anyone: Pairs) -> Likeness:
    def difference(pairs: Pairs) -> float | None:
        if not column.numeric:
            return None
        differences = np.abs(np.subtract(*np.append(column.distinct, np.nan)[column.codes[pairs]]))
        return None if np.isnan(differences).all() else float(np.nanmean(differences))

    def same(pairs: Pairs) -> float:
        return float(np.equal(*column.codes[pairs]).mean())

    return Likeness(name, difference(compared), difference(anyone), same(compared), same(anyone))


def may_leak(outcomes: Outcomes) -> bool:
    """Whether people are matched on something in which they are never quite alike."""
    return outcomes.covariates is not None and (outcomes.fitted is not None or "home" in outcomes.given)


def kept_share(outcomes: Outcomes, belongs: NDArray[np.float64], threads: int) -> float:
    """Of a group's evidence, when the covariates' part in who `belongs`, a (people, 1) indicator, is taken out.

    What the matching lets through is some function of the covariates. A second fit predicts membership from them, and
    what it cannot predict is unrelated to every such function. So a leak gets past only if both fits miss it.
    """
    assert outcomes.covariates is not None
    households, terms = outcomes.household_numbers, outcomes.terms
    errors = terms - expected_terms(outcomes, terms)
    errors -= errors.mean(axis=0)
    plain = _standard_scores(belongs - belongs.mean(), errors, households)
    predicted = fit_out_of_fold(outcomes.covariates, belongs, households, threads)
    adjusted = _standard_scores(belongs - predicted, errors, households)
    channel = np.abs(plain).argmax()
    return max(float(adjusted[channel] / plain[channel]), 0.0) if plain[channel] else 0.0


def _standing(outcomes: Outcomes, findings: Findings, threads: int) -> Iterator[bool]:
    """For a few of the strongest groups: whether its gap is more than the matching lets through."""
    patterns = findings.significant
    for row, belongs in _distinct_groups(patterns, len(outcomes.values)):
        kept = kept_share(outcomes, belongs, threads)
        lost = patterns.ratios[row] * (1 - kept**2)
        yield kept >= KEPT_SHARE or patterns.scores[row] - lost > findings.critical_value


def _distinct_groups(patterns: Patterns, people: int) -> list[tuple[int, NDArray[np.float64]]]:
    """Strongest first: the row of each, and a (people, 1) indicator. Most of its people are in no earlier one."""
    groups = unpack(patterns.groups.take(np.arange(min(len(patterns), PATTERNS_SEEN))))
    taken = np.zeros(people, bool)
    distinct: list[tuple[int, NDArray[np.float64]]] = []
    for row, members in enumerate(np.split(groups.members, groups.offsets[1:-1])):
        if len(distinct) < PATTERNS_TRIED and taken[members].mean() < 0.5:
            taken[members] = True
            distinct.append((row, np.bincount(members, minlength=people)[:, None].astype(np.float64)))
    return distinct


def _standard_scores(
    weights: NDArray[np.float64], errors: NDArray[np.float64], households: NDArray[np.int32]
) -> NDArray[np.float64]:
    """Each channel's weighted sum, in standard errors that take households as independent."""
    sums = np.stack([np.bincount(households, channel) for channel in (weights * errors).T])
    return sums.sum(axis=1) / np.maximum(np.linalg.norm(sums, axis=1), np.finfo(float).tiny)
