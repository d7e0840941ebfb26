"""Small towns with a planted bias, taken through the real test."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import shapely

from cpu_fallback.numba_backend import NumbaBackend
from gpufair.compute.backend import StopArrays
from gpufair.hotspots.search import find_hotspots
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.places import find_places
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions, ZoningOptions
from gpufair.scan.permutation_test import run_test
from gpufair.scan.records import Findings
from gpufair.trajectories.records import Stops
from gpufair.zonings.build import build_zonings
from tests.oracles.hotspots import people_in_every_outline

ORIGIN_M = np.array([740_000.0, 3_735_000.0])
SIDE_M = 2000


def stops_at(places_m):
    """From a (people, stops, 2) array in the town's own coordinates."""
    people, each, _ = places_m.shape
    x_m, y_m = (places_m.reshape(-1, 2) + ORIGIN_M).T.copy()
    days = np.zeros(people * each, np.int32)
    arrays = StopArrays(np.arange(people + 1) * each, x_m, y_m, days, days.copy(), np.ones(people * each, np.int64))
    return Stops(pa.array(range(people)), arrays, "EPSG:32616", "stops" if each > 1 else "points")


def town(people=6000, each=4):
    return stops_at(np.random.default_rng(1).uniform(0, SIDE_M, (people, each, 2)))


def placed(geometry):
    return shapely.transform(geometry, lambda points: points + ORIGIN_M)


def blob(x_m, y_m, radius_m):
    """A lopsided pentagon, unlike any cell."""
    corners = np.array([(1.2, 0.1), (0.4, 1.0), (-0.9, 0.8), (-1.1, -0.5), (0.3, -1.1)])
    return placed(shapely.Polygon(corners * radius_m + (x_m, y_m)))


def visitors(stops, *outlines):
    arrays = stops.arrays
    return np.array(sorted(people_in_every_outline(arrays.offsets, arrays.x_m, arrays.y_m, outlines)), int)


def decisions(stops, *biases, base=0.6, strata=None):
    """Each bias is (people, their rate)."""
    rates = np.full(stops.people, base)
    for people, rate in biases:
        rates[people] = rate
    values = (np.random.default_rng(2).random(stops.people) < rates).astype(np.int32)
    return Outcomes(stops.ids, "bernoulli", values, ("0", "1"), strata, "rate")


@dataclass
class Audit:
    stops: Stops
    outcomes: Outcomes
    zonings: list
    findings: Findings
    options: ScanOptions

    def hotspots(self):
        return find_hotspots(self.stops, self.outcomes, self.zonings, self.findings, self.options)


def audit(stops, outcomes, zonings=None, **chosen):
    chosen = {"resolutions": (250.0, 500.0), "shifts": 2, "permutations": 99, "threads": 1, **chosen}
    options, grids = ScanOptions.pick(chosen), ZoningOptions.pick(chosen)
    log, backend = RunLog(), NumbaBackend()
    zonings = zonings or build_zonings(stops, grids, log)
    findings = run_test(find_places(stops, zonings, backend, grids.top_cells, 1, log), outcomes, backend, options, log)
    return Audit(stops, outcomes, zonings, findings, options)


def checked_hotspots(stops, outcomes, zonings=None, **chosen):
    """The hotspots, once they have passed what must hold for any data."""
    done = audit(stops, outcomes, zonings, **chosen)
    hotspots = done.hotspots()
    assert done.findings.unfair and hotspots
    points = shapely.multipoints(np.column_stack([stops.arrays.x_m, stops.arrays.y_m]))
    for number, hotspot in enumerate(hotspots, 1):
        assert hotspot.members.tolist() == visitors(stops, *(region.outline for region in hotspot.regions)).tolist()
        assert 2 * len(hotspot.members) <= stops.people
        assert hotspot.number == number
        assert len(hotspot.members) >= done.options.min_people
        assert hotspot.p_value == done.findings.p_values[hotspot.pattern]
        assert hotspot.inside_interval[0] <= hotspot.inside <= hotspot.inside_interval[1]
        for region in hotspot.regions:
            assert region.outline.is_valid
            assert shapely.intersects_xy(region.outline, stops.arrays.x_m, stops.arrays.y_m).mean() <= 0.5
            if region.name is None:
                assert region.outline.area > 150
                assert region.outline.boundary.distance(points) > 1e-6
    return hotspots


def overlap(members, truth):
    """The lesser of sensitivity and PPV."""
    return len(np.intersect1d(members, truth)) / max(len(members), len(truth))
