"""From the options to the list of zonings."""

from collections.abc import Callable

from gpufair.compute.backend import NO_CELL, StopArrays
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import MAX_ZONINGS, ZoneSource, ZoningOptions
from gpufair.trajectories.records import Stops
from gpufair.zonings.cutting import cut_cells
from gpufair.zonings.hexagons import HexagonGrid
from gpufair.zonings.squares import SquareGrid
from gpufair.zonings.zoning import Zoning

GRIDS: dict[str, Callable[[float, float], Zoning]] = {"square": SquareGrid, "hexagon": HexagonGrid}
STOPS_A_TRY = 100_000


def build_zonings(stops: Stops, options: ZoningOptions, log: RunLog) -> list[Zoning]:
    """Each resolution's shifts in the order given, then each file of zones."""
    sizes_m = list(options.sizes_m)
    if not sizes_m and options.cells != "square":
        log.warn(f"--cells {options.cells} has no effect, as zones replace the grids. Add --resolutions for both.")
    if options.nested_zones and not options.zones:
        log.warn("--nested-zones has no effect without --zones.")
    zonings = _grids(stops.arrays, sizes_m, options, log) + _zones(stops, options, log)
    if len(zonings) > MAX_ZONINGS:
        raise InputError(
            f"With --nested-zones there are {len(zonings):,} zonings, and the limit is {MAX_ZONINGS:,}. "
            "Keep fewer of the zones that overlap."
        )
    return zonings


def _grids(stops: StopArrays, sizes_m: list[float], options: ZoningOptions, log: RunLog) -> list[Zoning]:
    if options.cells != "adaptive":
        grid = GRIDS[options.cells]
        return [grid(size_m, size_m * step / options.shifts) for size_m in sizes_m for step in range(options.shifts)]
    if not sizes_m:
        return []
    if not len(stops.x_m):
        raise InputError("--cells adaptive follows the density of stops, and there is no stop. Check the stop options.")
    cells = cut_cells(stops, sizes_m, options.shifts, options.threads)
    people = ", ".join(f"{first.people_per_cell:,} at {first.scale} m" for first in cells[:: options.shifts])
    log.notice(f"Adaptive cells aim at as many people as a typical visitor's square holds: {people}.")
    return list(cells)


def _zones(stops: Stops, options: ZoningOptions, log: RunLog) -> list[Zoning]:
    if not options.zones:
        return []
    from gpufair.zonings.files import identify, read_zones
    from gpufair.zonings.polygons import PolygonZones, by_level, warn_of_overlaps

    zonings: list[Zoning] = []
    titles: list[str] = []
    for (_, title), source in {identify(source): source for source in options.zones}.items():
        titles.append(f"{title} ({len(titles) + 1})" if title in titles else title)
        whole = PolygonZones(titles[-1], *read_zones(source, stops.crs, log, options.zone_name))
        _check_some_stop_is_inside(whole, stops.arrays, source)
        if options.nested_zones:
            zonings += by_level(whole, log)
        else:
            warn_of_overlaps(whole, log)
            zonings.append(whole)
    return zonings


def _check_some_stop_is_inside(zoning: Zoning, stops: StopArrays, source: ZoneSource) -> None:
    """Zones of another place would test nothing, and give a verdict of no evidence."""
    tries = [slice(first, first + STOPS_A_TRY) for first in range(0, len(stops.x_m), STOPS_A_TRY)]
    if tries and all((zoning.locate(stops.x_m[rows], stops.y_m[rows]) == NO_CELL).all() for rows in tries):
        raise InputError(
            f"No stop lies in any zone of {source}. Check that it covers the same place as the movement data, "
            "that both have the right CRS, and that longitude and latitude are not swapped."
        )
