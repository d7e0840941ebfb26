"""The options of an audit, in a record for each stage. One that several stages read is declared in a base class."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from gpufair.runtime.declaration import (
    SOURCE,
    SWITCH,
    TEXT,
    Limit,
    OptionRecord,
    number,
    one_of,
    option,
    refusal,
    whole_number,
)
from gpufair.runtime.errors import InputError, require
from gpufair.runtime.threads import available_cores
from gpufair.runtime.windows import Window, window_names, windows_named

DEFAULT_RESOLUTIONS_M = (50.0, 75.0, 100.0, 200.0, 400.0, 600.0, 800.0, 1000.0)
MIN_RESOLUTION_M = 1.0  # keeps any cell on Earth within a 64-bit key
MAX_RESOLUTION_M = 20_000_000.0
MAX_TOP_CELLS = 16  # a person has 2 ** top_cells patterns
MAX_PERMUTATIONS = 99_999
MAX_ZONINGS = 1_000
MAX_CLASSES = 32
MAX_THREADS = 1_024
MAX_WINDOWS = 200
DATE_ORDERS = ("day-first", "month-first", "year-first")
FACTORS = ("activity", "home")


@dataclass(frozen=True, eq=False)
class ZoneFrame:
    """A GeoDataFrame that stands where a file of zones could."""

    title: str
    frame: Any

    def __str__(self) -> str:
        return self.title


ZoneSource = str | os.PathLike[str] | ZoneFrame


def zone_source(name: str, given: Any, title: str = "GeoDataFrame") -> ZoneSource:
    if isinstance(given, str | os.PathLike | ZoneFrame):
        return given
    require(hasattr(given, "crs"), f"{name} takes the paths of files or GeoDataFrames, not a {type(given).__name__}.")
    return ZoneFrame(title, given)


def _zones(name: str, given: Any) -> tuple[ZoneSource, ...]:
    if isinstance(given, str) or hasattr(given, "iloc") or not isinstance(given, Iterable):
        return (zone_source(name, given),)
    return tuple(zone_source(name, one, f"GeoDataFrame {position}") for position, one in enumerate(given, 1))


def _columns(name: str, given: str | Mapping[str, Any]) -> dict[str, str]:
    if isinstance(given, Mapping):
        return {str(role): str(column) for role, column in given.items()}
    columns: dict[str, str] = {}
    for pair in filter(str.strip, str(given).split(",")):
        role, _, column = (part.strip() for part in pair.partition("="))
        if not role or not column or role in columns:
            raise InputError(f"{name} cannot take {pair!r}. Give each role once, as in {name} id=user,time=2.")
        columns[role] = column
    return columns


def _listed(name: str, given: str | Iterable[str]) -> tuple[str, ...]:
    """Each once, in the order given."""
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    names = [part.strip() for one in listed for part in str(one).split(",")]
    if not all(names):
        raise refusal(name, given, "Give one, or several with commas between")
    return tuple(dict.fromkeys(names))


def _controls(name: str, given: str | Iterable[str]) -> tuple[str, ...]:
    """In one order, however they were given."""
    names = _listed(name, given)
    return (*(factor for factor in FACTORS if factor in names), *sorted(set(names) - set(FACTORS)))


def _hours(name: str, given: str | Iterable[str]) -> tuple[str, ...]:
    names = window_names(given)
    require(len(names) <= MAX_WINDOWS, f"{name} takes at most {MAX_WINDOWS} windows. Give fewer, or {name} auto.")
    return names


def _resolutions(name: str, given: str | float | Iterable[float]) -> tuple[float, ...]:
    parts: Any = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    try:
        sizes_m = tuple(map(float, parts))
    except (TypeError, ValueError):
        raise refusal(name, given, "Give sizes in metres, such as 100,200,400") from None
    if not sizes_m or len(set(sizes_m)) < len(sizes_m):
        raise InputError(f"{name} needs one or more sizes in metres, each once, such as 100,200,400.")
    limit = number(MIN_RESOLUTION_M, MAX_RESOLUTION_M, "metres, from 1 to 20,000,000")
    return tuple(limit.check(name, size_m) for size_m in sizes_m)


class Threads(OptionRecord):
    threads: int = option(None, "All cores by default.", whole_number(1, MAX_THREADS), "N", available_cores)


class Seed(OptionRecord):
    seed: int = option(0, "Of the random numbers.", whole_number(0, 2**63 - 1), "N")


class Metric(OptionRecord):
    metric: str = option(
        "parity",
        "What to compare; all but parity need a truth column.",
        one_of("parity", "opportunity", "false-positives", "equalized-odds", "errors", "residuals", "calibration"),
    )


class Scores(OptionRecord):
    model: str = option("auto", "The scan statistic.", one_of("auto", "bernoulli", "multinomial", "normal"))
    threshold: float | None = option(
        None, "Scores of at least this are positive decisions.", number(-math.inf, math.inf, "a finite number"), "T"
    )
    ranks: bool = option(False, "Test the ranks of scores, so that no outlier decides the scan.", SWITCH)

    @property
    def wants_scores(self) -> bool:
        return self.threshold is not None or self.ranks or self.model == "normal"


class Direction(OptionRecord):
    direction: str = option(
        "both",
        "Which groups count: those with a lower value, a higher one, or both.",
        one_of("both", "lower", "higher"),
    )


class Unit(OptionRecord):
    unit: str = option("person", "What each prediction is about.", one_of("person", "trip"))


class Visits(Unit):
    hours: tuple[str, ...] = option(
        None,
        "Also test who is in a place during a window of local time: auto for parts of the week, or one such as 22-06 "
        'or "Fri 11-15"; repeatable.',
        Limit(_hours, list[str]),
        "auto|WINDOW",
        tuple,
    )
    routes: bool = option(False, "Also test who passes through a place between stops. Needs GPS fixes.", SWITCH)

    @property
    def windows(self) -> tuple[Window, ...]:
        return windows_named(self.hours)


class ReadingOptions(Threads, Metric, Scores, Visits):
    title = "Reading"

    columns: Mapping[str, str] = option(
        None,
        "Columns by name or 1-based number. Roles: id, trip, time, start, end, lon, lat, x, y, end_lon, end_lat, "
        "place, end_place, accuracy, count, prediction, prediction_id, truth, stratum, household, home_lon, home_lat, "
        "home_x, home_y. The usual names need no option.",
        Limit(_columns),
        "ROLE=NAME,..",
        dict,
    )
    kind: str = option(
        "auto", "What a row of movement is.", one_of("auto", "fixes", "stops", "checkins", "points", "trips")
    )
    crs: str | None = option(None, "Of projected coordinates, such as EPSG:26916.", TEXT, "CRS")
    timezone: str | None = option(None, "The local zone, for calendar days, such as America/New_York.", TEXT, "ZONE")
    encoding: str | None = option(None, "Of text files that are not Unicode, such as cp1252.", TEXT, "NAME")
    delimiter: str | None = option(None, "Between the columns of a text file.", TEXT, "CHAR")
    decimal: str | None = option(None, "The decimal mark.", one_of(".", ","))
    date_order: str | None = option(None, "How to read 01/02/2024.", one_of(*DATE_ORDERS))
    time_unit: str | None = option(None, "Of times that are numbers.", one_of("s", "ms", "us", "ns", "excel"))
    sheet: str | None = option(None, "The sheet of a workbook, or the layer of a GeoPackage.", TEXT, "NAME")
    max_accuracy: float | None = option(
        None,
        "Leave out positions whose reported accuracy is worse than this, such as 100.",
        number(1e-3, 1e8, "metres, from 0.001 to 100,000,000"),
        "METRES",
    )
    places: Any = option(None, "A table of ids and positions, for movement data that names its places.", SOURCE, "FILE")
    missing: tuple[str, ...] = option(
        None,
        "Values that stand for none, such as -999,8888, or in one column only, as in position=-1; repeatable.",
        Limit(_listed, list[str]),
        "VALUE",
        tuple,
    )


class StopOptions(OptionRecord):
    title = "Stops"

    stop_radius: float = option(
        50.0,
        "A stay ends at the first fix farther than this from its start.",
        number(1e-3, 1e6, "metres, from 0.001 to 1,000,000"),
        "METRES",
    )
    stop_minutes: float = option(
        10.0, "A stop lasts longer than this.", number(0, 1e8, "minutes, from 0 to 100,000,000"), "MINUTES"
    )
    max_gap: float | None = option(
        None,
        "End a stay at the last fix before a longer gap.",
        number(1e-6, 1e8, "minutes, above 0 and up to 100,000,000"),
        "MINUTES",
    )
    max_speed: float | None = option(
        None,
        "Leave out fixes that could be reached only at more km/h than this, such as 200.",
        number(1e-3, 1e8, "km/h, from 0.001 to 100,000,000"),
        "KMH",
    )
    compress: bool = option(False, "First merge consecutive fixes within 1 m.", SWITCH)


class ZoningOptions(Threads):
    title = "Zonings"

    resolutions: tuple[float, ...] | None = option(
        None, "Cell sizes; 50,75,100,200,400,600,800,1000 unless there are zones.", Limit(_resolutions), "METRES,.."
    )
    shifts: int = option(5, "Shifted copies of each grid.", whole_number(1, MAX_ZONINGS), "N")
    top_cells: int = option(8, "Cells that each person keeps in a zoning.", whole_number(1, MAX_TOP_CELLS), "N")
    cells: str = option("square", "The shape of the cells.", one_of("square", "hexagon", "adaptive"))
    zones: tuple[ZoneSource, ...] = option(
        None, "Your own polygons; repeatable. They replace the default grids.", Limit(_zones, list[str]), "FILE", tuple
    )
    zone_name: str | None = option(None, "The attribute that names each zone.", TEXT, "FIELD")
    nested_zones: bool = option(False, "Test zones of one file that overlap level by level, so none is hidden.", SWITCH)

    def __post_init__(self) -> None:
        if (zonings := len(self.sizes_m) * self.shifts + len(self.zones)) > MAX_ZONINGS:
            raise InputError(
                f"The options make {zonings:,} zonings, and the limit is {MAX_ZONINGS:,}. "
                "Give fewer --resolutions or --shifts."
            )

    @property
    def sizes_m(self) -> tuple[float, ...]:
        """Of the grids' cells."""
        return self.resolutions or (() if self.zones else DEFAULT_RESOLUTIONS_M)


class OutcomeOptions(Metric, Scores, Direction, Unit):
    title = "Outcomes"

    positive: str | None = option(None, "The favourable label.", TEXT, "VALUE")
    positive_truth: str | None = option(
        None, "The favourable label of the truth, if it is coded differently from the predictions.", TEXT, "VALUE"
    )
    match_ids: str | None = option(
        None,
        "Whether ids that differ only in case, leading zeros or punctuation are one person (loose) or two (exact).",
        one_of("exact", "loose"),
    )
    given: tuple[str, ...] = option(
        None,
        "Compare only people who are alike in this: a column of the predictions, their amount of data (activity), "
        "or their home; repeatable.",
        Limit(_controls, list[str]),
        "NAME",
        tuple,
    )

    @property
    def given_columns(self) -> tuple[str, ...]:
        return tuple(name for name in self.given if name not in FACTORS)


class ScanOptions(Threads, Seed, Direction, Visits):
    title = "Test"

    search: str = option(
        "paper",
        "Which groups are tested: the paper's, or also discs and visited cells, which finds far more. Choose first.",
        one_of("paper", "thorough"),
    )
    tolerance: float | None = option(
        None,
        "Test whether any group's true gap is more than this.",
        number(0, math.inf, "0 or more, such as 0.05 for five points"),
        "EPS",
    )
    min_ratio: float | None = option(
        None,
        "As --tolerance, for the ratio of the lower rate to the higher.",
        number(math.ulp(0), 1, "a ratio above 0 and up to 1, such as 0.8"),
        "R",
    )
    min_people: int = option(1, "Test no smaller group.", whole_number(1), "N")
    permutations: int = option(999, "Shuffles of the predictions.", whole_number(1, MAX_PERMUTATIONS), "N")
    alpha: float = option(
        0.01,
        "The significance level.",
        number(1 / (MAX_PERMUTATIONS + 1), 0.5, "a probability from 0.00001 to 0.5, such as 0.01"),
        "P",
    )
    exhaustive: bool = option(False, "Prune no group by size. Slower, with the same result.", SWITCH)

    def __post_init__(self) -> None:
        if self.hours or self.routes or self.unit == "trip":  # only the thorough search knows kinds of visit
            vars(self)["search"] = "thorough"
        if (least_p := 1 / (self.permutations + 1)) > self.alpha:
            raise InputError(
                f"{self.permutations:,} permutations cannot give a p-value below {least_p:.3g}, so nothing could be "
                f"significant at --alpha {self.alpha:g}. Give --permutations {math.ceil(1 / self.alpha) - 1} or more, "
                "or a larger --alpha."
            )


class BackendOptions(Threads):
    title = "Running"

    backend: str = option("auto", "auto takes a GPU if the job suits it.", one_of("auto", "gpu", "cpu", "numpy"))
    gpu_cells: str = option("auto", "How the GPU finds top cells.", one_of("auto", "cuspatial", "cudf", "cupy"))
    gpu_product: str = option("kernel", "How the GPU multiplies groups by labels.", one_of("kernel", "cusparse"))


class ReportOptions(OptionRecord):
    title = "Report"

    profile: tuple[str, ...] = option(
        None,
        "Describe each hotspot's people by this column of the predictions; repeatable.",
        Limit(_listed, list[str]),
        "NAME",
        tuple,
    )
    names: ZoneSource | None = option(
        None, "Named polygons or points, to label places with. They are never tested.", Limit(zone_source), "FILE"
    )
    verdict_only: bool = option(False, "Write only summary.json and patterns.csv.", SWITCH)


@dataclass(frozen=True)
class AuditOptions:
    """Every stage's record, for the pipeline that hands them out and for the files that put them on record."""

    reading: ReadingOptions = field(default_factory=ReadingOptions)
    stops: StopOptions = field(default_factory=StopOptions)
    zonings: ZoningOptions = field(default_factory=ZoningOptions)
    outcomes: OutcomeOptions = field(default_factory=OutcomeOptions)
    scan: ScanOptions = field(default_factory=ScanOptions)
    backend: BackendOptions = field(default_factory=BackendOptions)
    report: ReportOptions = field(default_factory=ReportOptions)

    @classmethod
    def pick(cls, keywords: Mapping[str, Any]) -> "AuditOptions":
        records: list[Any] = [record.pick(keywords) for record in AUDIT_RECORDS]
        return cls(*records)

    def keywords(self) -> dict[str, Any]:
        return {name: value for record in vars(self).values() for name, value in vars(record).items()}


AUDIT_RECORDS: tuple[Any, ...] = tuple(one.type for one in fields(AuditOptions))
