"""The stages of a confirmation, in order."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gpufair.confirmation.inheriting import inherited_options, read_trip_ends
from gpufair.confirmation.measuring import measure
from gpufair.confirmation.result import Confirmation
from gpufair.confirmation.stored import StoredAudit
from gpufair.index.container import is_index
from gpufair.inputs.arrays import nulls, take
from gpufair.inputs.records import Predictions
from gpufair.outcomes.records import Outcomes
from gpufair.pipeline.stages import join_people, open_city, read_people
from gpufair.report.result import AuditResult
from gpufair.report.summary import plain
from gpufair.report.words.places import is_home
from gpufair.report.words.verdict import shown_messages
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions, StopOptions
from gpufair.trajectories.loading import load_stops
from gpufair.trajectories.records import Stops

# What the words need of the audit.
AUDIT_KEYS = ("people", "hotspots")
AUDIT_PARAMETERS = ("unit", "kind", "metric", "given", "measure", "audited_columns", "home_basis", "one_stop_each")


def run_confirmation(
    result: AuditResult, movement: Any, predictions: Any, versus: str | None, given: Mapping[str, Any], log: RunLog
) -> Confirmation:
    audit = StoredAudit(result)
    options, lent = inherited_options(audit.summary, given, audit.needed_options, indexed=is_index(movement))
    if lent:
        log.notice(f"Taken from the audit: {lent}.")
    try:
        wanted = {} if versus is None else {versus: "--versus"}
        table, movement, reading = read_people(movement, predictions, options, log, wanted)
        if is_index(movement):
            city = open_city(movement, replace(options, backend=replace(options.backend, backend="cpu")), log)
            everyone, options = city.stops, replace(options, stops=city.options.stops)
        else:
            everyone = load_stops(movement, reading, options.stops, log)
    except InputError as error:
        if str(error).startswith(("--hours", "--routes")):
            raise InputError(f"{error} Here the audit's hotspots need that option as it is.") from error
        if not lent or "--versus" in str(error):
            raise
        raise InputError(
            f"{error} These were taken from the audit: {lent}. Yours replace them, and if --columns names the "
            "positions, the layout of the audit's files is not used."
        ) from error
    tables = [table] if versus is None else _both_models(table, versus, log)
    outcomes, stops, _ = join_people(tables[0], everyone, options, log)
    other = None if versus is None else join_people(tables[1], everyone, options, RunLog())[0]
    if other is not None and not other.ids.equals(outcomes.ids):  # under a metric for the people of one truth
        raise InputError(f'The column "{versus}" has another positive label than the predictions. Give --positive.')
    _compare_movement(audit, stops, options, log)
    _compare_riders(audit, outcomes, log)
    with log.stage("hotspots"):
        figures = measure(audit, audit.members(stops), outcomes, other, log, options.scan.threads)
    parameters = audit.summary["parameters"]
    record = {
        "prediction": outcomes.column_names["prediction"],
        "versus": versus,
        **figures,
        "alpha": options.scan.alpha,
        "model": outcomes.model,
        "measure": outcomes.measure,
        "audited_columns": outcomes.column_names,
        "stratified": outcomes.stratified,
        "riders": outcomes.riders and asdict(outcomes.riders.comparison),
        "dropped": log.dropped,
        "warnings": log.warnings,
        "notices": shown_messages(log.notices),
        "audit": {key: audit.summary[key] for key in AUDIT_KEYS}
        | {"parameters": {key: parameters[key] for key in AUDIT_PARAMETERS if key in parameters}},
    }
    return Confirmation(plain(record))


def _both_models(table: Predictions, versus: str, log: RunLog) -> list[Predictions]:
    """The predictions, and the same with the other column in their place, for the people who have both."""
    if versus.casefold() == table.column_names["prediction"].casefold():
        raise InputError(
            f"--versus {versus} names the column that is read as the predictions. Name the other model there, or "
            "with --columns prediction=NAME."
        )
    rows = np.flatnonzero(~nulls(table.columns[versus]))
    if not len(rows):
        raise InputError(f"The column {versus!r} of {table.name} is empty. Give --versus another.")
    if lacking := len(table.ids) - len(rows):
        log.warn(
            f"Left out {lacking:,} of the {len(table.ids):,} people in {table.name}: {versus!r} is empty for them."
        )
        arrays = {name: getattr(table, name) for name in ("ids", "prediction", "truth", "stratum", "household")}
        kept: dict[str, Any] = {name: take(array, rows) for name, array in arrays.items() if array is not None}
        kept["columns"] = {name: take(array, rows) for name, array in table.columns.items()}
        kept["homes"] = table.homes and replace(table.homes, x=table.homes.x[rows], y=table.homes.y[rows])
        kept["riders"] = None if table.riders is None else table.riders[rows]
        table = replace(table, **kept)
    names = table.column_names | {"prediction": versus}
    return [table, replace(table, prediction=table.columns[versus], column_names=names)]


def _compare_riders(audit: StoredAudit, outcomes: Outcomes, log: RunLog) -> None:
    now = outcomes.riders is not None and outcomes.riders.comparison.within_riders
    if now != (audit.summary.get("riders") or {}).get("within_riders", False):
        did, does = ("did not compare", "does") if now else ("compared", "cannot, for want of riders with several")
        log.warn(
            f"The audit {did} trips within each rider, and this {does}. So the two answer different questions. "
            "--columns id=NAME names the rider."
        )


def _compare_movement(audit: StoredAudit, stops: Stops, options: AuditOptions, log: RunLog) -> None:
    """Warn if meeting a hotspot's conditions may mean something else in this data."""
    parameters = audit.summary["parameters"]
    regions = [region for hotspot in audit.summary["hotspots"] for region in hotspot["regions"]]
    if stops.kind == "trips" and read_trip_ends(audit.summary):
        log.warn(
            "The audit counted both ends of each trip as a visit, and these trips are read as the stays between them. "
            "So a hotspot that asks for several stops, or for a home, may fit other people."
        )
    elif stops.kind != parameters["kind"]:
        log.warn(f"The audit read {parameters['kind']}, and this is read as {stops.kind}. --kind changes that.")
    elif stops.kind == "fixes" and options.stops != StopOptions.pick(parameters):
        log.warn("The index found its stops by other rules than the audit did. Give the fixes themselves instead.")
    if any(map(is_home, regions)) and parameters.get("home_basis", stops.home_basis) != stops.home_basis:
        log.warn("Homes are not found in the same way as in the audit, so other people may count as living there.")
    if any((region.get("least_stops") or 1) > 1 for region in regions):
        log.notice("A hotspot asks for several stops, so it fits fewer people if this data covers less time.")
