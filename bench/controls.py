"""False alarms and power of --given and --metric calibration, on models that this script trains.

    controls.py STUDY --movement FILE --people FILE --features a,b,..   a survey with household, truth and homes
    controls.py STUDY --movement FILE                                   a simulated city, whose people are made up

Every data set is audited as `gpufair audit --search thorough` would; only the groups are found once for all.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pyproj import Transformer
from scipy.special import expit
from trained_models import KINDS, decisions, trained_scores

from gpufair.checks.control import check_control
from gpufair.checks.spread import check_spread
from gpufair.pipeline.stages import join_people, open_city, read_people
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.scan.permutation_test import run_test
from gpufair.scan.search import searched_groups
from gpufair.trajectories.records import Stops

HOMES = ["home_lon", "home_lat"]
VISITORS = 400
AWAY_M = 300.0


@dataclass(frozen=True)
class Case:
    label: str
    table: pd.DataFrame
    keywords: dict


class Bench:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.keywords = {"search": "thorough", "threads": arguments.threads, "permutations": arguments.permutations}
        options, log = AuditOptions.pick(self.keywords), RunLog()
        self.city = city = open_city(arguments.movement, options, log)
        self.searched = searched_groups(city.stops, city.zonings, city.places, options.scan, log)[1]
        if arguments.people:
            people = pd.read_parquet(arguments.people).set_index("id").loc[city.stops.ids.to_pylist()].reset_index()
            self.people, self.features = people, arguments.features.split(",")
        else:
            self.people = made_up_people(city.stops)
            self.features = [name for name in self.people if name not in ("id", "truth", *HOMES)]
        self.roles = {"household": "household"} if "household" in self.people else {}

    def model(self, number: int, sees: str) -> tuple[str, NDArray[np.float64], dict]:
        """A trained model's scores, and the keywords that give what it saw."""
        kind = KINDS[number % len(KINDS)]
        features, homes = self.features * (sees != "homes"), HOMES * (sees != "features")
        scores = trained_scores(kind, self.people[features + homes], self.people["truth"], number)
        roles = self.roles | {name: name for name in homes}
        return f"{sees} {kind}", scores, {"given": features + ["home"] * bool(homes), "columns": roles}

    def visitors(self, random: np.random.Generator) -> NDArray[np.int64]:
        """Those who stop nearest to a random stop."""
        stops = self.city.stops
        arrays, centre = stops.arrays, random.integers(len(stops.arrays.x_m))
        distances_m = np.hypot(arrays.x_m - arrays.x_m[centre], arrays.y_m - arrays.y_m[centre])
        nearest_m = np.full(stops.people, np.inf)
        np.minimum.at(nearest_m, np.arange(stops.people).repeat(stops.counts), distances_m)
        return np.argsort(nearest_m)[:VISITORS]

    def audit(self, case: Case) -> tuple[str, str]:
        """The verdict, and its figures."""
        options, log = AuditOptions.pick(self.keywords | case.keywords), RunLog()
        predictions = read_people(self.arguments.movement, case.table, options, log)[0]
        outcomes, stops, _ = join_people(predictions, self.city.stops, options, log)
        findings = run_test(self.searched, outcomes, self.city.backend, options.scan, log)
        control = check_control(outcomes, stops, findings, options.scan.threads)
        verdict = "inconclusive" if control and control.leaks else "unfair" if findings.unfair else "no evidence"
        if options.outcomes.metric == "residuals":
            check_spread(outcomes, findings, spread_log := RunLog())
            verdict += " with a warning" * bool(spread_log.warnings)
        return verdict, (
            f"p {findings.p_value:.3f}, statistic {findings.statistic:.1f}, critical {findings.critical_value:.1f}, "
            f"{findings.strongest.groups.sizes.sum()} people, matching {log.timings.get('strata', 0):.1f} s"
        )


def made_up_people(stops: Stops) -> pd.DataFrame:
    """Six features that go with home and work, and a truth that goes with the features and with home."""
    random, arrays, people = np.random.default_rng(0), stops.arrays, stops.people
    person = np.arange(people).repeat(stops.counts)
    away = np.hypot(arrays.x_m - stops.homes_m[0, person], arrays.y_m - stops.homes_m[1, person]) > AWAY_M
    longest = np.lexsort((arrays.duration_us * away, person))[arrays.offsets[1:] - 1]
    works_m = np.stack((arrays.x_m[longest], arrays.y_m[longest]))

    def field(places_m: NDArray[np.float64], wavelength_m: float) -> NDArray[np.float64]:
        waves = random.normal(0, 2 * np.pi / wavelength_m, (8, 2)) @ places_m
        return np.cos(waves + random.uniform(0, 2 * np.pi, (8, 1))).sum(axis=0) / 2

    def noise() -> NDArray[np.float64]:
        return random.standard_normal(people)

    district, street, trade = field(stops.homes_m, 5000), field(stops.homes_m, 1000), field(works_m, 2000)
    table = pd.DataFrame({"id": stops.ids.to_pylist()})
    table["income"] = np.exp(10 + 0.35 * (district + trade + noise())).round(-2)
    table["age"] = (45 + 8 * street + 12 * noise()).clip(18, 90).round()
    table["rent"] = np.where(random.random(people) < 0.2, np.nan, np.exp(6.5 + 0.3 * (district + street + noise())))
    table["cars"] = random.poisson(np.exp(0.4 * district))
    table["sector"] = np.array(list("abcdefgh"))[(4 + 1.3 * trade + noise()).clip(0, 7).astype(int)]
    table["owner"] = np.where(district + street + 2 * noise() > 0, "yes", "no")
    level = 1.5 * np.log(table["income"] / 22_000) - ((table["age"] - 48) / 20) ** 2 + 0.3 * table["cars"]
    level += 0.8 * table["sector"].isin(["b", "f"]) + 0.5 * (table["owner"] == "yes") + 0.5 * district - 1
    table["truth"] = (random.random(people) < expit(level)).astype(int)
    table[HOMES] = np.column_stack(Transformer.from_crs(stops.crs, 4326, always_xy=True).transform(*stops.homes_m))
    return table


def as_scores(number: int) -> bool:
    return number // len(KINDS) % 2 == 1


def alarms(bench: Bench, number: int) -> Iterator[Case]:
    """Models that see only what is given."""
    for sees in bench.arguments.sees:
        label, scores, keywords = bench.model(number, sees)
        values = scores if as_scores(number) else decisions(scores, np.random.default_rng(number).uniform(0.25, 0.6))
        yield Case(
            f"{label} {'scores' if as_scores(number) else 'decisions'}",
            bench.people.assign(prediction=values),
            keywords,
        )


def power(bench: Bench, number: int) -> Iterator[Case]:
    """Half of the approved among one area's visitors are refused, or their scores are drawn from the refused."""
    random = np.random.default_rng(number)
    label, scores, keywords = bench.model(number, "features")
    approved, visitors = decisions(scores, 0.5), bench.visitors(random)
    refused = random.permutation(visitors[approved[visitors] == 1])[::2]
    scores[refused] = random.choice(scores[approved == 0], len(refused))
    approved[refused] = 0
    yield Case(f"{label} decisions ({len(refused)} refused)", bench.people.assign(prediction=approved), keywords)
    yield Case(f"{label} scores", bench.people.assign(prediction=scores), keywords)


def calibration(bench: Bench, number: int, shift: float = 0.0, metric: str = "calibration") -> Iterator[Case]:
    """Truths are drawn anew, with a chance that depends on the prediction alone. A household shares its luck."""
    random = np.random.default_rng(number)
    label, scores, _ = bench.model(number, "both")
    values = scores if as_scores(number) else decisions(scores, 0.4)
    chances = (0.1 + 0.7 * values) ** random.uniform(0.7, 1.4)
    if metric == "residuals":  # which asks more: that the prediction is that chance
        values = chances = scores
    chances = chances.copy()
    chances[bench.visitors(random)] += shift
    households = pd.factorize(bench.people[bench.roles.get("household", "id")])[0]
    truth = (random.random(len(values))[households] < chances).astype(int)
    keywords = {"metric": metric, "columns": bench.roles}
    label += " decisions" if values.dtype.kind == "i" else " scores"
    yield Case(label, bench.people.assign(prediction=values, truth=truth), keywords)


def miscalibration(bench: Bench, number: int) -> Iterator[Case]:
    """The same, but one area's visitors turn out positive 20 points more often."""
    return calibration(bench, number, 0.2)


def residuals(bench: Bench, number: int) -> Iterator[Case]:
    """Probabilities that are right everywhere, and whose errors are therefore wider in some places than in others."""
    return calibration(bench, number, metric="residuals")


STUDIES: dict[str, Callable[[Bench, int], Iterator[Case]]] = {
    study.__name__: study for study in (alarms, power, calibration, miscalibration, residuals)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--movement", required=True)
    parser.add_argument("--people")
    parser.add_argument("--features")
    parser.add_argument("--sees", nargs="+", default=["features", "homes", "both"])
    parser.add_argument("--datasets", type=int, default=50)
    parser.add_argument("--first", type=int, default=0, help="The number, and seed, of the first data set.")
    parser.add_argument("--permutations", type=int, default=999)
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    bench = Bench(arguments)
    for study in arguments.studies:
        verdicts: Counter[str] = Counter()
        for number in range(arguments.first, arguments.first + arguments.datasets):
            for case in STUDIES[study](bench, number):
                began = time.process_time()
                verdict, figures = bench.audit(case)
                verdicts[verdict] += 1
                figures += f", {time.process_time() - began:.1f} CPU s"
                print(f"{study} {number} {case.label}: {verdict}, {figures}", flush=True)
        print(f"{study}, of {verdicts.total()}: {dict(verdicts)}", flush=True)


if __name__ == "__main__":
    main()
