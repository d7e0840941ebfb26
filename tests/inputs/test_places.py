import pytest

import gpufair
from gpufair.runtime.errors import InputError
from tests.inputs.reading import EXPECTED, STOPS, as_text, movement, predictions, stop_columns

ROWS = range(len(STOPS))


def places(key="station_id", ids=ROWS, **more):
    return {**more, key: list(ids), "lon": stop_columns()["lon"], "lat": stop_columns()["lat"]}


def visits(**named):
    return {name: values for name, values in stop_columns().items() if name not in ("lon", "lat")} | named


@pytest.mark.parametrize(
    ("own", "key"), [("station_id", "station_id"), ("venue", "id"), ("Stop Code", "code"), ("gate", "gate")]
)
def test_the_columns_that_join_are_found(save, own, key, any_batch_size):
    listed = places(key, range(100, 124), capacity=list(range(123, 99, -1)), town=["A"] * 24)
    path = save(as_text([listed, *zip(*listed.values(), strict=True)]))
    assert movement(visits(**{own: [100.0 + row for row in ROWS]}), places=path).rows == EXPECTED


def test_the_refusal_suggests_places_and_columns_settle_unknown_names():
    table = visits(wo=list(ROWS))
    with pytest.raises(InputError, match="--places FILE"):
        movement(table)
    with pytest.raises(InputError, match="--columns place=NAME"):
        movement(table, places=places())
    with pytest.raises(InputError, match="--places FILE"):
        movement(table, columns="place=wo")
    assert movement(table, places=places(), columns="place=wo").rows == EXPECTED


@pytest.mark.parametrize(
    "ends", [("start_station_id", "end_station_id"), ("origin", "destination"), ("PULocationID", "DOLocationID")]
)
def test_both_ends_of_a_trip(ends):
    table = visits(**{ends[0]: list(ROWS), ends[1]: list(ROWS)[::-1]})
    expected = [(*row[:3], *other[1:3], *row[3:]) for row, other in zip(EXPECTED, EXPECTED[::-1], strict=True)]
    assert movement(table, places=places()).rows == expected
    assert "--kind trips" in movement(table, places=places(), columns={"place": ends[0]}).log.warnings[0]
    assert movement(table, places=places(), columns={"place": ends[0]}, kind="trips").rows == expected


def test_ids_that_the_table_lacks_are_counted():
    read = movement(visits(station_id=[90, 90, 91, *ROWS[3:]]), places=places())
    assert (read.rows, read.log.dropped) == (EXPECTED[3:], {"rows_at_an_unknown_place": 3})
    assert "no position for 2 of the place ids" in read.log.warnings[-1]
    with pytest.raises(InputError, match="spell the ids alike"):
        movement(visits(station_id=[f"S{row}" for row in ROWS]), places=places())


def test_points_with_no_id_carry_their_predictions():
    found = predictions({"site": [2, 99, 0], "prediction": [1, 1, 0]}, beside_movement=True, places=places())
    assert found == {3: 0, 1: 1}


@pytest.mark.filterwarnings("ignore")
def test_an_index_settles_the_places_and_the_codes_for_positions(tmp_path):
    table = {"id": list(ROWS), "site": list(ROWS)}
    index = gpufair.prepare(table, tmp_path / "a.index", places=places(), resolutions=[400], shifts=1, threads=1)
    decisions, quick = {row: row % 2 for row in ROWS}, {"permutations": 99, "verdict_only": True, "threads": 1}
    assert gpufair.audit(index, decisions, missing=-1, **quick).summary["parameters"]["places"] == "dict"
    for option in ({"places": places()}, {"missing": "position=-1"}):
        with pytest.raises(InputError, match="prepare again"):
            gpufair.audit(index, decisions, **option, **quick)
