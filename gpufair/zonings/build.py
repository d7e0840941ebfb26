"""From the options to the list of zonings."""

from gpufair.ledger import Ledger
from gpufair.options import DEFAULT_RESOLUTIONS_M, Options
from gpufair.trajectories.records import Stops
from gpufair.zonings.squares import SquareGrid
from gpufair.zonings.zoning import Zoning


def build_zonings(stops: Stops, options: Options, ledger: Ledger) -> list[Zoning]:
    sizes_m = options.resolutions or DEFAULT_RESOLUTIONS_M
    return [SquareGrid(size, size * step / options.shifts) for size in sizes_m for step in range(options.shifts)]
