from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.experiment.bias import buffering
from gpufair.experiment.bias.buffering import StopIndex
from gpufair.experiment.bias.configurations import PAPER_RANGES, vary
from gpufair.experiment.bias.injection import Injector, Predictor
from gpufair.experiment.bias.planting import Planter
from gpufair.experiment.city.simulation import Simulation
from gpufair.experiment.demo import make_demo_city
from gpufair.experiment.options import Configuration
from gpufair.runtime.errors import InputError
from tests.oracles import injection as oracle

SHAPES = [
    shapely.Polygon([(0, 0), (300, 20), (150, 100), (280, 310), (-20, 200)]),
    shapely.box(100, 100, 500, 400).difference(shapely.box(200, 200, 300, 300)),
    shapely.MultiPolygon(
        [shapely.box(-200, -200, -100, -100), shapely.Polygon([(400, 0), (400, 0), (500, 0), (450, 90)])]
    ),
]


def index_of(people_stops):
    points = np.array([point for stops in people_stops for point in stops], float)
    return StopIndex(np.cumsum([0, *map(len, people_stops)]), points[:, 0].copy(), points[:, 1].copy())


def injector_of(people_stops, seed=0, polygons=None, strata=None, **predictor):
    planter = Planter(index_of(people_stops), seed, polygons)
    return Injector(pa.array(range(len(people_stops))), planter, seed, Predictor(**predictor), strata)


@pytest.fixture(scope="module")
def town():
    ((_, diary),) = Simulation(people=600, days=3, side_m=3000).diaries()
    return [[(z.real, z.imag) for z in part] for part in np.split(diary.position_m, diary.offsets[1:-1])]


point = st.tuples(st.integers(-6, 12).map(lambda n: 50.0 * n) | st.floats(-300, 600), st.floats(-300, 600))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.lists(point, max_size=6), min_size=1, max_size=15).filter(any),
    st.lists(st.sampled_from(SHAPES), min_size=1, max_size=3),
    st.integers(1, 3),
    st.integers(1, 8),
    st.sampled_from([3, 10, 1000]),
)
def test_nearest_people_agree_with_the_oracle_at_any_tile_size(people_stops, polygons, stops, count, tiles):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(buffering, "MOST_TILES", tiles)
        people, reach_m = index_of(people_stops).nearest_people(polygons, stops, count)
    expected = oracle.reaches(people_stops, polygons, stops)
    assert reach_m == pytest.approx([expected[person] for person in people], abs=1e-6)
    assert reach_m[:count] == pytest.approx(sorted(expected.values())[:count], abs=1e-6)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.lists(st.lists(point, max_size=5), min_size=1, max_size=15).filter(any),
    st.lists(st.sampled_from(SHAPES), min_size=1, max_size=3),
    st.integers(1, 2),
    st.integers(1, 6),
)
def test_nearest_residents_agree_with_the_oracle(people_stops, polygons, stops, count):
    homes_m = np.array([own[0] if own else (np.nan, np.nan) for own in people_stops]).T.copy()
    people, reach_m = index_of(people_stops).nearest_residents(homes_m, polygons, stops, count)
    expected = oracle.reaches([own[:1] for own in people_stops], polygons[:1], 1)
    if polygons[1:]:
        others = oracle.reaches(people_stops, polygons[1:], stops)
        expected = {person: max(expected[person], needed) for person, needed in others.items()}
    assert reach_m == pytest.approx([expected[person] for person in people], abs=1e-6)
    assert reach_m[:count] == pytest.approx(sorted(expected.values())[:count], abs=1e-6)


@pytest.mark.parametrize(("regions", "stops", "hotspots"), [(1, 1, 1), (2, 1, 2), (2, 3, 1), (3, 1, 1)])
def test_members_are_exactly_those_who_stop_in_every_outline(town, regions, stops, hotspots):
    dataset = injector_of(town).dataset(Configuration(regions, stops, 25, hotspots))
    assert len(dataset.hotspots) == hotspots
    for hotspot in dataset.hotspots:
        assert len(hotspot.regions) == regions
        assert not any(one.intersects(other) for one, other in combinations(hotspot.regions, 2))
        assert hotspot.members.tolist() == oracle.members(town, hotspot.regions, stops)
        assert abs(len(hotspot.members) - 25) <= 10
    assert set(dataset.affected) == {person for hotspot in dataset.hotspots for person in hotspot.members}


def test_people_who_share_a_spot_are_never_parted():
    spots = np.random.default_rng(0).uniform(0, 5000, (40, 2))
    people_stops = [[tuple(spots[person // 12])] for person in range(480)] + [[(4e6, -3e6)], []]
    injector = injector_of(people_stops)
    for number in range(5):
        (hotspot,) = injector.dataset(Configuration(regions=1, people=40), number).hotspots
        assert len(hotspot.members) in (36, 48)
        assert hotspot.members.tolist() == oracle.members(people_stops, hotspot.regions, 1)


def test_a_data_set_depends_only_on_seed_configuration_and_number(town):
    configuration = Configuration(people=30)
    used = injector_of(town)
    values = [used.dataset(configuration, number).outcomes.values for number in range(3)]
    assert np.array_equal(values[2], injector_of(town).dataset(configuration, 2).outcomes.values)
    assert not np.array_equal(values[2], values[1])
    assert not np.array_equal(values[2], injector_of(town, seed=1).dataset(configuration, 2).outcomes.values)


@pytest.mark.parametrize("magnitude", [0.4, -0.3])
@pytest.mark.parametrize("model", ["bernoulli", "multinomial", "normal"])
def test_the_magnitude_is_the_drop_in_level(town, model, magnitude):
    injector = injector_of(town, model=model)
    inside, outside = [], []
    for number in range(30):
        dataset = injector.dataset(Configuration(regions=1, people=200, magnitude=magnitude), number)
        values = dataset.outcomes.values == 0 if model == "multinomial" else dataset.outcomes.values
        inside.extend(values[dataset.affected])
        outside.extend(np.delete(values, dataset.affected))
    assert np.mean(outside) == pytest.approx(0.6, abs=0.03)
    assert np.mean(inside) == pytest.approx(0.6 - magnitude, abs=0.04)


def test_strata_differ_by_the_gap_and_magnitude_zero_plants_nothing(town):
    strata = np.arange(len(town), dtype=np.int32) % 3
    injector = injector_of(town, strata=strata)
    datasets = [injector.dataset(Configuration(magnitude=0), number) for number in range(30)]
    assert not any(dataset.hotspots or len(dataset.affected) for dataset in datasets)
    rates = np.mean([dataset.outcomes.values for dataset in datasets], axis=0)
    assert [rates[strata == stratum].mean() for stratum in range(3)] == pytest.approx([0.6, 0.7, 0.8], abs=0.02)


def test_only_base_polygons_over_the_data_are_used(town):
    over, elsewhere = shapely.box(500, 500, 1500, 1500), shapely.box(9000, 9000, 9500, 9500)
    injector = injector_of(town, polygons=np.array([elsewhere, over]))
    assert list(injector.planter.polygons) == [over]
    with pytest.raises(InputError, match="only 1 lie over the stops"):
        injector.dataset(Configuration(people=30))


def test_unreachable_targets_are_errors(town):
    with pytest.raises(InputError, match="No hotspot can hold 5,000 people"):
        injector_of(town).dataset(Configuration(people=5000))
    with pytest.raises(InputError, match="--magnitude from -0.4 to 0.6"):
        injector_of(town).dataset(Configuration(magnitude=0.7))
    with pytest.raises(InputError, match="None of 1,000 attempts"):
        injector_of([[(5.0, 5.0)]] * 100).dataset(Configuration(regions=1, people=50))


def test_the_paper_has_21_settings_of_17_configurations():
    paper = vary(PAPER_RANGES)
    assert len(paper) == 21
    assert [setting.configuration for setting in paper].count(Configuration()) == 5


def test_a_single_value_holds_while_another_parameter_varies():
    chosen = vary({"regions": [1], "people": [50, 80, 50]})
    assert [setting.configuration for setting in chosen] == [Configuration(1, 1, 50), Configuration(1, 1, 80)]
    assert [(setting.parameter, setting.value) for setting in chosen] == [("people", 50), ("people", 80)]


def test_the_demo_has_a_prediction_for_everyone():
    stops, predictions, planted = make_demo_city()
    assert set(stops["id"].to_pylist()) == set(predictions["id"].to_pylist())
    assert f"{len(predictions):,} simulated people" in planted
