"""A test that cannot see says so."""

import re

import numpy as np
import pytest
import shapely

import gpufair
from gpufair.zonings.polygons import OVERLAP_SHARE, levels_of, overlapping
from tests.zonings.helpers import CENTRE, PLANE, write_geojson

pytestmark = pytest.mark.filterwarnings("ignore")


def people(count, width_m, is_low):
    random = np.random.default_rng(0)
    x_m, y_m = random.random((2, count)) * width_m
    prediction = random.random(count) < np.where(is_low(x_m, y_m), 0.1, 0.8)
    return {"x": CENTRE[0] + x_m, "y": CENTRE[1] + y_m, "prediction": prediction}


def audit(points, **options):
    return gpufair.audit(points, **{"crs": PLANE, "shifts": 1, "permutations": 99, "verdict_only": True} | options)


def test_cells_that_nobody_shares_are_pointed_out_and_the_cure_works():
    points = people(1000, 300_000, lambda x_m, y_m: x_m < 150_000)
    blind = audit(points)
    (warning,) = blind.summary["warnings"]
    cured = audit(points, resolutions=re.search(r"--resolutions ([\d,]+)", warning)[1])
    assert (blind.verdict, cured.verdict, cured.summary["warnings"]) == ("no_evidence", "unfair", [])
    assert audit(people(1000, 10_000, np.less)).summary["warnings"] == []


def test_zones_that_hide_others_are_pointed_out_and_the_cure_works(tmp_path):
    regions = [shapely.box(*CENTRE + (east, 0), *CENTRE + (east + 1000, 3000)) for east in (0, 1000, 2000)]
    district = shapely.box(*CENTRE + (1100, 100), *CENTRE + (1900, 900))
    zones = write_geojson(tmp_path / "zones.geojson", [*regions, district], [{"name": name} for name in "ABCd"], PLANE)
    points = people(600, 3000, lambda x_m, y_m: shapely.contains_xy(district, CENTRE[0] + x_m, CENTRE[1] + y_m))
    assert "1 of 4 zones are hidden" in audit(points, zones=zones).summary["warnings"][0]
    summary = audit(points, zones=zones, nested_zones=True).summary
    assert (summary["strongest"]["zoning"], summary["strongest"]["cells"]) == ("zones zones.geojson level 2", ["d"])
    assert summary["warnings"] == []


@pytest.mark.parametrize("seed", range(5))
def test_no_two_zones_of_a_level_overlap(seed):
    random = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(random.random((30, 2)) * 10), random.uniform(0.2, 3, 30))
    expected = {
        (first, second)
        for second, other in enumerate(discs)
        for first, one in enumerate(discs[:second])
        if one.intersection(other).area > OVERLAP_SHARE * min(one.area, other.area)
    }
    pairs = overlapping(discs)
    assert set(zip(*pairs, strict=True)) == expected
    levels = levels_of(discs, pairs)
    assert all(levels[first] != levels[second] for first, second in expected)
