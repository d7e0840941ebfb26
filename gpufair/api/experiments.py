"""simulate, inject and evaluate."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpufair.api.calls import FilePath, make_log, running, takes
from gpufair.experiment.options import (
    CityOptions,
    Configuration,
    DatasetOptions,
    PopulationOptions,
    PredictorOptions,
    StudyOptions,
)
from gpufair.runtime.options import (
    AUDIT_RECORDS,
    AuditOptions,
    BackendOptions,
    ReadingOptions,
    ScanOptions,
    StopOptions,
    ZoningOptions,
)

if TYPE_CHECKING:
    import pandas as pd

    from gpufair.experiment.bias.truth import InjectedBias
    from gpufair.experiment.city.tables import SimulatedCity


@takes(CityOptions)
def simulate(
    *,
    people: int = CityOptions.people,
    days: int = CityOptions.days,
    side_m: float | None = None,
    seed: int = CityOptions.seed,
    threads: int | None = None,
    progress: bool = False,
) -> "SimulatedCity":
    """A simulated city. Its `stops` and `fixes` are data frames, and `save` writes them in bounded memory."""
    keywords = dict(locals())
    from gpufair.experiment.city.simulation import Simulation
    from gpufair.experiment.city.tables import SimulatedCity

    return SimulatedCity(Simulation.pick(keywords), make_log(progress))


@takes(*AUDIT_RECORDS, Configuration, DatasetOptions, PredictorOptions, PopulationOptions)
def inject(
    movement: Any,
    *,
    regions: int = Configuration.regions,
    stops: int = Configuration.stops,
    people: int = Configuration.people,
    hotspots: int = Configuration.hotspots,
    magnitude: float = Configuration.magnitude,
    residents: bool = False,
    during: str | None = None,
    passing: bool = False,
    unit: str = ScanOptions.unit,
    dataset: int = DatasetOptions.dataset,
    model: str = PredictorOptions.model,
    base_rate: float = PredictorOptions.base_rate,
    base_polygons: Any = None,
    strata: Any = None,
    stratum_gap: float = PredictorOptions.stratum_gap,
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
    seed: int = PopulationOptions.seed,
    threads: int | None = None,
    progress: bool = False,
) -> "InjectedBias":
    """Make up predictions with a known bias for the people in any movement data.

    Args:
        movement: As for `audit`, as is `progress`.

    Returns:
        The `predictions`, who is `affected`, and the `truth` of where. Nothing is written until `save` is called.
    """
    keywords = dict(locals())
    from gpufair.experiment.bias.injection import Predictor
    from gpufair.experiment.bias.truth import run_injection

    configuration, number = Configuration.pick(keywords), DatasetOptions.pick(keywords).dataset
    predictor, population = Predictor.pick(keywords), PopulationOptions.pick(keywords)
    with running(progress) as (log, _):
        return run_injection(movement, configuration, number, predictor, population, AuditOptions.pick(keywords), log)


@takes(PopulationOptions, *AUDIT_RECORDS, StudyOptions, PredictorOptions)
def evaluate(
    movement: Any,
    *,
    output: FilePath | None = None,
    datasets: int = StudyOptions.datasets,
    refined: int = StudyOptions.refined,
    paper: bool = False,
    regions: int | Sequence[int] | str | None = None,
    stops: int | Sequence[int] | str | None = None,
    people: int | Sequence[int] | str | None = None,
    hotspots: int | Sequence[int] | str | None = None,
    magnitude: float | Sequence[float] | str | None = None,
    residents: bool = False,
    during: str | None = None,
    passing: bool = False,
    model: str = PredictorOptions.model,
    base_rate: float = PredictorOptions.base_rate,
    base_polygons: Any = None,
    strata: Any = None,
    stratum_gap: float = PredictorOptions.stratum_gap,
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
    given: Sequence[str] | str | None = None,
    search: str = ScanOptions.search,
    hours: Sequence[str] | str | None = None,
    routes: bool = False,
    unit: str = ScanOptions.unit,
    direction: str = ScanOptions.direction,
    tolerance: float | None = None,
    min_people: int = ScanOptions.min_people,
    permutations: int = ScanOptions.permutations,
    alpha: float = ScanOptions.alpha,
    seed: int = ScanOptions.seed,
    backend: str = BackendOptions.backend,
    gpu_cells: str = BackendOptions.gpu_cells,
    gpu_product: str = BackendOptions.gpu_product,
    threads: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> "pd.DataFrame":
    """Measure how often an audit of these movements finds a planted bias, and how well it says who is affected.

    A parameter with several values is varied while the others stand still.

    Args:
        movement: As for `audit`, as are `scheduler` and `progress`.
        output: A folder for the table, the plots and the journal from which a repeated call resumes.
            Without it nothing is written.

    Returns:
        Power, sensitivity and PPV with their standard errors, for each parameter, value and scope.
    """
    keywords = dict(locals())
    from gpufair.experiment.bias.injection import Predictor
    from gpufair.experiment.power.evaluation import Plan, run_evaluation
    from gpufair.experiment.power.results import results_frame

    plan, options = Plan.of(StudyOptions.pick(keywords)), AuditOptions.pick(keywords)
    predictor, population = Predictor.pick(keywords), PopulationOptions.pick(keywords)
    folder = None if output is None else Path(output)
    with running(progress, scheduler, options.backend) as (log, cluster):
        return results_frame(run_evaluation(movement, plan, predictor, population, folder, options, log, cluster))
