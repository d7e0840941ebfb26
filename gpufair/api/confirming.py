"""confirm."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gpufair.api.calls import FilePath, running, takes
from gpufair.runtime.errors import require
from gpufair.runtime.options import AUDIT_RECORDS, ReadingOptions

if TYPE_CHECKING:
    from gpufair.confirmation.result import Confirmation
    from gpufair.report.result import AuditResult


@takes(*AUDIT_RECORDS)
def confirm(
    result: "AuditResult | FilePath",
    movement: Any,
    predictions: Any = None,
    *,
    versus: str | None = None,
    columns: Mapping[str, str | int] | str | None = None,
    kind: str = ReadingOptions.kind,
    crs: Any = None,
    timezone: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    places: Any = None,
    missing: Sequence[str | float] | str | float | None = None,
    positive: Any = None,
    threshold: float | None = None,
    positive_truth: Any = None,
    match_ids: str | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> "Confirmation":
    """Apply a result's hotspots, unchanged, to other people, later decisions or another model.

    The metric, controls, alpha and rules for stops are the audit's. So are the options below, unless they are given.

    Args:
        result: An audit's result, or the folder in which it was saved.
        versus: A second column of predictions, for the paired change in each gap. Other arguments are as for `audit`.

    Returns:
        Each hotspot's gap, interval and p-value. Nothing is written until its `save` is called.
    """
    given = dict(locals())
    from gpufair.pipeline.confirming import run_confirmation
    from gpufair.report.result import AuditResult

    require(isinstance(result, AuditResult | str | os.PathLike), "confirm first takes a result, or its folder.")
    stored = result if isinstance(result, AuditResult) else AuditResult.load(result)
    with running(progress) as (log, _):
        return run_confirmation(stored, movement, predictions, None if versus is None else str(versus), given, log)
