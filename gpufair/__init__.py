"""Does a model treat people differently because of the places where they habitually spend time?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpufair.runtime.errors import GpufairError, InputError

if TYPE_CHECKING:
    from gpufair.api.auditing import audit, detect_stops, prepare
    from gpufair.api.confirming import confirm
    from gpufair.api.experiments import evaluate, inject, simulate
    from gpufair.report.result import AuditResult

__all__ = [
    "AuditResult",
    "GpufairError",
    "InputError",
    "audit",
    "confirm",
    "detect_stops",
    "evaluate",
    "inject",
    "prepare",
    "simulate",
]
# Imported on demand, so that the start is quick.
_MODULES = {
    "AuditResult": "report.result",
    "confirm": "api.confirming",
    **dict.fromkeys(("audit", "detect_stops", "prepare"), "api.auditing"),
    **dict.fromkeys(("evaluate", "inject", "simulate"), "api.experiments"),
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"gpufair.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
