"""The paper's loop: every pattern, one permutation at a time, compiled and on the same threads as gpufair.

    python bench/baseline.py CITY

The whole loop would take hours, so a sample is timed and scaled: all patterns of one of the five shifts of each
resolution, under a few permutations. Only the scan is timed. Listing the patterns and shuffling are free, and the
patterns are sorted by size, which suits the branch predictor.
"""

import argparse
import math
import time
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numba
import numpy as np

from gpufair.inputs.predictions import read_predictions
from gpufair.outcomes.choice import choose_outcomes
from gpufair.patterns.places import Places
from gpufair.pipeline.stages import open_city
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions, Threads
from gpufair.runtime.threads import thread_map
from gpufair.scan.permutation_test import run_test

SAMPLED_PERMUTATIONS = 3
PARTS_A_THREAD = 8


@dataclass(frozen=True)
class Baseline:
    seconds: float
    patterns: float
    memberships: float

    def __str__(self) -> str:
        return (
            f"The paper's loop: about {self.patterns / 1e6:,.0f} million patterns, {self.memberships / 1e6:,.0f} "
            f"million memberships and {self.seconds:,.0f} s for the scan alone (timed on a sample, and scaled)."
        )


def every_pattern(places: Places, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """CSR rows of all non-empty subsets of anyone's cells. A subset is known by the sum of its cells' random tags."""
    tags = rng.integers(2**63, size=len(places.keys) + 1, dtype=np.uint64)
    people, sums = np.arange(len(places.top), dtype=np.int32), np.zeros(len(places.top), np.uint64)
    for column in places.top.T:
        held = column[people] < len(places.keys)
        people, sums = np.append(people, people[held]), np.append(sums, sums[held] + tags[column[people[held]]])
    people, sums = people[len(places.top) :], sums[len(places.top) :]
    order = np.argsort(sums)
    starts = np.flatnonzero(np.diff(sums[order], prepend=np.uint64(0)))
    sizes = np.diff(starts, append=len(order))
    by_size = np.lexsort((people[order[starts]], sizes))
    offsets = np.append(0, np.cumsum(sizes[by_size]))
    return offsets, people[order[np.arange(len(order)) + (starts[by_size] - offsets[:-1]).repeat(sizes[by_size])]]


@numba.njit(nogil=True)
def likelihood(positives: int, people: int) -> float:
    if positives == 0 or positives == people:
        return 0.0
    rate = positives / people
    return positives * math.log(rate) + (people - positives) * math.log(1 - rate)


@numba.njit(nogil=True)
def largest_ratio(offsets: np.ndarray, members: np.ndarray, labels: np.ndarray, positives: int) -> float:
    null = likelihood(positives, len(labels))
    largest = 0.0
    for pattern in range(len(offsets) - 1):
        count = 0
        for at in range(offsets[pattern], offsets[pattern + 1]):
            count += labels[members[at]]
        size = offsets[pattern + 1] - offsets[pattern]
        largest = max(largest, likelihood(count, size) + likelihood(positives - count, len(labels) - size) - null)
    return largest


def scan_once(offsets: np.ndarray, members: np.ndarray, labels: np.ndarray, threads: int) -> tuple[float, float]:
    """The largest ratio, and the seconds that it took."""
    cuts = np.linspace(0, len(offsets) - 1, threads * PARTS_A_THREAD + 1).astype(int)
    parts, positives = [offsets[first : last + 1] for first, last in pairwise(cuts)], int(labels.sum())
    began = time.perf_counter()
    largest = max(thread_map(lambda part: largest_ratio(part, members, labels, positives), parts[::-1], threads))
    return largest, time.perf_counter() - began


def measure(folder: Path, threads: int) -> Baseline:
    options, rng = AuditOptions.pick({"backend": "cpu", "threads": threads}), np.random.default_rng(0)
    city = open_city(folder / "stops.parquet", options, RunLog())
    predictions = read_predictions(folder / "predictions.parquet", options.reading, RunLog())
    outcomes, people = choose_outcomes(predictions, city.stops.ids, options.outcomes, RunLog())
    labels = outcomes.values.astype(np.int8)
    sample = [places.of_people(people) for places in city.places[:: options.zonings.shifts]]
    seconds = patterns = memberships = statistic = 0.0
    for places in sample:
        offsets, members = every_pattern(places, rng)
        statistic = max(statistic, scan_once(offsets, members, labels, threads)[0])
        shuffles = [rng.permutation(labels) for _ in range(SAMPLED_PERMUTATIONS)]
        seconds += min(scan_once(offsets, members, shuffled, threads)[1] for shuffled in shuffles)
        patterns, memberships = patterns + len(offsets) - 1, memberships + len(members)
    ours = run_test(sample, outcomes, city.backend, options.scan, RunLog()).statistic
    if not math.isclose(statistic, ours, rel_tol=1e-8):
        raise SystemExit(
            f"The baseline's statistic is {statistic}, and gpufair's {ours}: they do not do the same work."
        )
    return Baseline(
        seconds * options.zonings.shifts * options.scan.permutations,
        patterns * options.zonings.shifts,
        memberships * options.zonings.shifts,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("city", type=Path, help="a folder with stops.parquet and predictions.parquet")
    parser.add_argument("--threads", type=int, default=Threads().threads)
    arguments = parser.parse_args()
    print(measure(arguments.city, arguments.threads))
