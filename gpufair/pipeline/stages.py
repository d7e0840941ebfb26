"""The stages of an audit, in order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.checks.activity import check_activity
from gpufair.checks.control import check_control
from gpufair.checks.coverage import measure_coverage
from gpufair.checks.detectable import detectable_gaps
from gpufair.checks.spread import check_spread
from gpufair.compute.backend import Backend
from gpufair.gaps.tolerance import assess_tolerance
from gpufair.index.city import City
from gpufair.index.container import ContainerReader, is_index
from gpufair.index.contents import check_target, indexed_id_columns, read_index, write_index
from gpufair.index.visit_kinds import check_unit
from gpufair.inputs.by_trip.predictions import read_trip_predictions
from gpufair.inputs.joining import open_together
from gpufair.inputs.predictions import read_predictions
from gpufair.inputs.records import Predictions
from gpufair.outcomes.choice import choose_outcomes
from gpufair.outcomes.controls.choice import with_controls
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.places import Places, find_places
from gpufair.patterns.review import review_places, warn_if_blind
from gpufair.pipeline.backends import BackendChoice
from gpufair.pipeline.on_cluster import places_on_cluster, scan_on_cluster, worker_backends
from gpufair.report.assessment import Assessment
from gpufair.report.building import build_result
from gpufair.report.result import AuditResult
from gpufair.runtime.cluster import Cluster
from gpufair.runtime.errors import InputError, require
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions, ReadingOptions
from gpufair.scan.people_order import scan_order
from gpufair.scan.permutation_test import run_test
from gpufair.scan.records import NO_PATTERNS
from gpufair.scan.search import prepare_visits, searched_groups
from gpufair.trajectories.hours import check_times
from gpufair.trajectories.known_homes import with_known_homes
from gpufair.trajectories.loading import load_stops
from gpufair.trajectories.records import Stops
from gpufair.zonings.build import build_zonings
from gpufair.zonings.zoning import Zoning


def run_audit(
    movement: Any, predictions: Any, options: AuditOptions, log: RunLog, cluster: Cluster | None = None
) -> AuditResult:
    choice = BackendChoice(options.backend, log, on_cluster=cluster is not None)
    workers_backends = worker_backends(cluster, options.backend, log) if cluster else None
    names_file = None
    if options.report.names is not None:
        from gpufair.report.place_names import read_names  # brings in Shapely

        names_file = read_names(options.report.names, options.zonings.zone_name, log)
    given, movement, reading = read_people(movement, predictions, options, log)
    if is_index(movement):
        city = _indexed_city(movement, choice.meanwhile, options, log)
        zonings, options = city.zonings, city.options
        outcomes, stops, people = join_people(given, city.stops, options, log)
        places: Sequence[Places] = [one.of_people(people) for one in city.places]
        prepared = city.visits
        backend = choice.for_job(stops, zonings, outcomes, options, ranked=True)
    else:
        everyone = load_stops(movement, reading, options.stops, log, cluster)
        outcomes, stops, _ = join_people(given, everyone, options, log)
        zonings = build_zonings(everyone, options.zonings, log)  # from everyone's stops, as in an index
        del everyone
        backend = choice.for_job(stops, zonings, outcomes, options, ranked=False)
        places, prepared = _find_places(stops, zonings, backend, options, log, cluster), {}
    names = names_file.around(stops, log) if names_file else None
    review_places(stops, zonings, places, backend, log)
    if options.scan.search == "paper":  # the discs of the thorough search grow to the extent of the data
        warn_if_blind(stops, places, log)

    tested = replace(outcomes, scan_order=scan_order(stops.arrays, outcomes, options.scan))
    regions, searched = searched_groups(stops, zonings, places, options.scan, log, tested.scan_order, backend, prepared)
    elsewhere = None
    if cluster:
        elsewhere = partial(scan_on_cluster, cluster, searched, tested, options.scan, options.backend, log)
    findings = run_test(searched, tested, backend, options.scan, log, elsewhere)
    with log.stage("checks"):
        coverage = measure_coverage(given, outcomes, stops.counts, places, options.outcomes)
        check_activity(outcomes, stops.counts, findings, log)
        if options.outcomes.metric == "residuals":
            check_spread(outcomes, findings, log)
        detectable = detectable_gaps(tested, findings, searched, options.scan)
        control = check_control(outcomes, stops, findings, options.scan.threads)
    standing = replace(findings, significant=NO_PATTERNS) if control and control.leaks else findings
    tolerance = assess_tolerance(tested, standing, searched, stops, zonings, options.scan, log)
    del places, searched, elsewhere

    hotspots, disparity = [], None
    if not options.report.verdict_only and standing.unfair:
        from gpufair.checks.explanations import explain_verdict  # these bring in Shapely
        from gpufair.checks.hours import check_hours
        from gpufair.hotspots.search import find_hotspots

        with log.stage("hotspots"):
            hotspots = find_hotspots(stops, outcomes, regions, findings, options.scan)
            disparity = explain_verdict(outcomes, stops, findings, hotspots, options.scan)
            check_hours(outcomes, stops, hotspots, log)
    mapped = None if options.report.verdict_only else stops
    return build_result(
        Assessment(
            options,
            log,
            workers_backends or backend.name,
            stops.crs,
            stops.kind,
            outcomes,
            regions,
            findings,
            mapped,
            hotspots,
            detectable,
            coverage=coverage,
            control=control,
            tolerance=tolerance,
            disparity=disparity,
            names=names,
        )
    )


def read_people(
    movement: Any, predictions: Any, options: AuditOptions, log: RunLog, wanted: Mapping[str, str] | None = None
) -> tuple[Predictions, Any, ReadingOptions]:
    """The predictions, and the opened movement with its options. `wanted` has further columns, with their flags.

    This comes first, as a mistake in the predictions should not wait for the movement data.
    """
    if is_index(movement):
        require(
            predictions is not None,
            f"The index {movement} holds no predictions. Give the file of predictions after it.",
        )
        check_unit(ContainerReader(Path(movement)), options.reading.unit)  # which decides how they are read
    wanted = {
        **dict.fromkeys(options.report.profile, "--profile"),
        **dict.fromkeys(options.outcomes.given_columns, "--given"),
        **(wanted or {}),
    }
    with log.stage("predictions"):
        indexed_ids = indexed_id_columns(Path(movement)) if is_index(movement) else None
        if options.reading.unit == "trip":
            found, trips = read_trip_predictions(movement, predictions, options.reading, log, wanted, indexed_ids)
            return found, trips, options.reading
        movement, predictions, reading = open_together(movement, predictions, options.reading, log, indexed_ids)
        beside = predictions is None
        source = movement if beside else predictions
        controls = options.outcomes.given
        found = read_predictions(source, reading, log, beside_movement=beside, wanted=wanted, controls=controls)
        return found, movement, reading


def join_people(
    predictions: Predictions, everyone: Stops, options: AuditOptions, log: RunLog
) -> tuple[Outcomes, Stops, NDArray[np.int64]]:
    """The audited people's outcomes with their controls, their stops with any known homes, and their positions."""
    outcomes, people = choose_outcomes(predictions, everyone.ids, options.outcomes, log)
    assert outcomes.rows is not None
    stops = with_known_homes(everyone.of_people(people), predictions.homes, outcomes.rows, options.reading.crs)
    if stops.riders is None and predictions.riders is not None:
        stops = replace(stops, riders=predictions.riders[outcomes.rows], rider_column=predictions.rider_column)
    return with_controls(outcomes, stops, options.outcomes.given, log, options.scan.threads), stops, people


def open_city(movement: Any, options: AuditOptions, log: RunLog, cluster: Cluster | None = None) -> City:
    """Everyone in the movement data, or in a prepared index."""
    choice = BackendChoice(options.backend, log, on_cluster=cluster is not None)
    if is_index(movement):
        city = _indexed_city(movement, choice.meanwhile, options, log)
        return replace(city, backend=choice.for_job(city.stops, city.zonings, None, city.options, ranked=True))
    return _build_city(
        movement, partial(choice.for_job, outcomes=None, options=options, ranked=False), options, log, cluster
    )


def prepare_index(movement: Any, path: Path, options: AuditOptions, log: RunLog, cluster: Cluster | None) -> None:
    if is_index(movement):
        raise InputError(f"{movement} is an index already. Give gpufair prepare the movement data.")
    check_target(path)
    # Most of the work is the host's, so `auto` stays on the CPU.
    backend = BackendChoice(options.backend, log, on_cluster=cluster is not None).meanwhile
    log.notices.clear()  # the index keeps what was said of the data, not of this machine
    city = _build_city(movement, lambda *_: backend, options, log, cluster)
    write_index(path, replace(city, visits=prepare_visits(city.stops, city.zonings, options.scan, log)), log)


def _indexed_city(movement: Any, backend: Backend, options: AuditOptions, log: RunLog) -> City:
    city = read_index(Path(movement), backend, options, log)
    check_times(city.stops, options.reading.windows, log)
    return city


def _build_city(
    movement: Any,
    backend_for: Callable[[Stops, Sequence[Zoning]], Backend],
    options: AuditOptions,
    log: RunLog,
    cluster: Cluster | None,
) -> City:
    stops = load_stops(movement, options.reading, options.stops, log, cluster, timed=True)
    zonings = build_zonings(stops, options.zonings, log)
    backend = backend_for(stops, zonings)
    return City(stops, zonings, _find_places(stops, zonings, backend, options, log, cluster), backend, options)


def _find_places(
    stops: Stops,
    zonings: Sequence[Zoning],
    backend: Backend,
    options: AuditOptions,
    log: RunLog,
    cluster: Cluster | None,
) -> list[Places]:
    if cluster:
        return places_on_cluster(cluster, stops, zonings, options.zonings.top_cells, options.backend, log)
    return find_places(stops, zonings, backend, options.zonings.top_cells, options.backend.threads, log)
