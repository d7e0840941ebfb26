"""The prediction is the model's output, and both inputs are joined on the same id."""

import pyarrow as pa
import pytest

import gpufair
from gpufair.inputs.predictions import read_predictions
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions
from tests.inputs.reading import predictions

CLASSES, PROBABILITIES = [0, 1, 1], [0.2, 0.9, 0.7]


def chosen(names, **options):
    """Names that end in a dot get probabilities, `age` gets ages, and the others get classes."""
    frame = {"user_id": [1, 2, 3]}
    for name in names.split():
        frame[name.rstrip(".")] = PROBABILITIES if name.endswith(".") else [31, 45, 60] if name == "age" else CLASSES
    return read_predictions(frame, ReadingOptions(**options), RunLog()).column_names["prediction"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("label preds", "preds"),
        ("y_test y_pred y_proba.", "y_pred"),
        ("y_test y_proba.", "y_proba"),
        ("label rawPrediction. probability. prediction", "prediction"),
        ("label rawPrediction. probability. prediction predictedLabel", "predictedLabel"),
        ("label prediction_label prediction_score.", "prediction_label"),
        ("label predict p0. p1.", "predict"),
        ("label .pred_class .pred_yes.", ".pred_class"),
        ("label score. default_PREDICTION prediction_date", "default_PREDICTION"),
        ("class", "class"),
        ("actual_default xgb confidence.", "xgb"),
        ("label confidence.", "label"),
        ("label age", "label"),
        ("y_true label gender", "label"),
    ],
)
def test_the_outputs_of_common_tools(names, expected):
    assert chosen(names) == expected


@pytest.mark.parametrize(
    "names", ["Label Score.", "class probability.", "label xgb", "outcome p1.", "pred preds", "pred_a pred_b"]
)
def test_a_real_tie_is_refused_with_its_candidates(names):
    first, second = (name.rstrip(".") for name in names.split())
    with pytest.raises(InputError, match="--columns prediction=") as caught:
        chosen(names)
    assert repr(first) in str(caught.value) and repr(second) in str(caught.value)
    assert chosen(names, columns={"prediction": first}) == first


@pytest.mark.parametrize(
    "options", [{"threshold": 0.5}, {"ranks": True}, {"metric": "errors"}, {"columns": {"truth": "label"}}]
)
def test_options_can_show_that_the_score_is_meant(options):
    assert chosen("label score.", **options) == "score"


def test_a_score_that_looks_like_a_confidence_is_not_preferred_to_classes():
    frame = {"id": list(range(30)), "churn": [0, 1] * 15, "score": [0.5 + row / 64 for row in range(30)]}
    with pytest.raises(InputError, match="'churn'.*never below 0.5"):
        predictions(frame)
    assert predictions(frame | {"score": [row / 32 for row in range(30)]})[8] == 0.25


@pytest.mark.parametrize("name", ["y_test", "true_class"])
def test_a_truth_alone_is_no_prediction(name):
    with pytest.raises(InputError, match="no prediction column"):
        chosen(name)


@pytest.mark.parametrize(
    "value",
    ["[0.7 0.3]", "[1. 0.]", "(0.7, 0.3)", "{'a': 0.7, 'b': 0.3}", "DenseVector([0.7, 0.3])", "0.7;0.3", "['a', 'b']"],
)
def test_several_values_a_person_are_refused(value):
    with pytest.raises(InputError, match="more than one value a person"):
        predictions({"id": [1, 2], "pred": [value, value.replace("7", "6")]})


def test_intervals_are_classes_and_one_number_in_brackets_is_that_number():
    assert predictions({"id": [1, 2], "pred": ["[0, 5]", "(5, 9]"]}) == {1: "[0, 5]", 2: "(5, 9]"}
    assert predictions({"id": [1, 2], "pred": ["[0.25]", "[1.]"]}) == {1: 0.25, 2: 1}


@pytest.mark.parametrize(("header", "column"), [("user_id,0,1", "3"), ("user_id,0,1", "1"), ("id,-1.0,1.0", "3")])
def test_classes_may_head_their_probabilities(save, header, column):
    path = save(f"{header}\n7,0.75,0.25\n8,0,1\n")
    assert predictions(path, columns={"prediction": column}) == {"7": 0.25, "8": 1}


IDS = {"user_id": [1, 2, 3], "device_id": [3, 1, 2], "id": [2, 3, 1], "person_id": [1, 2, 3], "badge": [3, 2, 1]}
QUICK = {"resolutions": [100], "shifts": 1}


def table(names, **columns):
    return pa.table({name: IDS[name] for name in names.split()} | columns)


def points(names):
    return table(names, lon=[10.0, 10.1, 10.2], lat=[45.0] * 3)


def joined_on(movement, names, **options):
    result = gpufair.audit(movement, table(names, pred=CLASSES), permutations=99, verdict_only=True, **options)
    return [notice.split("id='")[1].split("'")[0] for notice in result.summary["notices"] if "id='" in notice]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("movement", "predicted", "columns", "expected"),
    [
        ("user_id device_id", "device_id", {}, ["device_id", "device_id"]),
        ("device_id", "user_id device_id", {}, ["device_id", "device_id"]),
        ("user_id device_id", "user_id device_id", {"prediction_id": "device_id"}, ["device_id", "device_id"]),
        ("user_id device_id", "user_id device_id", {"id": "2"}, ["device_id", "device_id"]),
        ("user_id device_id", "person_id device_id", {}, ["person_id", "user_id"]),
        ("id badge", "badge", {"prediction_id": "badge"}, ["badge", "badge"]),
        ("badge device_id", "badge device_id", {"id": "badge"}, ["badge", "badge"]),
        ("user_id id", "id", {}, ["id", "user_id"]),
    ],
)
def test_inputs_are_joined_on_the_id_that_both_have(movement, predicted, columns, expected):
    assert joined_on(points(movement), predicted, columns=columns, **QUICK) == expected


@pytest.mark.filterwarnings("ignore")
def test_an_index_remembers_its_id(tmp_path):
    index = gpufair.prepare(points("user_id device_id"), tmp_path / "city.index", **QUICK)
    with pytest.raises(InputError, match="prepare again with --columns id=device_id"):
        joined_on(index, "device_id")
    gpufair.prepare(points("user_id device_id"), index, columns={"id": "device_id"}, **QUICK)
    assert joined_on(index, "user_id device_id") == ["device_id", "device_id"]
