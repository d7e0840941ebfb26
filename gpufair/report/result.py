"""The one object that an audit returns."""

import copy
import math
import operator
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpufair.report.folder import PAGE, PATTERNS, PEOPLE, Summary, read_folder, write_folder
from gpufair.report.words.verdict import describe
from gpufair.runtime.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


class AuditResult:
    """The verdict of an audit, with its patterns, people and hotspots. Get one from `gpufair.audit` or `load`.

    Each table is made afresh when it is asked for, so changing one changes neither the result nor what is saved.
    """

    def __init__(self, summary: Summary, files: Mapping[str, bytes]) -> None:
        # Holding the files themselves makes a loaded result the same as the original in every way.
        self._summary = summary
        self._files = files

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "AuditResult":
        """Open a saved result. A damaged or mixed folder, or one of a newer format, raises InputError."""
        return cls(*read_folder(folder))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result's files, replacing an earlier result as a whole and touching nothing else."""
        write_folder(folder, self._summary, self._files)

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return copy.deepcopy(self._summary)

    @property
    def verdict(self) -> str:
        """Either "unfair" or "no_evidence"."""
        return self._summary["verdict"]

    @property
    def tolerance_verdict(self) -> str | None:
        """With `tolerance` or `min_ratio`: "exceeded", "within" or "undecided"."""
        return self._summary.get("tolerance_verdict")

    @property
    def statistic(self) -> float:
        """The largest log-likelihood ratio of any group or, under the thorough search, the largest score."""
        return _ratio(self._summary["statistic"])

    @property
    def p_value(self) -> float:
        return self._summary["p_value"]

    @property
    def critical_value(self) -> float:
        """The ratio that a significant pattern exceeds."""
        return _ratio(self._summary["critical_value"])

    @property
    def null_maxima(self) -> NDArray[np.float64]:
        """The largest ratio under each permutation."""
        return np.array([_ratio(value) for value in self._summary["null_maxima"]])

    @property
    def patterns(self) -> "pd.DataFrame":
        """The significant patterns, strongest first, numbered from 1."""
        from gpufair.report.pattern_table import read_patterns

        return read_patterns(self._files[PATTERNS])

    @property
    def people(self) -> "pd.DataFrame":
        """Everyone who was audited: `id`, `flagged`, `hotspot` and the numbers of their `patterns`."""
        return self._people(None)

    @property
    def hotspots(self) -> "pd.DataFrame":
        """The hotspots, strongest first, by number."""
        import pandas as pd

        usual = ["number", "people", "inside", "inside_interval", "outside", "outside_interval"]
        gaps = ["gap", "net_gap", "held_out_gap", "held_out_interval", "ratio"]
        of_its_pattern = ["p_value", "pattern", "score", "log_likelihood_ratio"]
        checks = ["median_stops_inside", "median_stops_outside", "expected_from_activity", "expected_from_home"]
        checks += ["share_from_activity", "share_from_home"]
        records = self.summary["hotspots"]
        columns = [*usual, *gaps, *of_its_pattern, *checks, "profile", "regions"]
        table = pd.DataFrame(records, columns=None if records else columns)
        return table.set_index("number").rename_axis("hotspot")

    def pattern_people(self, number: int) -> "pd.DataFrame":
        """The rows of `people` for one pattern. The strongest is number 1."""
        patterns = self._summary["significant_patterns"]
        if not 1 <= operator.index(number) <= patterns:
            choice = f"Give a number from 1 to {patterns}." if patterns else "No pattern is significant."
            raise InputError(f"There is no pattern {number}. {choice}")
        return self._people(operator.index(number))

    def describe(self) -> str:
        """The verdict in plain words."""
        return describe(self._summary)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the map and the null distribution to a .png or .svg file. With verdict_only there is no map."""
        from gpufair.report.page.plots import save_plot

        save_plot(self._summary, self._layers(), path)

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        from gpufair.report.page.plots import notebook_html

        return notebook_html(self._summary, self._layers())

    def _layers(self) -> dict[str, Any] | None:
        from gpufair.report.page.frame import layers_of

        return layers_of(self._files[PAGE]) if PAGE in self._files else None

    def _people(self, pattern: int | None) -> "pd.DataFrame":
        from gpufair.report.people_table import read_people

        if PEOPLE not in self._files:
            raise InputError("This result holds only the verdict and patterns. Audit without verdict_only for people.")
        return read_people(self._files[PEOPLE], pattern)


def _ratio(value: float | None) -> float:
    return math.inf if value is None else value
