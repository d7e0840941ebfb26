"""Whether the hotspots of trained models are true places, by checks that share no code with the package.

    hotspots_trained.py MOVEMENT PEOPLE --features a,b,.. [--models N] [--option NAME=VALUE]

PEOPLE is a CSV or Parquet file with id, truth, the features and perhaps household. Each model is trained on the
features, on where people stop, or on both, and is audited with the thorough search in one of several ways. Its
hotspots.geojson then goes through tests/oracles/hotspots.py, so run this from the root with PYTHONPATH set to it.
"""

import argparse
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import cross_val_predict
from trained_models import KINDS, decisions, trained_scores

import gpufair
from gpufair.pipeline.stages import open_city
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.trajectories.records import Stops
from tests.oracles.hotspots import Town

SEES = ("both", "places", "features")
AUDITS = ("decisions", "scores", "strata", "residuals", "given", "activity", "calibration")
BANDS = 30


def make_town(stops: Stops, people: pd.DataFrame) -> Town:
    """`people` come to be in the order of the stops."""
    person = np.arange(stops.people).repeat(stops.counts)
    table = pd.DataFrame({"person": person, "x": stops.arrays.x_m, "y": stops.arrays.y_m})
    places = table.groupby("person")[["x", "y"]].agg(["mean", "min", "max"]).reindex(range(stops.people))
    people = people.assign(**{f"place_{axis}_{how}": places[axis, how] for axis, how in places})
    people["home_x"], people["home_y"] = stops.homes_m
    people["household"] = pd.factorize(people.get("household", people["id"]))[0]
    return Town(table, people, stops.crs)


def case(audit: str, scores: NDArray, town: Town, features: list[str]) -> tuple[NDArray, dict, dict]:
    """The predictions, the audit's keywords, and the values and strata that the checks compare."""
    people, decided = town.people, decisions(scores, 0.4)
    if audit == "decisions":
        return decided, {}, {"value": decided}
    if audit == "scores":
        return scores, {}, {"value": scores}
    if audit == "strata":
        return decided, {"columns": {"stratum": "band"}}, {"value": decided, "stratum": people["band"]}
    if audit == "residuals":
        return scores, {"metric": audit}, {"value": scores - people["truth"]}
    if audit == "activity":
        return scores, {"given": [audit]}, {"value": scores, "stratum": np.log(town.counts + 0.5) // np.log(1.1)}
    if audit == "calibration":
        return scores, {"metric": audit}, {"value": people["truth"] - scores, "stratum": _bands(scores, BANDS)}
    fitted = cross_val_predict(HistGradientBoostingRegressor(), people[features], scores)
    return scores, {"given": features}, {"value": scores - fitted, "stratum": _bands(fitted, BANDS)}


def _bands(values: NDArray, count: int) -> NDArray:
    return pd.qcut(values, count, labels=False, duplicates="drop")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("movement")
    parser.add_argument("people", type=Path)
    parser.add_argument("--features", required=True, type=lambda names: names.split(","))
    parser.add_argument("--models", type=int, default=14)
    parser.add_argument("--first", type=int, default=0, help="The number, and seed, of the first model.")
    parser.add_argument("--permutations", type=int, default=199)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--option", action="append", default=[], help="For reading the movement.")
    parser.add_argument("--output", type=Path, help="Keep each model's result in this folder.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        index = Path(scratch) / "index"
        gpufair.prepare(arguments.movement, index, **dict(one.split("=", 1) for one in arguments.option))
        run(arguments, index, arguments.output or Path(scratch))


def run(arguments: argparse.Namespace, index: Path, output: Path) -> None:
    people = pd.read_csv(arguments.people) if arguments.people.suffix == ".csv" else pd.read_parquet(arguments.people)
    stops, features = open_city(index, AuditOptions.pick({}), RunLog()).stops, arguments.features
    ids = pd.Series(stops.ids.to_pylist()).astype(people["id"].dtype)
    known = np.flatnonzero(ids.isin(people["id"]))
    roles = {"household": "household"} if "household" in people else {}
    town = make_town(stops.of_people(known), people.set_index("id").loc[ids[known]].reset_index())
    people = town.people
    people["band"] = _bands(people[features[0]], 4)
    places = [name for name in people if name.startswith("place_")] + ["home_x", "home_y"]
    hotspots = faults = 0
    for number in range(arguments.first, arguments.first + arguments.models):
        kind, sees, audit = (options[number % len(options)] for options in (KINDS, SEES, AUDITS))
        seen = features * (sees != "places") + places * (sees != "features")
        scores = trained_scores(kind, people[seen], people["truth"], number)
        predictions, keywords, compared = case(audit, scores, town, features)
        keywords["columns"] = roles | keywords.get("columns", {})
        table = people[["id", "truth", "band", *roles, *features]].assign(prediction=predictions)
        settings = {"search": "thorough", "permutations": arguments.permutations, "threads": arguments.threads}
        result = gpufair.audit(index, table, **settings, **keywords)
        result.save(output / str(number))
        geojson = json.loads((output / str(number) / "hotspots.geojson").read_text())
        broken = Town(town.stops, people.assign(**{"stratum": 0} | compared), town.crs).broken_rules(geojson)
        sizes = [hotspot["people"] for hotspot in result.summary["hotspots"]]
        hotspots, faults = hotspots + len(sizes), faults + len({hotspot for hotspot, _ in broken})
        print(f"{number} {kind} on {sees}, {audit}: {result.verdict}, hotspots of {sizes}, broken {broken}", flush=True)
    print(f"{faults} of the {hotspots} hotspots of {arguments.models} models break a rule")


if __name__ == "__main__":
    main()
