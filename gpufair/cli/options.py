"""The options that commands share, each described once."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from gpufair.keywords import make_options
from gpufair.limits import CHOICES, flag
from gpufair.options import Options

# name -> (type, metavar, help)
Group = dict[str, tuple[Any, str | None, str]]

READING: Group = {
    "columns": (
        str,
        "ROLE=NAME,..",
        "Columns by name or 1-based number. Roles: id, time, start, end, lon, lat, x, y, prediction, prediction_id, "
        "truth, stratum. The usual names need no option.",
    ),
    "kind": (str, None, "What a row of movement is."),
    "crs": (str, "CRS", "Of projected coordinates, such as EPSG:26916."),
    "timezone": (str, "ZONE", "The local zone, for calendar days, such as America/New_York."),
    "encoding": (str, "NAME", "Of text files that are not Unicode, such as cp1252."),
    "delimiter": (str, "CHAR", "Between the columns of a text file."),
    "decimal": (str, ".|,", "The decimal mark."),
    "date_order": (str, "day-first|month-first|year-first", "How to read 01/02/2024."),
    "time_unit": (str, "s|ms|us|ns|excel", "Of times that are numbers."),
    "sheet": (str, "NAME", "The sheet of a workbook."),
}
STOPS: Group = {
    "stop_radius": (float, "METRES", "A stay ends at the first fix farther than this from its start."),
    "stop_minutes": (float, "MINUTES", "A stop lasts longer than this."),
    "max_gap": (float, "MINUTES", "End a stay at the last fix before a longer gap."),
    "compress": (bool, None, "First merge consecutive fixes within 1 m."),
}
ZONINGS: Group = {
    "resolutions": (str, "METRES,..", "Cell sizes; 50,75,100,200,400,600,800,1000 unless there are zones."),
    "shifts": (int, "N", "Shifted copies of each grid."),
    "top_cells": (int, "N", "Cells that each person keeps in a zoning."),
    "cells": (str, None, "The shape of the cells."),
    "zones": (list[str], "FILE", "Your own polygons; repeatable. They replace the default grids."),
    "zone_name": (str, "FIELD", "The attribute that names each zone."),
}
OUTCOMES: Group = {
    "model": (str, None, "The scan statistic."),
    "positive": (str, "VALUE", "The favourable label."),
    "threshold": (float, "T", "Scores of at least this are positive decisions."),
    "metric": (str, None, "What to compare; all but parity need a truth column."),
}
TEST: Group = {
    "direction": (str, None, "Which groups count: those with a lower value, a higher one, or both."),
    "tolerance": (float, "EPS", "Mark each finding as within or outside this gap."),
    "min_people": (int, "N", "Test no smaller group."),
    "permutations": (int, "N", "Shuffles of the predictions."),
    "alpha": (float, "P", "The significance level."),
    "seed": (int, "N", "Of the random numbers."),
}
RUNNING: Group = {
    "backend": (str, None, "auto takes a working GPU, or else cpu."),
    "gpu_cells": (str, None, "How the GPU puts stops in cells."),
    "threads": (int, "N", "All cores by default."),
    "exhaustive": (bool, None, "Prune no group by size. Slower, with the same result."),
    "verdict_only": (bool, None, "Write only summary.json and patterns.csv."),
}
PANELS = {
    "Reading": READING,
    "Stops": STOPS,
    "Zonings": ZONINGS,
    "Outcomes": OUTCOMES,
    "Test": TEST,
    "Running": RUNNING,
}

Movement = Annotated[str, typer.Argument(metavar="MOVEMENT", help="A file, folder, glob or prepared index.")]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="Spread the work over this Dask cluster, or `local`.", rich_help_panel="Running"
    ),
]


def with_options(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Replace a command's parameter `options` by these flags. The command receives them as checked Options."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def invoke(**values: Any) -> None:
            options = make_options({name: values.pop(name) for name in names})
            command(**values, options=options)

        own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "options"]
        parameters = [*own, *map(_parameter, names)]
        invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return invoke

    return decorate


def _parameter(name: str) -> inspect.Parameter:
    panel, group = next((panel, group) for panel, group in PANELS.items() if name in group)
    kind, metavar, text = group[name]
    default = None if name in ("columns", "zones", "threads") else getattr(Options(), name)
    metavar = "|".join(CHOICES[name]) if name in CHOICES else metavar
    option = typer.Option(flag(name), metavar=metavar, help=text, rich_help_panel=panel)
    annotation = Annotated[kind | None if default is None else kind, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
