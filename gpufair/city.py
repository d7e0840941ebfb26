"""All that an audit knows before it sees a prediction."""

from collections.abc import Sequence
from dataclasses import dataclass

from cpu_fallback.protocol import Backend
from gpufair.options import Options
from gpufair.patterns.places import Places
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning


@dataclass(frozen=True)
class City:
    stops: Stops
    zonings: Sequence[Zoning]
    places: Sequence[Places]  # one for each zoning
    backend: Backend  # for work in this process
    options: Options  # those given, completed by a prepared index's own
