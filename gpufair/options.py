"""Every option of an audit, with its default. The names are those of the command line and of `gpufair.audit`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field

from gpufair.threads import available_cores

DEFAULT_RESOLUTIONS_M = (50.0, 75.0, 100.0, 200.0, 400.0, 600.0, 800.0, 1000.0)


@dataclass(frozen=True)
class Options:
    # Reading
    columns: Mapping[str, str] = field(default_factory=dict)  # role -> a column's name or 1-based number, as text
    kind: str = "auto"  # fixes, stops, checkins, points
    crs: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None  # "." or ","
    date_order: str | None = None  # day-first, month-first, year-first
    time_unit: str | None = None  # of times that are numbers: s, ms, us, ns, excel
    sheet: str | None = None
    # Stops
    stop_radius: float = 50.0  # metres
    stop_minutes: float = 10.0
    max_gap: float | None = None  # minutes
    compress: bool = False
    # Zonings
    resolutions: tuple[float, ...] | None = None  # metres; None means the defaults, unless there are zones
    shifts: int = 5
    top_cells: int = 8
    cells: str = "square"
    zones: tuple[str | os.PathLike[str], ...] = ()
    zone_name: str | None = None  # the attribute that names each zone
    # Outcomes
    model: str = "auto"
    positive: str | None = None
    threshold: float | None = None
    metric: str = "parity"
    # The test
    direction: str = "both"
    tolerance: float | None = None
    min_people: int = 1
    permutations: int = 999
    alpha: float = 0.01
    seed: int = 0
    # How it runs; none of these changes a result
    backend: str = "auto"
    gpu_cells: str = "auto"  # cuspatial, cupy
    threads: int = field(default_factory=available_cores)
    exhaustive: bool = False
    verdict_only: bool = False
