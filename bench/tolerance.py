"""Errors and power of the test of tolerance. Prints a line for each data set, and then the counts.

One tested group has a gap, and no other has a wider one. The tolerance is that very gap, so "exceeded" is an error. So
is any bound below it for a size that the group reaches, since a tolerance just under the gap would be "within".
With --power, 30% of the people have a gap of 25 points, and the tolerance is 10.
"""

from collections import Counter

import numpy as np
from gaps_data import CASES, Population, arguments_of, keywords_of, true_gap

from gpufair.gaps.districts import sides_of_town
from gpufair.gaps.tolerance import assess_tolerance
from gpufair.patterns.mining import mine
from gpufair.pipeline.stages import join_people, open_city, read_people
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.scan.permutation_test import run_test
from gpufair.scan.search import searched_groups


def main() -> None:
    parser = arguments_of(__doc__)
    parser.add_argument("--power", action="store_true")
    arguments = parser.parse_args()
    common = {"search": arguments.search, "permutations": 99}
    options, log = AuditOptions.pick(common | keywords_of(CASES[0], arguments.columns)), RunLog()
    city = open_city(arguments.movement, options, log)
    searched = searched_groups(city.stops, city.zonings, city.places, options.scan, log)[1]
    population = Population.of(city.stops, arguments.people)
    sides = [*sides_of_town(city.stops, city.zonings, None)]
    cells = [*mine(city.places[-1], city.places[-1].most_people // 3)]
    cases = [case for case in CASES if case[1] == "decisions"] if arguments.power else CASES
    counts: Counter[str] = Counter()
    for seed in range(arguments.seed, arguments.seed + arguments.sets):
        random, case = np.random.default_rng(seed), cases[seed % len(cases)]
        if arguments.power:  # those who live nearest to someone, which is no tested group
            homes_m = city.stops.homes_m
            distances_m = np.hypot(*(homes_m - homes_m[:, [random.integers(city.stops.people)]]))
            members, gap = np.argsort(distances_m)[: round(0.3 * city.stops.people)], 0.25
        else:
            blocks = sides if random.random() < 0.5 else cells
            block = blocks[random.integers(len(blocks))]
            at = random.integers(len(block))
            members, gap = block.members[block.offsets[at] : block.offsets[at + 1]], random.choice([0.1, 0.2, 0.3])
        gaps = np.zeros(city.stops.people)
        gaps[members] = gap
        table = population.table.assign(prediction=population.results(case, gaps, population.noise(case[0], random)))
        gap = abs(true_gap(case, gap))
        keywords = common | keywords_of(case, arguments.columns)
        options = AuditOptions.pick(keywords | {"tolerance": 0.1 if arguments.power else gap})
        predictions = read_people(arguments.movement, table, options, log)[0]
        outcomes = join_people(predictions, city.stops, options, log)[0]
        findings = run_test(searched, outcomes, city.backend, options.scan, log)
        asked, unasked = (
            assess_tolerance(outcomes, findings, searched, city.stops, city.zonings, one.scan, log)
            for one in (options, AuditOptions.pick(keywords))
        )
        size = min(len(members), city.stops.people - len(members))
        least = min((bound.gap for bound in asked.bounds if bound.people <= size), default=np.inf)
        counts.update({"data sets": 1, "unfair": findings.unfair, "exceeded": asked.verdict == "exceeded"})
        if not arguments.power:
            counts.update({"bounded": np.isfinite(least), "bound too low": least < gap})
            if blocks is cells:  # the search's own groups, which are all that an audit with no tolerance bounds
                implied = [bound.gap for bound in unasked.bounds if bound.people <= size]
                counts.update({"bounded unasked": bool(implied), "too low unasked": min(implied, default=gap) < gap})
        print(seed, *case, f"{len(members)} people, gap {gap:g}, bound {least:.3f}: {asked.verdict}", flush=True)
    print({name: int(count) for name, count in counts.items()})


if __name__ == "__main__":
    main()
