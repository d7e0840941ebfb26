"""Everything that a finished audit knows, as the report stage receives it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from gpufair.checks.control import Control
from gpufair.checks.coverage import Coverage
from gpufair.checks.detectable import Detectable
from gpufair.gaps.records import Tolerance
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.scan.records import Findings
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Regions

if TYPE_CHECKING:  # they import Shapely
    from gpufair.checks.explanations import Disparity
    from gpufair.hotspots.records import Hotspot
    from gpufair.report.whereabouts import PlaceNames


@dataclass(frozen=True)
class Assessment:
    options: AuditOptions
    log: RunLog
    backend: str
    crs: str  # the plane
    kind: str  # of the movement input
    outcomes: Outcomes  # of the population
    zonings: Sequence[Regions]
    findings: Findings
    stops: Stops | None  # of the population, in the order of the outcomes; None with verdict_only
    hotspots: Sequence["Hotspot"]  # empty with verdict_only
    detectable: Sequence[Detectable] = ()
    tolerance: Tolerance = field(default_factory=Tolerance)
    coverage: Coverage | None = None
    control: Control | None = None
    disparity: "Disparity | None" = None  # of an unfair verdict, unless verdict_only
    names: "PlaceNames | None" = None
