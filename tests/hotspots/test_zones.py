import numpy as np
import shapely

from gpufair.zonings.polygons import PolygonZones
from tests.hotspots.towns import checked_hotspots, decisions, placed, town, visitors

ZONES = {
    f"{'ABCDEF'[column]}{row}": placed(shapely.box(column * 330, row * 330, column * 330 + 330, row * 330 + 330))
    for column in range(6)
    for row in range(6)
}


def named_regions(stops, *biases):
    """Each bias is a list of regions, and each region a list of zones."""
    zoning = PolygonZones("wards", tuple(ZONES), np.array(list(ZONES.values())))
    truths = [
        visitors(stops, *(shapely.union_all([ZONES[name] for name in names]) for names in bias)) for bias in biases
    ]
    hotspots = checked_hotspots(stops, decisions(stops, *((truth, 0.02) for truth in truths), base=0.7), [zoning])
    for region in (region for hotspot in hotspots for region in hotspot.regions):
        assert region.name == " + ".join(region.zones)
        assert region.outline.equals(shapely.union_all([ZONES[name] for name in region.zones]))
    return [sorted(region.name for region in hotspot.regions) for hotspot in hotspots]


def test_regions_are_unions_of_whole_zones():
    assert named_regions(town(12_000), [["A0", "A1", "B1"], ["E4", "F4"]]) == [["A0 + A1 + B1", "E4 + F4"]]


def test_distant_zones_are_separate_hotspots():
    assert named_regions(town(each=1), [["A0", "A1"]], [["E4"]]) == [["A0 + A1"], ["E4"]]


def test_a_long_list_of_zones_is_kept_whole():
    names = [name for name in ZONES if name[0] in "AB"]
    assert named_regions(town(each=1), [names]) == [[" + ".join(names)]]
