"""The power of both searches on the same data sets, and their false alarms.

These are the data sets and the scan of `gpufair evaluate`. One process runs every configuration, so that all share
their null distributions. The last rows plant a bias on exactly one of the paper's own patterns, which is that search's
best case.
"""

import argparse
import math
from dataclasses import replace
from itertools import islice

import numpy as np
from processes import table_head, table_row

from gpufair.experiment.bias.injection import Injector
from gpufair.experiment.options import Configuration
from gpufair.patterns.mining import mine
from gpufair.pipeline.stages import open_city
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.scan.datasets import StudyScanner
from gpufair.scan.search import searched_groups

FAIR_DATASETS = 1000
CONFIGURATIONS = {
    "default": Configuration(),
    "200 people": Configuration(people=200),
    "magnitude 0.3": Configuration(magnitude=0.3),
    "magnitude 0.2": Configuration(magnitude=0.2),
    "3 regions": Configuration(regions=3),
    "3 stops": Configuration(stops=3),
    "5 stops": Configuration(stops=5),
    "2,000 people, magnitude 0.1": Configuration(people=2000, magnitude=0.1),
}
ON_OWN_PATTERNS = ((50, 0.4), (200, 0.2))  # people, magnitude


def on_own_patterns(city, injector, people, magnitude, count):
    """Each data set has its own pattern, of a zoning drawn at random, with that many people give or take a tenth."""
    random = np.random.default_rng([people, injector.seed])
    fair = injector.dataset(Configuration(magnitude=0)).outcomes
    for zoning, wanted in zip(
        *np.unique(random.integers(len(city.places), size=count), return_counts=True), strict=True
    ):
        blocks = mine(city.places[zoning], round(0.9 * people), below=round(1.1 * people))
        groups = [block.row(row).copy() for block in blocks for row in range(len(block))]
        for group in random.integers(len(groups), size=wanted):
            rates = np.full(len(fair.values), injector.predictor.base_rate)
            rates[groups[group]] -= magnitude
            yield replace(fair, values=(random.random(len(rates)) < rates).astype(np.int32))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("movement")
    parser.add_argument("--datasets", type=int, default=500)
    parser.add_argument("--search", nargs="+", default=["thorough", "paper"])
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    options, log = AuditOptions.pick({"threads": arguments.threads}), RunLog()
    city = open_city(arguments.movement, options, log)
    injector = Injector.on_stops(city.stops)

    def planted(configuration, count):
        return [injector.dataset(configuration, number).outcomes for number in range(count)]

    datasets = {name: planted(one, arguments.datasets) for name, one in CONFIGURATIONS.items()}
    for people, magnitude in ON_OWN_PATTERNS:
        name = f"one of the paper's patterns: {people} people, magnitude {magnitude}"
        datasets[name] = list(on_own_patterns(city, injector, people, magnitude, arguments.datasets))
    datasets["no bias"] = planted(Configuration(magnitude=0), FAIR_DATASETS)

    table_head("search", "configuration", "data sets", "found", "power")
    for search in arguments.search:
        scan = replace(options.scan, search=search)
        _, places = searched_groups(city.stops, city.zonings, city.places, scan, log)
        findings = StudyScanner(places, city.backend, scan, log).run([one for own in datasets.values() for one in own])
        for name, own in datasets.items():
            found = sum(bool(one and one.unfair) for one in islice(findings, len(own)))
            power = found / len(own)
            table_row(search, name, len(own), found, f"{power:.3f} ± {math.sqrt(power * (1 - power) / len(own)):.3f}")


if __name__ == "__main__":
    main()
