"""Printing. Results go to standard output; progress, notices and errors to standard error."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from rich.console import Console

from gpufair.runtime.log import Advance, RunLog

CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """The reader has gone, as after `| head`. The work goes on, and its exit status stays true."""
        self.quiet = True
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


# Messages quote users' text, which must not be read as markup.
_results = _Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
_messages = _Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def say(text: str, style: str | None = None) -> None:
    _results.print(_printable(text, _results), style=style)


def remark(text: str, style: str | None = None) -> None:
    _messages.print(_printable(text, _messages), style=style)


def _printable(text: str, console: Console) -> str:
    return CONTROL_CHARACTERS.sub("?", text).encode(console.encoding, "replace").decode(console.encoding)


class ConsoleLog(RunLog):
    def __init__(self) -> None:
        super().__init__()
        self._progress: Any = None

    def show(self, message: str, *, warning: bool) -> None:
        remark(f"Warning: {message}" if warning else message, "yellow" if warning else "dim")

    def show_dropped(self) -> None:
        if self.dropped:
            causes = (f"{cause.replace('_', ' ')}: {count:,}" for cause, count in self.dropped.items())
            remark(f"Left out: {'; '.join(causes)}.")

    @contextmanager
    def bar(self, name: str, total: float | None) -> Iterator[Advance]:
        _announce_compilation()
        if not (_messages.is_terminal or _messages.is_jupyter):
            yield lambda amount: None
            return
        outermost = self._progress is None
        if outermost:
            self._progress = _make_progress()
            self._progress.start()
        progress = self._progress
        task = progress.add_task(name.capitalize(), total=total)
        try:
            yield lambda amount: progress.advance(task, amount)
        finally:
            progress.remove_task(task)
            if outermost:
                progress.stop()
                self._progress = None


def _make_progress() -> Any:
    from rich.progress import Progress, TimeElapsedColumn

    return Progress(*Progress.get_default_columns()[:3], TimeElapsedColumn(), console=_messages, transient=True)


@cache
def _announce_compilation() -> None:
    """Say so, once, when Numba finds nothing in its cache."""
    from numba.core import event

    class Announcer(event.Listener):
        announced = False

        def on_start(self, _: Any) -> None:
            if not self.announced:
                self.announced = True
                remark("Compiling for this processor. That happens once; later runs start at once.", "dim")

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
