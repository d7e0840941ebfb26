"""False alarms of confirm and of a tolerance of 0 under controls, on trained models that see only what is given.

The hotspots are hard ones: they come from an audit with no controls, so their people differ in the given columns.
"""

import warnings
from collections import Counter

import pandas as pd
from gaps_data import arguments_of
from trained_models import KINDS, decisions, trained_scores

import gpufair
from gpufair.report.result import AuditResult


def main() -> None:
    parser = arguments_of(__doc__)
    parser.add_argument("--features", required=True, help="columns of --people, which also has truth")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    people, features = pd.read_parquet(arguments.people), arguments.features.split(",")
    table, counts = people[["id", "household", *features]], Counter[str]()
    keywords = {"columns": "household=household", "search": arguments.search, "permutations": 99, "threads": 1}
    scores = trained_scores(KINDS[0], people[features], people["truth"], 0)
    found = gpufair.audit(arguments.movement, table.assign(prediction=scores), **keywords)
    summary = found.summary
    summary["parameters"]["given"] = features
    controlled = AuditResult(summary, found._files)
    for seed in range(arguments.seed, arguments.seed + arguments.sets):
        kind, decided = KINDS[seed % len(KINDS)], seed // len(KINDS) % 2
        scores = trained_scores(kind, people[features], people["truth"], seed)
        given = table.assign(prediction=decisions(scores, 0.4) if decided else scores)
        p_value = gpufair.confirm(controlled, arguments.movement, given, threads=1).hotspots["p_value"].min()
        result = gpufair.audit(arguments.movement, given, given=features, tolerance=0, verdict_only=True, **keywords)
        counts.update({"models": 1, "p <= 0.01": p_value <= 0.01, "exceeded": result.tolerance_verdict == "exceeded"})
        print(
            seed, kind, "decisions" if decided else "scores", f"p {p_value:.3g}", result.tolerance_verdict, flush=True
        )
    print(len(found.hotspots), "hotspots:", {name: int(count) for name, count in counts.items()})


if __name__ == "__main__":
    main()
