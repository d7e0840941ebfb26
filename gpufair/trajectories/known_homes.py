"""Putting the homes that the user gives into the plane of the stops."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.inputs.records import Homes
from gpufair.runtime.errors import InputError
from gpufair.trajectories.plane import WGS84, from_wgs84, to_wgs84
from gpufair.trajectories.records import Stops

FARTHEST_M = 50_000.0  # of the middle home from the area of the stops
_SAMPLE = 100_000


def with_known_homes(stops: Stops, homes: Homes | None, rows: NDArray[np.int64], given_crs: str | None) -> Stops:
    """`rows` has each person's position in `homes`."""
    if homes is None:
        return stops
    return replace(stops, known_homes_m=homes_in_plane(homes, stops, stops.input_crs or given_crs)[:, rows])


def homes_in_plane(homes: Homes, stops: Stops, movement_crs: str | None) -> NDArray[np.float64]:
    """(2, people) in metres, in the order of `homes`; NaN for someone with none.

    home_x and home_y are in `movement_crs`, the system that the movement data came in. If that is not known they are
    taken to be longitude and latitude where they can be, or else to be in the plane already.
    """
    fit_degrees = np.nanmax(np.abs(homes.x)) <= 180 and np.nanmax(np.abs(homes.y)) <= 90
    crs = WGS84 if homes.in_degrees else movement_crs or (WGS84 if fit_degrees else stops.crs)
    homes_m = np.stack(
        (homes.x, homes.y) if crs == stops.crs else from_wgs84(stops.crs, *to_wgs84(crs, homes.x, homes.y))
    )
    homes_m[:, ~np.isfinite(homes_m).all(axis=0)] = np.nan
    step = len(stops.arrays.x_m) // _SAMPLE + 1
    stops_m = np.stack((stops.arrays.x_m[::step], stops.arrays.y_m[::step]))
    if stops_m.size:
        low, high = stops_m.min(axis=1, keepdims=True), stops_m.max(axis=1, keepdims=True)
        near = ((homes_m >= low - FARTHEST_M) & (homes_m <= high + FARTHEST_M)).all(axis=0)
        if 2 * np.count_nonzero(near) < np.count_nonzero(~np.isnan(homes.x)):
            cure = (
                "Check that home_lon and home_lat in --columns are the right way round."
                if homes.in_degrees
                else "home_x and home_y must be in the system of the movement data, which --crs names. For degrees, "
                "give --columns home_lon=NAME,home_lat=NAME."
            )
            raise InputError(f"Most of the homes lie over {FARTHEST_M / 1000:g} km from every stop. {cure}")
    return homes_m
