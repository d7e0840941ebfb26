"""Add a phone's noise to clean fixes, and count how many of their stops each filter brings back.

    python bench/noisy_fixes.py FIXES.parquet

The file needs the columns id, time, lon and lat, with integer ids. A true stop is found if a stop within 50 m
overlaps it in time, and whole if one covers 80% of it.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpufair

METRES_A_DEGREE = 111_195
TOWER_SHARE, TOWER_SPACING_M = 0.05, 1500  # fixes that are put at the nearest tower, and say so
SPIKE_SHARE, SPIKE_M = 0.002, (20_000, 500_000)  # fixes that are far off, and claim to be good
SECOND_SHARE, SECOND_ERROR_M = 0.1, 60  # instants at which Wi-Fi gives another fix
SAME_PLACE_M, WHOLE_SHARE = 50, 0.8
FILTERS: list[dict[str, Any]] = [
    {},
    {"max_speed": 200},
    {"max_accuracy": 100},
    {"max_accuracy": 100, "max_speed": 200},
    {"max_accuracy": 50, "max_speed": 200},
]


def moved(fixes: pd.DataFrame, east_m: Any, north_m: Any) -> pd.DataFrame:
    east = east_m / METRES_A_DEGREE / np.cos(np.radians(fixes["lat"]))
    return fixes.assign(lon=fixes["lon"] + east, lat=fixes["lat"] + north_m / METRES_A_DEGREE)


def with_noise(clean: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    fixes, draw = clean.assign(accuracy=random.uniform(3, 15, len(clean))), random.random(len(clean))
    towers, spikes = fixes[draw < TOWER_SHARE], fixes[draw > 1 - SPIKE_SHARE]
    step = TOWER_SPACING_M / METRES_A_DEGREE
    towers = towers.assign(**{axis: (towers[axis] / step).round() * step for axis in ("lon", "lat")}, accuracy=1500.0)
    jumps_m = random.uniform(*SPIKE_M, len(spikes)) * np.exp(2j * np.pi * random.random(len(spikes)))
    seconds = fixes[random.random(len(fixes)) < SECOND_SHARE].assign(accuracy=1.5 * SECOND_ERROR_M)
    parts = [
        fixes.drop(towers.index.union(spikes.index)),
        towers,
        moved(spikes, jumps_m.real, jumps_m.imag),
        moved(seconds, *random.normal(0, SECOND_ERROR_M, (2, len(seconds)))),
    ]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def compare(true: pd.DataFrame, found: pd.DataFrame) -> str:
    pairs = true.reset_index().merge(found.reset_index(), on="id", suffixes=("", "_found"))
    east = (pairs["lon"] - pairs["lon_found"]) * np.cos(np.radians(pairs["lat"]))
    near = np.hypot(east, pairs["lat"] - pairs["lat_found"]) * METRES_A_DEGREE <= SAME_PLACE_M
    common = np.minimum(pairs["end"], pairs["end_found"]) - np.maximum(pairs["start"], pairs["start_found"])
    share = common / (pairs["end"] - pairs["start"])
    at_all, whole = (pairs["index"][near & enough].nunique() for enough in (share > 0, share >= WHOLE_SHARE))
    return f"{len(found):,} | {at_all / len(true):.1%} | {whole / len(true):.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("fixes", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # of the accuracy column, where it is not used
    clean = pd.read_parquet(arguments.fixes, columns=["id", "time", "lon", "lat"])
    true, noisy = gpufair.detect_stops(clean), with_noise(clean, np.random.default_rng(arguments.seed))
    print(f"{len(clean):,} clean fixes have {len(true):,} stops.\n")
    print("| options | stops found | true stops found at all | found whole |\n|---|---|---|---|")
    for options in FILTERS:
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
        print(f"| {f'`{flags}`' if flags else 'none'} | {compare(true, gpufair.detect_stops(noisy, **options))} |")


if __name__ == "__main__":
    main()
