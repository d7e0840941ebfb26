"""Varying the parameters of a planted bias, as in the paper's 21 configurations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpufair.experiment.options import Configuration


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


def vary(values: Mapping[str, Sequence[Any]], **kind: Any) -> list[Setting]:
    """Vary one parameter at a time. A parameter with one value holds it throughout; the others rest at their defaults.

    If nothing varies, the one setting is listed under the first parameter that was given, or else the magnitude.
    """
    distinct = {parameter: list(dict.fromkeys(given)) for parameter, given in values.items()}
    held = {parameter: given[0] for parameter, given in distinct.items() if len(given) == 1}
    base = Configuration(**held, **kind)
    settings = [
        Setting(parameter, replace(base, **{parameter: value}))
        for parameter, given in distinct.items()
        if len(given) > 1
        for value in given
    ]
    return settings or [Setting(next(iter(values), "magnitude"), base)]
