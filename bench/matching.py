"""The time that matching people on six columns takes, fit included, for cities of several sizes."""

import argparse
import time

import numpy as np
import pyarrow as pa

from gpufair.outcomes.classes import numbered
from gpufair.outcomes.controls.choice import match
from gpufair.outcomes.records import Covariates, Outcomes


def made_up(people: int, *, households: bool) -> tuple[Outcomes, Covariates]:
    random = np.random.default_rng(0)
    wealth, age = random.standard_normal(people), random.integers(18, 90, people).astype(float)
    table = {
        "income": np.exp(10 + 0.5 * wealth),
        "age": age,
        "rent": np.where(random.random(people) < 0.2, None, np.exp(6 + 0.3 * wealth + 0.3 * random.random(people))),
        "cars": random.poisson(np.exp(0.4 * wealth)).astype(float),
        "sector": random.choice(list("abcdefgh"), people),
        "owner": np.where(wealth + random.standard_normal(people) > 0, "yes", "no"),
    }
    approved = wealth - ((age - 48) / 20) ** 2 + 0.8 * (table["sector"] == "b") + 0.3 * table["cars"] > 0
    numbers = np.cumsum(np.append(0, random.random(people - 1) < 0.5), dtype=np.int32) if households else None
    outcomes = Outcomes(pa.nulls(people), "bernoulli", approved.astype(np.int32), ("0", "1"), None, "", {}, numbers)
    return outcomes, Covariates({name: numbered(pa.array(table[name]), name) for name in table}, None, None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--households", action="store_true")
    arguments = parser.parse_args()
    for number, people in enumerate([arguments.people[0], *arguments.people]):
        outcomes, covariates = made_up(people, households=arguments.households)
        began, began_cpu = time.perf_counter(), time.process_time()
        match(outcomes, covariates, arguments.threads)
        seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - began_cpu
        note = "" if number else ", with the import of scikit-learn"
        print(f"{people:,} people: {seconds:.2f} s ({cpu_seconds:.2f} CPU s){note}", flush=True)


if __name__ == "__main__":
    main()
