import numpy as np
import pytest
import shapely

from gpufair.hotspots.conditions import Whereabouts
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.fitting.pairs import best_pair
from gpufair.hotspots.fitting.shapes import Shape
from gpufair.hotspots.records import ANY_STOP, HOME, Condition, Region
from gpufair.runtime.options import ScanOptions
from gpufair.zonings.polygons import PolygonZones
from tests.hotspots.test_zones import ZONES
from tests.hotspots.towns import ORIGIN_M, SIDE_M, audit, blob, decisions, overlap, placed, stops_at
from tests.oracles.hotspots import people_in_every_outline

PEOPLE = 5000
RANDOM = np.random.default_rng(3)
# Five stops at home, three at work, and four anywhere.
PLACES_M = RANDOM.uniform(0, SIDE_M, (PEOPLE, 6, 2))
STOPS = stops_at(PLACES_M.repeat([5, 3, 1, 1, 1, 1], axis=1) + RANDOM.normal(0, 2, (PEOPLE, 12, 2)))


def meeting(outline, condition):
    if condition.home:
        return np.flatnonzero(shapely.intersects_xy(outline, *(PLACES_M[:, 0] + ORIGIN_M).T))
    arrays = STOPS.arrays
    return sorted(people_in_every_outline(arrays.offsets, arrays.x_m, arrays.y_m, [outline], condition.least_stops))


@pytest.mark.parametrize("zones", [False, True], ids=["grids", "zones"])
@pytest.mark.parametrize("condition", [ANY_STOP, Condition(3), HOME])
def test_the_condition_of_a_bias_is_found(condition, zones):
    outline = ZONES["B2"].union(ZONES["C2"]) if zones else blob(700, 900, 280)
    truth = meeting(outline, condition)
    zonings = [PolygonZones("wards", tuple(ZONES), np.array(list(ZONES.values())))] if zones else None
    (hotspot,) = audit(STOPS, decisions(STOPS, (truth, 0.1)), zonings).hotspots()
    (region,) = hotspot.regions
    assert region.condition == condition
    assert overlap(hotspot.members, truth) > 0.85
    if not condition.home:
        assert hotspot.members.tolist() == meeting(region.outline, condition)


def test_the_best_pair_of_cells_has_the_sizes_and_the_number_of_stops_of_the_bias():
    districts = [placed(shapely.Point(*centre_m).buffer(440, 64)) for centre_m in ((500, 500), (1500, 1400))]
    truth = np.intersect1d(*(meeting(district, Condition(3)) for district in districts))
    evidence = Evidence(decisions(STOPS, (truth, 0.0)), np.arange(PEOPLE), ScanOptions())
    cells = [Shape.disc(*(ORIGIN_M + centre_m), 200) for centre_m in ((500, 500), (1500, 400), (1500, 1400))]
    pair = best_pair(cells, Whereabouts(STOPS, 12.5), evidence)
    assert [(shape.condition, round(shape.radius_m)) for shape in pair] == [(Condition(3), 440)] * 2
    assert [(shape.origin_m - ORIGIN_M).tolist() for shape in pair] == [[500, 500], [1500, 1400]]


def test_hotspots_do_not_depend_on_the_threads():
    outcomes = decisions(STOPS, (meeting(blob(700, 900, 280), Condition(3)), 0.1))
    (one,), (other,) = (audit(STOPS, outcomes, threads=threads).hotspots() for threads in (1, 3))
    assert one.regions == other.regions and one.members.tolist() == other.members.tolist()


def test_a_few_neighbours_are_never_said_to_live_anywhere():
    house = placed(shapely.Point(1000, 1000).buffer(45))
    whereabouts = Whereabouts(STOPS, 12.5)
    assert whereabouts.exposes_homes([Region(house, None, HOME)])
    assert not whereabouts.exposes_homes([Region(house.buffer(100), None, HOME)])
    residents = meeting(house, HOME)
    outcomes = decisions(STOPS, (residents, 1.0), base=0.0)
    hotspots = audit(STOPS, outcomes, resolutions=(50.0, 100.0)).hotspots()
    assert 3 < len(residents) < 15 and hotspots
    for hotspot in hotspots:
        assert len(hotspot.members) >= 20 or HOME not in [region.condition for region in hotspot.regions]
