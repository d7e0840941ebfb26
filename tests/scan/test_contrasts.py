import numpy as np
import pytest

from gpufair.compute.backend import Membership
from gpufair.scan.contrasts import contrast
from tests.scan.cases import outcomes_of

FIRST_FOUR = Membership(np.array([0, 4]), np.arange(4, dtype=np.int32))


def test_rates():
    found = contrast(outcomes_of([1, 0, 0, 0, 1, 1, 1, 0], "bernoulli"), FIRST_FOUR)
    assert (found.inside[0], found.outside[0], found.disparity[0]) == (0.25, 0.75, 0.5)


def test_classes_differ_by_their_total_variation():
    found = contrast(outcomes_of([2, 2, 2, 0, 0, 0, 1, 1], "multinomial"), FIRST_FOUR)
    assert (found.shown_class[0], found.inside[0], found.outside[0], found.disparity[0]) == (2, 0.75, 0, 0.75)


def test_a_gap_that_strata_explain_is_no_disparity():
    found = contrast(outcomes_of([1, 3, 1, 3, 10, 12], "normal", [0, 0, 0, 0, 1, 1]), FIRST_FOUR)
    assert (found.inside[0], found.expected[0], found.outside[0]) == (2, 2, 11)
    assert found.disparity[0] == pytest.approx(0)
