"""The commands, and the exit status: 0 finished, 1 unfair, 2 bad input or usage, 3 any other failure."""

import inspect
import os
import sys
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

import gpufair
from gpufair.cli.auditing import FoundUnfair, audit, demo, prepare, stops
from gpufair.cli.confirming import confirm
from gpufair.cli.doctor import doctor
from gpufair.cli.experiment import evaluate, inject, simulate
from gpufair.cli.flags import with_flags
from gpufair.runtime.console import remark, say
from gpufair.runtime.errors import GpufairError, InputError
from gpufair.runtime.version import version_number

# Each command, with the public function whose options become its flags: all of them, or those that follow.
COMMANDS: tuple[tuple[Any, ...], ...] = (
    (demo, "audit", "backend", "threads"),
    (audit, "audit"),
    (confirm, "confirm"),
    (stops, "detect_stops"),
    (prepare, "prepare"),
    (simulate, "simulate"),
    (inject, "inject"),
    (evaluate, "evaluate"),
    (doctor, None),
)


def build_app(arguments: Sequence[str] | None = None) -> typer.Typer:
    """Given the arguments, a command that they do not name is only listed. Its flags would slow the start."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_top)
    for command, function, *only in COMMANDS:
        if arguments is not None and command.__name__ not in arguments:
            app.command(command.__name__, help=inspect.getdoc(command))(lambda: None)
        else:
            app.command()(with_flags(command, getattr(gpufair, function), only) if function else command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        say(f"gpufair {version_number()}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Does a model treat people differently because of the places where they habitually spend time?"""


def run() -> None:
    try:
        build_app(sys.argv[1:])(prog_name="gpufair")
    except FoundUnfair:
        sys.exit(1)
    except SystemExit as stop:  # Typer gives 1 when it aborts, which would read as a verdict
        sys.exit(3 if stop.code == 1 else stop.code)
    except InputError as error:
        _fail(str(error), 2)
    except GpufairError as error:
        _fail(str(error), 3)
    except MemoryError:
        _fail("Out of memory. Give fewer --threads, --top-cells or --resolutions, or use a larger machine.", 3)
    except OSError as error:
        _fail(f"{error}. Check the path, its permissions and the free space.", 3)
    except Exception as error:
        if os.environ.get("GPUFAIR_TRACEBACK"):
            sys.excepthook(type(error), error, error.__traceback__)
        _fail(f"This is a fault in gpufair ({type(error).__name__}: {error}). GPUFAIR_TRACEBACK=1 shows where.", 3)


def _fail(message: str, status: int) -> NoReturn:
    remark(f"Error: {message}", "red")
    sys.exit(status)
