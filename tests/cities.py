"""A small town for tests of the whole product, and the command line run in this process."""

import numpy as np
import pandas as pd
import pytest

from gpufair.cli.app import run

CRS = "EPSG:32616"
QUICK = {"resolutions": (100, 300), "shifts": 2, "top_cells": 4, "permutations": 99, "backend": "cpu", "crs": CRS}
QUICK_FLAGS = ["--resolutions", "100,300", "--shifts", "2", "--top-cells", "4", "--crs", CRS, "--backend", "cpu"]


def make_town(people=600, seed=0):
    """Stops and predictions. Most people who visit both of the first two places are refused; `fair` has no bias."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 3000, (14, 2)) + (740_000, 3_735_000)
    own = np.argsort(rng.random((people, len(places))), axis=1)[:, :5]
    visited = np.take_along_axis(own, rng.integers(5, size=(people, 12)), axis=1)
    x, y = (places[visited.ravel()] + rng.normal(0, 5, (visited.size, 2))).T
    start = np.datetime64("2024-03-04T08:00:00") + np.tile(np.arange(12) * 9 * 3600, people).astype("m8[s]")
    end = start + rng.integers(900, 20_000, len(start)).astype("m8[s]")
    ids = np.array([f"p{number:04}" for number in range(people)])
    stops = pd.DataFrame({"id": ids.repeat(12), "x": x, "y": y, "start": start, "end": end})
    biased = (visited == 0).any(axis=1) & (visited == 1).any(axis=1)
    approved = rng.random(people) < np.where(biased, 0.02, 0.7)
    return stops, pd.DataFrame({"id": ids, "prediction": approved.astype(int), "fair": rng.integers(2, size=people)})


def assert_same_result(found, expected):
    assert found.statistic == expected.statistic
    np.testing.assert_array_equal(found.null_maxima, expected.null_maxima)
    for table in ("patterns", "people", "hotspots"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table))
    assert found.summary["dropped"] == expected.summary["dropped"]


def command(*arguments):
    """The exit status."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stopped:
        patch.setattr("sys.argv", ["gpufair", *map(str, arguments)])
        run()
    return stopped.value.code
