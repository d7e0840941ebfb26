from dataclasses import replace

import numpy as np
import pytest
import shapely

from gpufair.hotspots.fitting import outlines, vicinity
from tests.hotspots.towns import audit, blob, checked_hotspots, decisions, overlap, placed, stops_at, town, visitors

PAIR = (blob(450, 500, 300), blob(1500, 1400, 300))


@pytest.mark.parametrize(
    ("regions", "people", "each"),
    [
        ([blob(700, 900, 160)], 6000, 4),
        (PAIR, 6000, 4),
        ([blob(450, 500, 330), blob(1500, 600, 330), blob(1000, 1550, 330)], 12_000, 6),
        ([blob(700, 900, 260)], 6000, 1),
    ],
    ids=["one region", "two", "three", "single points"],
)
def test_one_bias_gives_one_hotspot_with_its_regions(regions, people, each):
    stops = town(people, each)
    truth = visitors(stops, *regions)
    (hotspot,) = checked_hotspots(stops, decisions(stops, (truth, 0.05)))
    assert len(hotspot.regions) == len(regions)
    assert overlap(hotspot.members, truth) > 0.8


@pytest.mark.parametrize("cells", ["hexagon", "adaptive"])
def test_other_cells_lead_to_the_same_people(cells):
    stops = town()
    truth = visitors(stops, *PAIR)
    (hotspot,) = checked_hotspots(stops, decisions(stops, (truth, 0.05)), cells=cells)
    assert overlap(hotspot.members, truth) > 0.8


def test_separate_biases_come_out_apart_and_strongest_first():
    stops = town(8000, 2)
    truths = [visitors(stops, blob(*place)) for place in [(500, 500, 260), (1500, 500, 200), (1000, 1500, 170)]]
    hotspots = checked_hotspots(stops, decisions(stops, *zip(truths, (0.05, 0.05, 0.99), strict=True)))
    assert all(overlap(hotspot.members, truth) > 0.75 for hotspot, truth in zip(hotspots, truths, strict=True))


def test_opposite_biases_side_by_side_stay_apart():
    stops = town(each=1)
    low, high = (visitors(stops, placed(shapely.box(x, 700, x + 450, 1200))) for x in (500, 950))
    hotspots = checked_hotspots(stops, decisions(stops, (low, 0.02), (high, 0.98), base=0.5))
    assert sorted(hotspot.gap > 0 for hotspot in hotspots) == [False, True]


def test_a_bias_on_most_people_is_described_by_a_part_of_them():
    stops = town(each=2)
    truth = visitors(stops, placed(shapely.box(0, 0, 1000, 2000)))
    (hotspot,) = checked_hotspots(stops, decisions(stops, (truth, 0.3), base=0.7))
    assert np.isin(hotspot.members, truth).mean() > 0.95


def test_a_bias_over_half_of_the_town_is_one_hotspot():
    stops = town(each=1)
    truth = visitors(stops, placed(shapely.Polygon([(0, 0), (1250, 0), (750, 2000), (0, 2000)])))
    (hotspot,) = checked_hotspots(stops, decisions(stops, (truth, 0.3), base=0.7))
    favoured = np.setdiff1d(np.arange(stops.people), truth)
    assert overlap(hotspot.members, truth if hotspot.gap < 0 else favoured) > 0.9


def test_the_arms_of_a_bent_region_are_joined():
    stops = town(10_000, 1)
    truth = visitors(stops, placed(shapely.LineString([(500, 1500), (500, 500), (1500, 500)]).buffer(100)))
    (hotspot,) = checked_hotspots(stops, decisions(stops, (truth, 0.05)))
    assert overlap(hotspot.members, truth) > 0.85


def test_the_other_side_of_a_divide_is_no_second_hotspot():
    stops = town(10_000, 1)
    bend = shapely.LineString([(200, 1800), (200, 200), (1800, 200)]).buffer(150, cap_style="square")
    (hotspot,) = checked_hotspots(stops, decisions(stops, (visitors(stops, placed(bend)), 0.05)))
    assert len(hotspot.regions) == 1  # as everyone has one stop


def test_a_bias_that_fades_with_distance_has_no_echo():
    stops = town(12_000, 1)
    distance_m = shapely.distance(placed(shapely.Point(1000, 1000)), shapely.points(stops.arrays.x_m, stops.arrays.y_m))
    outcomes = decisions(stops, (slice(None), 0.8 - 0.8 * np.exp(-((distance_m / 500) ** 2))))
    assert len(checked_hotspots(stops, outcomes)) == 1


def test_a_harsh_core_within_a_mild_district_is_kept():
    stops = town(20_000, 1)
    district, core = visitors(stops, blob(1000, 1000, 600)), visitors(stops, blob(1000, 1000, 170))
    first, second = checked_hotspots(stops, decisions(stops, (district, 0.7), (core, 0.0), base=0.85))
    assert overlap(first.members, core) > 0.9
    assert overlap(second.members, district) > 0.8


def test_sampling_a_crowd_finds_the_same_people(monkeypatch):
    monkeypatch.setattr(outlines, "_MOST_IN_VICINITY", 1500)
    monkeypatch.setattr(vicinity, "_MOST_AT_BORDER", 500)
    stops = town(each=1)
    truth = visitors(stops, blob(1000, 1000, 600))
    (hotspot,) = checked_hotspots(stops, decisions(stops, (truth, 0.1)))
    assert overlap(hotspot.members, truth) > 0.9


@pytest.mark.parametrize(("direction", "sign"), [("lower", -1), ("higher", 1)])
def test_a_direction_keeps_to_its_own_bias(direction, sign):
    stops = town(each=2)
    truths = {-1: visitors(stops, blob(500, 500, 220)), 1: visitors(stops, blob(1500, 1500, 220))}
    outcomes = decisions(stops, (truths[-1], 0.1), (truths[1], 0.9), base=0.5)
    (hotspot,) = checked_hotspots(stops, outcomes, direction=direction)
    assert hotspot.gap * sign > 0
    assert overlap(hotspot.members, truths[sign]) > 0.8


def test_a_hotspot_does_not_shrink_below_min_people():
    stops = town(each=1)
    truth = visitors(stops, blob(750, 750, 180))
    (hotspot,) = checked_hotspots(stops, decisions(stops, (truth, 0.0)), min_people=2 * len(truth))
    assert np.isin(truth, hotspot.members).mean() > 0.9


def test_several_classes():
    stops = town()
    truth, values = visitors(stops, *PAIR), np.random.default_rng(3).integers(0, 2, stops.people, np.int32)
    values[truth] = 2  # so that the class is gone once these people are set aside
    outcomes = replace(decisions(stops), model="multinomial", values=values, classes=("a", "b", "c"))
    (hotspot,) = checked_hotspots(stops, outcomes)
    assert hotspot.shown_class == "c"
    assert overlap(hotspot.members, truth) > 0.9


@pytest.mark.parametrize("mean", [0.0, 1e9])
def test_scores(mean):
    stops = town()
    truth, values = visitors(stops, *PAIR), np.random.default_rng(3).normal(mean, 1, stops.people)
    values[truth] -= 1.5
    (hotspot,) = checked_hotspots(stops, replace(decisions(stops), model="normal", values=values, classes=()))
    assert overlap(hotspot.members, truth) > 0.8
    assert hotspot.gap == pytest.approx(-1.5, abs=0.25)


def test_strata_keep_a_hotspot_out_of_the_district_that_they_explain():
    stops = town(10_000, 1)
    poor, truth = visitors(stops, placed(shapely.box(0, 0, 1000, 2000))), visitors(stops, blob(1270, 1000, 240))
    strata = np.isin(np.arange(stops.people), poor).astype(np.int32)
    outcomes = decisions(stops, (poor, 0.3), (truth, 0.3), base=0.8, strata=strata)
    (hotspot,) = checked_hotspots(stops, outcomes)
    assert overlap(hotspot.members, truth) > 0.8
    assert hotspot.expected > 0.7


def test_one_building_is_not_given_away_by_its_outline():
    places_m = np.random.default_rng(4).integers(0, 9, (3000, 1, 2)) * 250.0  # every stop on a corner of the cells
    stops = stops_at(places_m)
    truth = np.flatnonzero((places_m[:, 0] == 1000).all(axis=1))
    (hotspot,) = checked_hotspots(stops, decisions(stops, (truth, 0.0), base=0.8))
    assert hotspot.members.tolist() == truth.tolist()


def test_no_place_is_named_when_everyone_stops_everywhere():
    places_m = np.tile([(100.0, 100.0), (100.0, 100.0), (1900.0, 1900.0)], (400, 1, 1))
    places_m[:150, 1] = 1900
    stops = stops_at(places_m)
    done = audit(stops, decisions(stops, (slice(150), 0.1), base=0.9), top_cells=1, direction="lower")
    for hotspot in done.hotspots():  # only two stops there set people apart
        assert hotspot.members.tolist() == list(range(150))
        assert [region.condition.least_stops for region in hotspot.regions] in ([2], [1])


@pytest.mark.parametrize("seed", range(6))
def test_odd_little_audits_keep_every_promise(seed):
    random = np.random.default_rng(seed)
    people, each = random.choice([60, 300]), random.choice([1, 3])
    places_m = random.integers(0, random.choice([3, 12]), (people, each, 2)) * random.choice([125.0, 250.0, 40_000.0])
    model = ["bernoulli", "multinomial", "normal"][seed % 3]
    biased = random.random(people) < 0.35
    places_m[biased, 0] = -places_m.max()
    stops = stops_at(places_m)
    values = {
        "bernoulli": (biased ^ (random.random(people) < 0.02)).astype(np.int32),
        "multinomial": np.where(biased, 2, random.integers(0, 2, people)).astype(np.int32),
        "normal": 5 * biased + random.choice([0, 1]) * random.standard_t(4, people),
    }[model]
    classes = {"bernoulli": ("0", "1"), "multinomial": ("a", "b", "c"), "normal": ()}[model]
    strata = np.arange(people, dtype=np.int32) % 3 if seed % 2 else None
    outcomes = replace(decisions(stops), model=model, values=values, classes=classes, strata=strata)
    cells = random.choice(["square", "hexagon", "adaptive"])
    hotspots = checked_hotspots(stops, outcomes, cells=cells, min_people=int(random.choice([1, 8])))
    assert overlap(hotspots[0].members, np.flatnonzero(biased)) > 0.9


def test_no_evidence_gives_no_hotspot():
    stops = town(1000)
    assert audit(stops, decisions(stops)).hotspots() == []


def test_threads_and_repetition_change_nothing():
    stops = town()
    outcomes = decisions(stops, (visitors(stops, *PAIR), 0.05))
    (one,), (two,) = (audit(stops, outcomes, threads=threads).hotspots() for threads in (1, 2))
    assert one.regions == two.regions
    assert one.members.tolist() == two.members.tolist()
