import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.compute.backend import StopArrays
from gpufair.trajectories.homes import estimate_homes
from tests.oracles.homes import home_stops

HOUR_US = 3_600_000_000


def homes_of(people):
    x_m, y_m, day, duration_us = np.array([stop for own in people for stop in own], float).reshape(-1, 4).T.copy()
    days, offsets = day.astype(np.int32), np.cumsum([0, *map(len, people)])
    return estimate_homes(StopArrays(offsets, x_m, y_m, days, days, duration_us.astype(np.int64))).T


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0, HOUR_US]), st.sampled_from([1, 6]), st.sampled_from([40, 200]))
def test_home_is_a_stop_in_the_best_square(seed, unit_us, days, reach_m):
    random = np.random.default_rng(seed)
    people = [
        [
            (*random.uniform(-reach_m, reach_m, 2), day, unit_us * random.integers(1, 5) ** 3)
            for day in sorted(random.choice(days, n))
        ]
        for n in random.integers(0, 20, 8)
    ]
    for own, home in zip(people, homes_of(people), strict=True):
        assert tuple(home) in home_stops(own) if own else np.isnan(home).all()


def test_a_home_on_the_corner_of_four_squares_still_beats_work():
    nights = [(1000 + x, 2000 + y, 0, 4 * HOUR_US) for x in (-3, 3) for y in (-3, 3)]
    (home,) = homes_of([[*nights, (5020, 20, 0, 9 * HOUR_US)]])
    assert np.abs(home - (1000, 2000)).max() == 3


def test_check_ins_count_by_days_and_not_by_bursts():
    assert homes_of([[*[(900, 900, 0, 0)] * 9, (10, 20, 1, 0), (10, 20, 2, 0)]]).tolist() == [[10, 20]]
