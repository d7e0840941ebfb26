"""The search over hours and routes: against the oracle, and through the whole product."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely

import gpufair
from gpufair.compute.backend import StopPositions
from gpufair.patterns.places import find_places
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions
from gpufair.scan.search import searched_groups
from gpufair.trajectories.records import Stops
from gpufair.zonings.discs import disc_radii_m
from gpufair.zonings.squares import SquareGrid
from tests.cities import CRS, QUICK, assert_same_result, make_town
from tests.oracles import audit, thorough
from tests.scan.cases import BACKENDS, assert_same, findings_of, outcomes_of, random_walks, stop_arrays
from tests.scan.test_search import SIZE_M, THOROUGH, biased_values

WINDOWS = {"Mon-Fri": range(5), "Thu-Sun": range(3, 7)}


def in_discs(walks, radius):
    return [[disc for point in own for disc in thorough.discs_around(*point, radius)] for own in walks]


def once(cells):
    return thorough.combinations_by_level(cells, 1).get(1)


def oracle_classes(walks, days, homes, routes, large):
    """For each class, its samples: lists of layers, each {(first number, cells): people}."""
    radii = disc_radii_m(stop_arrays(walks), SIZE_M)
    squares = [[cell for stop in own for cell in thorough.square_around(*stop, SIZE_M, 0)] for own in walks]
    discs = [in_discs(walks, radius) for radius in radii]
    plain = [*thorough.combinations_by_level(squares, 3).values()]
    plain += [layer for cells in discs for layer in thorough.combinations_by_level(cells, 2).values()]
    plain += [thorough.unequal_pairs(*pair) for pair in zip(discs, discs[2:], strict=False)]

    def with_homes(points, pairs):
        sides = [(in_discs(homes, wide), in_discs(points, narrow)) for wide, narrow in pairs]
        return [thorough.unequal_pairs(*pair) for pair in sides if None not in map(once, pair)]

    hours, mixed, radii = [], [], radii[:-2]
    unequal = list(zip(radii, radii[2:], strict=False))
    every_pair = [*zip(radii, radii, strict=True), *unequal, *(pair[::-1] for pair in unequal)]
    between = [float(f"{radius * 2 ** (step / 8):.2g}") for radius in radii[:-1] for step in (1, 2, 3) if not large]
    for own_days in WINDOWS.values():
        within = [
            [stop for stop, day in zip(*own, strict=True) if day in own_days] for own in zip(walks, days, strict=True)
        ]
        by_radius = (
            thorough.combinations_by_level(in_discs(within, one), 1 + (at % 2 or not large))
            for at, one in enumerate(radii)
        )
        hours.append([layer for levels in by_radius for layer in levels.values()])
        hours[-1] += [layer for radius in between if (layer := once(in_discs(within, radius))) is not None]
        mixed += with_homes(within, zip(radii[3::2], radii[1::2], strict=False) if large else every_pair)
    radii = disc_radii_m(stop_arrays(walks), SIZE_M / 4 * 2**0.5)
    passed = [layer for radius in radii if (layer := once(in_discs(routes, radius))) is not None]
    wide = [radius for radius in radii if radius >= 100]
    return [[plain], [*hours, mixed], [passed, with_homes(routes, zip(wide[2::2], wide[::2], strict=False))]]


def oracle_groups(walks, *kinds):
    """(people, bonus)"""
    classes = oracle_classes(walks, *kinds)
    assert all(any(sample) for samples in classes for sample in samples)
    counts = np.zeros((3, 3, 9))
    for number, samples in enumerate(classes):
        for position, layer in (one for layers in samples for one in enumerate(layers)):
            for (first, cells), people in layer.items():
                counts[number, len(cells) - 1, len(people).bit_length()] += first % 8 == position % 8
    counts[1:, 0] //= 4
    bonuses = np.log((1 + counts.max()) / (1 + counts))
    top = audit.groups([audit.top_cells([(x, y, 0, 0, 0) for x, y in own], SIZE_M, 0, 3) for own in walks])
    groups = [(people, bonuses[:, :, len(people).bit_length()].min() * (len(people) >= 16)) for people in top]
    for own, samples in zip(bonuses, classes, strict=True):
        found = (one for layers in samples for layer in layers for one in layer.items())
        groups += [(people, own[len(cells) - 1, len(people).bit_length()]) for (_, cells), people in found]
    return groups


@pytest.mark.parametrize("large", [False, True])
def test_hours_and_routes_match_the_oracle(large, monkeypatch):
    if large:
        monkeypatch.setattr("gpufair.scan.visit_kinds.MOST_STOPS_SEARCHED_FINELY", 0)
    random, model = np.random.default_rng(5), "bernoulli"
    walks, routes = (
        [(2.5 * np.reshape(own, (-1, 2))).tolist() for own in random_walks(random, 70, 3, most)] for most in (12, 5)
    )
    days = [random.integers(7, size=len(own)).tolist() for own in walks]
    homes, passed = [own[:1] for own in walks], stop_arrays(routes)
    first_minutes = 1440 * np.concatenate(days) + 600
    stops = Stops(
        *(pa.array(range(70)), stop_arrays(walks), CRS, "fixes"),
        known_homes_m=np.array([own[0] if own else (np.nan, np.nan) for own in homes]).T,
        week_minutes=np.array([first_minutes, 0 * first_minutes], np.uint16),
        routes=StopPositions(passed.offsets, passed.x_m, passed.y_m),
        route_square_m=25.0,
    )
    options, grids = THOROUGH | {"hours": list(WINDOWS), "routes": True}, [SquareGrid(SIZE_M, 0)]
    top = find_places(stops, grids, BACKENDS["cpu"], 3, 1, RunLog())
    families = searched_groups(stops, grids, top, ScanOptions(**options), RunLog())[1]
    groups, values = oracle_groups(walks, days, homes, routes, large), biased_values(random, routes, model)
    mined = [
        tuple(block.row(row))
        for one in families
        for block in one.mine(lambda: 1, None, (0, 1))
        for row in range(len(block))
    ]
    assert sorted(mined) == sorted(people for people, _ in groups)
    scores, maxima = audit.score_groups(list(set(groups)), values.tolist(), model, None, "both", 9)
    findings = findings_of(families, outcomes := outcomes_of(values, model), **options)
    assert findings.statistic == pytest.approx(max(scores), rel=1e-9)
    assert findings.null_maxima == pytest.approx(maxima, rel=1e-9)
    assert_same(findings_of(families, outcomes, **options | {"backend": "numpy", "exhaustive": True}), findings)


@cache
def city_fixes():
    """Fixes every 4 minutes of people who stay at six of a few places, by day or by night, on a Saturday."""
    random, people = np.random.default_rng(1), 400
    places = random.uniform(0, 2500, (16, 2)) + (740_000, 3_735_000)
    ticks, knots = np.arange(0, 110, 4), (np.arange(6)[:, None] * 20 + [0, 14]).ravel()
    tables = []
    for person in range(people):
        own = (places[random.choice(16, 6)] + random.normal(0, 30, (6, 2))).repeat(2, axis=0)
        minutes = ticks + 60 * random.choice([1, 9, 14, 18])
        x, y = (np.interp(ticks, knots, axis) for axis in own.T)
        tables.append(pd.DataFrame({"id": person, "time": np.datetime64("2024-03-09T00:00") + minutes, "x": x, "y": y}))
    return pd.concat(tables, ignore_index=True)


@pytest.mark.parametrize(
    ("bias", "looking", "record"),
    [
        ({"during": "22-06"}, {"hours": ["22-06", "12-17"]}, {"hours": "22-06"}),
        ({"passing": True}, {"routes": True}, {"visit": "passing"}),
    ],
)
def test_a_planted_bias_is_found_with_its_kind_and_alike_from_an_index(bias, looking, record, tmp_path):
    fixes, planting = city_fixes(), {"regions": 1, "people": 50, "magnitude": 0.9, "base_rate": 0.9, **bias}
    planted = gpufair.inject(fixes, crs=CRS, **planting)
    assert planted.truth["hotspots"][0]["visits"] == [record]
    result = gpufair.audit(fixes, planted.predictions, **QUICK, **looking)
    assert record.items() <= result.summary["hotspots"][0]["regions"][0].items()
    index = gpufair.prepare(fixes, tmp_path / "index", routes=True, **QUICK)
    assert_same_result(gpufair.audit(index, planted.predictions, **QUICK, **looking), result)
    assert gpufair.inject(index, **planting).truth == planted.truth
    study = gpufair.evaluate(index, datasets=1, refined=1, **QUICK, **planting, **looking).set_index("scope")
    assert study.loc["refined", "sensitivity"] >= 0.8 and study.loc["refined", "ppv"] >= 0.8


@pytest.mark.parametrize(
    ("bias", "reason"),
    [
        ({"passing": True}, "--passing needs GPS fixes"),
        ({"during": "Sun 1-2", "people": 50}, "stops on Sundays between 01:00 and 02:00, which 0 people have"),
        ({"during": "auto"}, "--during cannot be"),
        ({"during": "22-06", "residents": True, "regions": 1}, "--during counts in the regions beyond the first"),
    ],
)
def test_a_bias_that_the_data_cannot_hold_is_refused(bias, reason):
    with pytest.raises(InputError, match=reason):
        gpufair.inject(make_town()[0], crs=CRS, **bias)


def test_a_bias_on_trips_is_planted_from_one_region_to_the_other():
    random, count = np.random.default_rng(0), 3000
    ends = random.uniform(0, 3000, (4, count)) + np.array([740_000, 3_735_000] * 2)[:, None]
    start = np.datetime64("2024-03-04T00:00") + random.integers(1440, size=count)
    trips = pd.DataFrame(dict(zip(["start_x", "start_y", "end_x", "end_y"], ends, strict=True)))
    trips = trips.assign(rider_id=np.arange(count) // 5, trip_id=np.arange(count) % 5, start=start, end=start + 9)
    planted = gpufair.inject(trips, unit="trip", crs=CRS, people=150, during="06-22", magnitude=0.6)
    origin, destination = shapely.from_wkt(planted.truth["hotspots"][0]["regions"])
    inside = shapely.contains_xy(origin, *ends[:2]) & shapely.contains_xy(destination, *ends[2:])
    members = trips[inside & trips["start"].dt.hour.between(6, 21)]
    assert sorted(planted.affected) == sorted(f"{one.rider_id} / {one.trip_id}" for one in members.itertuples())
    result = gpufair.audit(trips, planted.predictions, unit="trip", verdict_only=True, **QUICK)
    study = gpufair.evaluate(
        trips, unit="trip", people=150, during="06-22", magnitude=0.6, datasets=1, refined=0, **QUICK
    )
    assert result.summary["people"] == count and study["power"].iloc[0] == (result.verdict == "unfair") == 1


@pytest.mark.parametrize(
    ("option", "cure"),
    [({"hours": "auto"}, "prepare again"), ({"routes": True}, "holds none"), ({"unit": "trip"}, "without --unit trip")],
)
def test_an_older_index_says_what_to_do(option, cure, tmp_path):
    stored = Path(__file__).parents[1] / "index" / "stored"
    index = shutil.copy(stored / "format-2.index", tmp_path)
    with pytest.raises(InputError, match=cure):
        gpufair.audit(index, stored / "predictions.csv", **option)
