"""What the test of tolerance hands to the report."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.runtime.array_records import array_record


@dataclass(frozen=True)
class GapBound:
    """For every tested group that has at least so many people, and leaves at least as many outside."""

    people: int
    gap: float  # which none exceeds
    ratio: float | None = None  # of the lower rate to the higher, which none is below


@array_record
class Excess:
    """A tested group whose true gap, or ratio, is beyond what is allowed."""

    members: NDArray[np.integer]
    direction: str | None  # lower or higher; None where several rates are compared
    least_gap: float | None = None
    most_ratio: float | None = None

    def summary(self, hotspots: Sequence[NDArray[np.integer]]) -> dict[str, Any]:
        """With the number of the first hotspot that holds most of its people."""
        holding = (number for number, one in enumerate(hotspots, 1) if np.isin(self.members, one).mean() > 0.5)
        figures = {name: getattr(self, name) for name in ("direction", "least_gap", "most_ratio")}
        return {"people": len(self.members), "hotspot": next(holding, None), **figures}


@dataclass(frozen=True)
class Tolerance:
    verdict: str | None = None  # exceeded, within or undecided; None if nothing was asked
    bounds: tuple[GapBound, ...] = ()
    within_from: int | None = None  # the size of group from which `within` holds
    excess: Excess | None = None  # behind `exceeded`
    note: str | None = None  # why a bound is not given, or means nothing

    def summary(self, hotspots: Sequence[NDArray[np.integer]]) -> dict[str, Any]:
        """Its keys of summary.json, given each hotspot's members."""
        excess = self.excess and self.excess.summary(hotspots)
        return {
            "tolerance_verdict": self.verdict,
            "gap_bounds": [asdict(bound) for bound in self.bounds],
            "tolerance_test": {"within_from": self.within_from, "excess": excess, "note": self.note},
        }
