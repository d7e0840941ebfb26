"""Which other conditions may fit a set of regions better."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.conditions import FEWEST_RESIDENTS, Conditions, Whereabouts
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.records import ANY_STOP, HOME, Condition

STOP_CONDITIONS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100])
_RIVALS = 2


def by_least_stops(
    evidence: Evidence, people: NDArray[np.int64], stops: NDArray[np.int64], counted: Condition = ANY_STOP
) -> Iterator[tuple[Condition, float]]:
    """The ratio of those of these people who have at least each number of stops."""
    rows = np.flatnonzero(stops)
    ratios = evidence.ratios_from_level(people[rows], np.searchsorted(STOP_CONDITIONS, stops[rows], "right") - 1)
    conditions = (replace(counted, least_stops=least) for least in STOP_CONDITIONS.tolist())
    return zip(conditions, ratios.tolist(), strict=False)


def best_rivals(merits: Mapping[Conditions, float], now: Conditions, least: float) -> list[Conditions]:
    """The other sets of conditions that are worth a trial."""
    rivals = [one for one, merit in merits.items() if one != now and merit > least]
    return sorted(rivals, key=merits.__getitem__, reverse=True)[:_RIVALS]


def to_count(whereabouts: Whereabouts, now: Conditions) -> list[Condition]:
    """What `score_conditions` needs. Empty if there is no choice."""
    counted = list(dict.fromkeys([*whereabouts.askable, *(one.once for one in now)]))
    return counted if len(counted) > 1 else []


def score_conditions(
    evidence: Evidence, people: NDArray[np.int64], counts: Mapping[Condition, NDArray[np.int64]], now: Conditions
) -> Iterator[tuple[Conditions, float]]:
    """The ratio with another condition in one region, or one condition of stops in all, and with those of `now`.

    `counts` are (regions, people), of the rows that count towards each condition.
    """
    met = np.array([counts[one.once][at] >= one.least_stops for at, one in enumerate(now)])
    for at in range(len(now)):
        elsewhere, before, after = np.delete(met, at, axis=0).all(axis=0), now[:at], now[at + 1 :]
        for counted, rows in counts.items():
            if counted.countable:
                for condition, ratio in by_least_stops(evidence, people, rows[at] * elsewhere, counted):
                    yield (*before, condition, *after), ratio
                continue
            members = people[elsewhere & (rows[at] > 0)]
            if not counted.home or (len(members) >= FEWEST_RESIDENTS and HOME not in before + after):
                yield (*before, counted, *after), evidence.ratio(members)
    for counted, rows in counts.items():
        if len(now) > 1 and counted.countable:
            for condition, ratio in by_least_stops(evidence, people, rows.min(axis=0), counted):
                yield (condition,) * len(now), ratio
