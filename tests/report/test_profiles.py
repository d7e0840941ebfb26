"""--profile, and hotspots against the truth, recomputed with pandas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.outcomes.classes import numbered
from gpufair.outcomes.records import Truth
from gpufair.report.building import build_result
from gpufair.report.own_results import OwnResults
from gpufair.report.profiles import class_gap, hotspot_profiles
from tests.report.audits import AFFECTED, HOSTILE, PEOPLE, assessment, contents

INSIDE = np.arange(PEOPLE) < AFFECTED


def column(values):
    return numbered(pa.array(values, from_pandas=True), "a column")


def profiled(table, truth=None):
    audit = assessment(profile=list(table))
    columns = {name: column(table[name].tolist()) for name in table}
    return build_result(replace(audit, outcomes=replace(audit.outcomes, columns=columns, truth=truth)))


def test_categories_numbers_and_probabilities_are_set_beside_everyone_else(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "group": np.where(random.random(PEOPLE) < np.where(INSIDE, 0.75, 0.3), HOSTILE, "b"),
            "age": np.where(random.random(PEOPLE) < 0.2, np.nan, random.normal(40 - 10 * INSIDE, 8)),
            "chance": random.beta(1 + 3 * INSIDE, 2),
        }
    )
    result = profiled(table)
    profile = result.summary["hotspots"][0]["profile"]
    assert [one["kind"] for one in profile.values()] == ["category", "number", "probability"]
    for side, people in (("inside", table[INSIDE]), ("outside", table[~INSIDE])):
        shares = {one["name"]: one[side] for one in profile["group"]["classes"]}
        assert shares == pytest.approx(people.group.value_counts(normalize=True).to_dict())
        assert [profile["age"][side], profile["chance"][side]] == pytest.approx(
            [people.age.mean(), people.chance.mean()]
        )
        assert profile["age"][f"median_{side}"] == pytest.approx(people.age.median(), abs=0.05)
    rates = pd.Series(assessment().outcomes.values).groupby(table.group).mean()
    assert result.summary["profiles"]["group"]["gap"] == pytest.approx(rates.max() - rates.min())
    result.save(tmp_path)
    page = contents(tmp_path)["report.html"].decode()
    assert "Who they are" in page and "no test" in page and "<img src=x" not in page


@pytest.mark.parametrize(("own_effect", "share"), [(0.0, 1.0), (0.3, 0.5)])
def test_hotspots_account_for_the_part_of_a_gap_that_runs_through_them(own_effect, share):
    """The hotspot costs 0.5, and holds 80% of one class and 20% of the other: 0.3 of the gap."""
    first, inside = np.arange(200) < 100, np.isin(np.arange(200), [*range(80), *range(100, 120)])
    values = 1 - 0.5 * inside - own_effect * first
    results = OwnResults(values, values - values.mean(), np.ones(200, bool), None, False)
    record = class_gap(column(np.where(first, "a", "b")), results, [inside])
    assert (record["lowest"], record["gap"]) == ("a", pytest.approx(0.3 + own_effect))
    assert record["gap_from_hotspots"] / record["gap"] == pytest.approx(share)


def test_no_share_is_given_of_a_gap_that_is_only_chance():
    words = profiled(pd.DataFrame({"coin": np.random.default_rng(1).choice(["a", "b"], PEOPLE)})).describe()
    assert "too slight a gap" in words and "accounts for" not in words


def test_the_many_trips_of_one_rider_give_no_mean():
    ages, riders = np.where(np.arange(PEOPLE) % 20, np.nan, np.arange(PEOPLE) / 7), np.arange(PEOPLE) % 20
    everyone = np.arange(PEOPLE) < PEOPLE // 2
    assert hotspot_profiles(column(ages), [everyone])[0]["inside"] is not None
    assert hotspot_profiles(column(ages), [everyone], riders)[0]["inside"] is None


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12)), min_size=1, max_size=6))
def test_no_small_count_is_given_or_left_over(counts):
    labels = [f"class {code}" for side in (0, 1) for code, pair in enumerate(counts) for _ in range(pair[side])]
    sizes = dict(zip(("inside", "outside"), np.sum(counts, axis=0), strict=True))
    if not all(sizes.values()):
        return
    (profile,) = hotspot_profiles(column(labels), [np.arange(len(labels)) < sizes["inside"]])
    for side, size in sizes.items():
        people = [round(one[side] * size) for one in profile["classes"]]
        assert not [number for number in people if 0 < number < 5]
        assert not people or sum(people) == size


def test_a_column_of_ids_gives_none_away(tmp_path):
    profiled(pd.DataFrame({"mail": [f"someone{number}@example.org" for number in range(PEOPLE)]})).save(tmp_path)
    assert not any(b"example.org" in content for content in contents(tmp_path).values())


def test_true_and_error_rates():
    decided = assessment().outcomes.values.astype(float)
    actual = (np.arange(PEOPLE) % 3 == 0).astype(float)
    result = profiled(pd.DataFrame(), Truth(decided, actual, decided=True, labelled=True))
    truth = result.summary["hotspots"][0]["truth"]
    for side, people in (("inside", INSIDE), ("outside", ~INSIDE)):
        assert {name: sides[side] for name, sides in truth.items()} == pytest.approx(
            {
                "true_rate": actual[people].mean(),
                "error_rate": (decided != actual)[people].mean(),
                "false_positive_rate": decided[people & (actual == 0)].mean(),
                "false_negative_rate": 1 - decided[people & (actual == 1)].mean(),
            }
        )
    actual[4:AFFECTED] = 0  # which leaves two positives inside
    result = profiled(pd.DataFrame(), Truth(decided, actual, decided=True, labelled=True))
    assert result.summary["hotspots"][0]["truth"] == {}
