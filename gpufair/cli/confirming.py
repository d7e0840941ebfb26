"""The command confirm."""

from pathlib import Path
from typing import Annotated, Any

import typer

import gpufair
from gpufair.cli.flags import Movement
from gpufair.runtime.console import say


def confirm(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="The folder of an audit that has hotspots.")],
    movement: Movement,
    predictions: Annotated[
        str | None, typer.Argument(metavar="[PREDICTIONS]", help="One row a person, unless MOVEMENT has them.")
    ] = None,
    *,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder for the confirmation.")],
    versus: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Another model's predictions, for the change in each gap.")
    ] = None,
    **options: Any,
) -> None:
    """Apply an audit's hotspots, with its options, to other people, later decisions or another model."""
    from gpufair.confirmation.result import PAGE, check_folder

    check_folder(output)
    confirmation = gpufair.confirm(result, movement, predictions, versus=versus, progress=True, **options)
    headline, _, details = confirmation.describe().partition("\n")
    say(f"\n{headline}", "bold")
    say(details)
    confirmation.save(output)
    say(f"\nOpen {output / PAGE} to read this.")
