import numpy as np
import pytest
from scipy import stats

from gpufair.hotspots.rates import describe_hotspot
from gpufair.outcomes.records import Outcomes


def first_people(count, values, model="bernoulli", tolerance=None):
    outcomes = Outcomes(None, model, np.array(values), ("0", "1") if model == "bernoulli" else (), None, "")
    return describe_hotspot(1, (), np.arange(count, dtype=np.int32), 0, 0.001, outcomes, tolerance)


@pytest.mark.parametrize("positives", [0, 3, 20])
def test_rates_have_wilson_intervals(positives):
    hotspot = first_people(20, [1] * positives + [0] * (20 - positives) + [1] * 60 + [0] * 40)
    assert hotspot.inside_interval == pytest.approx(stats.binomtest(positives, 20).proportion_ci(method="wilson"))
    assert hotspot.outside_interval == pytest.approx(stats.binomtest(60, 100).proportion_ci(method="wilson"))
    assert (hotspot.gap, hotspot.ratio) == pytest.approx((positives / 20 - 0.6, positives / 20 / 0.6))


def test_means_have_student_intervals():
    values = np.random.default_rng(0).normal(size=50)
    hotspot = first_people(7, values, "normal")
    assert hotspot.inside_interval == pytest.approx(stats.ttest_1samp(values[:7], 0).confidence_interval())
    assert hotspot.outside_interval == pytest.approx(stats.ttest_1samp(values[7:], 0).confidence_interval())


def test_one_person_gets_a_finite_interval():
    low, high = first_people(1, [9.0, 1.0, 2.0, 3.0], "normal").inside_interval
    assert -np.inf < low < 9 < high < np.inf


def test_no_ratio_against_zero_or_on_a_signed_scale():
    assert first_people(2, [1, 1, 0, 0]).ratio is None
    assert first_people(2, [-1.0, 2.0, 3.0, 4.0], "normal").ratio is None


@pytest.mark.parametrize(("tolerance", "mark"), [(None, None), (0.2, False), (0.25, True)])
def test_the_tolerance_mark(tolerance, mark):
    assert first_people(4, [1, 0, 0, 0, 1, 0], tolerance=tolerance).within_tolerance is mark
