"""An audit's zonings, dealt out to the workers of a cluster. Each worker chooses its own back end."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpu_fallback.protocol import Backend
from gpufair.backends import choose_backend
from gpufair.cluster import Cluster
from gpufair.inputs.records import Outcomes
from gpufair.ledger import Ledger
from gpufair.options import Options
from gpufair.patterns.places import Places, find_places
from gpufair.scan.engine import Scanned, scan_zonings
from gpufair.scan.statistics import make_statistic
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning


def worker_backends(cluster: Cluster, options: Options, ledger: Ledger) -> str:
    """The names of the back ends that the workers choose, and their reasons."""
    names = set()
    for name, notices in cluster.map(_backend_name, range(cluster.workers), options):
        names.add(name)
        for notice in notices:
            ledger.notice(notice)
    return "+".join(sorted(names))


def spread_places(
    cluster: Cluster, stops: Stops, zonings: Sequence[Zoning], options: Options, ledger: Ledger
) -> list[Places]:
    hands = _deal(len(zonings), cluster)
    items = ([zonings[number] for number in hand] for hand in hands)
    found: dict[int, Places] = {}
    with ledger.stage("top cells", len(zonings)) as advance:
        for hand, places in zip(hands, cluster.map(_find, items, (stops, _for_worker(options, cluster))), strict=True):
            found.update(zip(hand, places, strict=True))
            advance(len(hand))
    return [found[number] for number in range(len(zonings))]


def spread_scan(
    cluster: Cluster, places: Sequence[Places], outcomes: Outcomes, options: Options, ledger: Ledger
) -> Scanned:
    """A worker's floor is never above that of the whole scan, so it prunes nothing that matters."""
    hands = _deal(len(places), cluster)
    items = ([replace(places[number], stored=None) for number in hand] for hand in hands)  # mining beats sending
    maxima, candidates = np.zeros(options.permutations), []
    with ledger.stage("mining and scan", len(places)) as advance:
        for hand, part in zip(hands, cluster.map(_scan, items, (outcomes, _for_worker(options, cluster))), strict=True):
            maxima = np.maximum(maxima, part.null_maxima)
            for found in part.candidates:
                groups = found.groups.take(np.arange(len(found.groups)))  # arrays arrive read-only
                candidates.append(replace(found, zoning=hand[found.zoning], groups=groups))
            advance(len(hand))
    return Scanned(maxima, candidates)


def _deal(count: int, cluster: Cluster) -> list[range]:
    """In turns, so that each worker gets coarse and fine zonings."""
    hands = min(count, cluster.workers)
    return [range(first, count, hands) for first in range(hands)]


def _for_worker(options: Options, cluster: Cluster) -> Options:
    return replace(options, threads=cluster.threads)


def _backend(options: Options) -> tuple[Backend, Options]:
    backend = choose_backend(options, Ledger())
    # dask-cuda gives a worker one thread, and a second one keeps its GPU fed.
    return backend, replace(options, threads=max(2, options.threads)) if backend.name == "gpu" else options


def _backend_name(options: Options, _: int) -> tuple[str, list[str]]:
    ledger = Ledger()
    return choose_backend(options, ledger).name, ledger.notices


def _find(shared: tuple[Stops, Options], zonings: list[Zoning]) -> list[Places]:
    return find_places(shared[0], zonings, *_backend(shared[1]), Ledger())


def _scan(shared: tuple[Outcomes, Options], places: list[Places]) -> Scanned:
    return scan_zonings(places, make_statistic(shared[0], shared[1].direction), *_backend(shared[1]), Ledger())
