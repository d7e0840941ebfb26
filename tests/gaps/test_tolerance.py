import numpy as np
import pandas as pd
import pytest

import gpufair
from gpufair.gaps.tolerance import BEYOND_ALL_RATES, MAY_LEAK, NO_RATIO_OF_SIGNED, NOT_ASKED
from tests.cities import QUICK, QUICK_FLAGS, command

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PEOPLE = 6000


def points(gap, seed=0):
    """Those who live in the western 30% of the town are approved less often."""
    random = np.random.default_rng(seed)
    x, y = random.uniform(0, 3000, (2, PEOPLE))
    approved = random.random(PEOPLE) < 0.6 - gap * (x < 900)
    table = pd.DataFrame({"x": x + 741_000, "y": y + 3_735_000, "prediction": approved.astype(int)})
    return table.assign(id=np.arange(PEOPLE), age=random.integers(18, 80, PEOPLE))


def audit(table, **options):
    return gpufair.audit(table, verdict_only=True, **QUICK | options)


@pytest.mark.parametrize(
    ("asked", "verdict"),
    [
        ({"tolerance": 0.1}, "exceeded"),
        ({"tolerance": 0.25}, "undecided"),
        ({"tolerance": 0.6}, "within"),
        ({"min_ratio": 0.8}, "exceeded"),
        ({"min_ratio": 0.35 / 0.6}, "undecided"),
        ({"tolerance": 0.1, "direction": "higher", "min_people": 3001}, "undecided"),
    ],
)
def test_the_verdict_follows_the_true_gap(asked, verdict):
    result = audit(points(0.25), **asked)
    assert result.tolerance_verdict == verdict
    assert {"exceeded": "is exceeded", "within": "is within", "undecided": "is undecided"}[verdict] in result.describe()


@pytest.mark.parametrize(
    ("gap", "asked", "words"),
    [
        (0.25, {"tolerance": 0.1}, "points lower than that of everyone else."),
        (-0.25, {"tolerance": 0.1, "given": "age"}, "points higher than that of comparable people."),
        (0.25, {"min_ratio": 0.8}, "times that of everyone else."),
        (-0.3, {"min_ratio": 0.8}, "is higher than that of everyone else, and the lower over the higher is at most"),
    ],
)
def test_an_excess_says_which_way_it_goes(gap, asked, words):
    assert words in audit(points(gap), **asked).describe()


def test_an_excess_is_traced_to_its_hotspot(tmp_path):
    assert "(mostly in hotspot 1)" in gpufair.audit(points(0.4), tolerance=0.1, **QUICK).describe()
    gpufair.audit(points(0.25), tolerance=0.1, **QUICK | {"resolutions": 30}).save(tmp_path)
    assert '<p class="lead">The tolerance (a gap of 10 points) is exceeded.' in (tmp_path / "report.html").read_text()


def test_a_tolerance_in_points_is_not_passed_in_silence():
    assert BEYOND_ALL_RATES in audit(points(0.25), tolerance=10).summary["warnings"]
    assert BEYOND_ALL_RATES not in audit(points(0).eval("prediction = age / 2"), tolerance=10).summary["warnings"]


def test_a_wide_gap_exceeds_even_if_no_cell_shows_it():
    result = audit(points(0.25), tolerance=0.1, resolutions=30)
    assert (result.verdict, result.tolerance_verdict) == ("no_evidence", "exceeded")
    assert 0.1 < result.summary["tolerance_test"]["excess"]["least_gap"] < 0.25
    assert result.describe().splitlines()[0].endswith("but the tolerance is exceeded.")


@pytest.mark.parametrize("search", ["paper", "thorough"])
def test_with_matching_a_true_gap_exceeds_and_a_leak_does_not(search):
    table, features = points(0.25), ["a", "b", "c", "d"]
    options = {"resolutions": 20 if search == "paper" else 400, "search": search}
    assert audit(table, tolerance=0.1, given="age", **options).tolerance_verdict == "exceeded"
    table[features] = np.random.default_rng(0).standard_normal((PEOPLE, 4)) + (table[["x"]] < 741_900).to_numpy()
    result = audit(table.assign(prediction=table["a"] + table["b"] > 1), tolerance=0, given=features, **options)
    assert result.tolerance_verdict == "undecided"


def test_an_excess_that_the_matching_lets_through_is_not_claimed(monkeypatch):
    monkeypatch.setattr("gpufair.gaps.tolerance.kept_share", lambda *_: 0.2)
    result = audit(points(0.25), tolerance=0.1, given="age")
    assert result.tolerance_verdict == "undecided" and MAY_LEAK in result.describe()


def test_households_that_share_a_result_make_no_excess():
    table = points(0).iloc[np.arange(150).repeat(40)].assign(id=np.arange(PEOPLE), home=np.arange(150).repeat(40))
    assert audit(table, tolerance=0.1).tolerance_verdict == "exceeded"
    assert audit(table, tolerance=0.1, columns="household=home").tolerance_verdict == "undecided"


def test_bounds_hold_the_true_gap_and_fall_with_size():
    gaps = [bound["gap"] for bound in audit(points(0.25), tolerance=0.1).summary["gap_bounds"]]
    assert gaps == sorted(gaps, reverse=True) and 0.25 < gaps[-1] < 0.33


def test_the_bounds_that_cost_nothing_hold_every_cells_observed_gap():
    table = points(0.1)
    result = audit(table, resolutions=1000, shifts=1)
    cells = table.groupby([table["x"] // 1000, table["y"] // 1000])["prediction"].agg(["sum", "size"])
    gaps = cells["sum"] / cells["size"] - (table["prediction"].sum() - cells["sum"]) / (PEOPLE - cells["size"])
    assert result.tolerance_verdict is None and len(result.summary["gap_bounds"]) > 3
    for bound in result.summary["gap_bounds"]:
        assert gaps[cells["size"] >= bound["people"]].abs().max() < bound["gap"] <= 1


def test_where_there_is_no_bound_it_says_why():
    table = points(0)
    summary = audit(table.assign(prediction=table["age"] % 3)).summary
    assert (summary["gap_bounds"], summary["tolerance_test"]["note"]) == ([], NOT_ASKED)
    signed = audit(table.assign(prediction=table["age"] - 40.5), min_ratio=0.01)
    assert signed.tolerance_verdict == "undecided" and NO_RATIO_OF_SIGNED in signed.describe()


def test_ci_fails_only_on_exceeded(tmp_path):
    points(0.25).to_csv(tmp_path / "points.csv", index=False)
    flags = ["audit", tmp_path / "points.csv", "-o", tmp_path / "out", *QUICK_FLAGS, "--verdict-only"]
    tolerances = (["--tolerance", 0.1], ["--tolerance", 0.25], [])
    assert [command(*flags, "--fail-if-exceeded", *one) for one in tolerances] == [1, 0, 2]
