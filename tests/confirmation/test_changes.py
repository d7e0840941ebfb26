import numpy as np
import pytest

from gpufair.confirmation import changes
from gpufair.confirmation.measuring import GAP_FIGURES, record_tests
from gpufair.hotspots.estimates import Comparison, GapEstimate
from tests.oracles.gaps import holm

GROUPS, SIZE = 300, 40


def compared(values):
    return Comparison(values.ravel().astype(float), None, None)


@pytest.mark.parametrize("likeness", [0.0, 0.5])
def test_the_winner_of_a_search_shows_no_change_between_equal_models(likeness):
    random, alarms, estimates = np.random.default_rng(0), [], []
    for _ in range(100):
        old, noise = random.standard_normal((2, GROUPS, SIZE))
        members = old.mean(axis=1).argmax() * SIZE + np.arange(SIZE)
        first, second = compared(old), compared(likeness * old + np.sqrt(1 - likeness**2) * noise)
        held_out, half = random.normal(0, SIZE**-0.5), 1.96 * SIZE**-0.5
        hotspot = {"held_out_gap": held_out, "held_out_interval": [held_out - half, held_out + half]}
        ways = [
            changes.change_unsearched(first, second, members, 0.0),
            changes.change_unsearched(first, second, members, changes.LEAST_REACH),
            changes.change_from_audited(first, second, members, {}, changes.LEAST_REACH),
            changes.change_from_audited(first, second, members, hotspot, changes.LEAST_REACH),
        ]
        alarms.append([one.p_value <= 0.05 for one in ways])
        estimates.append([one.estimate.gap for one in ways])
    plain, *allowing = np.sum(alarms, axis=0)
    assert plain > 10 >= max(allowing)
    assert np.mean(estimates, axis=0)[2:] == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("noise", [0.02, 0.5])
def test_a_change_across_other_strata_keeps_its_level_and_gains_from_pairing(noise):
    random, found, unpaired = np.random.default_rng(0), [], []
    for _ in range(400):
        values, score = random.standard_normal(1000), np.linspace(0, 1, 1000)
        members = random.choice(1000, 150, replace=False)
        values[members] += 1
        orders = (np.argsort(np.argsort(score + random.normal(0, noise, 1000))) for _ in range(2))
        first, second = (Comparison(values, order // 10, None) for order in orders)
        found.append(changes.change_unsearched(first, second, members, 0.0))
        unpaired.append(np.hypot(first.gap(members).error, second.gap(members).error))
    assert np.mean([one.p_value <= 0.05 for one in found]) <= 0.06
    assert np.mean([one.estimate.error for one in found]) < 0.6 * np.mean(unpaired)


@pytest.mark.parametrize("rate", [0.03, 0.5])
def test_a_small_group_keeps_the_level_when_a_result_is_rare(rate):
    random = np.random.default_rng(0)
    gaps = [changes.tested_gap(compared(random.random(1000) < rate), np.arange(25)) for _ in range(1000)]
    assert np.mean([changes.Uncertain(gap).p_value <= 0.05 for gap in gaps]) <= 0.06


def test_intervals_and_p_values_allow_for_the_number_of_hotspots():
    estimates = {at: changes.Uncertain(GapEstimate(z, 1.0, 1e9)) for at, z in enumerate([2.0, -3.0, 0.1, 2.1, 0.2])}
    records = [{} for _ in estimates]
    record_tests(records, estimates, GAP_FIGURES[2:])
    assert [one["p_value"] for one in records] == pytest.approx(holm([one.p_value for one in estimates.values()]))
    assert estimates[0].p_value == pytest.approx(0.0455, abs=1e-4)
    assert records[0]["gap_high"] == pytest.approx(2 + 2.5758, abs=1e-4)
