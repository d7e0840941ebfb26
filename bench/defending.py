"""Simulations behind docs/defending.md and docs/hotspots.md. The movement is read and mined once for each run.

    python bench/defending.py STUDY MOVEMENT [--search thorough] [--datasets N] [--only CASE ...] [--option NAME=VALUE]

alarms      false alarms of models that follow only activity, only home, or that households share
power       how often the default planted bias is found, with and without --given
hotspots    how well hotspots match planted biases of each kind
detectable  how often a tested group with the stated gap is significant
warning     how often the warning about the amount of data is given

--option passes an option of gpufair.audit for reading, such as columns=id=1,time=2,lat=3,lon=4.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.checks.activity import goes_with_activity
from gpufair.checks.detectable import detectable_gaps
from gpufair.experiment.bias.injection import Dataset, Injector
from gpufair.experiment.options import Configuration
from gpufair.hotspots.records import ANY_STOP, HOME, Condition
from gpufair.hotspots.search import find_hotspots
from gpufair.outcomes.controls.choice import with_controls
from gpufair.outcomes.records import Outcomes
from gpufair.outcomes.strata import home_strata
from gpufair.patterns.mining import mine
from gpufair.pipeline.stages import open_city
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.scan.datasets import StudyScanner
from gpufair.scan.p_values import p_values
from gpufair.scan.permutation_test import run_test
from gpufair.scan.records import Findings
from gpufair.scan.search import searched_groups
from gpufair.scan.statistics.choice import make_statistic

BATCH = 16  # data sets with permutations of their own
ACTIVITY, HOMES, BOTH = ("activity",), ("home",), ("activity", "home")
PLANTED = {
    "default": Configuration(),
    "residents": Configuration(regions=1, magnitude=0.3, residents=True),
    "residents-and-stop": Configuration(residents=True),
    "3-stops": Configuration(stops=3),
    "5-stops": Configuration(stops=5),
    "2-hotspots": Configuration(hotspots=2),
    "3-hotspots": Configuration(hotspots=3),
}

Model = Callable[[np.random.Generator], NDArray]  # draws one data set


class Bench:
    def __init__(self, movement: str, options: AuditOptions, datasets: int, only: Sequence[str]) -> None:
        self.options, self.datasets, self._only = options.scan, datasets, only
        city = open_city(movement, options, RunLog())
        self.stops, self.backend, self.top = city.stops, city.backend, city.places
        self.regions, self.places = searched_groups(city.stops, city.zonings, city.places, options.scan, RunLog())
        self.scanner = StudyScanner(self.places, city.backend, options.scan, RunLog())

    def cases(self, cases: dict) -> Iterator[tuple]:
        return ((name, case) for name, case in cases.items() if not self._only or name in self._only)

    def outcomes(self, values: NDArray, households: NDArray | None = None) -> Outcomes:
        if values.dtype == bool:
            return Outcomes(None, "bernoulli", values.astype(np.int32), ("0", "1"), None, "", households=households)
        return Outcomes(None, "normal", values, (), None, "", households=households)

    def draws(self, model: Model, households: NDArray | None = None, count: int | None = None) -> list[Outcomes]:
        return [self.outcomes(model(np.random.default_rng(n)), households) for n in range(count or self.datasets)]

    def planted(self, configuration: Configuration, *, same_total: bool = False) -> list[Dataset]:
        """With `same_total` a few unaffected people change sides, so that one null distribution serves all."""
        injector = Injector.on_stops(self.stops, self.options.seed)
        datasets = [injector.dataset(configuration, number) for number in range(self.datasets)]
        for number, dataset in enumerate(datasets if same_total else ()):
            values = dataset.outcomes.values
            surplus = int(values.sum()) - round(0.6 * len(values) - 0.4 * 400)
            others = np.setdiff1d(np.flatnonzero(values == (surplus > 0)), dataset.affected)
            values[np.random.default_rng(number).choice(others, abs(surplus), replace=False)] ^= 1
        return datasets

    def unfair(self, datasets: Sequence[Outcomes], given: tuple[str, ...] = ()) -> Iterator[Findings | None]:
        """The findings of each data set that has any."""
        strata = with_controls(datasets[0], self.stops, given, RunLog()).strata
        datasets = [replace(one, strata=strata, given=given) for one in datasets]
        shared = strata is None and datasets[0].households is None and datasets[0].model == "bernoulli"
        for first in range(0, len(datasets), step := len(datasets) if shared else BATCH):
            for findings in self.scanner.run(datasets[first : first + step]):
                yield findings if findings and findings.unfair else None

    def found(self, datasets: Sequence[Outcomes], given: tuple[str, ...] = ()) -> str:
        return f"{sum(one is not None for one in self.unfair(datasets, given))} of {len(datasets)}"


def activity_models(counts: NDArray) -> dict[str, Model]:
    logs = np.log(np.maximum(counts, 1))
    standard = (logs - logs.mean()) / logs.std()
    return {
        "smooth": lambda random: random.random(len(counts)) < 1 / (1 + np.exp(-1.5 * standard)),
        # A new threshold for each data set, so that some fall inside a stratum.
        "step": lambda random: (
            random.random(len(counts)) < np.where(counts > np.quantile(counts, random.uniform(0.5, 0.98)), 0.9, 0.3)
        ),
        "score": lambda random: counts / counts.std() + random.standard_normal(len(counts)),
    }


def district_model(homes_m: NDArray, inside: float, outside: float) -> Model:
    """The district is the 5 to 20% of people who live nearest to someone."""

    def draw(random: np.random.Generator) -> NDArray:
        distances_m = np.hypot(*(homes_m - homes_m[:, random.integers(homes_m.shape[1]), None]))
        residents = distances_m <= np.nanquantile(distances_m, random.uniform(0.05, 0.2))
        return random.random(len(residents)) < np.where(residents, inside, outside)

    return draw


def made_up_households(homes_m: NDArray) -> NDArray:
    """One to four of the nearest neighbours, who therefore share places."""
    random, strata = np.random.default_rng(0), home_strata(homes_m, None)
    order = np.lexsort((homes_m[0], strata))
    starts = np.zeros(4 * len(order) + 1, bool)
    starts[np.cumsum(random.integers(1, 5, len(order)))] = True
    households = np.empty(len(order), np.int32)
    households[order] = np.cumsum(starts[: len(order)] | (np.diff(strata[order], prepend=strata[order[0]]) != 0))
    return households


def alarms(bench: Bench) -> None:
    homes_m = bench.stops.homes_m
    by_activity, district = activity_models(bench.stops.counts), district_model(homes_m, 0.3, 0.6)
    households = made_up_households(homes_m)

    def shared(random: np.random.Generator) -> NDArray:
        return (random.random(households.max() + 1) < 0.6)[households]

    cases = {
        **{f"activity-{name}": (model, ACTIVITY, None) for name, model in by_activity.items()},
        "home": (district, HOMES, None),
        "home-absolute": (district_model(homes_m, 0.0, 1.0), HOMES, None),
        "households": (shared, (), households),
        "activity-under-both": (by_activity["smooth"], BOTH, None),
        "home-under-both": (district, BOTH, None),
        "households-under-both": (shared, BOTH, households),
    }
    for name, (model, given, known) in bench.cases(cases):
        report(name, bench.found(bench.draws(model, known), given))
    for name, model in bench.cases({"no-control-activity": by_activity["smooth"], "no-control-home": district}):
        report(name, bench.found(bench.draws(model, count=4)))
    for name, model in bench.cases({"no-control-households": shared}):
        report(name, bench.found(bench.draws(model, count=20)))


def power(bench: Bench) -> None:
    datasets = [dataset.outcomes for dataset in bench.planted(PLANTED["default"])]
    for name, given in bench.cases({"none": (), "activity": ACTIVITY, "home": HOMES, "both": BOTH}):
        report(name, bench.found(datasets, given))


def hotspots(bench: Bench) -> None:
    for name, configuration in bench.cases(PLANTED):
        datasets, rows = bench.planted(configuration, same_total=True), []
        true = [Condition(configuration.stops) if configuration.stops > 1 else ANY_STOP] * configuration.regions
        true[0] = HOME if configuration.residents else true[0]
        for dataset, findings in zip(datasets, bench.unfair([one.outcomes for one in datasets]), strict=True):
            if findings and (
                found := find_hotspots(bench.stops, dataset.outcomes, bench.regions, findings, bench.options)
            ):
                members = np.unique(np.concatenate([hotspot.members for hotspot in found]))
                hits, error = np.isin(members, dataset.affected).sum(), -found[0].gap - configuration.magnitude
                named = sorted(repr(region.condition) for region in found[0].regions) == sorted(map(repr, true))
                rows.append((hits / len(dataset.affected), hits / len(members), error, abs(error), named))
        names = ("sensitivity", "PPV", "gap's error", "its absolute error", "true conditions")
        means, errors = np.mean(rows, axis=0), np.std(rows, axis=0) / np.sqrt(len(rows))
        figures = (f"{what} {mean:.3f} ± {error:.3f}" for what, mean, error in zip(names, means, errors, strict=True))
        report(name, f"found in {len(rows)} of {len(datasets)}; {', '.join(figures)}")


def detectable(bench: Bench) -> None:
    """A group of top cells, of each size within 5%, gets the stated gap. Is that group then significant?"""
    people, random = bench.stops.people, np.random.default_rng(0)
    bonus = bench.places[0].size_bonus
    groups = [
        block.row(row).copy()
        for places in bench.top[::3]
        for block in mine(places, lambda: 19)
        for row in range(0, len(block), 3)
    ]
    sizes = np.array([len(group) for group in groups])
    cases = {"rates": (False, ()), "rates-given-both": (False, BOTH), "scores": (True, ())}
    for name, (scores, given) in bench.cases(cases):

        def draw(members: NDArray, gap: float, scores: bool = scores) -> Outcomes:
            levels = 0.6 - gap * (np.bincount(members, minlength=people) - len(members) / people)
            return bench.outcomes(levels + random.standard_normal(people) if scores else random.random(people) < levels)

        fair = with_controls(draw(np.zeros(0, int), 0.0), bench.stops, given, RunLog())
        findings = run_test(bench.places, fair, bench.backend, bench.options, RunLog())
        shares = []
        for stated in detectable_gaps(fair, findings, bench.places, bench.options):
            near = np.flatnonzero(np.abs(sizes / stated.people - 1) <= 0.05)
            if stated.lower is None or not len(near):
                continue
            hits = 0
            for members in (groups[at] for at in random.choice(near, bench.datasets)):
                statistic = make_statistic(replace(draw(members, stated.lower), strata=fair.strata), "both")
                ratio = statistic.ratios_from_level(members, np.zeros(len(members), int))[1][0]
                score = ratio + (0 if bonus is None else bonus[len(members).bit_length()])
                hits += p_values(score, findings.null_maxima) <= bench.options.alpha
            shares.append(f"{stated.people} people, gap {stated.lower:.3f}: {hits / bench.datasets:.2f}")
        report(name, "; ".join(shares))


def warning(bench: Bench) -> None:
    counts = bench.stops.counts
    weak = 0.55 + 0.1 * (counts > np.median(counts))
    top = 0.6 + 0.2 * (counts > np.quantile(counts, 0.9))
    cases = {
        "fair": lambda: bench.draws(lambda random: random.random(len(counts)) < 0.6),
        "planted-150": lambda: [one.outcomes for one in bench.planted(Configuration(people=150))],
        "planted-400": lambda: [one.outcomes for one in bench.planted(Configuration())],
        "activity-weak": lambda: bench.draws(lambda random: random.random(len(counts)) < weak),
        "activity-top": lambda: bench.draws(lambda random: random.random(len(counts)) < top),
        "activity-smooth": lambda: bench.draws(activity_models(counts)["smooth"], count=4),
        "activity-step": lambda: bench.draws(activity_models(counts)["step"], count=8),
    }
    for name, make in bench.cases(cases):
        datasets = make()
        pairs = zip(datasets, bench.scanner.run(datasets), strict=True)
        warned = sum(goes_with_activity(outcomes, counts, findings) is not None for outcomes, findings in pairs)
        report(name, f"{warned} of {len(datasets)}")


def report(name: str, figures: str) -> None:
    print(f"{name}: {figures} [{time.process_time():.0f} CPU s]", flush=True)


STUDIES = {study.__name__: study for study in (alarms, power, hotspots, detectable, warning)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("movement")
    parser.add_argument("--search", default="paper")
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--only", nargs="+", default=[])
    parser.add_argument("--option", action="append", default=[])
    arguments = parser.parse_args()
    options = AuditOptions.pick(vars(arguments) | dict(one.split("=", 1) for one in arguments.option))
    STUDIES[arguments.study](Bench(arguments.movement, options, arguments.datasets, arguments.only))


if __name__ == "__main__":
    main()
