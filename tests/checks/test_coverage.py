import numpy as np
import pandas as pd
import pytest

import gpufair

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = {"resolutions": [400], "shifts": 1, "permutations": 99, "threads": 1, "verdict_only": True}
PEOPLE = np.arange(200)
POINTS = pd.DataFrame({"id": PEOPLE, "lon": -84.4 + PEOPLE // 2 % 5 / 50, "lat": 33.7})
FAIR = pd.DataFrame({"id": PEOPLE, "prediction": PEOPLE % 2})


@pytest.mark.parametrize(("absent", "said"), [(4, False), (6, True), (40, True)])
def test_the_verdict_counts_those_left_out_if_they_are_over_two_percent(absent, said):
    result = gpufair.audit(POINTS[absent:], FAIR, **QUICK)
    coverage = result.summary["coverage"]
    assert (coverage["people"], coverage["placed"], coverage["unplaced"]) == (
        200,
        200 - absent,
        {"no_movement": absent},
    )
    assert (f"Only {200 - absent} of the 200 people" in result.describe()) == said
    assert "differ clearly" not in result.describe()


@pytest.mark.parametrize("with_ids", [True, False])
def test_it_says_when_those_left_out_are_treated_differently(with_ids):
    table = POINTS.assign(lon=POINTS.lon.where(PEOPLE >= 40), prediction=FAIR.prediction * (PEOPLE >= 40))
    result = gpufair.audit(table if with_ids else table.drop(columns="id"), **QUICK)
    assert "Only 160 of the 200" in result.describe()
    assert "is 0%, against 50% for the others" in result.describe()
