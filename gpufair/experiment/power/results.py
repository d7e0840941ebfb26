"""Power, sensitivity and PPV of a configuration, and results.csv."""

import csv
import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpufair.experiment.bias.configurations import Setting
from gpufair.experiment.power.scoring import Trial
from gpufair.report.pattern_table import spreadsheet_text

if TYPE_CHECKING:
    import pandas as pd

METRICS = ("power", "sensitivity", "ppv")
COLUMNS = ["parameter", "value", "scope", "datasets", *METRICS, *(f"{metric}_se" for metric in METRICS)]


@dataclass(frozen=True)
class Estimate:
    """A mean and its standard error; NaN where there are too few data sets to tell."""

    mean: float
    error: float


@dataclass(frozen=True)
class Row:
    setting: Setting
    scope: str
    datasets: int
    estimates: dict[str, Estimate]  # by metric


def summarise(setting: Setting, scope: str, trials: Sequence[Trial]) -> Row:
    """Power is over all trials. Sensitivity and PPV are over those with a bias that this scope detected."""
    detections = [(trial.affected, *trial.tallies[scope]) for trial in trials if trial.tallies[scope][0]]
    power = len(detections) / len(trials)
    estimates = (
        Estimate(power, math.sqrt(power * (1 - power) / len(trials))),
        _average([hits / affected for affected, _, hits in detections if affected]),
        _average([hits / flagged for affected, flagged, hits in detections if affected]),
    )
    return Row(setting, scope, len(trials), dict(zip(METRICS, estimates, strict=True)))


def results_frame(rows: Iterable[Row]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(map(_fields, rows), columns=COLUMNS)


def write_results(rows: Iterable[Row], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for parameter, value, scope, datasets, *figures in map(_fields, rows):
            cells = ["" if math.isnan(figure) else f"{figure:.6f}" for figure in figures]
            writer.writerow([parameter, value, spreadsheet_text(scope), datasets, *cells])


def _fields(row: Row) -> list[Any]:
    estimates = [row.estimates[metric] for metric in METRICS]
    figures = [estimate.mean for estimate in estimates] + [estimate.error for estimate in estimates]
    return [row.setting.parameter, row.setting.value, row.scope, row.datasets, *figures]


def _average(values: Sequence[float]) -> Estimate:
    mean = statistics.fmean(values) if values else math.nan
    return Estimate(mean, statistics.stdev(values) / math.sqrt(len(values)) if len(values) > 1 else math.nan)
