from types import SimpleNamespace

import numpy as np
import pytest
from pyproj import Transformer

from gpufair.inputs.predictions import read_people_columns, read_predictions
from gpufair.inputs.records import Homes
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions
from gpufair.trajectories.known_homes import homes_in_plane
from tests.inputs.reading import EXPECTED, movement, stop_columns

PEOPLE = """id,prediction,age,job,zip,east,north
3,1,40,Nurse,02134,-84.3,33.7
1,0,,cook,10001,,
2,1,"29",nurse,,0,0
4,,50,,10001,-84.4,33.8
"""
HOME = "home_lon=east,home_lat=north"


def read(path, *wanted, log=None, beside=False, **options):
    asked = dict.fromkeys(wanted, "--given")
    return read_predictions(path, ReadingOptions(**options), log or RunLog(), beside_movement=beside, wanted=asked)


def values(found):
    return {name: column.to_pylist() for name, column in found.columns.items()}


def test_columns_come_as_numbers_or_text_in_id_order(save):
    assert values(read(save(PEOPLE), "Age", "job", "zip", "prediction")) == {
        "Age": [None, 29.0, 40.0],
        "job": ["cook", "Nurse", "Nurse"],
        "zip": ["10001", None, "02134"],
        "prediction": [0.0, 1.0, 1.0],
    }


def test_an_absent_column_is_refused_with_the_choices(save):
    with pytest.raises(InputError, match=r"no column 'rent', which --given names.*'age'.*activity and home"):
        read(save(PEOPLE), "rent")


def test_columns_beside_the_movement_must_be_one_for_each_person(save):
    text = "id,lon,lat,time,prediction,age\n1,5,5,2024-01-01 10:00,1,\n1,5,6,2024-01-01 12:00,1,30\n"
    assert values(read(save(text), "age", beside=True)) == {"age": [30.0]}
    with pytest.raises(InputError, match="conflicting column 'lat' values"):
        read(save(text), "lat", beside=True)


def test_points_that_tie_take_their_columns_in_one_order(save):
    rows = ["5,5,1,30", "5,5,1,20", "4,5,0,70", "5,5,1,25"]
    for order in (rows, rows[::-1]):
        found = read(save("\n".join(["lon,lat,prediction,age", *order])), "age", beside=True)
        assert values(found) == {"age": [70.0, 20.0, 25.0, 30.0]}


def test_people_with_no_home_stay_in_and_are_counted(save):
    log = RunLog()
    homes = read(save(PEOPLE), log=log, columns=HOME).homes
    np.testing.assert_array_equal([homes.x, homes.y], [[np.nan, np.nan, -84.3], [np.nan, np.nan, 33.7]])
    assert log.warnings[-1].startswith("2 of the 3 people") and homes.in_degrees


def test_homes_are_checked_as_positions_are(save):
    path = save("id,prediction,east,north\n" + "".join(f"{at},1,74000{at},3730000\n" for at in range(5)))
    with pytest.raises(InputError, match="no longitude and latitude.*home_x="):
        read(path, columns=HOME)
    assert read(path, columns="home_x=east,home_y=north").homes.x[4] == 740004
    with pytest.raises(InputError, match="two columns"):
        read(path, columns="home_x=east,home_lat=north")


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:2240", "EPSG:32616"])
def test_homes_are_put_in_the_plane_of_the_stops(crs):
    x_m, y_m = Transformer.from_crs(4326, 32616, always_xy=True).transform(-84.3, 33.7)
    stops = SimpleNamespace(crs="EPSG:32616", arrays=SimpleNamespace(x_m=np.array([x_m]), y_m=np.array([y_m])))
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(-84.3, 33.7)
    x, y = np.array([x, np.nan]), np.array([y, np.nan])
    found = homes_in_plane(Homes(x, y, crs == "EPSG:4326"), stops, crs)
    np.testing.assert_allclose(found, [[x_m, np.nan], [y_m, np.nan]], atol=0.01)
    with pytest.raises(InputError, match="from every stop"):
        homes_in_plane(Homes(y, x, crs == "EPSG:4326"), stops, crs)


def test_a_table_of_people_needs_no_prediction(save):
    path = save("user_id,age\n10,\n9,41\n")
    people = read_people_columns(path, ReadingOptions(), RunLog(), {"age": "--given"})
    assert (people.ids.to_pylist(), people.columns["age"].to_pylist()) == (["9", "10"], [41, None])


def test_homes_may_have_the_names_of_the_movements_own_columns():
    assert movement(stop_columns(), columns="home_lon=lon,home_lat=lat").rows == EXPECTED


@pytest.mark.parametrize(
    ("written", "numbers"),
    [
        (["1950-07-02", "NA", "2000-01-01"], [1950.5, None, 2000]),
        (["02/07/1950", None, "31/12/1999"], [1950.5, None, 2000]),
        (np.array(["1950-07-02", "NaT", "2000-01-01"], "M8[ms]"), [1950.5, None, 2000]),
        (["$1,200.50", "", "-$7"], [1200.5, None, -7]),
        (["$5", None, "5 €"], ["$5", None, "5 €"]),
    ],
)
def test_dates_and_amounts_of_money_are_numbers(written, numbers):
    found = values(read({"id": [1, 2, 3], "prediction": [0, 1, 1], "since": written}, "since"))["since"]
    assert found == pytest.approx(numbers, abs=0.01)


@pytest.mark.parametrize(
    ("columns", "warning"), [(["home"], "rename it"), (["Home_Lon", "Home_Lat"], "--columns home_lon=home_lon,")]
)
@pytest.mark.parametrize("controls", [(), ("home",)])
def test_columns_that_given_home_does_not_read_are_named(columns, warning, controls):
    table, log = {"id": [1, 2], "prediction": [0, 1], **{name: [3, 4] for name in columns}}, RunLog()
    read_predictions(table, ReadingOptions(), log, controls=controls)
    assert [warning in text for text in log.warnings] == [True] * len(controls)


@pytest.mark.parametrize("code", ["V57", "100A"])
def test_a_code_with_a_letter_makes_numbered_codes_categories(code):
    codes = [code, *map(str, range(100, 139))]
    assert values(read({"id": range(40), "prediction": [0, 1] * 20, "trade": codes}, "trade"))["trade"] == codes
