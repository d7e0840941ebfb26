"""How near the product comes to the rate at which this machine can read its labels.

    python bench/bandwidth.py CITY [--predictions FILE]

For each membership the product reads 128 bytes of labels of two classes, and up to 1,024 of scores. It is set beside
plain, sequential sums over an array as large as 128 bytes a person, and over one too large for any cache.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
from processes import city_files, table_head, table_row

from cpu_fallback.real_product import ENVELOPE_SIZE
from gpufair.compute.backend import MAX_COLUMNS, WORDS
from gpufair.inputs.predictions import read_predictions
from gpufair.outcomes.choice import choose_outcomes
from gpufair.patterns.mining import mine
from gpufair.pipeline.stages import open_city
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.runtime.threads import run_all
from gpufair.scan.permutation_test import run_test
from gpufair.scan.statistics.choice import make_statistic

READ_BYTES = 8e9  # by each thread


@numba.njit(nogil=True)
def read_through(words: np.ndarray, times: int) -> int:
    total = 0
    for time_round in range(times):
        for at in range(len(words)):
            total += words[at] ^ time_round
    return total


def best_seconds(work: Callable[[Any], object], items: Sequence[Any], threads: int) -> float:
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        run_all(work, items, threads)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def reading_rate(size_bytes: int, threads: int) -> float:
    words, times = np.arange(size_bytes // 8), round(READ_BYTES / size_bytes)
    parts = [words] * threads if size_bytes < 1e9 else np.array_split(words, threads)
    return (
        sum(part.nbytes for part in parts)
        * times
        / best_seconds(lambda part: read_through(part, times), parts, threads)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("city", type=Path)
    parser.add_argument("--predictions", type=Path, help="two classes or scores, in place of the city's own")
    arguments = parser.parse_args()
    stops, predictions = city_files(arguments.city)
    options, log = AuditOptions.pick({"backend": "cpu"}), RunLog()
    city = open_city(stops, options, log)
    outcomes, people = choose_outcomes(
        read_predictions(arguments.predictions or predictions, options.reading, log),
        city.stops.ids,
        options.outcomes,
        log,
    )
    places = [one.of_people(people) for one in city.places]
    findings = run_test(places, outcomes, city.backend, options.scan, log)
    floor = min(findings.statistic, findings.null_maxima.min())

    statistic = make_statistic(outcomes, options.scan.direction)
    product = city.backend.load_labels(
        statistic.labels(options.scan.seed, range(options.scan.permutations), options.scan.threads)
    )
    smallest = statistic.smallest_size(floor)
    tasks = [(block, statistic.scorer(block).limits(floor)) for one in places for block in mine(one, smallest)]
    seconds = best_seconds(lambda task: list(product.notable(*task)), tasks, options.scan.threads)
    groups, memberships = sum(len(block) for block, _ in tasks), sum(len(block.members) for block, _ in tasks)
    print(f"{groups:,} groups of {smallest} people or more, with {memberships:,} memberships: {seconds:.2f} s.")

    label_bytes = len(people) * WORDS * 8
    table_head("reading", "GB/s")
    read_bytes = memberships * WORDS * 8
    if outcomes.model == "normal":  # the smallest groups read an envelope of 128 bytes, and few of them more
        larger = sum(block.sizes[block.sizes > ENVELOPE_SIZE].sum() for block, _ in tasks)
        read_bytes += larger * (MAX_COLUMNS - WORDS * 8)
    table_row(f"the product, {read_bytes / 1e9:.0f} GB", f"{read_bytes / seconds / 1e9:.1f}")
    table_row(
        f"a sequential sum of {label_bytes / 1e6:.1f} MB",
        f"{reading_rate(label_bytes, options.scan.threads) / 1e9:.1f}",
    )
    table_row("a sequential sum of 2 GB", f"{reading_rate(2 * 10**9, options.scan.threads) / 1e9:.1f}")


if __name__ == "__main__":
    main()
