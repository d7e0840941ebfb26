"""Errors and power of confirm and --versus. Prints a line for each data set, and then the counts.

Half of the people are audited, with a bias against the visitors of one place. The hotspots are then applied to the
other half, under fair and under biased results, and to the audited half under a second model that is equally biased,
or mended. The two models' chance errors are independent or alike, in turn. The second half's own true gap tests the
interval. "Released" is the same result without its held-out gaps, as earlier releases stored it.
"""

import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from gaps_data import CASES, Population, arguments_of, keywords_of, true_gap

import gpufair
from gpufair.confirmation.measuring import measure
from gpufair.confirmation.stored import StoredAudit
from gpufair.pipeline.stages import join_people, read_people
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.trajectories.loading import load_stops

FAIR_DRAWS = 5  # for each data set


def main() -> None:
    arguments = arguments_of(__doc__).parse_args()
    warnings.simplefilter("ignore")
    options = AuditOptions.pick(keywords_of(CASES[0], arguments.columns))
    stops = load_stops(arguments.movement, options.reading, options.stops, RunLog())
    population, counts = Population.of(stops, arguments.people), Counter[str]()
    for seed in range(arguments.seed, arguments.seed + arguments.sets):
        found = trial(arguments, stops, population, seed)
        counts.update(found)
        print(seed, *CASES[seed % len(CASES)], {name: int(count) for name, count in found.items() if count}, flush=True)
    print({name: int(count) for name, count in sorted(counts.items())})


def trial(arguments: Any, stops: Any, population: Population, seed: int) -> Counter[str]:
    random, case, arrays = np.random.default_rng(seed), CASES[seed % len(CASES)], stops.arrays
    centre, nearest_m = random.integers(len(arrays.x_m)), np.full(stops.people, np.inf)
    distances_m = np.hypot(arrays.x_m - arrays.x_m[centre], arrays.y_m - arrays.y_m[centre])
    np.minimum.at(nearest_m, np.arange(stops.people).repeat(stops.counts), distances_m)
    gaps = np.zeros(stops.people)
    gaps[np.argsort(nearest_m)[:600]] = random.choice([0.25, 0.32, 0.45]) * (0.6 if case[1] == "rare" else 1)
    households = pd.factorize(population.table["household"])[0]
    first = random.random(households.max() + 1)[households] < 0.5
    keywords, likeness = keywords_of(case, arguments.columns), 0.8 * (seed // len(CASES) % 2)
    noise = population.noise(case[0], random)
    old = population.table.assign(prediction=population.results(case, gaps, noise))
    result = gpufair.audit(arguments.movement, old[first], search=arguments.search, permutations=99, **keywords)
    counts = Counter({"data sets": 1})
    if not result.summary["hotspots"]:
        return counts
    audit, released, options = StoredAudit(result), StoredAudit(result), AuditOptions.pick(keywords)
    for hotspot in released.summary["hotspots"]:
        hotspot["held_out_gap"] = None

    def joined(values: Any, people: Any) -> Any:
        table = read_people(arguments.movement, old.assign(prediction=values)[people], options, RunLog())[0]
        return join_people(table, stops, options, RunLog())

    def figures(stored: StoredAudit, members: Any, *models: Any) -> pd.DataFrame:
        return pd.DataFrame(measure(stored, members, *models, RunLog())["hotspots"], dtype=float)

    outcomes, others, _ = joined(old["prediction"], ~first)
    members, alpha = audit.members(others), options.scan.alpha
    table = figures(audit, members, outcomes, None)
    counts.update({"with hotspots": 1, "confirmed": table["p_value"][0] <= alpha})
    if case[0] != "given":  # where the true gap is a plain difference
        own = true_gap(case, 1.0) * gaps[~first]
        truths = [own[one].mean() - np.delete(own, one).mean() if len(one) else np.nan for one in members]
        missed = ((table["gap_low"] > truths) | (table["gap_high"] < truths)).any()
        counts.update({"intervals": 1, "intervals that miss": missed})
    for _ in range(FAIR_DRAWS):
        fair = joined(population.results(case, 0 * gaps, population.noise(case[0], random)), ~first)[0]
        p_value = figures(audit, members, fair, None)["p_value"].min()
        counts.update({"fair": 1, "fair, p <= 0.01": p_value <= 0.01, "fair, p <= 0.05": p_value <= 0.05})

    second_noise = likeness * noise + np.sqrt(1 - likeness**2) * population.noise(case[0], random)
    before, audited, _ = joined(old["prediction"], first)
    for name, new_gaps in (("equal", gaps), ("mended", 0 * gaps)):
        new = population.results(case, new_gaps, second_noise)
        after, own_members = joined(new, first)[0], audit.members(audited)
        tables = {
            "same people": figures(audit, own_members, after, before),
            "released": figures(released, own_members, after, before),
            "other people": figures(audit, members, joined(new, ~first)[0], outcomes),
        }
        for who, table in tables.items():
            changed, better = table["change_p_value"] <= alpha, table["change"] * table["audit_gap"] < 0
            counts[f"{name}, {who}, narrows"] += (changed & better).any()
            counts[f"{name}, {who}, widens"] += (changed & ~better).any()
            if name == "equal":
                counts[f"equal, {who}, interval misses"] += (table["change_low"] * table["change_high"] > 0).any()
        if name == "equal":  # what an unadjusted comparison would say
            plain = tables["same people"].iloc[0]
            counts["equal, plain difference is an improvement"] += abs(plain["gap"]) < abs(plain["versus_gap"])
            counts["equal, change is an improvement"] += plain["change"] * plain["audit_gap"] < 0
    return counts


if __name__ == "__main__":
    main()
