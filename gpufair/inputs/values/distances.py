"""Distances between positions as an input gives them, before there is a plane."""

import numpy as np
from numpy.typing import NDArray

_EARTH_RADIUS_M = 6_371_000.0


def distances_m(
    one: NDArray[np.complex128], other: NDArray[np.complex128] | complex, degrees: bool
) -> NDArray[np.float64]:
    """Positions are x + iy. A projection's unit is taken for a metre, which is near enough to tell near from far."""
    if not degrees:
        return np.abs(one - other)
    one, other = one * np.pi / 180, other * np.pi / 180
    half = (one - other) / 2
    haversine = np.sin(half.imag) ** 2 + np.cos(one.imag) * np.cos(other.imag) * np.sin(half.real) ** 2
    return 2 * _EARTH_RADIUS_M * np.arcsin(np.sqrt(haversine.clip(0, 1)))
