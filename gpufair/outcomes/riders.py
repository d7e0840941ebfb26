"""Which trips may swap results, where one rider or driver makes several.

Riders differ, and each keeps to a few places. Shuffled freely, their trips would show that as a bias by place. So a
trip swaps only with its own rider's, which is exact whatever sets riders apart and however many trips each has.
Nothing here but the last check depends on a prediction.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.records import Outcomes, RiderComparison, Riders
from gpufair.outcomes.strata import crossed, people_in_uniform_strata
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.trajectories.records import Stops

# A rider's results and places may both drift, so a long history is cut into periods of about so many trips. A period
# of m trips costs 1 / m of the evidence.
PERIOD_TRIPS = 10


def with_riders(outcomes: Outcomes, stops: Stops, by_period: bool, log: RunLog) -> Outcomes:
    """With their strata divided by rider, unless households are named: those are swapped whole."""
    known, column = stops.riders, stops.rider_column
    if known is None or column is None:
        return outcomes
    of_trip = crossed(None, np.where(known >= 0, known, known.max() + 1 + np.arange(len(known))))
    alone = np.bincount(of_trip)[of_trip] == 1
    comparison = RiderComparison(column, int(of_trip.max()) + 1, int(np.count_nonzero(alone)))
    if outcomes.households is not None or alone.all():
        return replace(outcomes, riders=Riders(of_trip, comparison))
    # Trips that are their rider's only one cannot be swapped. If that is most of them, they swap with each other.
    pooled = 2 * comparison.single_trips > len(alone)
    periods = periods_of(of_trip, _days(stops)) if by_period else np.zeros(len(alone), np.int64)
    strata = crossed(crossed(outcomes.strata, np.where(alone & pooled, 0, of_trip + 1)), periods)
    if not pooled and np.ptp(outcomes.values) and people_in_uniform_strata(of_trip, outcomes.values) == len(alone):
        raise InputError(
            f'Each rider of the column "{column}" has one result on all their trips, so there is nothing to compare '
            "within riders. Drop --unit trip to audit the riders themselves."
        )
    log.notice(f'Trips are compared within each of the {comparison.riders:,} riders of "{column}".')
    comparison = replace(comparison, within_riders=True, singles_pooled=pooled, by_period=bool(periods.any()))
    # Strata are small and unlike in spread, which the matched statistic allows for. There is no covariate to fit.
    fitted = np.zeros_like(outcomes.terms)
    return replace(outcomes, strata=strata, fitted=fitted, riders=Riders(of_trip, comparison))


def periods_of(riders: NDArray[np.int32], days: NDArray[np.int32]) -> NDArray[np.int64]:
    """A rider with k trips has k // PERIOD_TRIPS periods of about equal numbers, which begin only with a day."""
    rider_days = crossed(riders, days - days.min())
    on_day, trips = np.bincount(rider_days), np.bincount(riders)
    earlier = (np.cumsum(on_day) - on_day)[rider_days] - (np.cumsum(trips) - trips)[riders]
    return earlier * (trips // PERIOD_TRIPS)[riders] // trips[riders]


def _days(stops: Stops) -> NDArray[np.int32]:
    """Of each trip. One with no end on the map is in no group, so any day will do."""
    arrays = stops.arrays
    return np.append(arrays.first_day, np.int32(0))[np.where(stops.counts > 0, arrays.offsets[:-1], -1)]
