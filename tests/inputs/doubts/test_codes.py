import numpy as np
import pytest

from tests.inputs.test_doubts import warnings_of


@pytest.mark.parametrize(("values", "named"), [([0, 1, 9], True), ([1, 2, 3, 9], True), (range(10), False)])
def test_a_nine_among_few_classes_is_named(values, named):
    assert ("--missing prediction=9" in warnings_of({"id": range(90), "prediction": np.resize(values, 90)})) == named
