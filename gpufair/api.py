"""The functions that Python users call. The stages are imported on first use."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack
from warnings import warn

from gpufair.cluster import Cluster, open_cluster
from gpufair.keywords import make_options
from gpufair.ledger import Ledger
from gpufair.options import Options

if TYPE_CHECKING:
    import pandas as pd

    from gpufair.report.result import AuditResult

FilePath = str | os.PathLike[str]


class StopKeywords(TypedDict, total=False):
    columns: Mapping[str, str | int] | str
    kind: str
    crs: Any
    timezone: str
    encoding: str
    delimiter: str
    decimal: str
    date_order: str
    time_unit: str
    sheet: str
    stop_radius: float
    stop_minutes: float
    max_gap: float
    compress: bool
    threads: int


class PrepareKeywords(StopKeywords, total=False):
    resolutions: Sequence[float] | str
    shifts: int
    top_cells: int
    cells: str
    zones: FilePath | Sequence[FilePath]
    zone_name: str
    backend: str
    gpu_cells: str


class AuditKeywords(PrepareKeywords, total=False):
    model: str
    positive: Any
    threshold: float
    metric: str
    direction: str
    tolerance: float
    min_people: int
    permutations: int
    alpha: float
    seed: int
    exhaustive: bool
    verdict_only: bool


def audit(
    movement: Any,
    predictions: Any = None,
    *,
    scheduler: Any = None,
    progress: bool = False,
    **options: Unpack[AuditKeywords],
) -> "AuditResult":
    """Test whether predictions depend on the places where people habitually stop.

    Args:
        movement: Fixes, stops, check-ins or points: a path, a pandas, Polars or Arrow table, or a prepared index.
        predictions: A path or table with an id and one prediction a person. Leave it out if `movement` has them.
        scheduler: A Dask client, a scheduler's address, or "local", to spread the work over a cluster.
        progress: Print progress bars, the choices made, and warnings. Otherwise warnings are Python warnings.
        **options: Those of `gpufair audit`, with underscores for dashes. Lengths are metres and times are minutes.

    Returns:
        The verdict and its tables. Nothing is written until its `save` is called.

    Raises:
        InputError: The input or an option is at fault. The message gives the cause and the cure.
    """
    from gpufair.pipeline import run_audit

    with _run(options, scheduler, progress) as run:
        return run_audit(movement, predictions, *run)


def detect_stops(
    fixes: Any, *, moves: bool = False, scheduler: Any = None, progress: bool = False, **options: Unpack[StopKeywords]
) -> "pd.DataFrame":
    """The stops in GPS fixes or, with `moves`, the segments between them. Other arguments are as for `audit`."""
    from gpufair.trajectories.loading import stop_table

    with _run(options, scheduler, progress) as (checked, ledger, cluster):
        return stop_table(fixes, checked, ledger, moves=moves, cluster=cluster).to_pandas()


def prepare(
    movement: Any, index: FilePath, *, scheduler: Any = None, progress: bool = False, **options: Unpack[PrepareKeywords]
) -> Path:
    """Save all that does not depend on predictions to the file `index`, which `audit` takes as its movement."""
    from gpufair.pipeline import prepare_index

    with _run(options, scheduler, progress) as run:
        prepare_index(movement, Path(index), *run)
    return Path(index)


@contextmanager
def _run(
    keywords: Mapping[str, Any], scheduler: Any, progress: bool
) -> Iterator[tuple[Options, Ledger, Cluster | None]]:
    options = make_options(keywords)
    ledger = Ledger()
    if progress:
        from gpufair.cli.console import ConsoleLedger

        ledger = ConsoleLedger()
    with open_cluster(scheduler, options) as cluster:
        yield options, ledger, cluster
    for message in () if progress else ledger.warnings:
        warn(message, stacklevel=4)
