"""The five parameters of an injected bias, and the paper's 21 settings of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpufair.experiment.guards import require

MOST_REGIONS = 8
MOST_HOTSPOTS = 100
LARGEST_MAGNITUDE = 1000  # in standard deviations; rates have narrower limits of their own


@dataclass(frozen=True)
class Configuration:
    regions: int = 2  # in a hotspot
    stops: int = 1  # that a person needs in each region
    people: int = 400  # in a hotspot
    hotspots: int = 1
    magnitude: float = 0.4

    def __post_init__(self) -> None:
        require(1 <= self.regions <= MOST_REGIONS, f"--regions must be from 1 to {MOST_REGIONS}.")
        require(self.stops >= 1, "--stops must be 1 or more.")
        require(self.people >= 1, "--people must be 1 or more.")
        require(1 <= self.hotspots <= MOST_HOTSPOTS, f"--hotspots must be from 1 to {MOST_HOTSPOTS}.")
        require(
            abs(self.magnitude) <= LARGEST_MAGNITUDE,
            f"--magnitude must be from -{LARGEST_MAGNITUDE} to {LARGEST_MAGNITUDE}.",
        )


@dataclass(frozen=True)
class Setting:
    """A configuration as results list it: under the parameter that is being varied."""

    parameter: str
    configuration: Configuration

    @property
    def value(self) -> float:
        return getattr(self.configuration, self.parameter)


PAPER_RANGES: dict[str, Sequence[float]] = {
    "people": (200, 300, 400, 500, 600),
    "magnitude": (0.2, 0.3, 0.4, 0.5, 0.6),
    "hotspots": (1, 2, 3),
    "regions": (1, 2, 3),
    "stops": (1, 2, 3, 4, 5),
}


def vary(values: Mapping[str, Sequence[Any]]) -> list[Setting]:
    """Vary one parameter at a time. A parameter with one value holds it throughout; the others rest at their defaults.

    If nothing varies, the one setting is listed under the first parameter that was given, or else the magnitude.
    """
    distinct = {parameter: list(dict.fromkeys(given)) for parameter, given in values.items()}
    base = Configuration(**{parameter: given[0] for parameter, given in distinct.items() if len(given) == 1})
    settings = [
        Setting(parameter, replace(base, **{parameter: value}))
        for parameter, given in distinct.items()
        if len(given) > 1
        for value in given
    ]
    return settings or [Setting(next(iter(values), "magnitude"), base)]
