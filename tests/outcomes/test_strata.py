import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.outcomes.strata import activity_strata, home_strata, peer_means

seeds = given(st.integers(0, 2**32 - 1))
quick = settings(derandomize=True, max_examples=20, deadline=None)


def parts(strata):
    assert np.bincount(strata).all()
    return [np.flatnonzero(strata == number) for number in range(strata.max() + 1)]


@quick
@seeds
def test_activity_strata_stay_narrow_in_a_heavy_tail(seed):
    random = np.random.default_rng(seed)
    counts, within = (3 * random.pareto(0.8, 600)).astype(np.int64), random.integers(2, size=600, dtype=np.int32)
    strata = activity_strata(counts, within)
    for own in parts(strata):
        assert counts[own].max() <= 1.25 * counts[own].min() and len(set(within[own])) == 1
        assert np.count_nonzero(counts[own] < counts[own].max()) < 8
    assert len(set(zip(counts, within, strata, strict=True))) == len(set(zip(counts, within, strict=True)))


@quick
@seeds
def test_home_strata_are_a_few_neighbours_or_one_spot(seed):
    random = np.random.default_rng(seed)
    homes_m, within = random.normal(0, 900, (2, 400)).round(-1), random.integers(2, size=400, dtype=np.int32)
    homes_m[:, :60], homes_m[:, 390:] = homes_m[:, :1], np.nan
    strata = home_strata(homes_m, within)
    assert len(set(strata[:60])) == 2 and not set(strata[390:]) & set(strata[:390])
    for own in parts(strata):
        assert len(set(within[own])) == 1
        if own[0] < 390:
            low, high = homes_m[:, own].min(axis=1)[:, None], homes_m[:, own].max(axis=1)[:, None]
            in_box = ((homes_m >= low) & (homes_m <= high)).all(axis=0) & (within == within[own[0]])
            assert np.flatnonzero(in_box).tolist() == own.tolist()
            assert len(own) < 8 or (low == high).all()
    assert np.mean(np.bincount(strata)[strata] >= 4) > 0.9
    partly = home_strata(homes_m, within, np.arange(400) == 99)
    assert np.array_equal(partly == partly[99], strata == strata[99])
    order = random.permutation(400)
    assert np.array_equal(home_strata(homes_m[:, order], within[order]), strata[order])


def test_peers_leave_out_a_persons_own_household():
    terms, strata = np.array([[1.0], [1], [0], [4], [7]]), np.array([0, 0, 0, 0, 1], np.int32)
    assert peer_means(terms, strata, None)[:, 0] == pytest.approx([5 / 3, 5 / 3, 2, 2 / 3, 7])
    assert peer_means(terms, strata, np.array([0, 0, 1, 2, 2]))[:, 0] == pytest.approx([2, 2, 2, 2 / 3, 7])
