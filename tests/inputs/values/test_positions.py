import pytest

from gpufair.runtime.errors import InputError
from tests.inputs.reading import movement

BEIJING = [(116.3 + row / 997, 39.9 + row / 1009) for row in range(150)]
METRES = [(743588.25 + row, 3738088.5 + row) for row in range(150)]


def read_positions(positions, names=("lon", "lat"), **options):
    columns = dict(zip(names, map(list, zip(*positions, strict=True)), strict=True))
    read = movement({"id": list(range(len(positions))), **columns}, **options)
    return [row[1:] for row in read.rows], read.log


@pytest.mark.parametrize("stray_at", [0, 150])
def test_swapped_axes_are_mended_wherever_a_stray_row_is(stray_at, any_batch_size):
    swapped = [position[::-1] for position in BEIJING]
    swapped.insert(stray_at, (1.5, 2.5))
    positions, log = read_positions(swapped)
    assert positions.pop(stray_at) == (2.5, 1.5)
    assert positions == BEIJING
    assert "exchanged" in log.warnings[0]


@pytest.mark.parametrize("step", [1, -1])
def test_half_swapped_axes_are_refused(step, any_batch_size):
    with pytest.raises(InputError, match="wrong way round"):
        read_positions([*BEIJING, *(position[::-1] for position in BEIJING)][::step])


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ((0, 0), "rows_at_zero_zero"),
        ((None, 39.9), "rows_with_no_position"),
        ((116.3, float("nan")), "rows_with_no_position"),
        ((39.9, 116.3), "rows_with_an_impossible_position"),
        ((float("inf"), 39.9), "rows_with_an_impossible_position"),
        ((-999, 39.9), "rows_with_an_impossible_position"),
    ],
)
def test_few_bad_rows_are_counted_and_many_refused(bad, cause, any_batch_size):
    positions, log = read_positions([bad, *BEIJING])
    assert (positions, log.dropped, len(log.warnings)) == (BEIJING, {cause: 1}, 1)
    with pytest.raises(InputError, match="200 of 350 rows.*data row 151"):
        read_positions(BEIJING + [bad] * 200)


def test_the_equator_and_the_meridians_are_places():
    edges = [(0, 51.5), (32.5, 0), (-180, -16.5), (180, -16.5), (-1.5, -1.5)] * 30
    assert read_positions(edges)[0] == edges


def test_longitudes_counted_to_360():
    positions, log = read_positions([(179.5, -16.5), (180.5, -16.5)])
    assert positions == [(179.5, -16.5), (-179.5, -16.5)]
    assert "0 to 360" in log.warnings[0]


@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
def test_projected_numbers_need_a_crs(names):
    with pytest.raises(InputError, match="--crs"):
        read_positions(METRES, names)
    assert read_positions([*METRES, (0, 0)], names, crs="epsg:32616")[0] == METRES


def test_small_metres_do_not_pass_for_swapped_degrees():
    with pytest.raises(InputError, match="--crs"):
        read_positions([position[::-1] for position in BEIJING], ("x", "y"))


def test_degrees_under_a_projected_crs():
    with pytest.raises(InputError, match="look like degrees"):
        read_positions(BEIJING, crs="EPSG:3857")
    assert "look like degrees" in read_positions(BEIJING, ("x", "y"), crs="EPSG:3857")[1].warnings[0]


def test_the_crs_chooses_between_two_pairs():
    frame = {"id": [1], "lon": [1.5], "lat": [2.5], "x": [500000.0], "y": [276000.0]}
    assert movement(frame).rows == [(1, 1.5, 2.5)]
    assert movement(frame, crs="EPSG:32631").rows == [(1, 500000, 276000)]


@pytest.mark.parametrize("text", ["743588,25", "743.588,25", "743,588.25", "743 588,25", "743'588.25", "7,4358825E+05"])
def test_number_spellings(text):
    assert read_positions([(text, "3738088")], ("x", "y"), crs="EPSG:32616")[0] == [(743588.25, 3738088)]


@pytest.mark.parametrize("step", [1, -1])
def test_a_mark_that_may_set_off_thousands(step, any_batch_size):
    unclear = [("743,588", "738,088")] * 20
    with pytest.raises(InputError, match="--decimal"):
        read_positions(unclear, ("x", "y"), crs="EPSG:32616")
    assert read_positions(unclear, ("x", "y"), crs="EPSG:32616", decimal=".")[0][10] == (743588, 738088)
    assert read_positions([*unclear, ("1,5", "2")][::step], ("x", "y"), crs="EPSG:32616")[0][10] == (743.588, 738.088)
    with pytest.raises(InputError, match="written both"):
        read_positions([*[("743.588", "738.088")] * 20, ("743.588,5", "2")][::step], ("x", "y"), crs="EPSG:32616")


def test_degrees_have_no_thousands():
    assert read_positions([("116,319", "39,984")])[0] == [(116.319, 39.984)]


def test_whole_degrees_are_pointed_out():
    assert "whole number" in read_positions([(116, 40)] * 30)[1].warnings[0]


def test_warnings_name_no_person_and_no_place():
    frame = {"id": ["ann", "bob"], "lon": ["116.3", "987.6"], "lat": ["39.9", "39.9"]}
    log = movement(frame).log
    assert log.warnings
    assert not any(secret in message for message in log.warnings + log.notices for secret in ("bob", "987"))
