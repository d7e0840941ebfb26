"""Power, false alarms and hotspots under --hours and --routes.

    python bench/visits.py hours CHECKINS [--columns ..] [--timezone ..]
    python bench/visits.py routes FIXES

Each search sees the same data sets. A spot's passers-by are found here from the lines between the fixes, which need
the columns id, time, lon and lat in order of id and time. The audit's own points play no part in that.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import shapely

from gpufair.experiment.bias.injection import Dataset, Injector
from gpufair.experiment.bias.planting import PlantedHotspot
from gpufair.experiment.options import Configuration
from gpufair.hotspots.records import Condition
from gpufair.hotspots.search import find_hotspots
from gpufair.index.city import City
from gpufair.pipeline.stages import open_city
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions, ScanOptions
from gpufair.scan.datasets import StudyScanner
from gpufair.scan.search import searched_groups
from gpufair.trajectories.plane import from_wgs84
from gpufair.trajectories.visit_kinds import PASSING

PEOPLE, MAGNITUDE = 100, 0.4
BIASES = {
    "22-05": Configuration(1, people=PEOPLE, during="22-05"),
    "Sun 06-12": Configuration(1, people=PEOPLE, during="Sun 06-12"),
    "Fri 11-15": Configuration(1, people=PEOPLE, during="Fri 11-15"),
    "home and Sat-Sun": Configuration(2, people=PEOPLE, during="Sat-Sun", residents=True),
    "no hours, 1 region": Configuration(1, people=PEOPLE, magnitude=0.3),
    "no hours, 2 regions": Configuration(2, people=PEOPLE),
}
STILL_M = 25.0  # a shorter step between fixes is the noise of a stay


def passing_a_spot(path: str, city: City, injector: Injector) -> Callable[[int], Dataset]:
    """The spot is a random fix on the move, with the radius that takes in PEOPLE."""
    fixes = pq.read_table(path)
    person = np.unique(fixes["id"].to_numpy(), return_inverse=True)[1]
    x_m, y_m = from_wgs84(city.stops.crs, fixes["lon"].to_numpy(), fixes["lat"].to_numpy())
    positions = x_m + 1j * y_m
    steps = np.flatnonzero((np.abs(np.diff(positions)) > STILL_M) & (np.diff(person) == 0))
    starts, lines, person = positions[steps], positions[steps + 1] - positions[steps], person[steps]

    def make(number: int) -> Dataset:
        random = np.random.default_rng([injector.seed, number])
        spot = random.choice(starts)
        along = ((spot - starts) / lines).real.clip(0, 1)
        nearest_m = np.full(city.stops.people, np.inf)
        np.minimum.at(nearest_m, person, np.abs(starts + along * lines - spot))
        members = np.sort(np.argsort(nearest_m)[:PEOPLE]).astype(np.int32)
        levels = np.full(city.stops.people, injector.predictor.base_rate)
        levels[members] -= MAGNITUDE
        fair = injector.dataset(Configuration(magnitude=0)).outcomes
        region = shapely.Point(spot.real, spot.imag).buffer(radius_m := nearest_m[members].max())
        planted = PlantedHotspot((region,), radius_m, members, (PASSING,))
        return Dataset(replace(fair, values=injector.predictor.draw(levels, random)), (planted,), members)

    return make


def measure(city: City, options: ScanOptions, cases: dict[str, Sequence[Dataset]], refined: int) -> None:
    regions, searched = searched_groups(city.stops, city.zonings, city.places, options, RunLog())
    every = StudyScanner(searched, city.backend, options, RunLog()).run(
        [dataset.outcomes for datasets in cases.values() for dataset in datasets]
    )
    for name, datasets in cases.items():
        found, scores, kinds = 0, [], []
        for dataset, findings in zip(datasets, every, strict=False):
            if not findings or not findings.unfair:
                continue
            found += 1
            if len(scores) < refined and dataset.hotspots and dataset.hotspots[0].kinds:
                hotspots = find_hotspots(city.stops, dataset.outcomes, regions, findings, options)
                flagged = np.unique(np.concatenate([np.empty(0, int), *(one.members for one in hotspots)]))
                hits, first = np.isin(flagged, dataset.affected).sum(), hotspots[0].regions if hotspots else ()
                on_it = any(one.outline.intersects(dataset.hotspots[0].regions[-1].centroid) for one in first)
                scores.append((hits / len(dataset.affected), hits / max(1, len(flagged)), on_it))
                kinds.append(" + ".join(_kind_name(one.condition) for one in first) or "none")
        print(f"  {name}: found in {found} of {len(datasets)}", flush=True)
        if scores:
            sensitivity, ppv, on_it = np.mean(scores, axis=0)
            print(f"    of {len(scores)}: sensitivity {sensitivity:.2f}, PPV {ppv:.2f}, over its centre {on_it:.2f}")
            print(f"    {', '.join(f'{one}: {kinds.count(one)}' for one in sorted(set(kinds)))}", flush=True)


def _kind_name(condition: Condition) -> str:
    return "home" if condition.home else " ".join(condition.kind.record().values()) or "stop"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("option", choices=("hours", "routes"))
    parser.add_argument("movement")
    parser.add_argument("--columns")
    parser.add_argument("--timezone")
    parser.add_argument("--datasets", type=int, default=100)
    parser.add_argument("--fair", type=int, default=1000, help="data sets with no bias")
    parser.add_argument("--refined", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--alone", action="store_true", help="do not compare with --search thorough")
    given = parser.parse_args()
    options = AuditOptions.pick(vars(given) | ({"hours": "auto"} if given.option == "hours" else {"routes": True}))
    city = open_city(given.movement, options, RunLog())
    injector, numbers = Injector.on_stops(city.stops, given.seed), range(given.datasets)
    cases: dict[str, Sequence[Dataset]] = {}
    if given.option == "hours":
        cases = {name: [injector.dataset(bias, number) for number in numbers] for name, bias in BIASES.items()}
    else:
        cases["one spot"] = list(map(passing_a_spot(given.movement, city, injector), numbers))
        radii_m = np.quantile([one.hotspots[0].buffer_m for one in cases["one spot"]], [0.1, 0.5, 0.9])
        print(f"The spots' radii at the 10th, 50th and 90th percentiles: {radii_m.round()} m")
        cases["no routes"] = [injector.dataset(BIASES["no hours, 1 region"], number) for number in numbers]
    cases["fair"] = [injector.dataset(Configuration(magnitude=0), number) for number in range(given.fair)]
    print(f"--{given.option}")
    measure(city, options.scan, cases, given.refined)
    if not given.alone:
        print("--search thorough")
        measure(city, replace(options.scan, hours=None, routes=False), cases, 0)


if __name__ == "__main__":
    main()
