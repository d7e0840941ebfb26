import numpy as np
import pyarrow as pa
import pytest

from gpufair.inputs.records import Predictions
from gpufair.outcomes.choice import choose_outcomes
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import MAX_CLASSES, OutcomeOptions


def column(values):
    if values is None:
        return None
    kind = pa.string() if any(isinstance(value, str) for value in values) else pa.float64()
    return pa.array([None, *values], kind)[1:]  # with an offset, as slices have


def choose(prediction, truth=None, stratum=None, ids=None, movement=None, **options):
    ids = pa.array(ids or range(len(prediction)))
    table = Predictions("p.csv", ids, column(prediction), column(truth), column(stratum), {"prediction": "guess"})
    log = RunLog()
    return *choose_outcomes(table, pa.array(movement) if movement else ids, OutcomeOptions(**options), log), log


def test_people_are_joined_by_id_and_the_rest_counted():
    outcomes, people, log = choose([1, 0, 1, 0], ids=["2", "5", "7", "8"], movement=[1, 3, 5, 6, 7])
    assert (outcomes.ids.to_pylist(), outcomes.values.tolist(), people.tolist()) == ([5, 7], [0, 1], [2, 4])
    assert log.dropped == {"people_with_no_prediction": 3, "people_with_no_movement": 2}
    assert "Only 2 people" in log.warnings[0]


@pytest.mark.parametrize(
    "ids, movement, cure",
    [
        (["0041", "0042"], [41, 42], "leading zeros"),
        (["41.0", "42.0"], [41, 42], "decimal point"),
        (["ab41", "ab42"], ["AB41", "AB42"], "case"),
        (["a41", "a42"], [41, 42], "prediction_id="),
    ],
)
def test_no_ids_in_common_names_a_cure_but_no_id(ids, movement, cure):
    with pytest.raises(InputError, match=f"no ids in common.*{cure}") as caught:
        choose([0, 1], ids=ids, movement=movement)
    assert "41" not in str(caught.value)


def test_a_few_ids_that_lost_their_zeros_are_refused():
    shared = list(range(100, 200))
    with pytest.raises(InputError, match="leading zeros"):
        choose([0, 1] * 50 + [0], ids=["099", *map(str, shared)], movement=[99, *shared])


@pytest.mark.parametrize(
    "prediction, options, model, classes, values",
    [
        ([1, -0.0, 0], {}, "bernoulli", ("0", "1"), [1, 0, 0]),
        (["yes", "no"], {}, "bernoulli", ("no", "yes"), [1, 0]),
        (["true", "false"], {"positive": "0"}, "bernoulli", ("true", "false"), [0, 1]),
        ([1, -1], {}, "bernoulli", ("-1", "1"), [1, 0]),
        ([10, 9], {"model": "multinomial"}, "bernoulli", ("9", "10"), [1, 0]),
        (["Approved", "Denied"], {}, "bernoulli", ("Denied", "Approved"), [1, 0]),
        (["red", "blue"], {}, "bernoulli", ("blue", "red"), [1, 0]),
        (["a", "B", "c"], {"positive": "b"}, "bernoulli", ("not B", "B"), [0, 1, 0]),
        (["T", "Y", "N"], {"positive": "Y"}, "bernoulli", ("not Y", "Y"), [0, 1, 0]),
        ([1, 2, 3], {"positive": "2.0"}, "bernoulli", ("not 2", "2"), [0, 1, 0]),
        ([0.2, 0.5, 0.9], {"threshold": 0.5}, "bernoulli", ("below 0.5", "0.5 or more"), [0, 1, 1]),
        (["c", "a", "B"], {}, "multinomial", ("a", "B", "c"), [2, 0, 1]),
        ([10, 2, 1], {}, "multinomial", ("1", "2", "10"), [2, 1, 0]),
        ([3, 2, 1], {"model": "normal"}, "normal", (), [3, 2, 1]),
        ([0.5, 2, 1], {}, "normal", (), [0.5, 2, 1]),
        (list(range(11)), {}, "normal", (), list(range(11))),
    ],
)
def test_the_model_and_the_positive_class(prediction, options, model, classes, values):
    outcomes, _, log = choose(prediction, **options)
    assert (outcomes.model, outcomes.classes, outcomes.values.tolist()) == (model, classes, values)
    assert outcomes.values.dtype == (np.float64 if model == "normal" else np.int32)
    assert options.get("model") == model or model in log.notices[0]


def test_a_chosen_positive_label_is_stated():
    outcomes, _, log = choose(["red", "blue"])
    assert outcomes.measure == 'rate of prediction "red"'
    assert '"red" counts as positive' in log.notices[1]


@pytest.mark.parametrize(
    "value, options, positives",
    [(0, {}, 0), (1, {}, 3), ("no", {}, 0), ("ok", {}, 3), (0, {"positive": "1"}, 0), (0.3, {"model": "normal"}, 3)],
)
def test_equal_labels_pass_through(value, options, positives):
    outcomes, _, log = choose([value] * 3, **options)
    assert (outcomes.model, outcomes.values.sum(), len(set(outcomes.classes))) == ("bernoulli", positives, 2)
    assert "same outcome" in log.warnings[0]


@pytest.mark.parametrize(
    "prediction, options, message",
    [
        ([0.1, np.inf, 3], {}, "infinite"),
        ([0.1, -np.inf], {"threshold": 0}, "infinite"),
        ([0, 1], {"positive": "ok"}, 'no value of the column "guess" of p.csv, which holds "0", "1"'),
        (["a", "b", "c"], {"model": "bernoulli"}, "--positive"),
        (["a", "b", "c"], {"model": "normal"}, "needs numbers"),
        (["a", "b", "c"], {"direction": "lower"}, "no meaning"),
        (["0.2", "0.7", "?"], {"threshold": 0.5}, r'text: "\?"'),
        ([*map(str, range(MAX_CLASSES)), "failed"], {}, 'limit.*scores.*"failed"'),
        ([0, 1], {"threshold": 0.5, "model": "normal"}, "Drop --model"),
        ([0, 1], {"threshold": 0.5, "positive": "0"}, "Drop --positive"),
        ([0, 1], {"metric": "errors"}, "truth=NAME"),
        ([0, 1], {"metric": "errors", "truth": [None, None]}, "Nobody"),
        ([0, 1], {"metric": "opportunity", "truth": [0, 0]}, "has none"),
        ([0, 1], {"metric": "errors", "truth": ["repaid", "lost"]}, "share no label"),
        ([0.1, 0.5, 0.7], {"metric": "errors", "truth": [0, 1, 1]}, "--threshold"),
        ([0.1, 0.7], {"metric": "errors", "truth": [0, 1]}, "--threshold"),
        ([0.1, 0.5, 1], {"metric": "opportunity", "truth": [0, 1, 1]}, "--threshold"),
    ],
)
def test_bad_outcomes_are_explained(prediction, options, message):
    with pytest.raises(InputError, match=message):
        choose(prediction, **options)


@pytest.mark.parametrize(
    "prediction, truth, options",
    [
        ([1, 0, 1, 0, 1], [1, 1, 0, 0, None], {}),
        (["yes", "no", "yes", "no", "no"], [1, 1, 0, 0, None], {}),
        ([0, 1, 0, 1, 1], [0, 0, 1, 1, None], {"positive": "0"}),
        (["a", "b", "a", "c", "a"], ["A", "A", "c", "b", None], {"positive": "a"}),
        ([0.9, 0.1, 0.5, 0.2, 0.3], ["bad", "bad", "ok", "ok", None], {"threshold": 0.5, "positive": "bad"}),
        ([90, 10, 50, 20, 30], [60, 70, 40, 10, None], {"threshold": 50}),
    ],
)
@pytest.mark.parametrize(
    "metric, people, values, measure",
    [
        ("opportunity", [0, 1], [1, 0], "true positive rate"),
        ("false-positives", [2, 3], [1, 0], "false positive rate"),
        ("errors", [0, 1, 2, 3], [0, 1, 1, 0], "error rate"),
    ],
)
def test_metrics_on_each_corner_of_the_confusion_matrix(prediction, truth, options, metric, people, values, measure):
    outcomes, positions, log = choose(prediction, truth, metric=metric, **options)
    assert (positions.tolist(), outcomes.ids.to_pylist()) == (people, people)
    assert (outcomes.model, outcomes.values.tolist(), outcomes.measure) == ("bernoulli", values, measure)
    assert log.dropped["people_with_no_truth"] == 1 and sum(log.dropped.values()) == 5 - len(people)


def test_errors_of_many_classes_and_of_a_regressor():
    assert choose(["T", "Y", "n"], ["t", "T", "x"], metric="errors")[0].values.tolist() == [0, 1, 1]
    outcomes = choose([1.5, 2.5, 4], [1, 3.5, 4], metric="errors")[0]
    assert (outcomes.model, outcomes.values.tolist()) == ("normal", [0.5, 1, 0])


def test_parity_needs_no_truth():
    assert len(choose([0, 1, 1], [None, 1, None])[1]) == 3


def test_strata_are_numbered_after_the_population_shrinks():
    stratum = ["z", "a", "m", None, "z", "m"]
    outcomes, people, log = choose([1, 1, 0, 1, 0, 1], [1, 0, 1, 1, 1, 1], stratum, metric="opportunity")
    assert (people.tolist(), outcomes.strata.tolist()) == ([0, 2, 4, 5], [1, 0, 1, 0])
    assert log.dropped == {"people_with_no_stratum": 1, "people_whose_truth_is_negative": 1}
    assert not log.warnings


@pytest.mark.parametrize("stratum", ["aabbcd", "ababab"])
def test_strata_that_leave_nothing_to_permute_raise_a_warning(stratum):
    assert "nothing can be permuted" in choose([0, 1] * 3, stratum=list(stratum))[2].warnings[0]


def test_ranks_are_percentiles_in_which_ties_count_half():
    outcomes, _, _ = choose([1e9, 3, 3, -2], ranks=True)
    assert (outcomes.model, outcomes.values.tolist()) == ("normal", [87.5, 50, 50, 12.5])
    errors, _, _ = choose([5, 1, 9, 2], truth=[5, 100, 8, 4], metric="errors", ranks=True)
    assert errors.values.tolist() == [12.5, 87.5, 37.5, 62.5]
    assert errors.measure == "mean percentile rank of the absolute error"


@pytest.mark.parametrize("options", [{"threshold": 1}, {"positive": 1}, {"model": "multinomial"}, {}])
def test_ranks_are_refused_for_classes(options):
    with pytest.raises(InputError, match="--ranks"):
        choose([1, 2, 3] if options else ["a", "b", "c"], ranks=True, **options)
