"""Places whose id or position is in doubt, and far-off positions that are real."""

import numpy as np
import pandas as pd
import pytest

import gpufair
from gpufair.runtime.errors import InputError
from tests.inputs.reading import EXPECTED, movement
from tests.inputs.test_doubts import stops_of, town, warnings_of
from tests.inputs.test_places import ROWS, places, visits


def with_a_second_position(rows, north_degrees):
    table = pd.DataFrame(places())
    return pd.concat([table[:rows].assign(lat=table.lat + north_degrees), table])


def test_positions_of_one_id_that_lie_close_together_give_their_middle():
    read = movement(visits(station_id=list(ROWS)), places=with_a_second_position(10, 0.0002))
    assert read.column(2) == pytest.approx([row[2] + 0.0001 * (at < 10) for at, row in enumerate(EXPECTED)], abs=1e-9)
    assert not read.log.dropped and read.log.warnings[0].startswith("10 of the 24 ids")


def test_ids_with_positions_far_apart_are_counted_if_few_and_refused_if_many():
    read = movement(visits(station_id=list(ROWS)), places=with_a_second_position(1, 0.01))
    assert (read.rows, read.log.dropped) == (EXPECTED[1:], {"rows_at_an_unknown_place": 1})
    assert "far apart" in read.log.warnings[0]
    with pytest.raises(InputError, match=r"2 of the 24 .* far apart"):
        movement(visits(station_id=list(ROWS)), places=with_a_second_position(2, 0.01))


@pytest.mark.parametrize(("own", "listed"), [("{}", "{:03}"), ("{:04}", "{}"), ("s{}", "S{}")])
def test_place_ids_that_differ_in_case_or_leading_zeros_are_joined_and_counted(own, listed):
    read = movement(visits(station_id=list(map(own.format, ROWS))), places=places(ids=map(listed.format, ROWS)))
    assert read.rows == EXPECTED and "24 were found" in read.log.warnings[0]


def test_a_place_id_that_could_be_two_is_joined_to_neither():
    ids = ["ab", "AB", *map(str, ROWS[2:])]
    read = movement(visits(station_id=["Ab", *ids[1:]]), places=places(ids=ids))
    assert read.rows == EXPECTED[1:]


def test_the_stops_of_a_timetable_need_no_option():
    listed = pd.DataFrame(places("stop_id")).rename(columns={"lon": "stop_lon", "lat": "stop_lat"})
    assert movement(visits(stop_id=list(ROWS)), places=listed).rows == EXPECTED


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("lacking", "said"), [(0, False), (3, True)])
def test_the_verdict_tells_of_places_with_no_position(lacking, said):
    table = {"id": np.arange(96) // 2, "site": np.arange(96) % 24}
    decisions = {person: person % 2 for person in range(48)}
    listed = pd.DataFrame(places()).drop(index=[0, 2, 4][:lacking])
    quick = {"resolutions": [400], "shifts": 1, "permutations": 99, "verdict_only": True, "threads": 1}
    result = gpufair.audit(table, decisions, places=listed, **quick)
    assert result.summary["coverage"]["share"] == 1
    assert ("no position for 12 rows" in result.describe()) == said


def test_a_far_station_among_stations_is_no_placeholder_unless_it_is_round():
    def stations(far):
        table = town(far)
        return table | {axis: np.append(table[axis][:30], table[axis][30:57].repeat(10)) for axis in ("lon", "lat")}

    assert "placeholder" not in stops_of(stations((-77.0063, 38.8977)))[1]
    with pytest.raises(InputError, match="placeholder"):
        stops_of(stations((-1, -1)))


def test_the_far_home_of_one_family_is_not_given_away():
    table = {name: values[24:] for name, values in town((-77.0063, 38.8977)).items()} | {"prediction": [1] * 276}
    assert not warnings_of(table, columns="home_lon=lon,home_lat=lat")


def test_the_distance_to_a_placeholder_is_that_on_the_globe():
    with pytest.raises(InputError, match=r"13,7\d\d km"):
        stops_of(town((-180, -90)))
