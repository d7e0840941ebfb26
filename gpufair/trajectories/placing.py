"""Putting stops in the plane, with the warnings that their positions and clocks deserve."""

import math

import numpy as np
from numpy.typing import NDArray

from gpufair.inputs.records import MovementSource
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.threads import thread_map
from gpufair.trajectories import plane as planes
from gpufair.trajectories.plane import Floats, Plane

LARGEST_COORDINATE_M = 1e8  # above any false easting, and far below what overflows a cell's key
FAR_M = (1e5, 3e6)  # an outlier is ten widths of the bulk of the data from its middle, but within these limits
DISTORTING_WIDTH_M = 6e6  # an equal-area cell 3,000 km from the centre is 6% longer than wide
CLOCK_TOLERANCE_HOURS = 3.0
_SAMPLE = 100_000
_CHUNK = 1 << 17


def place(source: MovementSource, x: Floats, y: Floats, threads: int, log: RunLog) -> tuple[Plane, NDArray[np.int64]]:
    """Turn x and y into metres, in place. Gives the plane, and the rows that have no place in it."""
    plane = _choose_plane(source, x, y, threads)
    planes.project(plane, x, y, threads)
    log.notice(f"Cells are laid out in {plane.description}.")
    west, east = (planes.wrap_longitude(lon) for lon in plane.box[:2])
    south, north = plane.box[2:]
    log.notice(
        f"The stops lie within longitude {math.floor(west * 100) / 100:.2f} to {math.ceil(east * 100) / 100:.2f} and "
        f"latitude {math.floor(south * 100) / 100:.2f} to {math.ceil(north * 100) / 100:.2f}."
    )
    return plane, _find_strays(plane, x, y, threads, log)


def place_beside(plane: Plane, source: MovementSource, x: Floats, y: Floats, threads: int) -> NDArray[np.int64]:
    """As `place`, for further points of the same input once its stops have settled the plane."""
    if plane.unit_m is None and source.crs != planes.WGS84:
        planes.convert_to_wgs84(source.crs, x, y, threads)
    planes.project(plane, x, y, threads)
    return np.flatnonzero(~((np.abs(x) <= LARGEST_COORDINATE_M) & (np.abs(y) <= LARGEST_COORDINATE_M)))


def _choose_plane(source: MovementSource, x: Floats, y: Floats, threads: int) -> Plane:
    unit_m = planes.projected_unit_m(source.crs)
    if unit_m is not None:
        east, north = thread_map(planes.spread_of, (x, y), threads)
        if planes.is_true_to_scale(source.crs, unit_m, east.median, north.median):
            return planes.own_plane(source.crs, unit_m, east, north)
    if source.crs == planes.WGS84:
        return planes.plane_around(x, y, threads)
    planes.convert_to_wgs84(source.crs, x, y, threads)
    on_earth = np.isfinite(x)
    if 2 * np.count_nonzero(on_earth) <= len(x):
        raise InputError(f"Most positions in {source.name} are not on Earth if read as {source.crs}. Check --crs.")
    return planes.plane_around(*((x, y) if on_earth.all() else (x[on_earth], y[on_earth])), threads)


def _find_strays(plane: Plane, x_m: Floats, y_m: Floats, threads: int, log: RunLog) -> NDArray[np.int64]:
    # The stops are in an order that does not depend on the input's, so neither does this sample.
    stride = len(x_m) // _SAMPLE + 1
    east, north = (planes.spread_of(axis[::stride].clip(-1e9, 1e9)) for axis in (x_m, y_m))
    width_m = max(east.bulk_high - east.bulk_low, north.bulk_high - north.bulk_low)
    middle = [[east.median], [north.median]]
    far_m = max(float(np.clip(10 * width_m, *FAR_M)), 1.5 * width_m)

    def strays(first: int) -> tuple[NDArray[np.int64], int]:
        x, y = x_m[first : first + _CHUNK], y_m[first : first + _CHUNK]
        corners = np.array([[x.min(), x.max()], [y.min(), y.max()]])
        if np.abs(corners).max() <= LARGEST_COORDINATE_M and np.abs(corners - middle).max() <= far_m / 2:
            return np.empty(0, np.int64), 0
        placed = np.maximum(np.abs(x), np.abs(y)) <= LARGEST_COORDINATE_M
        with np.errstate(over="ignore"):
            far = placed & ((x - east.median) ** 2 + (y - north.median) ** 2 > far_m**2)
        return first + np.flatnonzero(~placed), int(np.count_nonzero(far))

    unplaced, far_counts = zip(*thread_map(strays, range(0, len(x_m), _CHUNK), threads), strict=True)
    lost = np.concatenate(unplaced)
    if sum(far_counts):
        log.warn(
            f"{sum(far_counts):,} of {len(x_m):,} stops are far outliers, over {far_m / 1000:,.0f} km from the middle "
            "of the data. They are kept, but cells that far out may not have their stated size. Check their "
            "coordinates, or audit distant places separately."
        )
    if len(lost):
        log.drop("stops_too_far_to_map", len(lost))
        log.warn(
            f"{len(lost):,} of {len(x_m):,} stops are outliers too far from the rest to be put on the same map, and "
            "are left out. Check their coordinates, or audit distant places separately."
        )
    if width_m > DISTORTING_WIDTH_M and plane.unit_m is None:
        log.warn(
            f"The stops spread over {width_m / 1000:,.0f} km. Cells far from the centre keep their area but not their "
            "shape; audit distant regions separately for square cells."
        )
    return lost


def is_left_in_utc(source: MovementSource, offset_s: NDArray[np.int32] | None, timezone: str | None) -> bool:
    """Whether local times are UTC only because nothing says what they are."""
    return source.zoned and not (timezone or source.named_local or (offset_s is not None and offset_s.any()))


def check_clock(source: MovementSource, x: Floats, y: Floats, offset_s: NDArray[np.int32] | None, log: RunLog) -> None:
    """Warn if the clock that divides the days is far from the sun's at most stops. Positions are as it gives them."""
    sample = slice(None, None, len(x) // _SAMPLE + 1)
    lon = planes.to_wgs84(source.crs, x[sample], y[sample])[0]
    clock_hours = np.zeros(len(lon)) if offset_s is None else offset_s[sample] / 3600
    clock_hours, sun_hours = clock_hours[np.isfinite(lon)], lon[np.isfinite(lon)] / 15
    # Clocks that are 24 hours apart divide the days alike.
    off = np.abs((clock_hours - sun_hours + 12) % 24 - 12) > CLOCK_TOLERANCE_HOURS
    if 2 * np.count_nonzero(off) > len(off):
        clock, sun = (np.quantile(hours[off], 0.5, method="lower") for hours in (clock_hours, sun_hours))
        if source.named_local and not clock:
            log.notice("The time column is called local, so days follow its times as written, though they read as UTC.")
            return
        caveat = "" if clock else ", unless these are local times that are only marked as UTC"
        log.warn(
            f"Days are counted on a clock of UTC{clock:+g}, but the longitude suggests about UTC{round(sun):+d}, so "
            f"they do not end at local midnight. Set --timezone to the local time zone{caveat}."
        )
