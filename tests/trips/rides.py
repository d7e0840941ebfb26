"""Small tables of trips between a few areas, in metres."""

import warnings

import numpy as np
import pandas as pd

import gpufair

CRS = "EPSG:32631"
WEST_M, SOUTH_M, APART_M = 500_000, 5_000_000, 3_000


def rides(trips_by_rider, areas=3, seed=0):
    """Areas lie in a row. Each rider favours two of them, and `from_area` and `to_area` are no role's names."""
    random = np.random.default_rng(seed)
    rider = np.arange(len(trips_by_rider)).repeat(trips_by_rider)
    count = len(rider)
    usual = random.integers(areas, size=(len(trips_by_rider), 2))[rider]
    usual = np.where(random.random((count, 1)) < 0.5, usual, usual[:, ::-1])
    ends = np.where(random.random((count, 2)) < 0.7, usual, random.integers(areas, size=(count, 2)))
    x_m = WEST_M + APART_M * ends + random.uniform(100, 400, (count, 2))
    y_m = SOUTH_M + random.uniform(100, 400, (count, 2))
    start = pd.Timestamp("2024-03-04") + pd.to_timedelta(random.integers(1, 28 * 1440, count), "min")
    return pd.DataFrame(
        {
            "trip_id": np.arange(count) + 1,
            "rider_id": rider + 1,
            "start_time": start,
            "end_time": start + pd.Timedelta(minutes=20),
            "start_x": x_m[:, 0].round(1),
            "start_y": y_m[:, 0].round(1),
            "end_x": x_m[:, 1].round(1),
            "end_y": y_m[:, 1].round(1),
            "from_area": ends[:, 0],
            "to_area": ends[:, 1],
            "prediction": (random.random(count) < 0.6).astype(int),
        }
    )


def audit(*inputs, **keywords):
    quick = {"resolutions": [500], "shifts": 1, "permutations": 19, "alpha": 0.05, "verdict_only": True}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return gpufair.audit(*inputs, **{"unit": "trip", "crs": CRS, "threads": 1, **quick, **keywords})


def figures(result):
    return result.summary["people"], result.statistic, result.null_maxima.tolist()
