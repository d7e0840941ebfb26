"""Where and when simulated people stop: a home, a job and a few favourite places, visited on a daily plan."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpufair.experiment.city.town import EATERY, LEISURE, OFFICE, SHOP, Town, Use, scatter

DAY_S = 86_400
HOUR_S = 3_600
EMPLOYED_SHARE = 0.85
NOVELTY = 0.08  # the share of outings that go to a new place instead of a favourite
SPOT_SPREAD_M = 7.0  # of a person's own spot in a building
STOP_SPREAD_M = 2.0  # of one stop around that spot
SPEED_M_PER_S = 5.0
SETTING_OUT_S = 180
LONGEST_TRIP_S = 2_700
LAST_OUTING_S = 22 * HOUR_S  # nobody sets out later, except to go home


@dataclass(frozen=True, eq=False)
class Diary:
    """The stops of some people, by person and then by time. Times count from the first midnight, a Monday."""

    offsets: NDArray[np.int64]
    position_m: NDArray[np.complex128]
    start_s: NDArray[np.int64]
    end_s: NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Step:
    """One item of the daily plan. Arrays are (people, days), or broadcast to that."""

    position_m: NDArray[np.complex128]
    taken: NDArray[np.bool_]
    minutes: tuple[float, float]  # shortest and longest stay


def live(town: Town, people: int, days: int, random: np.random.Generator) -> Diary:
    """Everyone starts at home, and is home again each night. Stays last 15 minutes or more."""
    shape = (people, days)
    home = (town.homes(people, random) + scatter(random, (people,), SPOT_SPREAD_M))[:, None]
    workday = (random.random((people, 1)) < EMPLOYED_SHARE) & (np.arange(days) % 7 < 5)
    steps = _plan(town, home, workday, random)
    steps.append(Step(home, np.any([step.taken for step in steps], axis=0), (0, 0)))

    rising_hours = np.where(workday, 6.5, 9.0) + random.uniform(0, 1.5, (people, 1)) + random.uniform(0, 0.5, shape)
    clock_s = rising_hours * HOUR_S
    here = np.broadcast_to(home, shape)
    visits = []
    for step in steps:
        taken = step.taken if step is steps[-1] else step.taken & (clock_s < LAST_OUTING_S)
        there = np.where(taken, step.position_m, here)
        arrival_s = clock_s + np.minimum(SETTING_OUT_S + np.abs(there - here) / SPEED_M_PER_S, LONGEST_TRIP_S)
        visits.append((taken, there, clock_s, arrival_s))
        clock_s = np.where(taken, arrival_s + 60 * random.uniform(*step.minutes, shape), clock_s)
        here = there

    taken, position_m, departure_s, arrival_s = (np.stack(column, axis=-1) for column in zip(*visits, strict=True))
    midnight_s = DAY_S * np.arange(days)[:, None]
    arrival_s += midnight_s
    departure_s += midnight_s
    taken &= arrival_s < days * DAY_S - 900  # the record closes before a later stay could count as a stop
    return _diary(home, taken, position_m, departure_s, arrival_s, days * DAY_S, random)


def _plan(
    town: Town, home: NDArray[np.complex128], workday: NDArray[np.bool_], random: np.random.Generator
) -> list[Step]:
    """The outings that a day may hold, in order."""
    people = len(home)
    work = town.near(OFFICE, home, 2000.0, random) + scatter(random, home.shape, SPOT_SPREAD_M)
    liveliness = random.uniform(0.5, 1.5, (people, 1))

    def chance(on_workdays: float, on_free_days: float) -> NDArray[np.bool_]:
        return random.random(workday.shape) < np.where(workday, on_workdays, on_free_days) * liveliness

    def daily_places(use: Use, base: NDArray[np.complex128], range_m: float, favourites: int) -> NDArray[np.complex128]:
        """A place for each day: mostly the first favourite, sometimes another, and now and then a new one."""
        liked = town.near(use, base.repeat(favourites, axis=1), range_m, random)
        liked += scatter(random, liked.shape, SPOT_SPREAD_M)
        places = np.take_along_axis(liked, (random.random(workday.shape) ** 2 * favourites).astype(np.int64), axis=1)
        person, day = np.nonzero(random.random(workday.shape) < NOVELTY)
        places[person, day] = town.near(use, base[person, 0], 2 * range_m, random)
        return places

    lunch_out = chance(0.5, 0.0)
    return [
        Step(daily_places(EATERY, home, 500.0, 1), chance(0.3, 0.5), (15, 35)),
        Step(work, workday & ~lunch_out, (450, 540)),
        Step(work, lunch_out, (190, 250)),
        Step(daily_places(EATERY, work, 400.0, 2), lunch_out, (25, 55)),
        Step(work, lunch_out, (210, 270)),
        Step(daily_places(LEISURE, home, 1500.0, 2), chance(0.0, 0.85), (90, 240)),
        Step(daily_places(SHOP, home, 700.0, 2), chance(0.45, 0.7), (15, 50)),
        Step(daily_places(EATERY, home, 1000.0, 2), chance(0.35, 0.6), (40, 90)),
        Step(daily_places(LEISURE, home, 1000.0, 2), chance(0.55, 0.65), (60, 150)),
    ]


def _diary(
    home: NDArray[np.complex128],
    taken: NDArray[np.bool_],
    position_m: NDArray[np.complex128],
    departure_s: NDArray[np.float64],
    arrival_s: NDArray[np.float64],
    span_s: int,
    random: np.random.Generator,
) -> Diary:
    """Turn trips, given as (people, days, steps), into the stays before, between and after them."""
    trips = taken.sum(axis=(1, 2))
    after = np.cumsum(trips)
    before = after - trips
    stays_m = np.insert(position_m[taken], before, home[:, 0])
    return Diary(
        offsets=np.concatenate(([0], np.cumsum(trips + 1))),
        position_m=stays_m + scatter(random, stays_m.shape, STOP_SPREAD_M),
        start_s=np.insert(arrival_s[taken].astype(np.int64), before, 0),
        end_s=np.insert(departure_s[taken].astype(np.int64), after, span_s),
    )
