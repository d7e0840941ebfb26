"""The options of simulate, inject and evaluate."""

import math
from collections.abc import Iterable
from typing import Any

from gpufair.runtime.declaration import SOURCE, SWITCH, Limit, OptionRecord, number, one_of, option, whole_number
from gpufair.runtime.errors import InputError, require
from gpufair.runtime.options import Seed, Threads, ZoneSource, zone_source
from gpufair.runtime.windows import Window

MOST_REGIONS = 8
MOST_HOTSPOTS = 100
MOST_DATASETS = 1_000_000
LARGEST_MAGNITUDE = 1000  # in standard deviations; rates have narrower limits of their own
WIDEST_CITY_M = 300_000
PAPER_PEOPLE = 100_000
PAPER_SIDE_M = math.sqrt(4690 * 4830)


class CityOptions(Seed, Threads):
    title = "City"

    people: int = option(PAPER_PEOPLE, "How many live in the city.", whole_number(1), "N")
    days: int = option(10, "How long they are followed.", whole_number(1, 3660), "N")
    side_m: float | None = option(
        None,
        "The city's width; by default, for the paper's density.",
        number(math.ulp(0), WIDEST_CITY_M, f"metres, above 0 and up to {WIDEST_CITY_M:,}"),
        "METRES",
    )

    def __post_init__(self) -> None:
        require(
            self.width_m <= WIDEST_CITY_M,
            f"The city would be {self.width_m:g} m wide. Give a --side-m of up to {WIDEST_CITY_M}.",
        )

    @property
    def width_m(self) -> float:
        return PAPER_SIDE_M * math.sqrt(self.people / PAPER_PEOPLE) if self.side_m is None else self.side_m


def _residents() -> Any:
    return option(False, "A hotspot's people live in its first region, and stop in any others.", SWITCH)


def _during() -> Any:
    return option(
        None,
        "A member's stops (or a trip's start) must fall in this window, such as 22-06 or \"Sun 06-12\".",
        Limit(lambda name, text: Window.parse(text, name).name),
        "WINDOW",
    )


def _passing() -> Any:
    return option(False, "Members pass through the regions between stops. Needs GPS fixes.", SWITCH)


class Configuration(OptionRecord):
    """The paper's five parameters of a planted bias, and the kind of visit that it is on."""

    title = "Bias"

    regions: int = option(2, "Separate regions in a hotspot.", whole_number(1, MOST_REGIONS), "N")
    stops: int = option(1, "Stops that a member has in each region.", whole_number(1), "N")
    people: int = option(400, "People in a hotspot, give or take 10.", whole_number(1), "N")
    hotspots: int = option(1, "Hotspots in a data set.", whole_number(1, MOST_HOTSPOTS), "N")
    magnitude: float = option(
        0.4,
        "How far a hotspot lowers the rate (or the mean, in standard deviations). 0 plants nothing.",
        number(-LARGEST_MAGNITUDE, LARGEST_MAGNITUDE, f"a number from -{LARGEST_MAGNITUDE} to {LARGEST_MAGNITUDE}"),
        "M",
    )
    residents: bool = _residents()
    during: str | None = _during()
    passing: bool = _passing()

    def __post_init__(self) -> None:
        object.__setattr__(self, "magnitude", float(self.magnitude))  # 0 and 0.0 must be written alike
        for name, given in (("--stops", self.stops > 1), ("--during", self.during), ("--passing", self.passing)):
            require(
                not (self.residents and self.regions == 1 and given),
                f"With --residents, {name} counts in the regions beyond the first, and there are none. Leave it out.",
            )
        require(
            not (self.passing and (self.during or self.stops > 1)),
            "A route is passed at any hour, and once is enough. Leave out --during and --stops, or --passing.",
        )


class PredictorOptions(OptionRecord):
    title = "Bias"

    model: str = option("bernoulli", "The kind of prediction to make up.", one_of("bernoulli", "multinomial", "normal"))
    base_rate: float = option(
        0.6,
        "The rate (or the mean) outside the hotspots.",
        number(math.ulp(0), math.nextafter(1, 0), "a rate between 0 and 1"),
        "P",
    )
    stratum_gap: float = option(
        0.2, "The last stratum's base rate minus the first's.", number(-math.inf, math.inf, "a finite number"), "P"
    )


class PopulationOptions(Seed):
    title = "Bias"

    base_polygons: ZoneSource | None = option(
        None, "Shapes to make regions from; by default 51 Voronoi cells.", Limit(zone_source), "FILE"
    )
    strata: Any = option(
        None, "A table of id and stratum, or the columns of --given. Strata get different base rates.", SOURCE, "FILE"
    )


class DatasetOptions(OptionRecord):
    title = "Bias"

    dataset: int = option(0, "Which of an evaluation's data sets to make, from 0.", whole_number(0, 2**63 - 1), "N")


def _values_of(parameter: str) -> Any:
    """A parameter of the configuration, with one value or several."""
    single = Configuration.declarations()[parameter]

    def check(name: str, given: Any) -> tuple[float, ...]:
        try:
            values = list(map(single.limit.flag_type, given.split(","))) if isinstance(given, str) else given
        except ValueError:
            raise InputError(f"{name} cannot be {given!r}. Give one value, or several with commas between.") from None
        values = list(values) if isinstance(values, Iterable) else [values]
        require(values, f"{name} needs one value or more.")
        return tuple(getattr(Configuration(**{parameter: value}), parameter) for value in values)

    return option(None, f"{single.help} By default {single.default}.", Limit(check), "N,..")


class StudyOptions(OptionRecord):
    title = "Study"

    datasets: int = option(1000, "Data sets for each configuration.", whole_number(1, MOST_DATASETS), "N")
    refined: int = option(100, "How many of them are also refined to hotspots.", whole_number(0, 2**63 - 1), "N")
    paper: bool = option(False, "Run the paper's 21 configurations.", SWITCH)
    magnitude: tuple[float, ...] | None = _values_of("magnitude")
    people: tuple[int, ...] | None = _values_of("people")
    hotspots: tuple[int, ...] | None = _values_of("hotspots")
    regions: tuple[int, ...] | None = _values_of("regions")
    stops: tuple[int, ...] | None = _values_of("stops")
    residents: bool = _residents()
    during: str | None = _during()
    passing: bool = _passing()

    def __post_init__(self) -> None:
        if self.paper and (given := next(iter(self.values), None)):
            raise InputError(f"--paper sets all five parameters itself. Leave out --{given}, or --paper.")

    @property
    def values(self) -> dict[str, tuple[float, ...]]:
        """Of the parameters that were given."""
        return {name: given for name, given in vars(self).items() if isinstance(given, tuple)}
