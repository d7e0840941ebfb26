import json

import numpy as np
import pyarrow as pa

from gpufair.compute.backend import StopArrays
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ZoningOptions
from gpufair.trajectories.records import Stops
from gpufair.zonings.build import build_zonings

PLANE = "EPSG:32618"
CENTRE = np.array([585_000.0, 4_511_000.0])  # longitude -73.993, latitude 40.745


def stops_at(points, each=1):
    """Stops of people who have `each` consecutive points."""
    x_m, y_m = np.array(points, float).reshape(-1, 2).T.copy()
    days = np.zeros(len(x_m), np.int32)
    arrays = StopArrays(np.arange(0, len(x_m) + 1, each), x_m, y_m, days, days, days.astype(np.int64))
    return Stops(pa.array(range(len(x_m) // each)), arrays, PLANE, "points")


def town(count=6000, seed=0):
    """A dense centre in a sparse surround."""
    random = np.random.default_rng(seed)
    return CENTRE + random.normal(size=(count, 2)) * random.choice([300, 1500], (count, 1))


def build(stops, log=None, **options):
    return build_zonings(stops, ZoningOptions(**options), log or RunLog())


def write_geojson(path, geometries, properties=None, crs=None):
    features = [
        {"type": "Feature", "geometry": getattr(geometry, "__geo_interface__", geometry), "properties": record}
        for geometry, record in zip(geometries, properties or [None] * len(geometries), strict=True)
    ]
    document = {"type": "FeatureCollection", "features": features}
    if crs:
        document["crs"] = {"type": "name", "properties": {"name": crs}} if isinstance(crs, str) else crs
    path.write_text(json.dumps(document))
    return path
