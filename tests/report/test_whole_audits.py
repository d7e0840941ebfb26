"""The result of real audits, for each kind of model, and one that an earlier gpufair saved."""

import html
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpufair
from tests.report.audits import contents

PEOPLE = 600
AFFECTED = 80
SMALL = {"crs": "EPSG:32616", "resolutions": (200, 400), "shifts": 2, "permutations": 199}


def town(unaffected, affected):
    """One point for each person, with no id. The first rows share a block, and draw from the `affected` values."""
    random = np.random.default_rng(3)
    points = random.uniform(400, 1600, (PEOPLE, 2))
    points[:AFFECTED] = random.uniform(20, 90, (AFFECTED, 2))
    values = [*random.choice(affected, AFFECTED), *random.choice(unaffected, PEOPLE - AFFECTED)]
    return pd.DataFrame({"x": 740_000 + points[:, 0], "y": 3_738_000 + points[:, 1], "prediction": values})


@pytest.mark.parametrize(
    ("unaffected", "affected", "extra", "options", "words"),
    [
        ([1, 1, 0], [0], {}, {"cells": "hexagon"}, 'rate of prediction "1" is 0.0%, lower'),
        (["a", "b", "c"], ["c"], {}, {"cells": "adaptive"}, 'rate of class "c" is'),
        (
            np.arange(50.0),
            np.arange(40.0, 90),
            {"stratum": ["x", "y"] * 300},
            {"tolerance": 99},
            "within the tolerance",
        ),
        ([1, 1, 1, 0], [0], {"truth": 1}, {"metric": "errors"}, "error rate is 100.0%, higher"),
    ],
)
def test_each_model_is_told_in_its_own_terms(tmp_path, unaffected, affected, extra, options, words):
    data = town(unaffected, affected).assign(**extra)
    gpufair.audit(data, columns={role: role for role in extra}, **SMALL, **options).save(tmp_path)
    result = gpufair.AuditResult.load(tmp_path)
    assert words in result.describe()
    assert words in html.unescape(contents(tmp_path)["report.html"].decode())
    people = result.people
    assert people["id"].tolist() == list(range(1, PEOPLE + 1))
    assert people["hotspot"][:AFFECTED].eq(1).sum() > 0.9 * AFFECTED and people["flagged"][:AFFECTED].mean() > 0.9
    assert len(result.pattern_people(1)) == result.patterns.loc[1, "people"]


def test_equal_predictions_give_a_whole_result(tmp_path):
    with pytest.warns(UserWarning, match="same outcome"):
        result = gpufair.audit(town([1], [1]), **SMALL)
    result.save(tmp_path)
    assert (result.p_value, result.summary["strongest"], len(result.patterns)) == (1, None, 0)
    assert "199 of 199" in result.describe()
    assert b"Observed 0.0" in contents(tmp_path)["report.html"]


def test_a_stored_result_of_format_1_opens_whole(tmp_path):
    stored = Path(__file__).parent / "stored" / "format-1"
    result = gpufair.AuditResult.load(stored)
    assert (result.verdict, result.p_value, len(result.null_maxima)) == ("unfair", 0.005, 199)
    assert result.statistic == result.patterns.loc[1, "statistic"] > result.critical_value
    assert (len(result.people), result.hotspots.loc[1, "people"]) == (PEOPLE, AFFECTED)
    assert result.pattern_people(1)["id"].tolist() == list(range(1, AFFECTED + 1))
    assert "Hotspot 1: 80 people" in result.describe() and "data:image/png" in result._repr_html_()
    result.save(tmp_path)
    assert contents(tmp_path) == contents(stored)


def test_the_page_does_not_place_a_lone_person_at_the_edge(tmp_path):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal((-84.39, 33.76), 0.004, (PEOPLE, 2)), columns=["lon", "lat"])
    data.loc[0] = (-84.315, 33.825)
    result = gpufair.audit(data.assign(prediction=data.index % 2), **SMALL | {"crs": None})
    result.save(tmp_path)
    assert any("-84.31" in notice for notice in result.summary["notices"])
    assert b"-84.31" not in contents(tmp_path)["report.html"]
