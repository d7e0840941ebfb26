"""Putting one small city through every back end, and every way in which the GPU can work, to see that all agree."""

from collections.abc import Iterator
from dataclasses import astuple, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Backend
from gpufair.gpu.driver import GpuBackend
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.places import find_places
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions, ZoningOptions
from gpufair.scan.permutation_test import run_test
from gpufair.trajectories.records import Stops
from gpufair.zonings.build import build_zonings

ZONINGS = ZoningOptions(resolutions=(100.0, 400.0), shifts=1, top_cells=4)
SCAN = ScanOptions(permutations=199)

Answers = dict[str, list[NDArray[Any]]]


def ways_to_run(gpu: GpuBackend) -> Iterator[tuple[str, GpuBackend]]:
    """Between them, these use each installed library, CuPy in its place, and both products."""
    for cudf, cuspatial, packed in ((gpu.cudf, gpu.cuspatial, False), (None, None, True)):
        way = GpuBackend(gpu.device, cudf, cuspatial, gpu.reference, RunLog(), packed)
        yield f"{way.describe()}, {'bit-packed kernel' if packed else 'cuSPARSE'}", way


def answers(stops: Stops, backend: Backend) -> Answers:
    """Everything that depends on the back end, for squares and hexagons, by what it is an answer to."""
    log = RunLog()
    zonings = [
        zoning for cells in ("square", "hexagon") for zoning in build_zonings(stops, replace(ZONINGS, cells=cells), log)
    ]
    places = find_places(stops, zonings, backend, ZONINGS.top_cells, ZONINGS.threads, log)
    found: Answers = {"top cells": [array for zoning in places for array in (zoning.keys, zoning.top)]}
    for outcomes in _outcomes(stops, favoured=places[0].top[:, 0] % 16 == 0):
        findings = run_test(places, outcomes, backend, SCAN, log)
        found[f"the {outcomes.model} scan"] = [
            findings.null_maxima,
            findings.strongest.ratios,
            findings.significant.ratios,
            *astuple(findings.significant.groups),
        ]
    return found


def differences(ours: Answers, theirs: Answers) -> list[str]:
    return [what for what in ours if not all(map(np.array_equal, ours[what], theirs[what]))]


def _outcomes(stops: Stops, favoured: NDArray[np.bool_]) -> Iterator[Outcomes]:
    scores = np.random.default_rng(0).normal(size=stops.people) + 3 * favoured
    yield Outcomes(stops.ids, "bernoulli", (scores > 0.5).astype(np.int32), ("0", "1"), None, "rate")
    yield Outcomes(
        stops.ids, "multinomial", np.digitize(scores, (0, 1)).astype(np.int32), ("0", "1", "2"), None, "rate"
    )
    yield Outcomes(stops.ids, "normal", scores, (), None, "mean")
