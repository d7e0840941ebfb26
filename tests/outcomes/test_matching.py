"""Ids and truths that are spelt differently on the two sides."""

import numpy as np
import pandas as pd
import pytest

import gpufair

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = {"resolutions": [400], "shifts": 1, "permutations": 99, "threads": 1, "verdict_only": True}
PEOPLE = np.arange(120)
POINTS = pd.DataFrame({"id": [f"u-{person}" for person in PEOPLE], "lon": -84.4 + PEOPLE % 6 / 50, "lat": 33.7})
DECIDED = pd.DataFrame({"id": POINTS.id, "prediction": 1 * (PEOPLE % 6 > 0), "truth": 1 * (PEOPLE % 5 > 0)})


def statistic(predictions, **options):
    return gpufair.audit(POINTS, predictions, **QUICK, **options).summary["statistic"]


@pytest.mark.parametrize("spelling", ["U-{}", "u-{:05}", "u{}"])
def test_ids_that_nearly_match_are_refused_until_the_user_says(spelling):
    respelt = DECIDED.assign(id=[(spelling if person % 6 == 0 else "u-{}").format(person) for person in PEOPLE])
    with pytest.raises(gpufair.InputError, match=r"20 more.*--match-ids loose"):
        statistic(respelt)
    assert statistic(respelt, match_ids="loose") == statistic(DECIDED) > 0
    assert gpufair.audit(POINTS, respelt, **QUICK, match_ids="exact").summary["coverage"]["placed"] == 100


@pytest.mark.parametrize(("spelling", "option", "said"), [("U-{}", None, 1), ("U-{}", "exact", 0), ("v-{}", None, 0)])
def test_people_with_two_spellings_in_the_movement_are_counted(spelling, option, said):
    movement = pd.concat([POINTS, POINTS[:20].assign(id=list(map(spelling.format, range(20))))])
    warnings = gpufair.audit(movement, DECIDED, **QUICK, match_ids=option).summary["warnings"]
    assert sum("20 of the ids with no prediction differ" in text for text in warnings) == said


@pytest.mark.parametrize("metric", ["opportunity", "errors"])
@pytest.mark.parametrize("codes", [(1, 2), (2, 1), (1, 5), ("bad", "good")])
def test_truths_of_another_coding_are_refused_until_the_favourable_one_is_named(metric, codes):
    recoded = DECIDED.assign(truth=np.take(codes, DECIDED.truth))
    for options in ({}, {"positive": 1}):
        with pytest.raises(gpufair.InputError, match="--positive-truth"):
            statistic(recoded, metric=metric, **options)
    assert statistic(recoded, metric=metric, positive_truth=codes[1]) == statistic(DECIDED, metric=metric) > 0
