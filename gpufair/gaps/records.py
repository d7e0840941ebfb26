"""What the test of tolerance hands to the report."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class GapBound:
    """For every tested group that has at least so many people, and leaves at least as many outside."""

    people: int
    gap: float  # which none exceeds
    ratio: float | None = None  # of the lower rate to the higher, which none is below


@dataclass(frozen=True)
class Excess:
    """A tested group whose true gap, or ratio, is beyond what is allowed."""

    people: int
    least_gap: float | None
    most_ratio: float | None


@dataclass(frozen=True)
class Tolerance:
    verdict: str | None = None  # exceeded, within or undecided; None if nothing was asked
    bounds: tuple[GapBound, ...] = ()
    within_from: int | None = None  # the size of group from which `within` holds
    excess: Excess | None = None  # behind `exceeded`
    note: str | None = None  # why a bound is not given

    def summary(self) -> dict[str, Any]:
        """Its keys of summary.json."""
        details = asdict(self)
        return {
            "tolerance_verdict": details.pop("verdict"),
            "gap_bounds": details.pop("bounds"),
            "tolerance_test": details,
        }
