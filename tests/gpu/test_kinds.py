"""Hours, routes and the ends of trips give the CPU's results."""

import numpy as np
import pandas as pd
import pytest

import gpufair
from tests.gpu.cases import ORIGIN_M
from tests.gpu.test_audits import CRS

PEOPLE = 240
MONDAY = pd.Timestamp("2024-03-04")


def commuters():
    """Homes and workplaces at a few spots. Those who work at the first spot are treated far worse."""
    random = np.random.default_rng(0)
    spots_m = ORIGIN_M + random.uniform(0, 1200, (6, 2))
    home, work = random.integers(0, 6, (2, PEOPLE))
    homes_m, works_m = (spots_m[spot] + random.normal(0, 30, (PEOPLE, 2)) for spot in (home, work))
    return homes_m, works_m, (random.random(PEOPLE) < np.where(work == 0, 0.05, 0.8)).astype(int)


def fixes():
    """Every other minute from 05:00 on: half an hour at home, twenty minutes on the way, and an hour at work."""
    (homes_m, works_m, values), minutes = commuters(), np.arange(0, 110, 2)
    along = np.clip((minutes - 30) / 20, 0, 1)[None, :, None]
    x_m, y_m = (homes_m[:, None] + along * (works_m - homes_m)[:, None]).reshape(-1, 2).T
    times = MONDAY + pd.to_timedelta(300 + np.tile(minutes, PEOPLE), "min")
    movement = pd.DataFrame({"id": np.arange(PEOPLE).repeat(len(minutes)), "time": times, "x": x_m, "y": y_m})
    return movement, pd.DataFrame({"id": np.arange(PEOPLE), "prediction": values})


def trips():
    homes_m, works_m, values = commuters()
    start = MONDAY + pd.to_timedelta(np.arange(PEOPLE) % 4 * 5, "h")
    ends = dict(zip(("start_x", "start_y", "end_x", "end_y"), (*homes_m.T, *works_m.T), strict=True))
    times = {"start_time": start, "end_time": start + pd.Timedelta(20, "min")}
    return (pd.DataFrame({"trip_id": np.arange(PEOPLE), **times, **ends, "prediction": values}),)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("inputs", "options", "word"),
    [
        (fixes, {"hours": ("06-12", "22-06", "Sun")}, "06:00"),
        (fixes, {"routes": True}, "route"),
        (trips, {"unit": "trip", "hours": ("06-12",)}, "destination"),
    ],
)
def test_a_kind_of_visit(gpu, inputs, options, word):
    options |= {"crs": CRS, "resolutions": (200,), "shifts": 1, "permutations": 99, "verdict_only": True}
    ours, theirs = (gpufair.audit(*inputs(), backend=backend, **options) for backend in ("gpu", "cpu"))
    assert ours.summary["backend"] == "gpu" and word in ours.patterns.to_csv()
    assert ours.summary["null_maxima"] == theirs.summary["null_maxima"] and ours.patterns.equals(theirs.patterns)
