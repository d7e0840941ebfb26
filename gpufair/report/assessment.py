"""Everything that a finished audit knows, as the report stage receives it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gpufair.inputs.records import Outcomes
from gpufair.ledger import Ledger
from gpufair.options import Options
from gpufair.scan.records import Findings
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning

if TYPE_CHECKING:  # it imports Shapely
    from gpufair.hotspots.records import Hotspot


@dataclass(frozen=True)
class Assessment:
    options: Options
    ledger: Ledger
    backend: str
    crs: str  # the plane
    kind: str  # of the movement input
    outcomes: Outcomes  # of the population
    zonings: Sequence[Zoning]
    findings: Findings
    stops: Stops | None  # of the population, in the order of the outcomes; None with verdict_only
    hotspots: Sequence["Hotspot"]  # empty with verdict_only
