"""How near the first hotspot's gaps come to the truth, on planted biases.

    held_out_gaps.py MOVEMENT [--households FILE] [--datasets N] [--option NAME=VALUE]

The data sets go in turn through decisions and scores, weak and strong biases of one or two regions, and no control,
strata, --given activity and a matched column. Under a control the results also follow what is controlled. The truth is
the planted effect among the very people whom the hotspot names, less that among everyone else.

--households is a Parquet file with the columns id and household. Half of a person's luck is then their household's.
--option passes an option of gpufair.audit for reading, such as columns=id=1,time=2,lat=3,lon=4.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr
from scipy.stats import rankdata

from gpufair.experiment.bias.injection import Injector
from gpufair.experiment.options import Configuration
from gpufair.hotspots.records import Hotspot
from gpufair.hotspots.search import find_hotspots
from gpufair.outcomes.records import Outcomes
from gpufair.pipeline.stages import join_people, open_city, read_people
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.scan.datasets import StudyScanner
from gpufair.scan.records import Findings
from gpufair.scan.search import searched_groups

CONTROLS = ("none", "strata", "none", "activity", "none", "column")
WEAK, STRONG = 0.25, 0.4  # as rates; twice that in standard deviations
CONFOUNDING = 0.3  # the range of rates that a control accounts for
BANDS = 5


@dataclass(frozen=True)
class Planted:
    labels: dict[str, str]
    outcomes: Outcomes
    effects: NDArray[np.float64]  # each person's, in the units of the results


class Bench:
    def __init__(self, movement: str, keywords: dict, households: str | None) -> None:
        self.movement, self.keywords = movement, keywords
        self.options = options = AuditOptions.pick(keywords)
        city = open_city(movement, options, RunLog())
        self.stops, self.injector = city.stops, Injector.on_stops(city.stops)
        self.regions, searched = searched_groups(city.stops, city.zonings, city.places, options.scan, RunLog())
        self.scanner = StudyScanner(searched, city.backend, options.scan, RunLog())
        self.people = pd.DataFrame({"id": city.stops.ids.to_pylist()})
        if households:
            self.people = self.people.merge(pd.read_parquet(households, columns=["id", "household"]), how="left")

    def planted(self, number: int) -> Planted:
        cases = list(product(CONTROLS, ("weak", "strong", "weak"), ("decisions", "scores")))
        control, strength, kind = cases[number * 7 % len(cases)]
        random, people = np.random.default_rng(number), self.stops.people
        effects = np.zeros(people)
        affected = self.injector.dataset(Configuration(regions=int(random.integers(1, 3))), number).affected
        effects[affected] = -(WEAK if strength == "weak" else STRONG)

        eastward = rankdata(np.nan_to_num(self.stops.homes_m[0])) / people
        column = rankdata(eastward + 0.3 * random.standard_normal(people)) / people
        band = np.minimum(column * BANDS, BANDS - 1).astype(int)
        active = rankdata(self.stops.counts) / people
        followed = {"none": 0.5, "strata": band / (BANDS - 1), "activity": active, "column": column}[control]
        levels = 0.6 + CONFOUNDING * (followed - 0.5) + effects

        luck, roles = random.standard_normal(people), {}
        if "household" in self.people:
            shared = random.standard_normal(people)[pd.factorize(self.people["household"])[0]]
            luck, roles = (luck + shared) / np.sqrt(2), {"household": "household"}
        values = (ndtr(luck) < levels).astype(int) if kind == "decisions" else 2 * levels + luck
        given = {"activity": ["activity"], "column": ["column"]}.get(control, [])
        roles |= {"stratum": "band"} if control == "strata" else {}
        options = AuditOptions.pick({"given": given, "columns": roles, "threads": self.options.scan.threads})
        table = self.people.assign(prediction=values, band=band, column=column)
        predictions = read_people(self.movement, table, options, RunLog())[0]
        outcomes = join_people(predictions, self.stops, options, RunLog())[0]
        labels = {"kind": kind, "strength": strength, "control": control}
        return Planted(labels, outcomes, effects * (1 if kind == "decisions" else 2))

    def audited(self, numbers: range) -> Iterator[tuple[Planted, Findings | None]]:
        for planted in map(self.planted, numbers):
            (findings,) = self.scanner.run([planted.outcomes])
            yield planted, findings if findings and findings.unfair else None


def figures(planted: Planted, hotspots: list[Hotspot]) -> dict[str, float]:
    """Errors are positive where a gap is overstated, and in points or hundredths of half a standard deviation."""
    if not hotspots or hotspots[0].held_out_interval is None:
        return {"found": bool(hotspots), "estimated": False}
    first, scale = hotspots[0], 100 if planted.labels["kind"] == "decisions" else 50
    truth = planted.effects[first.members].mean() - np.delete(planted.effects, first.members).mean()
    low, high = first.held_out_interval
    return {
        "found": True,
        "estimated": True,
        "fitted_error": np.sign(first.net_gap) * (first.net_gap - truth) * scale,
        "held_out_error": np.sign(first.net_gap) * (first.held_out_gap - truth) * scale,
        "covered": float(low <= truth <= high),
        "width_ratio": (high - low) / np.ptp(first.inside_interval),
    }


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    means = {name: (name, "mean") for name in ("fitted_error", "held_out_error", "covered", "width_ratio")}
    counts = {"datasets": ("found", "size"), "found": ("found", "sum"), "estimated": ("estimated", "sum")}
    groupings = (lambda _: "all", "strength", "kind", "control")
    tables = [rows.groupby(by).agg(**counts, **means, its_error=("held_out_error", "sem")) for by in groupings]
    return pd.concat(tables).round(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("movement")
    parser.add_argument("--households")
    parser.add_argument("--datasets", type=int, default=108)
    parser.add_argument("--first", type=int, default=0, help="The number, and seed, of the first data set.")
    parser.add_argument("--search", default="paper")
    parser.add_argument("--permutations", type=int, default=199)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--option", action="append", default=[])
    parser.add_argument("--rows", help="A CSV file for each data set's figures.")
    arguments = parser.parse_args()
    keywords = {name: vars(arguments)[name] for name in ("search", "permutations", "threads")}
    keywords |= dict(one.split("=", 1) for one in arguments.option)
    bench, rows = Bench(arguments.movement, keywords, arguments.households), []
    for planted, findings in bench.audited(range(arguments.first, arguments.first + arguments.datasets)):
        found = findings and find_hotspots(bench.stops, planted.outcomes, bench.regions, findings, bench.options.scan)
        rows.append(planted.labels | figures(planted, found or []))
        if arguments.rows:
            pd.DataFrame(rows).to_csv(arguments.rows, index=False)
    print(summary(pd.DataFrame(rows)).to_string())


if __name__ == "__main__":
    main()
