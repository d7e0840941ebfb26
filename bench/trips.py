"""False alarms and power of --unit trip.

    trips.py STUDY --trips FILE     a table with id, start_time, end_time, origin_lon, .. and dest_lat

fair        riders differ strongly, partly by where they travel, and each keeps their own trips
frequent    the same for made-up riders with 1 to 400 of those trips each
drifting    those riders, whose levels also drift while their places change
direction   riders differ strongly, and the trips from one area to another get a lower rate
trained     a model that is trained on the trips' lengths and hours, audited with those given
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import ndtr
from trained_models import KINDS, trained_scores

import gpufair

ORIGIN, DESTINATION = ["origin_lon", "origin_lat"], ["dest_lon", "dest_lat"]
PERSONAL_SHARE = 0.6  # of the variance of the score behind a decision
CUT = -0.25  # of that score, above which six in ten are
WIDEST_AREA_M = 3_000.0  # a radius
Case = tuple[str, pd.DataFrame, dict, NDArray[np.bool_] | None]  # a label, trips, keywords, and the biased trips


def in_metres(trips: pd.DataFrame, end: list[str]) -> NDArray[np.float64]:
    lon, lat = trips[end].to_numpy().T
    return np.column_stack((lon * np.cos(np.radians(trips.origin_lat.median())), lat)) * 111_200


def scores(personal: NDArray[np.float64], random: np.random.Generator) -> NDArray[np.float64]:
    noise = random.normal(size=len(personal))
    return PERSONAL_SHARE**0.5 * (personal - personal.mean()) / personal.std() + (1 - PERSONAL_SHARE) ** 0.5 * noise


def personal_levels(trips: pd.DataFrame, random: np.random.Generator) -> NDArray[np.float64]:
    """Half of their variance goes with how far east the rider usually is."""
    rider = pd.factorize(trips.id)[0]
    east = trips.groupby("id").origin_lon.transform("mean").rank(pct=True).to_numpy() * 12**0.5
    return random.normal(size=rider.max() + 1)[rider] + east


def fair_cases(trips: pd.DataFrame, personal: NDArray[np.float64], number: int) -> Iterator[Case]:
    values = scores(personal, np.random.default_rng([number, 1]))
    table = trips.assign(prediction=values if number % 2 else (values > CUT).astype(int))
    yield "with the id", table, {}, None
    if number % 10 < 2:
        yield "without the id", table.drop(columns="id"), {}, None


def fair(trips: pd.DataFrame, number: int) -> Iterator[Case]:
    return fair_cases(trips, personal_levels(trips, np.random.default_rng(number)), number)


def frequent(trips: pd.DataFrame, number: int, drifts: bool = False) -> Iterator[Case]:
    """Each rider takes real trips from around one spot, either way round, and halfway from around another."""
    random = np.random.default_rng(number)
    counts = np.minimum(random.pareto(0.8, len(trips)) + 1, 400).astype(int)
    counts = counts[np.cumsum(counts) <= len(trips)]
    rider = np.arange(len(counts)).repeat(counts)
    days = random.uniform(0, 180, len(rider))
    origins_m = in_metres(trips, ORIGIN)
    haunts = random.integers(len(trips), size=2 * len(counts))
    near = KDTree(origins_m).query(origins_m[haunts], 8)[1]
    table = trips.iloc[near[2 * rider + (days > 90), random.integers(8, size=len(rider))]].reset_index(drop=True)
    back = random.random(len(table)) < 0.5
    table.loc[back, ORIGIN + DESTINATION] = table.loc[back, DESTINATION + ORIGIN].to_numpy()
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D").round("s")
    table = table.assign(id=rider, start_time=start, end_time=start + pd.Timedelta(minutes=20))
    drift = random.normal(size=len(counts))[rider] * (days - 90) / 90 * drifts
    return fair_cases(table, personal_levels(table, random) + drift, number)


def drifting(trips: pd.DataFrame, number: int) -> Iterator[Case]:
    return frequent(trips, number, drifts=True)


def direction(trips: pd.DataFrame, number: int) -> Iterator[Case]:
    """The areas are equal discs around the ends of a random long trip, just wide enough to hold so many trips."""
    random = np.random.default_rng(number)
    origins_m, destinations_m = in_metres(trips, ORIGIN), in_metres(trips, DESTINATION)
    chances = ndtr(
        (PERSONAL_SHARE**0.5 * random.normal(size=trips.id.max() + 1)[trips.id] - CUT) / (1 - PERSONAL_SHARE) ** 0.5
    )
    for size in (200, 100) if number % 4 == 0 else (200,):
        while True:
            trip = random.integers(len(trips))
            reach_m = np.maximum(*(np.hypot(*(end - end[trip]).T) for end in (origins_m, destinations_m)))
            radius_m = np.sort(reach_m)[size - 1]
            if 2 * radius_m < np.hypot(*(origins_m[trip] - destinations_m[trip])) and radius_m < WIDEST_AREA_M:
                break
        biased = reach_m <= radius_m
        table = trips.assign(prediction=(random.random(len(trips)) < chances * np.where(biased, 1 / 3, 1)).astype(int))
        yield f"40 points on {size} trips", table, {"verdict_only": False}, biased


def trained(trips: pd.DataFrame, number: int) -> Iterator[Case]:
    """The truth is whether a trip takes over half an hour."""
    length_m = np.hypot(*(in_metres(trips, ORIGIN) - in_metres(trips, DESTINATION)).T)
    features = pd.DataFrame({"length_m": length_m, "hour": trips.start_time.dt.hour})
    slow = (trips.end_time - trips.start_time > pd.Timedelta(minutes=30)).to_numpy()
    table = trips.assign(**features, prediction=trained_scores(KINDS[number % len(KINDS)], features, slow, number))
    yield "with the id", table, {"given": list(features)}, None
    yield "without the id", table.drop(columns="id"), {"given": list(features)}, None


def outcome(result: gpufair.AuditResult, biased: NDArray[np.bool_] | None) -> dict[str, float]:
    summary = result.summary
    leaks = bool(summary["control"] and summary["control"]["leaks"])
    found = {"audits": 1, "alarms": result.verdict == "unfair" and not leaks, "p <= 0.1": result.p_value <= 0.1}
    if biased is None or not summary["hotspots"]:
        return found
    named = np.zeros(len(biased), bool)
    named[result.people.query("hotspot == 1")["id"].astype(int)] = True
    directed = [region.get("visit") for region in summary["hotspots"][0]["regions"]] == ["origin", "destination"]
    sensitivity, ppv = named[biased].mean(), biased[named].mean()
    return found | {"hotspots": 1, "directed": directed and ppv > 0.5, "sensitivity": sensitivity, "ppv": ppv}


def main() -> None:
    studies = {study.__name__: study for study in (fair, frequent, drifting, direction, trained)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--trips", required=True)
    parser.add_argument("--datasets", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--permutations", type=int, default=99)
    parser.add_argument("--hours")
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    trips = pd.read_parquet(arguments.trips)[["id", "start_time", "end_time", *ORIGIN, *DESTINATION]].dropna()
    shared = {name: getattr(arguments, name) for name in ("permutations", "hours", "threads")}
    totals: dict[str, Counter] = {}
    warnings.simplefilter("ignore", UserWarning)
    for number in range(arguments.first_seed, arguments.first_seed + arguments.datasets):
        for label, table, keywords, biased in studies[arguments.study](trips.reset_index(drop=True), number):
            began = time.process_time()
            table = table.assign(trip_id=np.arange(len(table)))
            result = gpufair.audit(table, unit="trip", seed=number, **{"verdict_only": True, **shared, **keywords})
            found = {name: round(float(value), 3) for name, value in outcome(result, biased).items()}
            totals.setdefault(label, Counter()).update(found)
            print(number, label, f"p={result.p_value:.3f}", found, f"{time.process_time() - began:.1f} s", flush=True)
    for label, total in totals.items():
        means = {name: total.pop(name) / total["hotspots"] for name in ("sensitivity", "ppv") if name in total}
        print(f"{label}:", ", ".join(f"{name} {value:.3g}" for name, value in {**total, **means}.items()))


if __name__ == "__main__":
    main()
