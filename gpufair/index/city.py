"""All that an audit knows before it sees a prediction."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gpufair.compute.backend import Backend
from gpufair.patterns.places import Places
from gpufair.patterns.visits import PreparedVisits
from gpufair.runtime.options import AuditOptions
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning


@dataclass(frozen=True)
class City:
    stops: Stops
    zonings: Sequence[Zoning]
    places: Sequence[Places]  # one for each zoning
    backend: Backend  # for work in this process
    options: AuditOptions  # those given, completed by a prepared index's own
    visits: PreparedVisits = field(default_factory=dict)
