import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.inputs.predictions import read_predictions
from gpufair.inputs.values.ids import id_order, match_ids
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions
from tests.inputs.reading import as_text, movement, predictions
from tests.oracles.inputs import id_key

QUICK = settings(derandomize=True, max_examples=30, deadline=None)
TEXT_IDS = st.one_of(st.integers().map(str), st.text("-0179aZé\n😀", min_size=1, max_size=4))


def ordered(ids):
    return ids.take(id_order(ids))


@QUICK
@given(st.lists(TEXT_IDS, unique=True))
def test_order_of_text(ids):
    assert ordered(pa.array(ids, pa.string())).to_pylist() == sorted(ids, key=id_key)


@QUICK
@given(st.sets(st.integers(-(2**63), 2**63 - 1) | st.integers(-9, 9)), st.sets(TEXT_IDS))
def test_integers_match_their_digits(numbers, texts):
    left = ordered(pa.array(list(numbers), pa.int64()))
    texts |= set(map(str, sorted(numbers)[::2]))
    right = ordered(pa.array(list(texts), pa.string()))
    in_left, in_right = match_ids(left, right)
    shared = sorted(set(map(str, numbers)) & texts, key=id_key)
    assert list(map(str, left.take(in_left).to_pylist())) == right.take(in_right).to_pylist() == shared


def test_integer_types_match_without_floats():
    found = match_ids(pa.array([-1, 2**53, 2**53 + 1]), pa.array([2**53 + 1, 2**64 - 1], pa.uint64()))
    assert [positions.tolist() for positions in found] == [[2], [0]]


@QUICK
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 12)), min_size=1), st.sampled_from([int, str]))
def test_ids_in_runs_or_not_are_coded_alike(runs, kind):
    ids = [kind(person) for person, length in runs for _ in range(length)]
    read = movement({"id": ids, "lon": [1.5] * len(ids), "lat": [2.5] * len(ids)})
    assert read.column(0) == ids
    assert read.source.ids().to_pylist() == list(dict.fromkeys(ids))


@pytest.mark.parametrize("kind", [pa.int16(), pa.uint64(), pa.string()])
def test_ids_keep_their_type(kind):
    frame = {"id": pa.array([3, None, 1]).cast(kind), "lon": [1.5] * 3, "lat": [2.5] * 3}
    read = movement(frame)
    assert (read.source.ids(), read.log.dropped) == (pa.array([3, 1]).cast(kind), {"rows_with_no_id": 1})


@pytest.mark.parametrize("dtype", ["Int64", object])
def test_long_ids_beside_a_missing_one(dtype):
    frame = pd.DataFrame({"id": pd.Series([2**53, None, 2**53 + 1], dtype=dtype), "pred": [1, 1, 0]})
    assert predictions(frame) == {2**53: 1, 2**53 + 1: 0}


def test_integers_that_pandas_made_floats_of(save):
    frame = pd.DataFrame({"id": [1, np.nan, 20], "pred": [1, 1, 0]})
    assert predictions(frame) == {1: 1, 20: 0}
    assert predictions(save(frame.to_csv())) == {"1": 1, "20": 0}


@pytest.mark.parametrize(
    "ids", [[2.0**60], ["1.23457E+11"], ["1,23457E+11"], ["1E+11"], ["1.23457e+06"], pa.array([2.0**24], pa.float32())]
)
def test_rounded_ids_are_refused(ids):
    with pytest.raises(InputError, match="rounded"):
        predictions({"id": ids, "pred": [1]})


def points_in_id_order(path):
    """What an audit sees of points with no ids: the row number, position and prediction of each person."""
    read = movement(path)
    places = {number: place for number, *place in read.rows}
    found = read_predictions(path, ReadingOptions(), RunLog(), beside_movement=True)
    ids = ordered(read.source.ids())
    in_movement, in_predictions = match_ids(ids, found.ids)
    assert ids.take(in_movement).to_pylist() == found.ids.take(in_predictions).to_pylist()
    pairs = zip(ids.take(in_movement).to_pylist(), found.prediction.take(in_predictions).to_pylist(), strict=True)
    return [(number, *places[number], label) for number, label in pairs]


def test_points_with_no_ids_do_not_depend_on_row_order(save, any_batch_size):
    generator = random.Random(0)
    rows = [
        (generator.choice([116.5, 117.5]), generator.choice([39.5, 40.5]), generator.randrange(2)) for _ in range(60)
    ]
    rows += [("deg", "deg", "class"), (116.5, 39.5, ""), (0, 0, 1)]
    audited = []
    for header in (("lon", "lat", "pred"), ("lon", "lat", "pred"), ("lat", "lon", "pred")):
        generator.shuffle(rows)
        people = points_in_id_order(save(as_text([header, (" ", " ", " "), *rows])))
        assert all(rows[number - 1] == tuple(rest) for number, *rest in people)
        audited.append([person[1:] for person in people])
    assert len(audited[0]) == 60
    assert audited[0] == audited[1] == audited[2]


def test_points_with_no_ids_are_not_joined_to_another_file():
    ids = movement({"lon": [1.5, 2.5], "lat": [3.5, 4.5]}).source.ids()
    with pytest.raises(InputError, match="never paired by position"):
        match_ids(ordered(ids), pa.array([1, 2]))


def test_a_column_of_row_numbers_taken_for_ids_is_pointed_out():
    frame = {"id": list(range(30)), "lon": [1.5] * 30, "lat": [2.5] * 30, "time": ["2024-03-04"] * 30}
    assert "numbers rows" in movement(frame).log.warnings[0]


def test_ids_that_r_and_numpy_write_with_an_exponent():
    found = predictions({"id": ["1e+05", f"{7:.18e}", "1e5"], "pred": [1, 0, 1]})
    assert found == {"100000": 1, "7": 0, "1e5": 1}


def test_numbers_in_the_other_byte_order():
    assert predictions(pd.DataFrame({"id": np.array([3], ">i8"), "pred": np.array([0.5], ">f8")})) == {3: 0.5}
