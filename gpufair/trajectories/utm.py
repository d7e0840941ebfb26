"""WGS 84 to UTM in vector instructions: PROJ's numbers to a few nanometres, in a fraction of its time.

This is Krüger's series as given by Karney (2011), "Transverse Mercator with an accuracy of a few nanometers". Near
the central meridian every function in it has a short Taylor series, so the loop calls nothing.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel

REACH_DEGREES = 10.0  # from the central meridian

_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)
_N = _FLATTENING / (2 - _FLATTENING)
_SCALE_M = 0.9996 * 6_378_137 / (1 + _N) * (1 + _N**2 / 4 + _N**4 / 64 + _N**6 / 256)

# Coefficients, highest order first.
_KRUEGER = np.array(
    [
        34729 / 80640 * _N**5,
        49561 / 161280 * _N**4 - 179 / 168 * _N**5,
        61 / 240 * _N**3 - 103 / 140 * _N**4 + 15061 / 26880 * _N**5,
        13 / 48 * _N**2 - 3 / 5 * _N**3 + 557 / 1440 * _N**4 + 281 / 630 * _N**5,
        _N / 2 - 2 / 3 * _N**2 + 5 / 16 * _N**3 + 41 / 180 * _N**4 - 127 / 288 * _N**5,
    ]
)
_SINH = np.array([1 / math.factorial(power) for power in range(23, 0, -2)])
_COSH = np.array([1 / math.factorial(power) for power in range(22, -1, -2)])
_ATANH = np.array([1 / power for power in range(23, 0, -2)])


@kernel
def project_utm(
    lon: NDArray[np.float64],
    lat: NDArray[np.float64],
    meridian: float,
    false_northing_m: float,
    x_m: NDArray[np.float64],
    y_m: NDArray[np.float64],
) -> None:
    """Points more than REACH_DEGREES from the meridian get an x of NaN."""
    for row in range(len(lon)):
        degrees_east = lon[row] - meridian
        east, north = degrees_east * (math.pi / 180), lat[row] * (math.pi / 180)
        sin_east = cos_east = sin_north = cos_north = 0.0
        for term in range(12):
            sin_east, cos_east = _SINH[term] - sin_east * east**2, _COSH[term] - cos_east * east**2
            sin_north, cos_north = _SINH[term] - sin_north * north**2, _COSH[term] - cos_north * north**2
        sin_east, sin_north = sin_east * east, sin_north * north

        # The conformal latitude has the tangent rise / cos_north.
        stretch = 0.0
        for term in range(5, 12):
            stretch = _ATANH[term] + stretch * (_ECCENTRICITY_SQUARED * sin_north**2)
        stretch *= _ECCENTRICITY_SQUARED * sin_north
        square = stretch * stretch
        rise = sin_north * (1 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720))))
        rise -= stretch * (1 + square * (1 / 6 + square * (1 / 120)))

        # The transverse Mercator of the sphere: xi = atan(rise / run), which is close to north, and eta.
        run = cos_north * cos_east
        norm = math.sqrt(rise * rise + cos_north * cos_north)
        tan_excess = (rise * cos_north - run * sin_north) / (run * cos_north + rise * sin_north)
        tanh_eta = cos_north * sin_east / norm
        excess = eta = 0.0
        for term in range(12):
            excess, eta = _ATANH[term] - excess * tan_excess**2, _ATANH[term] + eta * tanh_eta**2
        excess, eta = excess * tan_excess, eta * tanh_eta

        # The sum of alpha_k sin(2k (xi + i eta)), by Clenshaw's recurrence.
        inverse = 1 / (rise * rise + run * run)
        sin_2xi, cos_2xi = 2 * rise * run * inverse, (run * run - rise * rise) * inverse
        sinh_2eta, cosh_2eta = 2 * tanh_eta * norm**2 * inverse, (1 + tanh_eta**2) * norm**2 * inverse
        twice_cosine = complex(2 * cos_2xi * cosh_2eta, -2 * sin_2xi * sinh_2eta)
        total = previous = 0j
        for term in range(5):
            total, previous = twice_cosine * total - previous + _KRUEGER[term], total
        total *= complex(sin_2xi * cosh_2eta, cos_2xi * sinh_2eta)

        x_m[row] = 500_000 + _SCALE_M * (eta + total.imag) if abs(degrees_east) <= REACH_DEGREES else math.nan
        y_m[row] = false_northing_m + _SCALE_M * (north + (excess + total.real))
