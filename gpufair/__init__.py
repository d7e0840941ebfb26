"""Does a model treat people differently because of the places where they habitually spend time?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpufair.api.auditing import audit, detect_stops, prepare
from gpufair.api.experiments import evaluate, inject, simulate
from gpufair.runtime.errors import GpufairError, InputError

if TYPE_CHECKING:
    from gpufair.report.result import AuditResult

__all__ = [
    "AuditResult",
    "GpufairError",
    "InputError",
    "audit",
    "detect_stops",
    "evaluate",
    "inject",
    "prepare",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name == "AuditResult":  # on demand, so that the import and --help stay quick
        return import_module("gpufair.report.result").AuditResult
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
