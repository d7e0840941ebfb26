"""An audit's zonings, shared among the workers of a cluster. Each worker chooses its own back end."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpufair.compute.backend import Backend
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.combinations import SearchedPlaces, unmined
from gpufair.patterns.places import Places, find_places
from gpufair.pipeline.backends import choose_backend
from gpufair.runtime.cluster import Cluster
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions, ScanOptions
from gpufair.scan.permutation_test import Scanned, scan_zonings
from gpufair.scan.statistics.choice import make_statistic
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning


def worker_backends(cluster: Cluster, options: BackendOptions, log: RunLog) -> str:
    """The names of the back ends that the workers choose, and their reasons."""
    names = set()
    for name, notices in cluster.map(_backend_name, range(cluster.workers), options):
        names.add(name)
        for notice in notices:
            log.notice(notice)
    return "+".join(sorted(names))


def places_on_cluster(
    cluster: Cluster, stops: Stops, zonings: Sequence[Zoning], top_cells: int, options: BackendOptions, log: RunLog
) -> list[Places]:
    shares = _shares(len(zonings), cluster)
    items = ([zonings[number] for number in share] for share in shares)
    found: dict[int, Places] = {}
    with log.stage("top cells", len(zonings)) as advance:
        for share, places in zip(
            shares, cluster.map(_find, items, (stops, top_cells, _for_worker(options, cluster))), strict=True
        ):
            found.update(zip(share, places, strict=True))
            advance(len(share))
    return [found[number] for number in range(len(zonings))]


def scan_on_cluster(
    cluster: Cluster,
    places: Sequence[SearchedPlaces],
    outcomes: Outcomes,
    scan: ScanOptions,
    options: BackendOptions,
    log: RunLog,
) -> Scanned:
    """A worker's floor is never above that of the whole scan, so it prunes nothing that matters."""
    shares = _shares(len(places), cluster)
    items = ([unmined(places[number]) for number in share] for share in shares)
    maxima, candidates = np.zeros(scan.permutations), []
    with log.stage("mining and scan", len(places)) as advance:
        for share, part in zip(
            shares, cluster.map(_scan, items, (outcomes, scan, _for_worker(options, cluster))), strict=True
        ):
            maxima = np.maximum(maxima, part.null_maxima)
            for found in part.candidates:
                groups = found.groups.take(np.arange(len(found.groups)))  # arrays arrive read-only
                candidates.append(replace(found, zoning=share[found.zoning], groups=groups))
            advance(len(share))
    return Scanned(maxima, candidates)


def _shares(count: int, cluster: Cluster) -> list[range]:
    """In turns, so that each worker gets coarse and fine zonings."""
    shares = min(count, cluster.workers)
    return [range(first, count, shares) for first in range(shares)]


def _for_worker(options: BackendOptions, cluster: Cluster) -> BackendOptions:
    return replace(options, threads=cluster.threads)


def _backend(options: BackendOptions) -> tuple[Backend, int]:
    """With the threads that it should get."""
    backend = choose_backend(options, RunLog())
    # dask-cuda gives a worker one thread, and a second one keeps its GPU fed.
    return backend, max(2, options.threads) if backend.name == "gpu" else options.threads


def _backend_name(options: BackendOptions, _: int) -> tuple[str, list[str]]:
    log = RunLog()
    return choose_backend(options, log).name, log.notices


def _find(shared: tuple[Stops, int, BackendOptions], zonings: list[Zoning]) -> list[Places]:
    stops, top_cells, options = shared
    backend, threads = _backend(options)
    return find_places(stops, zonings, backend, top_cells, threads, RunLog())


def _scan(shared: tuple[Outcomes, ScanOptions, BackendOptions], places: list[SearchedPlaces]) -> Scanned:
    outcomes, scan, options = shared
    backend, threads = _backend(options)
    statistic = make_statistic(outcomes, scan.direction)
    return scan_zonings(places, statistic, backend, replace(scan, threads=threads), RunLog())
