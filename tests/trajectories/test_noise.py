"""Tower fixes, spikes and several providers at one instant."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufair
from gpufair.runtime.errors import InputError
from tests.oracles import stops as oracle
from tests.trajectories.helpers import detect, load, mentions, plain_rows, shuffled, spans, walk, wander


def with_accuracy(*fixes, name="horizontal_accuracy"):
    """Fixes given as (minute, metres north, accuracy)."""
    return walk(*(fix[:2] for fix in fixes)).append_column(name, pa.array([fix[2] for fix in fixes]))


TOWERS = [(minute, 900, 1500) if minute % 10 == 8 else (minute, 0, 8) for minute in range(0, 32, 2)]


def test_poor_fixes_are_pointed_out_and_the_cure_works():
    fixes = with_accuracy(*TOWERS, (60, 0, 8), (80, 0, 8))
    stops, log = load(fixes)
    assert mentions(log.warnings, "'horizontal_accuracy'") and mentions(log.warnings, "--max-accuracy 100")
    assert stops.arrays.duration_us.tolist() == [50 * 60e6]
    stops, log = load(fixes, max_accuracy=100)
    assert (stops.arrays.duration_us.tolist(), log.warnings) == ([80 * 60e6], [])
    assert log.dropped == {"rows_with_poor_accuracy": 3}


@pytest.mark.parametrize("value", [8, None, "high", "12,5", [1.0]])
def test_an_accuracy_that_is_good_or_no_number_raises_no_warning(value):
    assert load(with_accuracy((0, 0, value), (20, 0, value), name="accuracy"))[1].warnings == []


def test_unknown_accuracies_stay_and_invalid_ones_go():
    fixes = with_accuracy((0, 0, "100"), (6, 900, "-1"), (8, 900, "100,5 m"), (12, 0, ""), (14, 0, "0"))
    assert spans(detect(fixes, max_accuracy=100)) == [(0, 14)]


def test_max_accuracy_needs_a_column_and_must_leave_something():
    with pytest.raises(InputError, match="--columns accuracy=NAME"):
        load(walk((0, 0), (20, 0)), max_accuracy=100)
    with pytest.raises(InputError, match="larger --max-accuracy"):
        load(with_accuracy(*TOWERS), max_accuracy=5)


@pytest.mark.parametrize("seed", range(3))
def test_the_most_accurate_provider_of_an_instant_is_kept(seed):
    providers = [(0, 5), (-70, 60), (0, 90)]
    fixes = with_accuracy(*((minute, *provider) for minute in range(0, 20, 2) for provider in providers))
    stops, log = load(shuffled(fixes, seed), max_accuracy=100)
    assert stops.arrays.duration_us.tolist() == [18 * 60e6]
    assert log.dropped == {"duplicate_rows": 10, "less_accurate_fixes_of_one_instant": 10}


@pytest.mark.parametrize("spike", [0, 3, 9])
def test_a_spike_goes_wherever_it_is(spike):
    fixes = walk(*((2 * step, 500_000 * (step == spike)) for step in range(10)))
    assert spans(detect(fixes, max_speed=200)) == [(2 * (spike == 0), 18 - 2 * (spike == 9))]
    assert load(fixes, max_speed=200)[1].dropped == {"fixes_at_an_impossible_speed": 1}


def test_gaps_are_judged_on_the_fixes_that_remain():
    fixes = walk((0, 0), (6, 0), (12, 0), (18, 500_000), (24, 0), (30, 0))
    assert spans(detect(fixes, max_speed=200, max_gap=7)) == [(0, 12)]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 3, 20]), st.sampled_from([10.75, 179.999]))
def test_jumps_agree_with_the_slow_version(seed, max_speed, lon):
    fixes = wander(seed, people=4, fixes=40, lon=lon)
    rows, expected = plain_rows(fixes, "id", "time", "lon", "lat"), []
    for person in range(4):
        kept = oracle.reachable([row[1:] for row in rows if row[0] == person], max_speed)
        expected += [(person, *stop) for stop in oracle.segments(kept)[0]]
    found = plain_rows(detect(shuffled(fixes), max_speed=max_speed, kind="fixes"), "id", "lon", "lat", "start", "end")
    assert [(row[0], *row[3:]) for row in found] == [(row[0], *row[3:]) for row in expected]
    np.testing.assert_allclose([row[1:3] for row in found], [row[1:3] for row in expected], rtol=0, atol=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_an_index_settles_the_filters_and_people_with_no_stop_are_mentioned_once(tmp_path):
    fixes = walk((0, 0), (20, 0), (0, 0), (20, 0), (0, 0), (5, 0), ids=[1, 1, 2, 2, 3, 3])
    index = gpufair.prepare(fixes, tmp_path / "city.index", max_speed=200, resolutions=[100], shifts=1)
    with pytest.raises(InputError, match="its own --max-speed"):
        gpufair.audit(index, {1: 0, 2: 1, 3: 1}, max_speed=300)
    summary = gpufair.audit(index, {1: 0, 3: 1}, verdict_only=True).summary
    assert sum("have no stop" in said for said in summary["warnings"] + summary["notices"]) == 1
    assert summary["parameters"]["max_speed"] == 200
