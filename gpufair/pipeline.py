"""The stages of an audit, in order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cpu_fallback.protocol import Backend
from gpufair.backends import choose_backend
from gpufair.city import City
from gpufair.cluster import Cluster
from gpufair.errors import InputError
from gpufair.index.container import is_index
from gpufair.index.contents import check_target, read_index, write_index
from gpufair.inputs.outcomes import choose_outcomes
from gpufair.inputs.predictions import read_predictions
from gpufair.ledger import Ledger
from gpufair.options import Options
from gpufair.patterns.places import Places, find_places
from gpufair.report.assessment import Assessment
from gpufair.report.building import build_result
from gpufair.report.result import AuditResult
from gpufair.scan.engine import run_test
from gpufair.spreading import spread_places, spread_scan, worker_backends
from gpufair.trajectories.loading import load_stops
from gpufair.trajectories.records import Stops
from gpufair.zonings.build import build_zonings
from gpufair.zonings.zoning import Zoning


def run_audit(
    movement: Any, predictions: Any, options: Options, ledger: Ledger, cluster: Cluster | None = None
) -> AuditResult:
    backend = _local_backend(options, ledger, cluster)
    backend_name = worker_backends(cluster, options, ledger) if cluster else backend.name
    if predictions is None and is_index(movement):
        raise InputError(f"The index {movement} holds no predictions. Give the file of predictions after it.")
    with ledger.stage("predictions"):  # first, as a mistake in them should not wait for the movement data
        beside = predictions is None
        given = read_predictions(movement if beside else predictions, options, ledger, beside_movement=beside)

    if is_index(movement):
        city = read_index(Path(movement), backend, options, ledger)
        stops, zonings, options = city.stops, city.zonings, city.options
        outcomes, people = choose_outcomes(given, stops.ids, options, ledger)
        places: Sequence[Places] = [one.of_people(people) for one in city.places]
        stops = stops.of_people(people)
    else:
        stops = load_stops(movement, options, ledger, cluster)
        outcomes, people = choose_outcomes(given, stops.ids, options, ledger)
        zonings = build_zonings(stops, options, ledger)  # from everyone's stops, as in an index
        stops = stops.of_people(people)
        places = _find_places(stops, zonings, backend, options, ledger, cluster)
    _review_places(stops, zonings, places, backend, ledger)

    elsewhere = partial(spread_scan, cluster, places, outcomes, options, ledger) if cluster else None
    findings = run_test(places, outcomes, backend, options, ledger, elsewhere)
    del places

    hotspots = []
    if not options.verdict_only and findings.unfair:
        from gpufair.hotspots.search import find_hotspots  # brings in Shapely

        with ledger.stage("hotspots"):
            hotspots = find_hotspots(stops, outcomes, zonings, findings, options)
    mapped = None if options.verdict_only else stops
    return build_result(
        Assessment(options, ledger, backend_name, stops.crs, stops.kind, outcomes, zonings, findings, mapped, hotspots)
    )


def open_city(movement: Any, options: Options, ledger: Ledger, cluster: Cluster | None = None) -> City:
    """Everyone in the movement data, or in a prepared index."""
    backend = _local_backend(options, ledger, cluster)
    if is_index(movement):
        return read_index(Path(movement), backend, options, ledger)
    return _build_city(movement, backend, options, ledger, cluster)


def prepare_index(movement: Any, path: Path, options: Options, ledger: Ledger, cluster: Cluster | None = None) -> City:
    if is_index(movement):
        raise InputError(f"{movement} is an index already. Give gpufair prepare the movement data.")
    check_target(path)
    backend = _local_backend(options, ledger, cluster)
    ledger.notices.clear()  # the index keeps what was said of the data, not of this machine
    city = _build_city(movement, backend, options, ledger, cluster)
    write_index(path, city, ledger)
    return city


def _build_city(movement: Any, backend: Backend, options: Options, ledger: Ledger, cluster: Cluster | None) -> City:
    stops = load_stops(movement, options, ledger, cluster)
    zonings = build_zonings(stops, options, ledger)
    return City(stops, zonings, _find_places(stops, zonings, backend, options, ledger, cluster), backend, options)


def _local_backend(options: Options, ledger: Ledger, cluster: Cluster | None) -> Backend:
    """With a cluster it is the workers that need the GPU."""
    return choose_backend(replace(options, backend="cpu") if cluster else options, ledger)


def _find_places(
    stops: Stops, zonings: Sequence[Zoning], backend: Backend, options: Options, ledger: Ledger, cluster: Cluster | None
) -> list[Places]:
    if cluster:
        return spread_places(cluster, stops, zonings, options, ledger)
    return find_places(stops, zonings, backend, options, ledger)


def _review_places(
    stops: Stops, zonings: Sequence[Zoning], places: Sequence[Places], backend: Backend, ledger: Ledger
) -> None:
    """Say what the zonings miss of the population, or lump together."""
    offsets = stops.arrays.offsets
    if without := int((offsets[1:] == offsets[:-1]).sum()):
        ledger.notice(f"{without:,} of {stops.people:,} people have no stop. They count, and belong to no group.")
    crowded = []
    for zoning, one in zip(zonings, places, strict=True):
        if 2 * one.most_people > stops.people:
            crowded.append(zoning.name)
        if not zoning.named:
            continue
        outside = one.stops_outside
        if outside is None:
            outside = backend.load_stops(stops.arrays).top_cells(zoning, 1).stops_outside
        if outside:
            ledger.drop(f"stops_outside_{zoning.scale}", outside)
            say = ledger.warn if 2 * outside > offsets[-1] else ledger.notice
            say(f"{outside:,} of {offsets[-1]:,} stops lie outside every zone of {zoning.scale}.")
    if crowded:
        ledger.warn(
            f"One cell holds more than half of the people in {len(crowded)} of {len(zonings)} zonings (such as "
            f"{crowded[0]}). Such cells are too coarse to say where a difference lies; finer ones may do better."
        )
