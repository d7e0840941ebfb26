"""The commands simulate, inject and evaluate."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import gpufair
from gpufair.cli.flags import Movement, Scheduler
from gpufair.runtime.console import say
from gpufair.runtime.text import people_text

Folder = Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder to write to.")]


def simulate(
    *,
    output: Folder,
    fixes: Annotated[bool, typer.Option("--fixes", help="Also write a GPS fix every 2 minutes.")] = False,
    **options: Any,
) -> None:
    """Write the movements of a simulated city."""
    for path, rows in gpufair.simulate(progress=True, **options).save(output, fixes=fixes).items():
        say(f"Wrote {rows:,} {path.stem} of {people_text(options['people'])} to {path}.")


def inject(movement: Movement, *, output: Folder, **options: Any) -> None:
    """Make up predictions with a known bias for the people in any movement data."""
    from gpufair.experiment.bias.truth import check_folder

    check_folder(output)
    bias = gpufair.inject(movement, progress=True, **options)
    bias.save(output)
    say(f"Wrote {bias} to {output / 'predictions.parquet'}. truth.json and truth.geojson say who and where.")


def evaluate(movement: Movement, *, output: Folder, scheduler: Scheduler = None, **options: Any) -> None:
    """Measure how often an audit of these movements finds a planted bias, and how well it says who is affected.

    A parameter with several values is varied while the others stand still. Repeat a command to resume it.
    """
    from gpufair.experiment.power.scoring import POOLED, REFINED

    table = gpufair.evaluate(movement, output=output, scheduler=scheduler, progress=True, **options)
    line = "{:<10}{:>6}  {:<8}{:>10}{:>8}{:>13}{:>7}".format
    say(line("parameter", "value", "scope", "data sets", "power", "sensitivity", "PPV"), "bold")
    for row in table[table["scope"].isin((POOLED, REFINED))].itertuples():
        figures = ("-" if math.isnan(mean) else f"{mean:.3f}" for mean in (row.power, row.sensitivity, row.ppv))
        say(line(row.parameter, f"{row.value:g}", row.scope, f"{row.datasets:,}", *figures))
    if options["magnitude"] and 0 in map(float, options["magnitude"].split(",")):
        say(f"At magnitude 0 nothing is planted, so power is the false-alarm rate; alpha is {options['alpha']:g}.")
    say(f"\nEvery resolution, with standard errors, is in {output / 'results.csv'}. The plots are beside it.")
