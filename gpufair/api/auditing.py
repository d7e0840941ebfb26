"""audit, detect_stops and prepare."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpufair.api.calls import FilePath, running, takes
from gpufair.runtime.options import (
    AUDIT_RECORDS,
    AuditOptions,
    BackendOptions,
    OutcomeOptions,
    ReadingOptions,
    ScanOptions,
    StopOptions,
    ZoningOptions,
)

if TYPE_CHECKING:
    import pandas as pd

    from gpufair.report.result import AuditResult


@takes(*AUDIT_RECORDS)
def audit(
    movement: Any,
    predictions: Any = None,
    *,
    columns: Mapping[str, str | int] | str | None = None,
    kind: str = ReadingOptions.kind,
    crs: Any = None,
    timezone: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    max_accuracy: float | None = None,
    places: Any = None,
    missing: Sequence[str | float] | str | float | None = None,
    stop_radius: float = StopOptions.stop_radius,
    stop_minutes: float = StopOptions.stop_minutes,
    max_gap: float | None = None,
    max_speed: float | None = None,
    compress: bool = False,
    resolutions: Sequence[float] | str | None = None,
    shifts: int = ZoningOptions.shifts,
    top_cells: int = ZoningOptions.top_cells,
    cells: str = ZoningOptions.cells,
    zones: Any = None,
    zone_name: str | None = None,
    nested_zones: bool = False,
    model: str = OutcomeOptions.model,
    positive: Any = None,
    threshold: float | None = None,
    ranks: bool = False,
    metric: str = OutcomeOptions.metric,
    positive_truth: Any = None,
    match_ids: str | None = None,
    given: Sequence[str] | str | None = None,
    search: str = ScanOptions.search,
    hours: Sequence[str] | str | None = None,
    routes: bool = False,
    unit: str = ScanOptions.unit,
    direction: str = ScanOptions.direction,
    tolerance: float | None = None,
    min_ratio: float | None = None,
    min_people: int = ScanOptions.min_people,
    permutations: int = ScanOptions.permutations,
    alpha: float = ScanOptions.alpha,
    seed: int = ScanOptions.seed,
    exhaustive: bool = False,
    profile: Sequence[str] | str | None = None,
    names: Any = None,
    verdict_only: bool = False,
    backend: str = BackendOptions.backend,
    gpu_cells: str = BackendOptions.gpu_cells,
    gpu_product: str = BackendOptions.gpu_product,
    threads: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> "AuditResult":
    """Test whether predictions depend on the places where people habitually stop.

    Args:
        movement: Fixes, stops, check-ins or points: a path, a pandas, Polars or Arrow table, or a prepared index.
        predictions: A path or table with an id and one prediction a person, or a mapping from id to prediction.
            Leave it out if `movement` has them.
        scheduler: A Dask client, a scheduler's address, or "local", to spread the work over a cluster.
        progress: Print progress bars, the choices made, and warnings. Otherwise warnings are Python warnings.

    Returns:
        The verdict and its tables. Nothing is written until its `save` is called.

    Raises:
        InputError: The input or an option is at fault. The message gives the cause and the cure.
    """
    options = AuditOptions.pick(locals())
    from gpufair.pipeline.stages import run_audit

    with running(progress, scheduler, options.backend) as (log, cluster):
        return run_audit(movement, predictions, options, log, cluster)


@takes(*AUDIT_RECORDS, any_audit_option=True)
def detect_stops(
    fixes: Any,
    *,
    moves: bool = False,
    as_arrow: bool = False,
    columns: Mapping[str, str | int] | str | None = None,
    kind: str = ReadingOptions.kind,
    crs: Any = None,
    timezone: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    max_accuracy: float | None = None,
    places: Any = None,
    missing: Sequence[str | float] | str | float | None = None,
    stop_radius: float = StopOptions.stop_radius,
    stop_minutes: float = StopOptions.stop_minutes,
    max_gap: float | None = None,
    max_speed: float | None = None,
    compress: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> "pd.DataFrame":
    """The stops in GPS fixes, in order of id and time.

    Args:
        moves: Give the segments between the stops instead.
        as_arrow: Give an Arrow table, which spares a copy. Other arguments are as for `audit`.
    """
    options = AuditOptions.pick(locals())
    from gpufair.trajectories.loading import stop_table

    with running(progress, scheduler, options.backend) as (log, cluster):
        table = stop_table(fixes, options.reading, options.stops, log, moves=moves, cluster=cluster)
    return table if as_arrow else table.to_pandas()


@takes(*AUDIT_RECORDS, any_audit_option=True)
def prepare(
    movement: Any,
    index: FilePath,
    *,
    columns: Mapping[str, str | int] | str | None = None,
    kind: str = ReadingOptions.kind,
    crs: Any = None,
    timezone: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    max_accuracy: float | None = None,
    places: Any = None,
    missing: Sequence[str | float] | str | float | None = None,
    stop_radius: float = StopOptions.stop_radius,
    stop_minutes: float = StopOptions.stop_minutes,
    max_gap: float | None = None,
    max_speed: float | None = None,
    compress: bool = False,
    resolutions: Sequence[float] | str | None = None,
    shifts: int = ZoningOptions.shifts,
    top_cells: int = ZoningOptions.top_cells,
    cells: str = ZoningOptions.cells,
    zones: Any = None,
    zone_name: str | None = None,
    nested_zones: bool = False,
    routes: bool = False,
    unit: str = ScanOptions.unit,
    backend: str = BackendOptions.backend,
    gpu_cells: str = BackendOptions.gpu_cells,
    gpu_product: str = BackendOptions.gpu_product,
    threads: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> Path:
    """Save all that does not depend on predictions to the file `index`, which `audit` takes as its movement."""
    options = AuditOptions.pick(locals())
    from gpufair.pipeline.stages import prepare_index

    with running(progress, scheduler, options.backend) as (log, cluster):
        prepare_index(movement, Path(index), options, log, cluster)
    return Path(index)
