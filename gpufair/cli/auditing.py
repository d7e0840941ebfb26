"""The commands audit, demo, stops and prepare."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpufair.cli.console import ConsoleLedger, say
from gpufair.cli.options import OUTCOMES, READING, RUNNING, STOPS, TEST, ZONINGS, Movement, Scheduler, with_options
from gpufair.cluster import open_cluster
from gpufair.options import Options

if TYPE_CHECKING:
    from gpufair.report.result import AuditResult

ResultFolder = Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder for the result.")]


class FoundUnfair(Exception):
    """The only way to exit status 1."""


@with_options(*READING, *STOPS, *ZONINGS, *OUTCOMES, *TEST, *RUNNING)
def audit(
    movement: Movement,
    predictions: Annotated[
        str | None, typer.Argument(metavar="[PREDICTIONS]", help="One row a person, unless MOVEMENT has them.")
    ] = None,
    *,
    output: ResultFolder,
    fail_if_unfair: Annotated[bool, typer.Option("--fail-if-unfair", help="Exit with status 1 on a finding.")] = False,
    scheduler: Scheduler = None,
    options: Options,
) -> None:
    """Test whether predictions depend on the places where people spend time."""
    from gpufair.pipeline import run_audit
    from gpufair.report.folder import check_writable

    check_writable(output, verdict_only=options.verdict_only)
    ledger = ConsoleLedger()
    with open_cluster(scheduler, options) as cluster:
        result = run_audit(movement, predictions, options, ledger, cluster)
    _present(result, output, options, ledger)
    if fail_if_unfair and result.verdict == "unfair":
        raise FoundUnfair


@with_options("backend", "threads")
def demo(*, output: ResultFolder = Path("gpufair-demo"), options: Options) -> None:
    """Simulate a small city, plant a bias in its predictions, and audit it."""
    from gpufair.experiment.demo import make_demo_city
    from gpufair.pipeline import run_audit
    from gpufair.report.folder import check_writable

    check_writable(output)
    ledger = ConsoleLedger()
    with ledger.stage("simulation"):
        stops, predictions, planted = make_demo_city()
    say(planted)
    _present(run_audit(stops, predictions, options, ledger), output, options, ledger)


def _present(result: "AuditResult", output: Path, options: Options, ledger: ConsoleLedger) -> None:
    ledger.show_dropped()
    headline, _, details = result.describe().partition("\n")
    say(f"\n{headline}", "bold")
    say(details)
    result.save(output)  # after the verdict is shown, so that a full disk does not lose it
    say(
        f"\nThe result is in {output}."
        + ("" if options.verdict_only else f" Open {output / 'report.html'} to read it.")
    )


@with_options(*READING, *STOPS, "threads")
def stops(
    fixes: Annotated[str, typer.Argument(metavar="FIXES", help="GPS fixes: a file, folder or glob.")],
    *,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help=".parquet, .csv, .tsv or .csv.gz")],
    moves: Annotated[bool, typer.Option("--moves", help="Write the moves between the stops instead.")] = False,
    scheduler: Scheduler = None,
    options: Options,
) -> None:
    """Find the stops in GPS fixes."""
    from gpufair.report.table_file import check_table_target, write_table
    from gpufair.trajectories.loading import stop_table

    check_table_target(output, fixes)
    ledger = ConsoleLedger()
    with open_cluster(scheduler, options) as cluster:
        table = stop_table(fixes, options, ledger, moves=moves, cluster=cluster)
    write_table(table, output)
    ledger.show_dropped()
    say(f"Wrote {len(table):,} {'moves' if moves else 'stops'} to {output}.")


@with_options(*READING, *STOPS, *ZONINGS, "backend", "gpu_cells", "threads")
def prepare(
    movement: Annotated[str, typer.Argument(metavar="MOVEMENT", help="A file, folder or glob.")],
    *,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="INDEX", help="The file to write.")],
    scheduler: Scheduler = None,
    options: Options,
) -> None:
    """Save all that does not depend on predictions, so that each further audit takes seconds."""
    from gpufair.pipeline import prepare_index

    ledger = ConsoleLedger()
    with open_cluster(scheduler, options) as cluster:
        city = prepare_index(movement, output, options, ledger, cluster)
    ledger.show_dropped()
    say(
        f"Wrote {output}: {city.stops.people:,} people in {len(city.zonings):,} zonings, "
        f"{output.stat().st_size / 1e6:,.1f} MB. It holds everyone's id and stops, so guard it like the movement data."
    )
