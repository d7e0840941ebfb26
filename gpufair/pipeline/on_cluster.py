"""An audit's stages on a cluster. Each worker chooses its own back end, and is sent no id."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from itertools import groupby, pairwise

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL, Backend, LabelShape, StopArrays
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.families import GroupFamily, Share
from gpufair.patterns.places import Places, find_places, number_cells
from gpufair.pipeline.backends import choose_backend
from gpufair.runtime.array_records import array_record
from gpufair.runtime.cluster import Cluster
from gpufair.runtime.log import RunLog
from gpufair.runtime.memory import check_memory
from gpufair.runtime.options import BackendOptions, ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.runtime.worker import worker_threads
from gpufair.scan.findings import Candidates
from gpufair.scan.permutation_test import Scanned, label_shape, load_pass, plan_passes, scan_pass
from gpufair.scan.statistics.choice import make_statistic
from gpufair.scan.tally import Tally
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Zoning

TASK_STOPS = 1 << 20
LEAST_TASKS = 2  # for each worker, so that some are left for one that is quicker or comes late


def worker_backends(cluster: Cluster, options: BackendOptions, log: RunLog) -> str:
    """The names of the back ends that the workers choose, and their reasons."""
    names = set()
    for name, notices in cluster.map(_backend_name, range(cluster.workers), options):
        names.add(name)
        for notice in notices:
            log.notice(notice)
    return "+".join(sorted(names))


def _backend_name(options: BackendOptions, _: int) -> tuple[str, list[str]]:
    log = RunLog()
    return choose_backend(options, log).name, log.notices


def _worker_backend(options: BackendOptions) -> tuple[Backend, int]:
    """With the threads that it should get."""
    backend = choose_backend(replace(options, threads=(threads := worker_threads())), RunLog())
    # dask-cuda gives a worker one thread, and a second one keeps its GPU fed.
    return backend, max(2, threads) if backend.name == "gpu" else threads


def places_on_cluster(
    cluster: Cluster, stops: Stops, zonings: Sequence[Zoning], top_cells: int, options: BackendOptions, log: RunLog
) -> list[Places]:
    """A task is some of the people in all zonings, so each stop is sent once."""
    check_memory(
        stops.people * top_cells * (4 * len(zonings) + 20 * min(options.threads, len(zonings))),
        f"Gathering the top cells of {stops.people:,} people",
        "Give fewer --resolutions, --shifts or --top-cells, or start the audit from a larger machine.",
    )
    offsets = stops.arrays.offsets
    tasks = max(math.ceil(offsets[-1] / TASK_STOPS), LEAST_TASKS * cluster.workers)
    # Each cut follows someone who has stops, and none follows the last stop, so every task has some.
    cuts = np.searchsorted(offsets, np.arange(1, tasks) * offsets[-1] // tasks)
    spans = list(pairwise(sorted({0, *cuts[offsets[cuts] < offsets[-1]].tolist(), stops.people})))
    items = (_nameless_part(stops, first, last) for first, last in spans)
    parts: list[list[Places]] = [[] for _ in zonings]

    def join(zoning: int) -> Places:
        own, parts[zoning] = parts[zoning], []
        cells = np.concatenate([np.append(part.keys, NO_CELL)[part.top] for part in own])
        return number_cells(cells, sum(part.stops_outside or 0 for part in own))

    with log.stage("top cells", len(spans)) as advance:
        for found in cluster.map(_Ranker.rank, items, (zonings, top_cells, options), set_up=_Ranker):
            for own, part in zip(parts, found, strict=True):
                own.append(part)
            advance(1)
    with log.stage("joining top cells"):
        return list(thread_map(join, range(len(zonings)), options.threads))


def _nameless_part(stops: Stops, first: int, last: int) -> Stops:
    offsets = stops.arrays.offsets[first : last + 1]
    names = [field.name for field in fields(StopArrays) if field.name != "offsets"]
    columns = {name: getattr(stops.arrays, name)[offsets[0] : offsets[-1]] for name in names}
    arrays = StopArrays(offsets - offsets[0], **columns)
    return replace(stops, ids=pa.nulls(last - first), arrays=arrays, known_homes_m=None)


class _Ranker:
    def __init__(self, shared: tuple[Sequence[Zoning], int, BackendOptions]) -> None:
        self._zonings, self._top_cells, options = shared
        self._backend, self._threads = _worker_backend(options)

    def rank(self, stops: Stops) -> list[Places]:
        found = find_places(stops, self._zonings, self._backend, self._top_cells, self._threads, RunLog())
        return [places.for_worker() for places in found]


@array_record
class _ScanTask:
    places: list[GroupFamily]
    part: Share
    known: NDArray[np.float64]  # the maxima that had come back when it was sent


def scan_on_cluster(
    cluster: Cluster,
    places: Sequence[GroupFamily],
    outcomes: Outcomes,
    scan: ScanOptions,
    options: BackendOptions,
    log: RunLog,
) -> Scanned:
    """A task is one zoning. Its floor is never above that of the whole scan, so it prunes nothing that matters."""
    zonings = _by_zoning(places)
    parts = math.ceil(cluster.workers / len(zonings))  # a zoning is sent twice only if a worker would have none
    tasks = [(positions, (part, parts)) for positions in zonings for part in range(parts)]

    def items(known: NDArray[np.float64]) -> Iterator[_ScanTask]:
        for positions, part in tasks:
            yield _ScanTask([places[position].for_worker() for position in positions], part, known)

    # Workers learn nothing of a person but what is tested.
    nameless = replace(
        outcomes, ids=pa.nulls(len(outcomes.ids)), columns={}, covariates=None, truth=None, prediction=None
    )
    maxima: NDArray[np.float64] = np.empty(0)
    candidates: list[Candidates] = []
    shape = label_shape(make_statistic(outcomes, scan.direction))
    (passes,) = cluster.map(_plan_passes, [0], (shape, scan.permutations, options))  # by a worker's back end
    with log.stage("mining and scan", len(passes) * len(tasks)) as advance:
        for permutations in passes:
            known = np.zeros(1 + len(permutations))  # raised in place, so that later tasks start from it
            shared = (nameless, permutations, maxima, scan, options)
            for task, (reached, found) in cluster.as_finished(_Scanner.scan, items(known), shared, set_up=_Scanner):
                np.maximum(known, reached, out=known)
                candidates += [replace(one, zoning=tasks[task][0][one.zoning]) for one in found]
                advance(1)
            maxima = np.concatenate((maxima, known[1:]))
    return Scanned(maxima, candidates)


def _by_zoning(places: Sequence[GroupFamily]) -> list[list[int]]:
    """Positions in `places`. The thorough search's levels of a zoning share its visits, and so travel together."""

    by_source = groupby(range(len(places)), lambda position: id(places[position].source))
    return [list(positions) for _, positions in by_source]


def _plan_passes(shared: tuple[LabelShape, int, BackendOptions], _: int) -> list[range]:
    shape, permutations, options = shared
    return plan_passes(shape, _worker_backend(options)[0], permutations)


class _Scanner:
    """Keeps a pass's labels from one task to the next."""

    def __init__(self, shared: tuple[Outcomes, range, NDArray[np.float64], ScanOptions, BackendOptions]) -> None:
        outcomes, permutations, self._earlier, scan, options = shared
        backend, threads = _worker_backend(options)
        self._options = replace(scan, threads=threads)
        self._statistic = make_statistic(outcomes, scan.direction)
        self._product = load_pass(self._statistic, backend, permutations, self._options)

    def scan(self, task: _ScanTask) -> tuple[NDArray[np.float64], list[Candidates]]:
        tally = Tally(task.places, self._statistic, self._earlier, task.known, self._options)
        scan_pass(tally, self._product, lambda _: None, task.part)
        return tally.maxima, tally.candidates.parts
