"""What the public functions share: their declared keywords, and the log and cluster of one call."""

import inspect
import os
import textwrap
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from difflib import get_close_matches
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar
from warnings import warn

from gpufair.runtime.declaration import Declaration, OptionRecord
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions, BackendOptions

if TYPE_CHECKING:
    from gpufair.runtime.cluster import Cluster

FilePath = str | os.PathLike[str]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Declared = dict[str, tuple[str, Declaration]]  # by keyword: the title of its record, and its declaration


def takes(
    *records: type[OptionRecord], any_audit_option: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Tie a function's keywords to their declarations, for its help and for the flags of its command.

    With `any_audit_option` the audit's other options are checked and let pass, so that one dict serves several calls.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        names = list(inspect.signature(function).parameters)
        known = {name: (record.title, one) for record in records for name, one in record.declarations().items()}
        declared: Declared = {name: known[name] for name in names if name in known}

        @wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            for name in [name for name in keywords if name not in names]:
                if not any_audit_option or name not in AuditOptions.pick(keywords).keywords():
                    hint = "".join(f" Did you mean {close}?" for close in get_close_matches(name, names, 1))
                    raise TypeError(f"There is no option {name!r}.{hint}")
                del keywords[name]
            return function(*arguments, **keywords)

        call.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Keyword Args:", *map(_help, declared.items())])
        call.declared = declared  # type: ignore[attr-defined]
        return call

    return decorate


def _help(keyword: tuple[str, tuple[str, Declaration]]) -> str:
    name, (_, declared) = keyword
    choices = f" One of {', '.join(map(repr, declared.limit.choices))}." if declared.limit.choices else ""
    unit = f" ({declared.metavar.lower()})" if declared.metavar in ("METRES", "MINUTES") else ""
    return textwrap.fill(
        f"{name}{unit}: {declared.help}{choices}", 116, initial_indent=" " * 4, subsequent_indent=" " * 8
    )


@contextmanager
def running(
    progress: bool, scheduler: Any = None, backend: BackendOptions | None = None
) -> Iterator[tuple[RunLog, "Cluster | None"]]:
    from gpufair.pipeline.backends import returning_memory  # brings in Numba

    log = make_log(progress)
    with returning_memory(), _cluster(scheduler, backend or BackendOptions()) as cluster:
        try:
            yield log, cluster
        except GpufairError as error:
            error.args = (log.worded(str(error)),)
            raise
    log.show_dropped()
    for message in () if progress else log.warnings:
        warn(message, stacklevel=5)  # past contextlib, the public function and its wrapper


def _cluster(scheduler: Any, backend: BackendOptions) -> AbstractContextManager["Cluster | None"]:
    if scheduler is None:
        return nullcontext()
    from gpufair.runtime.cluster import open_cluster  # most runs need none of it

    return open_cluster(scheduler, backend)


def make_log(progress: bool) -> RunLog:
    if not progress:
        return RunLog()
    from gpufair.runtime.console import ConsoleLog  # brings in Rich

    return ConsoleLog()
