import json
import pickle

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from gpufair.runtime.errors import InputError
from gpufair.runtime.threads import thread_map
from gpufair.zonings.polygons import PolygonZones
from gpufair.zonings.storage import zoning_from_arrays, zoning_to_arrays
from tests.oracles import zonings as oracle
from tests.zonings.helpers import CENTRE, build, stops_at, town


def zones_of(polygons):
    return PolygonZones("test", tuple(f"zone {cell}" for cell in range(len(polygons))), np.array(polygons, object))


def districts():
    seeds = shapely.multipoints(town(200, seed=1))
    return zones_of(shapely.get_parts(shapely.voronoi_polygons(seeds))[:150])


corner = st.tuples(st.integers(0, 6), st.integers(0, 6))


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.lists(corner, min_size=3, max_size=7), min_size=1, max_size=3), st.sampled_from([1, 0.1]))
def test_points_on_corners_and_edges_match_the_exact_oracle(rings, unit):
    repair = {"method": "structure", "keep_collapsed": False}
    polygons = [shapely.make_valid(shapely.Polygon(np.array(ring) * unit), **repair) for ring in rings]
    polygons = [polygon for polygon in polygons if polygon.area] + [shapely.box(2 * unit, 0, 4 * unit, unit)]
    outlines = [[ring.coords[:] for ring in shapely.get_rings(shapely.get_parts(polygon))] for polygon in polygons]
    x, y = np.mgrid[-1:8, -1:8].reshape(2, -1) * float(unit)
    expected = [oracle.first_zone(*point, outlines) for point in zip(x, y, strict=True)]
    assert zones_of(polygons).locate(x, y).tolist() == expected


def test_holes_islands_and_overlaps():
    ring = shapely.box(0, 0, 10, 10) - shapely.box(4, 4, 6, 6)
    islands = shapely.box(20, 0, 21, 1) | shapely.box(5, 5, 12, 12)
    points = np.array([(1, 1), (4.5, 4.5), (4, 5), (5.5, 5.5), (8, 8), (10, 7), (11, 11), (20.5, 1), (15, 0)], float)
    assert zones_of([ring, islands]).locate(*points.T).tolist() == [0, -1, 0, 1, 0, 0, 1, 1, -1]


def test_threads_agree_with_shapely_on_shared_borders():
    zoning = districts()
    corners = shapely.get_coordinates(zoning.polygons)
    points = np.vstack((town(3000), corners, (corners[1:] + corners[:-1]) / 2))
    held = shapely.intersects_xy(zoning.polygons[:, None], *points.T)
    expected = np.where(held.any(axis=0), held.argmax(axis=0), -1)
    for cells in thread_map(lambda _: zoning.locate(*points.T), range(8), 4):
        assert np.array_equal(cells, expected)
    assert set(expected) - {-1} <= set(zoning.cells_within((*points.min(axis=0), *points.max(axis=0)), 150))
    assert len(zoning.cells_within((*CENTRE, *CENTRE), 150)) < 10


def zoning_of(cells):
    return districts() if cells == "zones" else build(stops_at(town(500)), cells=cells, resolutions=(333.3,))[3]


def through_a_file(zoning, folder):
    record, arrays = zoning_to_arrays(zoning)
    np.savez(folder / "arrays.npz", **arrays)
    with np.load(folder / "arrays.npz", allow_pickle=False) as stored:
        return zoning_from_arrays(json.loads(json.dumps(record, allow_nan=False)), stored)


@pytest.mark.parametrize("cells", ["square", "hexagon", "adaptive", "zones"])
def test_a_zoning_survives_storage_and_travel_to_a_worker(cells, tmp_path):
    zoning, points = zoning_of(cells), town(500, seed=5)
    expected = zoning.locate(*points.T)
    used = np.unique(expected[expected >= 0])
    for copy in (through_a_file(zoning, tmp_path), pickle.loads(pickle.dumps(zoning))):
        assert np.array_equal(copy.locate(*points.T), expected)
        assert copy.describe() == zoning.describe()
        assert list(map(copy.label, used)) == list(map(zoning.label, used))
        assert shapely.equals_exact(copy.outlines(used), zoning.outlines(used)).all()


@pytest.mark.parametrize(
    "cells, name, damage",
    [
        ("square", "size_m", lambda size: 0),
        ("hexagon", "cells", lambda shape: "triangle"),
        ("adaptive", "nodes", lambda nodes: nodes[:-1]),
        ("adaptive", "nodes", lambda nodes: np.vstack(([(0, 0, 0)], nodes[1:]))),
        ("adaptive", "boxes", lambda boxes: boxes[:, ::-1]),
        ("zones", "wkb", lambda content: content[:-9]),
        ("zones", "names", lambda names: names[1:]),
    ],
)
def test_a_damaged_zoning_is_refused(cells, name, damage):
    record, arrays = zoning_to_arrays(zoning_of(cells))
    holder = record if name in record else arrays
    holder[name] = damage(holder[name])
    with pytest.raises(InputError, match="damaged"):
        zoning_from_arrays(record, arrays)
