import numpy as np
import pandas as pd
import pytest

import gpufair
from tests.cities import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLACES = np.array([[0, 0], [2000, 0], [0, 2000], [2000, 2000], [4000, 1000]]) + (741_000, 3_735_000)
MONDAY = np.datetime64("2024-03-04T00:00:00")


def refusing(biased, random):
    return (random.random(len(biased)) < np.where(biased, 0.05, 0.7)).astype(int)


def at_night(seed, people=600):
    random = np.random.default_rng(seed)
    place, hour = random.integers(5, size=(people, 3)), random.choice([2, 14], (people, 3))
    x, y = (PLACES[place.ravel()] + random.normal(0, 8, (3 * people, 2))).T
    start = MONDAY + ((np.arange(3) * 24 + hour).ravel() * 3600).astype("m8[s]")
    ids = seed * people + np.arange(people)
    stops = pd.DataFrame({"id": ids.repeat(3), "x": x, "y": y, "start": start, "end": start + np.timedelta64(1, "h")})
    biased = ((place == 0) & (hour == 2)).any(axis=1)
    return (stops, pd.DataFrame({"id": ids, "prediction": refusing(biased, random)})), biased


def by_one_road(seed, people=300):
    """Everyone stays at the same two places, and goes between them by the north or by the south."""
    random = np.random.default_rng(seed)
    biased, along = random.random(people) < 0.3, np.concatenate((np.zeros(15), np.linspace(0, 1, 21), np.ones(15)))
    x = PLACES[0, 0] + 2000 * along + random.normal(0, 3, (people, len(along)))
    y = PLACES[0, 1] + np.where(biased, 900, -900)[:, None] * np.sin(np.pi * along) + random.normal(0, 3, x.shape)
    ids, time = seed * people + np.arange(people), MONDAY + (np.arange(len(along)) * 60).astype("m8[s]")
    fixes = pd.DataFrame({"id": ids.repeat(len(along)), "x": x.ravel(), "y": y.ravel(), "time": np.tile(time, people)})
    return (fixes, pd.DataFrame({"id": ids, "prediction": refusing(biased, random)})), biased


def one_way(seed, trips=1500):
    random = np.random.default_rng(seed)
    ends = np.argsort(random.random((trips, 5)), axis=1)[:, :2]
    (x, end_x), (y, end_y) = (PLACES[ends] + random.normal(0, 8, (trips, 2, 2))).T
    start, biased = MONDAY + (np.arange(trips) * 60).astype("m8[s]"), (ends == (0, 1)).all(axis=1)
    table = pd.DataFrame({"trip_id": seed * trips + np.arange(trips), "rider_id": np.arange(trips) % 200})
    table = table.assign(start_x=x, start_y=y, end_x=end_x, end_y=end_y, start=start, end=start + 900)
    return (table.assign(prediction=refusing(biased, random)),), biased


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (at_night, {"hours": "22-06"}, "between 22:00 and 06:00"),
        (by_one_road, {"routes": True}, "pass"),
        (one_way, {"unit": "trip"}, "on other trips"),
    ],
)
def test_a_hotspot_keeps_its_kind_of_visit(make, options, words):
    (audited, _), (others, biased) = make(0), make(1)
    result = gpufair.audit(*audited, tolerance=0.1, **options, **QUICK)
    assert result.tolerance_verdict == "exceeded"
    assert gpufair.confirm(result, *audited).describe().startswith("Not a confirmation")
    found = gpufair.confirm(result, *others)
    row = found.hotspots.loc[1]
    assert row["people"] == pytest.approx(biased.sum(), rel=0.15) and row["gap_high"] < -0.4
    assert words in found.describe() and ("people" in found.describe()) == ("unit" not in options)


def test_differences_between_riders_neither_confirm_nor_exceed():
    result = gpufair.audit(*one_way(0)[0], unit="trip", **QUICK)
    (table,), biased = one_way(1)
    random = np.random.default_rng(0)
    riders = np.where(biased, random.integers(20, size=len(table)), table["rider_id"])
    table = table.assign(rider_id=riders, prediction=refusing(riders < 20, random))
    assert gpufair.confirm(result, table).hotspots["p_value"][1] > 0.05
    assert gpufair.audit(table, unit="trip", tolerance=0, verdict_only=True, **QUICK).tolerance_verdict == "undecided"
    blind = gpufair.confirm(result, table.drop(columns="rider_id"))
    assert blind.hotspots["p_value"][1] < 1e-6 and "different questions" in " ".join(blind.summary["warnings"])
    assert "The gap to all other trips" in blind.describe()
