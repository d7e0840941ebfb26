"""The record of one run: what was left out, what deserves a warning, and how long each stage took."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from gpufair.runtime.trip_words import of_trips

Advance = Callable[[float], None]


class RunLog:
    """Collects silently; `ConsoleLog` prints as well. Messages never name a person."""

    def __init__(self) -> None:
        self.dropped: dict[str, int] = {}
        self.warnings: list[str] = []
        self.notices: list[str] = []
        self.timings: dict[str, float] = {}
        self.speaks_of_trips = False  # set by whoever reads them
        self._lock = threading.Lock()

    def worded(self, message: str) -> str:
        return of_trips(message) if self.speaks_of_trips else message

    def drop(self, cause: str, count: int) -> None:
        """Count rows or people left out. `cause` is snake_case and reads as a noun: `rows_with_no_position`."""
        if count:
            cause = cause.replace("people", "trips") if self.speaks_of_trips else cause
            with self._lock:
                self.dropped[cause] = self.dropped.get(cause, 0) + int(count)

    def warn(self, message: str) -> None:
        """Record something that may make the result misleading."""
        self._record(self.warnings, message, warning=True)

    def notice(self, message: str) -> None:
        """Record a choice that was made for the user."""
        self._record(self.notices, message, warning=False)

    def reword(self, old: str, new: str) -> None:
        """Change what has been recorded, and so what files will hold. What was printed stays."""
        with self._lock:
            for messages in (self.warnings, self.notices):
                messages[:] = [message.replace(old, new) for message in messages]

    @contextmanager
    def stage(self, name: str, total: float | None = None, remark: str = "") -> Iterator[Advance]:
        """Time a stage, in seconds, and give the function that advances its progress towards `total`."""
        began = time.perf_counter()
        with self.bar(name + remark, total) as advance:
            yield advance
        self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - began

    def show(self, message: str, *, warning: bool) -> None:
        """Called once for each new warning or notice."""

    def show_dropped(self) -> None:
        """Called once, when the work is done."""

    def bar(self, name: str, total: float | None) -> AbstractContextManager[Advance]:
        return nullcontext(lambda amount: None)

    def _record(self, messages: list[str], message: str, *, warning: bool) -> None:
        message = self.worded(message)
        with self._lock:
            if message in messages:
                return
            messages.append(message)
        self.show(message, warning=warning)
