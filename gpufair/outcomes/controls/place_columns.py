"""Given columns that are themselves a place, such as a postcode or a coordinate, and so explain any bias by it away."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.classes import Column
from gpufair.runtime.log import RunLog
from gpufair.trajectories.records import Stops

PLACE_NAME = re.compile(r"\b(post(al)? ?code|zip( ?code)?|lat(itude)?|lon(gitude)?|lng|geohash|easting|northing)\b")
PAIRS, FEWEST_PAIRS = 1000, 100
ORDER_APART = 6  # in a column's order. Housemates come next to each other, and share values that are no place
# Estimated homes are often wrong, so it is the nearest quarter of the pairs that tells.
NEAREST_SHARE, CLOSE_RATIO = 0.25, 0.3
AWAY_M = 300.0


def warn_of_place_columns(columns: Mapping[str, Column], stops: Stops, log: RunLog) -> None:
    for name, column in columns.items():
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]", " ", name).lower()
        if _gathers_people(column, stops):
            cause = "pins down place: people with the same or close values in it are found close together"
        elif PLACE_NAME.search(words):
            cause = "probably pins down place, to judge by its name"
        else:
            continue
        log.warn(
            f'The given column "{name}" {cause}. A bias by that place then counts as explained, and cannot be found. '
            "Leave the column out, unless that is what you want."
        )


def _gathers_people(column: Column, stops: Stops) -> bool:
    """Whether people of like values are far closer than others, by their homes or by their main other places."""
    random = np.random.default_rng(0)
    shuffled = random.permutation(np.flatnonzero((column.codes >= 0) & (stops.counts > 0)))
    in_order = shuffled[np.argsort(column.codes[shuffled], kind="stable")]
    firsts = random.permutation(max(len(in_order) - ORDER_APART, 0))[:PAIRS]
    if len(firsts) < FEWEST_PAIRS:
        return False
    people, pairs = np.unique(in_order[np.concatenate((firsts, firsts + ORDER_APART))], return_inverse=True)
    sample = stops.of_people(people)
    for coordinates_m in (*sample.homes_m, *_main_other_places_m(sample)):
        first_m, second_m = coordinates_m[pairs.reshape(2, -1)]
        placed = ~np.isnan(first_m + second_m)
        if np.count_nonzero(placed) >= FEWEST_PAIRS:
            first_m, second_m = first_m[placed], second_m[placed]
            alike_m, any_m = np.quantile(np.abs([first_m - second_m, first_m - np.roll(second_m, 1)]), NEAREST_SHARE, 1)
            if alike_m < CLOSE_RATIO * any_m:
                return True
    return False


def _main_other_places_m(stops: Stops) -> NDArray[np.float64]:
    """(2, people): each one's longest stop away from home, or NaN. Everyone must have a stop."""
    arrays, person = stops.arrays, np.arange(stops.people).repeat(stops.counts)
    stops_m = np.stack((arrays.x_m, arrays.y_m))
    away = np.hypot(*(stops_m - stops.homes_m[:, person])) > AWAY_M
    longest = np.lexsort((arrays.duration_us, away, person))[arrays.offsets[1:] - 1]
    return np.where(away[longest], stops_m[:, longest], np.nan)
