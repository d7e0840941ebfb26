"""Putting a city through every back end, and every way in which the GPU can work, to see that all agree."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Backend
from gpufair.gpu.driver import GpuBackend
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.packing import unpack
from gpufair.patterns.places import find_places
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions, ScanOptions, ZoningOptions
from gpufair.scan.permutation_test import run_test
from gpufair.scan.search import searched_groups
from gpufair.trajectories.records import Stops
from gpufair.zonings.build import build_zonings

Answers = dict[str, list[NDArray[Any]]]  # by what they are an answer to


@dataclass(frozen=True)
class Work:
    zonings: tuple[ZoningOptions, ...]
    scans: dict[str, tuple[str, bool, ScanOptions]]  # name -> model, whether there are strata, options


FEW = ScanOptions(permutations=199)
MODELS = {"two classes": "bernoulli", "three classes": "multinomial", "scores": "normal"}
EVERY_KIND = Work(
    tuple(
        ZoningOptions(resolutions=(size_m,), shifts=1, top_cells=4, cells=cells)
        for cells, size_m in (("square", 400.0), ("hexagon", 200.0), ("adaptive", 400.0))
    ),
    {
        **{name: (model, False, FEW) for name, model in MODELS.items()},
        "the thorough search with strata": ("bernoulli", True, replace(FEW, search="thorough")),
    },
)
DEFAULT_AUDITS = Work((ZoningOptions(),), {name: (model, False, ScanOptions()) for name, model in MODELS.items()})


def ways_to_run(gpu: GpuBackend) -> Iterator[GpuBackend]:
    """The kernels alone, then cuSPARSE and each RAPIDS library that works."""
    ways = [BackendOptions(gpu_cells="cupy"), BackendOptions(gpu_cells="cupy", gpu_product="cusparse")]
    ways += [BackendOptions(gpu_cells=name) for name in ("cudf", "cuspatial") if getattr(gpu.rapids, name)]
    for options in ways:
        yield GpuBackend(gpu.device, gpu.rapids, gpu.reference, options, RunLog())


def answers(stops: Stops, backend: Backend, work: Work) -> tuple[Answers, dict[str, float]]:
    """Everything that depends on the back end, and the seconds that each answer took."""
    log, first = RunLog(), work.zonings[0]
    zonings = [zoning for options in work.zonings for zoning in build_zonings(stops, options, log)]
    places = find_places(stops, zonings, backend, first.top_cells, first.threads, log)
    found: Answers = {"top cells": []}
    seconds = {"top cells": log.timings["top cells"]}
    for name, (model, strata, options) in work.scans.items():
        log = RunLog()
        _, searched = searched_groups(stops, zonings, places, options, log, backend=backend)
        findings = run_test(searched, _outcomes(stops, model, strata), backend, options, log)
        listed = findings.significant
        found[name] = [findings.null_maxima, findings.strongest.ratios, listed.ratios, listed.cells]
        found[name] += astuple(unpack(listed.groups))
        seconds[name] = log.timings["permutations"] + log.timings["mining and scan"]
    # Last, as asking for a table takes it off the device.
    found["top cells"] = [array for zoning in places for array in (zoning.keys, zoning.top)]
    return found, seconds


def differences(ours: Answers, theirs: Answers) -> list[str]:
    return [what for what in ours if not all(map(np.array_equal, ours[what], theirs[what]))]


def _outcomes(stops: Stops, model: str, strata: bool) -> Outcomes:
    """The 200 people, or the tenth, who begin nearest to the first person are treated better."""
    arrays, random = stops.arrays, np.random.default_rng(0)
    begin = (arrays.x_m + 1j * arrays.y_m).take(arrays.offsets[:-1], mode="clip")
    scores = random.normal(size=stops.people)
    scores[np.argsort(np.abs(begin - begin[0]))[: min(200, stops.people // 10)]] += 3
    numbers = random.integers(0, 3, stops.people, np.int32) if strata else None
    if model == "normal":
        return Outcomes(stops.ids, model, scores, (), numbers, "mean")
    cuts = (0.5,) if model == "bernoulli" else (0.0, 1.0)
    classes = tuple(map(str, range(len(cuts) + 1)))
    return Outcomes(stops.ids, model, np.digitize(scores, cuts).astype(np.int32), classes, numbers, "rate")
