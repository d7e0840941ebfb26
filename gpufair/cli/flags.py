"""A command's flags, made from the declared keywords of the public function that it calls."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Annotated, Any

import typer

from gpufair.runtime.declaration import Declaration, flag

Movement = Annotated[str, typer.Argument(metavar="MOVEMENT", help="A file, folder, glob or prepared index.")]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="Spread the work over this Dask cluster, or `local`.", rich_help_panel="Running"
    ),
]


def with_flags(command: Callable[..., None], function: Any, only: Sequence[str]) -> Callable[..., None]:
    """The command, with a flag for each of the function's options in the place of its `**options`."""
    own = [one for one in inspect.signature(command).parameters.values() if one.kind != one.VAR_KEYWORD]
    parameters = [*own, *(_parameter(name, *function.declared[name]) for name in only or function.declared)]

    @wraps(command)
    def flagged(**values: Any) -> None:
        command(**values)

    flagged.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flagged.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flagged


def _parameter(name: str, panel: str, declared: Declaration) -> inspect.Parameter:
    kind, default = declared.limit.flag_type, declared.default
    option = typer.Option(flag(name), metavar=declared.metavar, help=declared.help, rich_help_panel=panel)
    annotation = Annotated[kind | None if default is None else kind, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
