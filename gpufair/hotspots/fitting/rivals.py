"""Which other conditions may fit a set of regions better."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.conditions import FEWEST_RESIDENTS, Conditions
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.records import HOME, Condition

STOP_CONDITIONS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100])
_RIVALS = 2


def by_least_stops(
    evidence: Evidence, people: NDArray[np.int64], stops: NDArray[np.int64]
) -> Iterator[tuple[Condition, float]]:
    """The ratio of those of these people who have at least each number of stops."""
    rows = np.flatnonzero(stops)
    ratios = evidence.ratios_from_level(people[rows], np.searchsorted(STOP_CONDITIONS, stops[rows], "right") - 1)
    return zip(map(Condition, STOP_CONDITIONS.tolist()), ratios.tolist(), strict=False)


def best_rivals(merits: Mapping[Conditions, float], now: Conditions, least: float) -> list[Conditions]:
    """The other sets of conditions that are worth a trial."""
    rivals = [one for one, merit in merits.items() if one != now and merit > least]
    return sorted(rivals, key=merits.__getitem__, reverse=True)[:_RIVALS]


def score_conditions(
    evidence: Evidence, people: NDArray[np.int64], stops: NDArray[np.int64], homes: NDArray[np.int64], now: Conditions
) -> Iterator[tuple[Conditions, float]]:
    """The ratio with another condition in one region, or one number of stops in all, and with those of `now`.

    `stops` and `homes` are (regions, people) counts.
    """
    met = np.array([homes[at] > 0 if one.home else stops[at] >= one.least_stops for at, one in enumerate(now)])
    for at in range(len(now)):
        elsewhere = np.delete(met, at, axis=0).all(axis=0)
        for condition, ratio in by_least_stops(evidence, people, stops[at] * elsewhere):
            yield (*now[:at], condition, *now[at + 1 :]), ratio
        residents = people[elsewhere & (homes[at] > 0)]
        if len(residents) >= FEWEST_RESIDENTS and HOME not in now[:at] + now[at + 1 :]:
            yield (*now[:at], HOME, *now[at + 1 :]), evidence.ratio(residents)
    if len(now) > 1:
        for condition, ratio in by_least_stops(evidence, people, stops.min(axis=0)):
            yield (condition,) * len(now), ratio
