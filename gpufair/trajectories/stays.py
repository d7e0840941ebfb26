"""The kernel that cuts tracks into stays. Compression and stop detection are both this, with different limits."""

import math

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
from gpufair.runtime.array_records import array_record
from gpufair.trajectories.rows import read_only

EARTH_RADIUS_M = 6_371_000.0  # scikit-mobility's
RADIANS = math.pi / 180

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@array_record
class Tracks:
    """Unbroken series of fixes in time order. Track i has rows offsets[i]:offsets[i + 1], and is not empty."""

    offsets: Integers
    x: Floats
    y: Floats
    time_us: Integers
    unit_m: float | None  # the length of one unit of x and y; None for longitude and latitude


@array_record
class Stays:
    """A stay has the fixes anchor:closing. The closing fix gives its end time, and is not in its median."""

    anchor: Integers
    closing: Integers
    x: Floats
    y: Floats


def find_stays(tracks: Tracks, radius_m: float, longer_than_us: int) -> Stays:
    spans_us = tracks.time_us[tracks.offsets[1:] - 1] - tracks.time_us[tracks.offsets[:-1]]
    sizes = np.diff(tracks.offsets)
    most = (np.minimum(sizes, spans_us // longer_than_us) if longer_than_us > 0 else sizes).sum()
    anchor, closing, x, y = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most), np.empty(most)
    scratch = np.empty(2 * sizes.max(initial=0))
    spherical = tracks.unit_m is None
    radius = radius_m / (tracks.unit_m or EARTH_RADIUS_M)
    fixes = map(read_only, (tracks.offsets, tracks.x, tracks.y, tracks.time_us))
    count = _cut_tracks(*fixes, spherical, radius, longer_than_us, scratch, anchor, closing, x, y)
    return Stays(anchor[:count], closing[:count], x[:count].copy(), y[:count].copy())


def step_lengths_m(tracks: Tracks, rows: Integers) -> Floats:
    """The distance from each of these fixes to the next."""
    east, north = tracks.x[rows + 1] - tracks.x[rows], tracks.y[rows + 1] - tracks.y[rows]
    if tracks.unit_m is not None:
        return np.hypot(east, north) * tracks.unit_m
    narrowing = np.cos(tracks.y[rows] * RADIANS) * np.cos(tracks.y[rows + 1] * RADIANS)
    haversine = np.sin(north * RADIANS / 2) ** 2 + narrowing * np.sin(east * RADIANS / 2) ** 2
    return 2 * EARTH_RADIUS_M * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


@kernel
def _cut_tracks(
    offsets: Integers,
    x: Floats,
    y: Floats,
    time_us: Integers,
    spherical: bool,
    radius: float,
    longer_than_us: int,
    scratch: Floats,
    anchors: Integers,
    closings: Integers,
    median_x: Floats,
    median_y: Floats,
) -> int:
    # Squared chords just inside and outside the radius, by margins far above any rounding error.
    inner = (2 * math.sin(min(radius, math.pi) / 2)) ** 2 * (1 - 1e-6) - 1e-14 * radius
    outer = radius * radius * (1 + 1e-6) + 1e-14 * radius
    count = 0
    for track in range(len(offsets) - 1):
        anchor, last = offsets[track], offsets[track + 1] - 1
        while anchor < last:
            closing = anchor + 1
            if spherical:
                closing = _first_beyond_arc(x, y, anchor, last, radius, inner, outer)
            else:
                while closing < last:
                    east, north = x[closing] - x[anchor], y[closing] - y[anchor]
                    if east * east + north * north > radius * radius:
                        break
                    closing += 1
            if time_us[closing] - time_us[anchor] > longer_than_us:
                anchors[count], closings[count] = anchor, closing
                median_x[count] = _median(x, anchor, closing, 180.0 if spherical else math.inf, scratch)
                median_y[count] = _median(y, anchor, closing, math.inf, scratch)
                count += 1
            anchor = closing
    return count


@kernel
def _first_beyond_arc(lon: Floats, lat: Floats, anchor: int, last: int, arc: float, inner: float, outer: float) -> int:
    """The first fix more than `arc` radians from the anchor, or else `last`.

    The squared chord is 4 sin²(north / 2) + 4 cos(lat0) cos(lat) sin²(east / 2). Since cos(lat) is within |north| of
    cos(lat0), and a² (1 - a² / 12) <= 4 sin²(a / 2) <= a², nearly every fix is settled with no trigonometry.
    """
    lon_0, lat_0 = lon[anchor], lat[anchor]
    cosine = math.cos(lat_0 * RADIANS)
    for row in range(anchor + 1, last):
        east, north = (lon[np.uint64(row)] - lon_0) * RADIANS, abs(lat[np.uint64(row)] - lat_0) * RADIANS
        if north * north + cosine * (cosine + north) * east * east < inner:
            continue
        shortfall = 1 - (east * east + north * north) / 12
        if (north * north + cosine * max(cosine - north, 0.0) * east * east) * shortfall > outer:
            return row
        narrowing = cosine * math.cos(lat[row] * RADIANS)
        haversine = min(math.sin(north / 2) ** 2 + narrowing * math.sin(east / 2) ** 2, 1.0)
        if 2 * math.asin(math.sqrt(haversine)) > arc:
            return row
    return last


@kernel
def _median(values: Floats, first: int, last: int, half_turn: float, scratch: Floats) -> float:
    """The median of values[first:last], which wrap around at ±half_turn, by selection without branches."""
    size, origin = last - first, values[first]
    for place in range(size):
        value = values[np.uint64(first + place)]  # unsigned positions need no check for a negative index
        if abs(value - origin) > half_turn:
            value -= math.copysign(2 * half_turn, value - origin)
        scratch[np.uint64(place)] = value
    # The candidates are scratch[here:here + size]; `lower` is the largest value that has been ruled too small.
    here, spare, rank, lower = size - size, size, size // 2, -math.inf
    draw = size
    while True:
        draw = (draw * 1103515245 + 12345) & 0x7FFFFFFF  # so that no regular series of values is a slow case
        one, two = scratch[here + (draw * size >> 31)], scratch[here + (size >> 1)]
        pivot = max(min(one, two), min(max(one, two), scratch[here + ((draw & 0xFFFF) * size >> 16)]))
        less_end, more_end = here, spare
        for place in range(here, here + size):
            value = scratch[np.uint64(place)]
            scratch[np.uint64(less_end)] = scratch[np.uint64(more_end)] = value
            less_end += value < pivot
            more_end += value > pivot
        less, more = less_end - here, more_end - spare
        if rank < less:
            size = less
        elif rank >= size - more:
            here, spare, rank, size, lower = spare, here, rank - (size - more), more, pivot
        else:
            break
    if (last - first) & 1 == 0 and rank == less:
        for place in range(here, less_end):
            lower = max(lower, scratch[place])
        pivot = (lower + pivot) / 2
    if abs(pivot) > half_turn >= abs(origin):
        pivot -= math.copysign(2 * half_turn, pivot)
    return pivot
