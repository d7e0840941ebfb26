"""Auditing many injected data sets on one city, here or on a cluster."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.compute.backend import Backend
from gpufair.experiment.bias.injection import Dataset, Injector
from gpufair.experiment.options import Configuration
from gpufair.experiment.power.scoring import Scorer, Trial
from gpufair.hotspots.records import Hotspot
from gpufair.hotspots.search import find_hotspots
from gpufair.outcomes.records import Covariates
from gpufair.patterns.families import GroupFamily
from gpufair.patterns.places import top_cell_families
from gpufair.pipeline.backends import choose_backend
from gpufair.runtime.cluster import Cluster
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions, ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.runtime.worker import worker_threads
from gpufair.scan.datasets import StudyScanner
from gpufair.scan.records import NO_PATTERNS, Findings
from gpufair.trajectories.records import Stops
from gpufair.zonings.zoning import Regions

SHARED_BATCH = 1000  # data sets that are scanned in one product
LABELS_A_BATCH = 10**8  # bounds a batch's memory in a large city
UNSHARED_BATCH = 16  # where each data set needs permutations of its own
TEST_OPTIONS = (
    "search",
    "direction",
    "tolerance",
    "min_people",
    "permutations",
    "alpha",
    "seed",
    "hours",
    "routes",
    "unit",
)


@dataclass(frozen=True)
class Study:
    """All that the trials of one evaluation have in common."""

    stops: Stops
    zonings: Sequence[Regions]
    places: Sequence[GroupFamily]
    injector: Injector
    options: ScanOptions
    backend_options: BackendOptions  # for workers, which choose their own

    @property
    def batch_size(self) -> int:
        if self.injector.predictor.model != "bernoulli" or self.injector.tested_strata is not None:
            return UNSHARED_BATCH
        return max(1, min(SHARED_BATCH, LABELS_A_BATCH // self.stops.people))

    def identity(self) -> dict[str, Any]:
        """What trials depend on. It is the same for movement data and for their index, on any back end."""
        arrays, injector = self.stops.arrays, self.injector
        return {
            "gpufair_version": version("gpufair"),
            "stops": _digest((arrays.offsets, arrays.x_m, arrays.y_m)),
            "zonings": [zoning.name for zoning in self.zonings],
            "top_cells": _digest(places.top for places in top_cell_families(self.places)),
            "base_polygons": _digest([shapely.get_coordinates(injector.planter.polygons).round(3)]),
            "strata": None if injector.strata is None else _digest([injector.strata]),
            "given": list(injector.given),
            **({} if injector.matched_on is None else {"matched_on": _covariates_digest(injector.matched_on)}),
            **({} if injector.riders is None else {"riders": _digest([injector.riders.of_trip])}),
            **asdict(injector.predictor),
            **{name: getattr(self.options, name) for name in TEST_OPTIONS},
        }


@dataclass(frozen=True)
class Batch:
    configuration: Configuration
    numbers: Sequence[int]
    refined: int  # data sets with a lower number are refined too


def make_batches(
    study: Study, configuration: Configuration, numbers: Sequence[int], refined: int, workers: int
) -> list[Batch]:
    """Numbers are dealt like cards, so that each batch has its share of the slow, refined ones."""
    count = max(math.ceil(len(numbers) / study.batch_size), min(workers, len(numbers)))
    return [Batch(configuration, numbers[first::count], refined) for first in range(count)]


def run_trials(
    study: Study, batches: Sequence[Batch], backend: Backend, log: RunLog, cluster: Cluster | None
) -> Iterator[tuple[Configuration, Trial]]:
    """Every trial of the batches, in order. Neither the batching nor the place of work changes one."""
    if not batches:
        return
    finished: Iterable[Iterable[Trial]]
    if cluster:
        remote = replace(study, places=[family.for_worker() for family in study.places])
        finished = cluster.map(_run_on_worker, batches, remote, set_up=_worker_auditor)
    else:
        finished = map(_Auditor(study, backend, log).run, batches)
    for batch, trials in zip(batches, finished, strict=True):
        for trial in trials:
            yield batch.configuration, trial


class _Auditor:
    """Keeps the mined patterns and the null distributions from one batch to the next."""

    def __init__(self, study: Study, backend: Backend, log: RunLog) -> None:
        self._study, self._log = study, log
        self._scanner = StudyScanner(study.places, backend, study.options, log)
        self._scorer = Scorer(study.zonings, study.options.tolerance)

    def run(self, batch: Batch) -> Iterator[Trial]:
        study, threads = self._study, self._study.options.threads
        one_thread = replace(study.options, threads=1)

        def inject(number: int) -> Dataset:
            return study.injector.dataset(batch.configuration, number)

        def score(audit: tuple[int, Dataset, Findings | None]) -> Trial:
            number, dataset, findings = audit
            hotspots: list[Hotspot] | None = [] if number < batch.refined else None
            if hotspots is not None and findings and findings.unfair:
                hotspots = find_hotspots(study.stops, dataset.outcomes, study.zonings, findings, one_thread)
            return self._scorer.trial(number, dataset, findings.significant if findings else NO_PATTERNS, hotspots)

        datasets = []
        with self._log.stage("injection", len(batch.numbers)) as advance:
            for dataset in thread_map(inject, batch.numbers, threads):
                datasets.append(study.injector.matched(dataset, threads))
                advance(1)
        findings = self._scanner.run([dataset.outcomes for dataset in datasets])
        yield from thread_map(score, zip(batch.numbers, datasets, findings, strict=True), threads)


def _worker_auditor(study: Study) -> _Auditor:
    study = replace(study, options=replace(study.options, threads=worker_threads()))
    return _Auditor(study, choose_backend(study.backend_options, RunLog()), RunLog())


def _run_on_worker(auditor: _Auditor, batch: Batch) -> list[Trial]:
    return list(auditor.run(batch))


def _covariates_digest(covariates: Covariates) -> str:
    columns = covariates.columns.values()
    arrays = [column.codes for column in columns] + [np.array(column.distinct) for column in columns if column.numeric]
    return _digest(arrays if covariates.homes_m is None else [*arrays, covariates.homes_m.round(3)])


def _digest(arrays: Iterable[NDArray[Any]]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
