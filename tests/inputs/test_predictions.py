import pyarrow as pa
import pytest

from gpufair.inputs.predictions import read_predictions
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions
from tests.inputs.reading import PEOPLE, predictions, stop_columns


def labels(values, log=None, **options):
    return list(predictions({"id": list(range(len(values))), "prediction": values}, log, **options).values())


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1.0", "0", " 1 ", "-0.0"], [1, 0, 1, 0]),
        ([True, False], ["true", "false"]),
        (["TRUE", " False", "1", "0.0", "Yes"], ["true", "false", "true", "false", "true"]),
        (["YES", "no", "Yes"], ["yes", "no", "yes"]),
        (["approved", "Approved ", "Not  known", "not known"], ["Approved", "Approved", "Not known", "Not known"]),
        (["None", "Low", "ＬＯＷ"], ["None", "LOW", "LOW"]),
        (["0,25", "1,5", "2"], [0.25, 1.5, 2]),
        (["1,234.5", "2"], [1234.5, 2]),
        (["7%", "12.5 %"], [0.07, 0.125]),
        (["1.0", "1", "3+"], ["1", "1", "3+"]),
        (pa.array([0.7, 0.1], pa.float32()), [0.7, 0.1]),
    ],
)
def test_spellings(values, expected):
    assert labels(values) == expected


@pytest.mark.parametrize("gap", [None, "", " ", "NA", "n/a", "NaN", "null", "None", "#N/A", "#DIV/0!", "-"])
@pytest.mark.parametrize("values", [["1", "0"], ["yes", "no"]])
def test_an_empty_label_is_counted_and_never_a_class(gap, values):
    log = RunLog()
    assert labels([values[0], gap, values[1]], log) == labels(values)
    assert log.dropped == {"people_with_an_empty_prediction": 1}


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ([float("nan"), None], "is empty"),
        ([1, float("inf")], "infinite"),
        ([[0.1, 0.9]], "one value a person"),
        ([*(str(number / 7) for number in range(30)), "error"], "also text such as 'error'"),
        (["1,234", "987"], "--decimal"),
        (["1,5", "2.5"], "--decimal"),
    ],
)
def test_refusals(values, complaint):
    with pytest.raises(InputError, match=complaint):
        labels(values)


def test_points_may_set_off_thousands_between_semicolons(save):
    path = save("id;score\na;1.234\nb;987\n")
    with pytest.raises(InputError, match="--decimal"):
        predictions(path)
    assert predictions(path, decimal=",") == {"a": 1234, "b": 987}
    assert predictions(path, decimal=".") == {"a": 1.234, "b": 987}


def test_repeats_count_once_and_conflicts_are_refused(save, any_batch_size):
    text, log = "id,pred\n" + "10,1\n9,0\n10,1.0\n" * 40, RunLog()
    assert list(predictions(save(text), log).items()) == [("9", 0), ("10", 1)]
    assert log.dropped == {"repeated_prediction_rows": 118}
    with pytest.raises(InputError, match="conflicting prediction values for 1 of 2 ids: '9'"):
        predictions(save(text + "9,1\n"))


def test_truth_and_stratum_are_read_only_when_wanted():
    frame = {"id": [2, 1], "pred": [1, 0], "label": ["No", None], "band": ["01", "1.0"]}
    plain = read_predictions(frame, ReadingOptions(), RunLog())
    assert (plain.truth, plain.stratum) == (None, None)
    found = read_predictions(frame, ReadingOptions(metric="errors", columns={"stratum": "Band"}), RunLog())
    assert (found.truth.to_pylist(), found.stratum.to_pylist()) == ([None, "no"], ["1", "01"])
    assert found.column_names == {"id": "id", "prediction": "pred", "truth": "label", "stratum": "band"}
    with pytest.raises(InputError, match="--columns truth="):
        read_predictions({"id": [1], "label": [1]}, ReadingOptions(metric="errors"), RunLog())


def test_which_id_option_applies():
    frame = {"pred": [1], "id": ["row"], "driver": ["ann"], "car": ["van"]}
    assert predictions(frame, columns={"id": "1"}) == {"row": 1}
    assert predictions(frame, columns={"id": "driver"}) == {"ann": 1}
    assert predictions(frame, columns={"id": "driver", "prediction_id": "car"}) == {"van": 1}


def test_two_columns_with_no_header(save):
    assert (
        predictions(save("5,1\n6,0\n"))
        == predictions(save("1,5\n0,6\n"), columns={"prediction": "1"})
        == {"5": 1, "6": 0}
    )


def test_beside_the_movement(any_batch_size):
    log = RunLog()
    frame = stop_columns() | {"pred": [1, 0, 1, None] * 5 + [None] * 4}
    assert predictions(frame, log, beside_movement=True) == dict(zip(PEOPLE[:3], (1, 0, 1), strict=True))
    assert log.dropped == {"people_with_an_empty_prediction": 1}
    with pytest.raises(InputError, match="second file"):
        predictions(stop_columns(), beside_movement=True)


def test_a_stratum_column_that_is_not_used_is_pointed_out():
    log = RunLog()
    found = read_predictions({"id": [1, 2], "pred": [1, None], "Stratum": ["a", "b"]}, ReadingOptions(), log)
    assert (found.stratum, found.empty_ids.to_pylist()) == (None, [2])
    assert "--columns stratum=" in log.warnings[0]
