from dataclasses import replace

import numpy as np
import pytest

from gpufair.checks.detectable import detectable_gaps
from gpufair.compute.backend import Membership
from gpufair.runtime.options import ScanOptions
from gpufair.scan.records import Findings
from gpufair.scan.statistics.choice import make_statistic
from tests.scan.cases import as_places, outcomes_of

PEOPLE, SIZE, CRITICAL = 1500, 200, 9.0
FINDINGS = Findings(0.0, 1.0, CRITICAL, np.full(99, CRITICAL), None, None, None)
PLACES = as_places([[person // SIZE] for person in range(PEOPLE)], 1)


def draw(random, case, gap):
    """The first people are the group."""
    levels = 0.55 + gap * ((np.arange(PEOPLE) < SIZE) - SIZE / PEOPLE)
    luck, households = random.random(PEOPLE), np.arange(PEOPLE, dtype=np.int32) // 2
    if case == "scores":
        return outcomes_of(levels + 3 * luck, "normal")
    if case == "classes":
        return outcomes_of((luck >= levels).astype(int) + (luck >= (1 + levels) / 2), "multinomial")
    if case == "households":
        return replace(outcomes_of(luck[households] < levels, "bernoulli"), households=households)
    if case == "own strata":  # half of each group's people have nobody else in theirs
        shared = np.arange(PEOPLE) % 2 == 0
        return outcomes_of(luck < levels, "bernoulli", np.where(shared, 0, 1 + np.arange(PEOPLE) // 20))
    return outcomes_of(luck < levels, "bernoulli", random.permutation(PEOPLE) // 5 if case == "strata" else None)


@pytest.mark.parametrize("case", ["rates", "scores", "classes", "households", "strata", "own strata"])
@pytest.mark.parametrize(("side", "sign", "bonus"), [("lower", -1, 0.0), ("higher", 1, 3.0)])
def test_a_planted_group_with_the_stated_gap_is_found_four_times_in_five(case, side, sign, bonus):
    random, group = np.random.default_rng(0), Membership(np.array([0, SIZE]), np.arange(SIZE, dtype=np.int32))
    stated = detectable_gaps(
        draw(random, case, 0), FINDINGS, [replace(PLACES, size_bonus=np.full(32, bonus))], ScanOptions()
    )
    (gap,) = (getattr(one, side) for one in stated if one.people == SIZE)
    planted = (replace(draw(random, case, sign * gap), households=None) for _ in range(400))
    found = [make_statistic(one, "both").group_ratios(group)[0] + bonus > CRITICAL for one in planted]
    # Where the bias shifts whole strata, the figure errs on the safe side.
    assert 0.73 < np.mean(found) < (0.93 if case == "own strata" else 0.87)


def test_no_gap_is_stated_that_is_impossible_or_was_not_looked_for():
    rare = outcomes_of(np.arange(PEOPLE) < 15, "bernoulli")
    both = detectable_gaps(rare, FINDINGS, [PLACES], ScanOptions(min_people=30))
    assert [(one.people, one.lower) for one in both] == [(50, None), (100, None), (200, None), (500, None)]
    assert both[0].higher > both[1].higher > 0
    assert {one.higher for one in detectable_gaps(rare, FINDINGS, [PLACES], ScanOptions(direction="lower"))} == {None}
    assert detectable_gaps(rare, replace(FINDINGS, null_maxima=np.zeros(99)), [PLACES], ScanOptions()) == []


@pytest.mark.parametrize("case", ["sure decisions", "chance decisions", "scores"])
def test_with_matched_people_too_the_stated_gap_is_found_about_four_times_in_five(case):
    random, group = np.random.default_rng(0), Membership(np.array([0, SIZE]), np.arange(SIZE, dtype=np.int32))
    inside = np.arange(PEOPLE) < SIZE

    def matched(gap):
        rank = random.permutation(PEOPLE)
        fitted = rank / PEOPLE if case != "sure decisions" else (rank / PEOPLE * 20 - 9.5).clip(0, 1)
        if case == "scores":
            outcomes = outcomes_of(fitted + random.normal(0, 0.1, PEOPLE) - gap * inside, "normal", rank // 5)
        else:
            refused = inside & (random.random(PEOPLE) < gap / 0.5)
            outcomes = outcomes_of((random.random(PEOPLE) < fitted) & ~refused, "bernoulli", rank // 5)
        return replace(outcomes, fitted=fitted[:, None])

    stated = detectable_gaps(matched(0), FINDINGS, [PLACES], ScanOptions())
    (gap,) = (one.lower for one in stated if one.people == SIZE)
    found = [make_statistic(matched(gap), "both").group_ratios(group)[0] > CRITICAL for _ in range(300)]
    assert 0.7 < np.mean(found) < 0.93
