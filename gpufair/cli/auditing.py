"""The commands audit, demo, stops and prepare."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import gpufair
from gpufair.cli.flags import Movement, Scheduler
from gpufair.report.folder import PAGE, check_writable
from gpufair.runtime.console import ConsoleLog, say
from gpufair.runtime.errors import InputError
from gpufair.runtime.options import Threads

if TYPE_CHECKING:
    from gpufair.report.result import AuditResult

ResultFolder = Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder for the result.")]


class FoundUnfair(Exception):
    """The only way to exit status 1."""


def audit(
    movement: Movement,
    predictions: Annotated[
        str | None, typer.Argument(metavar="[PREDICTIONS]", help="One row a person, unless MOVEMENT has them.")
    ] = None,
    *,
    output: ResultFolder,
    fail_if_unfair: Annotated[bool, typer.Option("--fail-if-unfair", help="Exit with status 1 on a finding.")] = False,
    fail_if_exceeded: Annotated[
        bool, typer.Option("--fail-if-exceeded", help="Exit with status 1 if --tolerance or --min-ratio is exceeded.")
    ] = False,
    scheduler: Scheduler = None,
    **options: Any,
) -> None:
    """Test whether predictions depend on the places where people spend time."""
    if fail_if_exceeded and options["tolerance"] is None and options["min_ratio"] is None:
        raise InputError("--fail-if-exceeded needs something to exceed. Give --tolerance or --min-ratio.")
    check_writable(output, verdict_only=options["verdict_only"])
    result = gpufair.audit(movement, predictions, scheduler=scheduler, progress=True, **options)
    _present(result, output, options["verdict_only"])
    if fail_if_unfair and result.verdict == "unfair":
        raise FoundUnfair
    if fail_if_exceeded and result.summary["tolerance_verdict"] == "exceeded":
        raise FoundUnfair


def demo(*, output: ResultFolder = Path("gpufair-demo"), **options: Any) -> None:
    """Simulate a small city, plant a bias in its predictions, and audit it."""
    from gpufair.experiment.demo import make_demo_city
    from gpufair.pipeline.compiling import compiling_ahead

    check_writable(output)
    with compiling_ahead(Threads.pick(options).threads):
        with ConsoleLog().stage("simulation"):
            stops, predictions, planted = make_demo_city()
        say(planted)
        result = gpufair.audit(stops, predictions, progress=True, **options)
    _present(result, output, verdict_only=False)


def _present(result: "AuditResult", output: Path, verdict_only: bool) -> None:
    headline, _, details = result.describe().partition("\n")
    say(f"\n{headline}", "bold")
    say(details)
    result.save(output)  # after the verdict is shown, so that a full disk does not lose it
    say(f"\nThe result is in {output}." + ("" if verdict_only else f" Open {output / PAGE} to read it."))


def stops(
    fixes: Annotated[str, typer.Argument(metavar="FIXES", help="GPS fixes: a file, folder or glob.")],
    *,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help=".parquet, .csv, .tsv or .csv.gz")],
    moves: Annotated[bool, typer.Option("--moves", help="Write the moves between the stops instead.")] = False,
    scheduler: Scheduler = None,
    **options: Any,
) -> None:
    """Find the stops in GPS fixes."""
    from gpufair.report.table_file import check_table_target, write_table

    check_table_target(output, fixes)
    table = gpufair.detect_stops(fixes, moves=moves, as_arrow=True, scheduler=scheduler, progress=True, **options)
    write_table(table, output)
    say(f"Wrote {len(table):,} {'moves' if moves else 'stops'} to {output}.")


def prepare(
    movement: Annotated[str, typer.Argument(metavar="MOVEMENT", help="A file, folder or glob.")],
    *,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="INDEX", help="The file to write.")],
    scheduler: Scheduler = None,
    **options: Any,
) -> None:
    """Save all that does not depend on predictions, so that each further audit takes seconds."""
    from gpufair.index.contents import count_people_and_zonings

    people, zonings = count_people_and_zonings(
        gpufair.prepare(movement, output, scheduler=scheduler, progress=True, **options)
    )
    say(
        f"Wrote {output}: {people:,} people in {zonings:,} zonings, {output.stat().st_size / 1e6:,.1f} MB. "
        "It holds everyone's id and stops, so guard it like the movement data."
    )
