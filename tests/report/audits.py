"""Small finished audits, put together by hand so that every figure in them is known."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import shapely

from gpufair.compute.backend import NO_CELL, Membership, StopArrays
from gpufair.hotspots.records import Hotspot, Region
from gpufair.outcomes.records import Outcomes
from gpufair.report.assessment import Assessment
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.scan.records import Findings, Patterns
from gpufair.trajectories.records import Stops
from gpufair.zonings.squares import SquareGrid

PEOPLE = 300
AFFECTED = 40  # the first people; a quarter of them are approved, against 60% of the rest
ATLANTA = ("EPSG:32616", 741_000.0, 3_738_000.0)
FIJI = ("EPSG:32760", 819_500.0, 8_140_000.0)  # longitude 180 runs through the first region
HOSTILE = '=1+1 </script><img src=x onerror="window.hacked=1"> $x^$ ${title}'


@dataclass(frozen=True)
class NamedSquares(SquareGrid):
    """Stands for a user's zones: cells take the given names in turn."""

    names: tuple[str, ...] = (HOSTILE,)
    named = True
    name = scale = HOSTILE

    def label(self, cell):
        return self.names[cell % len(self.names)]


def membership(groups):
    offsets = np.cumsum([0, *map(len, groups)])
    return Membership(offsets, np.array([person for group in groups for person in group], np.int32))


def stop_arrays(points):
    """From an array of (people, stops each, 2)."""
    people, each, _ = points.shape
    x_m, y_m = points.reshape(-1, 2).T.copy()
    days = np.zeros(people * each, np.int32)
    return StopArrays(np.arange(people + 1) * each, x_m, y_m, days, days, days.astype(np.int64))


def assessment(place=ATLANTA, *, unfair=True, members=AFFECTED, zonings=None, region_name=None, **options):
    """Three patterns: the affected at 1,000 m, 30 of them at 200 m, and 3 others in a far cell at 200 m."""
    crs, x, y = place
    random = np.random.default_rng(0)
    centres = np.array([(x + 300, y + 100), (x + 1100, y + 700)])
    points = random.normal((x + 600, y + 400), 450, (PEOPLE, 12, 2))
    points[:AFFECTED, :2] = centres + random.uniform(-60, 60, (AFFECTED, 2, 2))
    ids = pa.array([f"person-{number:04}" for number in range(PEOPLE)])
    number = np.arange(PEOPLE)
    values = np.where(number < AFFECTED, number % 4 == 0, number % 5 < 3).astype(np.int32)
    outcomes = Outcomes(ids, "bernoulli", values, ("no", "yes"), None, 'rate of prediction "yes"')
    zonings = zonings or [SquareGrid(200.0, 0.0), SquareGrid(1000.0, 0.0)]
    far = zonings[0].locate(np.array([x + 3000]), np.array([y]))[0]
    cells = np.array([zonings[1].locate(*centres.T), zonings[0].locate(*centres.T), (far, NO_CELL)])
    groups = membership([range(AFFECTED), range(30), [43, 44, 48]])
    ratios = np.array([30.0, 20.0, 12.5])
    found = Patterns(np.array([1, 0, 0], np.int32), cells, groups, ratios, ratios)
    maxima = np.sort(random.gumbel(6, 0.7, 999))
    strongest = first_patterns(found, 1)
    findings = Findings(30.0, 0.001, maxima[-10], maxima, found, np.array([0.001, 0.001, 0.002]), strongest)
    if not unfair:
        findings = Findings(maxima[600], 0.4, maxima[-10], maxima, first_patterns(found, 0), np.zeros(0), strongest)
    regions = tuple(Region(shapely.Point(centre).buffer(90, quad_segs=2), region_name) for centre in centres)
    rates = (0.25, (0.14, 0.40), 0.6, (0.54, 0.66), -0.35, 0.25 / 0.6)
    hotspot = Hotspot(1, regions, np.arange(members, dtype=np.int32), *rates, None, None, None, 0, 0.001)
    log = RunLog()
    log.drop("rows_with_no_position", 12)
    log.notice("Using the bernoulli model.")
    stops = Stops(ids, stop_arrays(points), crs, "stops")
    whole = Assessment(AuditOptions.pick(options), log, "numpy", crs, "stops", outcomes, zonings, findings, stops, [])
    if whole.options.report.verdict_only:
        return replace(whole, stops=None)
    return replace(whole, hotspots=[hotspot] * unfair)


def first_patterns(patterns, count):
    groups = patterns.groups.between(0, count)
    return Patterns(
        patterns.zoning[:count], patterns.cells[:count], groups, patterns.ratios[:count], patterns.scores[:count]
    )


def hostile_assessment():
    """Markup and a formula in every text that a user can supply."""
    audit = assessment(zonings=[SquareGrid(200.0, 0.0), NamedSquares(1000.0, 0.0)], region_name=HOSTILE)
    audit.log.warn(HOSTILE)
    audit.log.notice(HOSTILE)
    outcomes = replace(audit.outcomes, classes=("no", HOSTILE), measure=f'rate of prediction "{HOSTILE}"')
    return replace(
        audit, outcomes=outcomes, options=AuditOptions.pick({"zones": f"/home/auditor/{HOSTILE[:4]}<b>.gpkg"})
    )


def contents(folder):
    """The files as any other program finds them."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
