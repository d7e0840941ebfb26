"""From the options to the list of zonings."""

import os
from collections.abc import Callable

from cpu_fallback.protocol import NO_CELL, StopArrays
from gpufair.errors import InputError
from gpufair.ledger import Ledger
from gpufair.options import DEFAULT_RESOLUTIONS_M, Options
from gpufair.trajectories.records import Stops
from gpufair.zonings.cutting import cut_cells
from gpufair.zonings.hexagons import HexagonGrid
from gpufair.zonings.squares import SquareGrid
from gpufair.zonings.zoning import Zoning

GRIDS: dict[str, Callable[[float, float], Zoning]] = {"square": SquareGrid, "hexagon": HexagonGrid}
STOPS_A_TRY = 100_000


def build_zonings(stops: Stops, options: Options, ledger: Ledger) -> list[Zoning]:
    """Each resolution's shifts in the order given, then each file of zones. The options have passed `check_options`."""
    sizes_m = [float(size_m) for size_m in options.resolutions or (() if options.zones else DEFAULT_RESOLUTIONS_M)]
    if not sizes_m and options.cells != "square":
        ledger.warn(f"--cells {options.cells} has no effect, as zones replace the grids. Add --resolutions for both.")
    return _grids(stops.arrays, sizes_m, options, ledger) + _zones(stops, options, ledger)


def _grids(stops: StopArrays, sizes_m: list[float], options: Options, ledger: Ledger) -> list[Zoning]:
    if options.cells != "adaptive":
        grid = GRIDS[options.cells]
        return [grid(size_m, size_m * step / options.shifts) for size_m in sizes_m for step in range(options.shifts)]
    if not sizes_m:
        return []
    if not len(stops.x_m):
        raise InputError("--cells adaptive follows the density of stops, and there is no stop. Check the stop options.")
    cells = cut_cells(stops, sizes_m, options.shifts, options.threads)
    people = ", ".join(f"{first.people_per_cell:,} at {first.scale} m" for first in cells[:: options.shifts])
    ledger.notice(f"Adaptive cells aim at as many people as a typical visitor's square holds: {people}.")
    return list(cells)


def _zones(stops: Stops, options: Options, ledger: Ledger) -> list[Zoning]:
    if not options.zones:
        return []
    from gpufair.zonings.files import find_file, read_zones
    from gpufair.zonings.polygons import PolygonZones

    zonings: list[Zoning] = []
    for (file, layer), path in {find_file(path): path for path in options.zones}.items():
        title = file.name if layer is None else f"{file.name}:{layer}"
        if any(zoning.scale == title for zoning in zonings):
            title = f"{title} ({len(zonings) + 1})"
        zonings.append(PolygonZones(title, *read_zones(path, stops.crs, ledger, options.zone_name)))
        _check_some_stop_is_inside(zonings[-1], stops.arrays, path)
    return zonings


def _check_some_stop_is_inside(zoning: Zoning, stops: StopArrays, path: str | os.PathLike[str]) -> None:
    """Zones of another place would test nothing, and give a verdict of no evidence."""
    tries = [slice(first, first + STOPS_A_TRY) for first in range(0, len(stops.x_m), STOPS_A_TRY)]
    if tries and all((zoning.locate(stops.x_m[rows], stops.y_m[rows]) == NO_CELL).all() for rows in tries):
        raise InputError(
            f"No stop lies in any zone of {os.fspath(path)}. Check that it covers the same place as the movement data, "
            "that both have the right CRS, and that longitude and latitude are not swapped."
        )
