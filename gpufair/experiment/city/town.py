"""The buildings of a simulated city, and how a person picks one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

DISTRICT_M = 480.0
CANDIDATE_DISTRICTS = 6  # how many a person weighs up before choosing


@dataclass(frozen=True)
class Use:
    """What a building is for."""

    per_district: int
    unevenness: float  # the standard deviation of the logarithm of a district's pull
    spread_m: float  # of the buildings around their district's centre


HOUSING = Use(per_district=32, unevenness=0.6, spread_m=170.0)
OFFICE = Use(per_district=10, unevenness=1.0, spread_m=130.0)
EATERY = Use(per_district=8, unevenness=0.8, spread_m=110.0)
SHOP = Use(per_district=3, unevenness=0.7, spread_m=110.0)
LEISURE = Use(per_district=6, unevenness=0.8, spread_m=150.0)


class Town:
    """A square of districts, each with its own pull for each use. Positions are east + 1j * north, in metres."""

    def __init__(self, side_m: float, random: np.random.Generator) -> None:
        self.side_m = side_m
        self._across = max(1, round(side_m / DISTRICT_M))
        self._district_m = side_m / self._across
        districts = self._across**2
        row, column = np.divmod(np.arange(districts), self._across)
        within = random.uniform(0.2, 0.8, (2, districts))
        centres = (column + within[0] + 1j * (row + within[1])) * self._district_m
        bustle = random.standard_normal(districts)  # shared by all uses, so that jobs, meals and shops go together
        self._log_pull: dict[Use, NDArray[np.float64]] = {}
        self._buildings: dict[Use, NDArray[np.complex128]] = {}
        for use in (HOUSING, OFFICE, EATERY, SHOP, LEISURE):
            self._log_pull[use] = use.unevenness * (0.6 * bustle + 0.8 * random.standard_normal(districts))
            offsets = scatter(random, (districts, use.per_district), use.spread_m)
            self._buildings[use] = self._inside(centres[:, None] + offsets)

    def homes(self, count: int, random: np.random.Generator) -> NDArray[np.complex128]:
        pull = np.exp(self._log_pull[HOUSING])
        return self._building(HOUSING, random.choice(len(pull), count, p=pull / pull.sum()), random)

    def near(
        self, use: Use, origins: NDArray[np.complex128], range_m: float, random: np.random.Generator
    ) -> NDArray[np.complex128]:
        """A building for each origin, about `range_m` away, and likelier where the pull is strong."""
        shape = (*origins.shape, CANDIDATE_DISTRICTS)
        trips = random.gamma(2.0, range_m / 2, shape) * np.exp(2j * np.pi * random.random(shape))
        aims = self._inside(origins[..., None] + trips) / self._district_m
        column, row = (np.minimum(part.astype(np.int64), self._across - 1) for part in (aims.real, aims.imag))
        candidates = row * self._across + column
        # The largest of log pull plus Gumbel noise is a draw in proportion to the pull.
        best = np.argmax(self._log_pull[use][candidates] + random.gumbel(size=shape), axis=-1)
        return self._building(use, np.take_along_axis(candidates, best[..., None], axis=-1)[..., 0], random)

    def _building(self, use: Use, districts: NDArray[np.int64], random: np.random.Generator) -> NDArray[np.complex128]:
        # A district's first buildings are its large ones.
        rank = (random.random(districts.shape) ** 1.5 * use.per_district).astype(np.int64)
        return self._buildings[use][districts, rank]

    def _inside(self, positions: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Mirror positions at the city's edges."""
        east, north = (
            self.side_m - np.abs(part % (2 * self.side_m) - self.side_m) for part in (positions.real, positions.imag)
        )
        return east + 1j * north


def scatter(random: np.random.Generator, shape: tuple[int, ...], spread_m: float) -> NDArray[np.complex128]:
    """Normal offsets with this standard deviation along each axis."""
    return spread_m * random.standard_normal((*shape, 2)).view(np.complex128)[..., 0]
