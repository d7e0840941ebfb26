"""The commands simulate, inject and evaluate."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpufair.cli.console import ConsoleLedger, say
from gpufair.cli.options import READING, STOPS, TEST, ZONINGS, Movement, Scheduler, with_options
from gpufair.cluster import open_cluster
from gpufair.errors import InputError
from gpufair.experiment.configurations import PAPER_RANGES, Configuration, Setting, vary
from gpufair.options import Options

if TYPE_CHECKING:
    from gpufair.experiment.recipe import Recipe
    from gpufair.experiment.results import Row

PARAMETER_HELP = {
    "regions": "Separate regions in a hotspot.",
    "stops": "Stops that a member has in each region.",
    "people": "People in a hotspot, give or take 10.",
    "hotspots": "Hotspots in a data set.",
    "magnitude": "How far a hotspot lowers the rate (or the mean, in standard deviations). 0 plants nothing.",
}


def _bias(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Bias")


def _values(parameter: str) -> Any:
    return _bias(f"{PARAMETER_HELP[parameter]} By default {getattr(Configuration, parameter)}.", "N,..")


Folder = Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder to write to.")]
Model = Annotated[str, _bias("The kind of prediction to make up.", "bernoulli|multinomial|normal")]
BaseRate = Annotated[float, _bias("The rate (or the mean) outside the hotspots.", "P")]
BasePolygons = Annotated[str | None, _bias("Shapes to make regions from; by default 51 Voronoi cells.", "FILE")]
Strata = Annotated[str | None, _bias("A table of id and stratum. Strata get different base rates.", "FILE")]
StratumGap = Annotated[float, _bias("The last stratum's base rate minus the first's.", "P")]


@with_options("seed", "threads")
def simulate(
    *,
    output: Folder,
    people: Annotated[int, typer.Option(metavar="N", help="How many live in the city.")] = 100_000,
    days: Annotated[int, typer.Option(metavar="N", help="How long they are followed.")] = 10,
    side_m: Annotated[
        float | None, typer.Option(metavar="METRES", help="The city's width; by default, for the paper's density.")
    ] = None,
    fixes: Annotated[bool, typer.Option("--fixes", help="Also write a GPS fix every 2 minutes.")] = False,
    options: Options,
) -> None:
    """Write the movements of a simulated city."""
    from gpufair.experiment.simulation import Simulation, write_city
    from gpufair.report.wording import people_text

    simulation = Simulation(people, days, side_m, options.seed)
    for path, rows in write_city(simulation, output, ConsoleLedger(), fixes=fixes, threads=options.threads).items():
        say(f"Wrote {rows:,} {path.stem} of {people_text(people)} to {path}.")


@with_options(*READING, *STOPS, "seed", "threads")
def inject(
    movement: Movement,
    *,
    output: Folder,
    regions: Annotated[int, _bias(PARAMETER_HELP["regions"], "N")] = Configuration.regions,
    stops: Annotated[int, _bias(PARAMETER_HELP["stops"], "N")] = Configuration.stops,
    people: Annotated[int, _bias(PARAMETER_HELP["people"], "N")] = Configuration.people,
    hotspots: Annotated[int, _bias(PARAMETER_HELP["hotspots"], "N")] = Configuration.hotspots,
    magnitude: Annotated[float, _bias(PARAMETER_HELP["magnitude"], "M")] = Configuration.magnitude,
    dataset: Annotated[int, _bias("Which of an evaluation's data sets to write, from 0.", "N")] = 0,
    model: Model = "bernoulli",
    base_rate: BaseRate = 0.6,
    base_polygons: BasePolygons = None,
    strata: Strata = None,
    stratum_gap: StratumGap = 0.2,
    options: Options,
) -> None:
    """Make up predictions with a known bias for the people in any movement data."""
    from gpufair.experiment.truth import run_injection

    configuration = Configuration(regions, stops, people, hotspots, magnitude)
    recipe = _recipe(model, base_rate, stratum_gap, base_polygons, strata)
    ledger = ConsoleLedger()
    made = run_injection(movement, configuration, dataset, recipe, output, options, ledger)
    ledger.show_dropped()
    say(
        f"Wrote {len(made.outcomes.values):,} predictions to {output / 'predictions.parquet'}. The bias affects "
        f"{len(made.affected):,} people; truth.json and truth.geojson say who and where."
    )


@with_options(*READING, *STOPS, *ZONINGS, *TEST, "backend", "gpu_cells", "threads")
def evaluate(
    movement: Movement,
    *,
    output: Folder,
    datasets: Annotated[int, typer.Option(metavar="N", help="Data sets for each configuration.")] = 1000,
    refined: Annotated[int, typer.Option(metavar="N", help="How many of them are also refined to hotspots.")] = 100,
    paper: Annotated[bool, typer.Option("--paper", help="Run the paper's 21 configurations.")] = False,
    regions: Annotated[str | None, _values("regions")] = None,
    stops: Annotated[str | None, _values("stops")] = None,
    people: Annotated[str | None, _values("people")] = None,
    hotspots: Annotated[str | None, _values("hotspots")] = None,
    magnitude: Annotated[str | None, _values("magnitude")] = None,
    model: Model = "bernoulli",
    base_rate: BaseRate = 0.6,
    base_polygons: BasePolygons = None,
    strata: Strata = None,
    stratum_gap: StratumGap = 0.2,
    scheduler: Scheduler = None,
    options: Options,
) -> None:
    """Measure how often an audit of these movements finds a planted bias, and how well it says who is affected.

    A parameter with several values is varied while the others stand still. Repeat a command to resume it.
    """
    from gpufair.experiment.evaluation import Plan, run_evaluation

    given = {"magnitude": magnitude, "people": people, "hotspots": hotspots, "regions": regions, "stops": stops}
    plan = Plan(_settings({name: text for name, text in given.items() if text is not None}, paper), datasets, refined)
    recipe = _recipe(model, base_rate, stratum_gap, base_polygons, strata)
    ledger = ConsoleLedger()
    with open_cluster(scheduler, options) as cluster:
        rows = run_evaluation(movement, plan, recipe, output, options, ledger, cluster)
    ledger.show_dropped()
    _show(rows, options.alpha)
    say(f"\nEvery resolution, with standard errors, is in {output / 'results.csv'}. The plots are beside it.")


def _recipe(
    model: str, base_rate: float, stratum_gap: float, base_polygons: str | None, strata: str | None
) -> "Recipe":
    from gpufair.experiment.injection import Predictor
    from gpufair.experiment.recipe import Recipe

    return Recipe(Predictor(model, base_rate, stratum_gap), base_polygons, strata)


def _settings(given: dict[str, str], paper: bool) -> list[Setting]:
    if paper and given:
        raise InputError(f"--paper sets all five parameters itself. Leave out --{next(iter(given))}, or --paper.")
    values = {}
    for parameter, text in given.items():
        parse: Callable[[str], float] = float if parameter == "magnitude" else int
        try:
            values[parameter] = [parse(part) for part in text.split(",")]
        except ValueError:
            example = ",".join(map(str, PAPER_RANGES[parameter]))
            raise InputError(
                f"--{parameter} cannot be {text!r}. Give one value, or several such as {example}."
            ) from None
    return vary(PAPER_RANGES if paper else values)


def _show(rows: Sequence["Row"], alpha: float) -> None:
    from gpufair.experiment.scoring import POOLED, REFINED

    line = "{:<10}{:>6}  {:<8}{:>10}{:>8}{:>13}{:>7}".format
    say(line("parameter", "value", "scope", "data sets", "power", "sensitivity", "PPV"), "bold")
    for row in rows:
        if row.scope in (POOLED, REFINED):
            figures = ("-" if math.isnan(one.mean) else f"{one.mean:.3f}" for one in row.estimates.values())
            say(line(row.setting.parameter, f"{row.setting.value:g}", row.scope, f"{row.datasets:,}", *figures))
    if any(row.setting.configuration.magnitude == 0 for row in rows):
        say(f"At magnitude 0 nothing is planted, so power is the false-alarm rate; alpha is {alpha:g}.")
