"""A thorough audit of single points, beside SaTScan's Bernoulli scan: their times, and their strongest clusters.

    python bench/satscan.py BINARY POINTS [--columns lon lat prediction] [--one-per-position] [--permutations 999]

BINARY is the batch program of your own copy of SaTScan (satscan.org; tried with 10.3.2). POINTS is a CSV or Parquet
file with a row for each person: a longitude, a latitude and a prediction of 0 or 1.

The two test different groups. SaTScan tests every circle that is centred on a point and holds at most half of the
people. gpufair tests the cells of its grids and discs on a lattice, and then grows hotspots from the significant ones.
Their ratios have one formula, but neither the largest ratios nor the p-values need agree.

Both get the same metres in one UTM zone, look for high and low rates, use every core and are timed as whole processes.
Ours includes hotspots and the report, and is run once before, so that its kernels are compiled.
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from processes import gpufair, table_head, table_row
from pyproj import Transformer
from scipy.special import xlogy

SETTINGS = {
    "CaseFile": "cases.txt",
    "ControlFile": "controls.txt",
    "CoordinatesFile": "positions.txt",
    "ResultsFile": "found.txt",
    "CoordinatesType": 0,  # Cartesian
    "PrecisionCaseTimes": 0,  # no times
    "AnalysisType": 1,  # purely spatial
    "ModelType": 1,  # Bernoulli
    "ScanAreas": 3,  # high and low rates
    "MaxSpatialSizeInPopulationAtRisk": 50,
    "PValueReportType": 1,  # by all permutations, with no early stop
    "ReportGiniClusters": "n",
    "MostLikelyClusterEachCentroidASCII": "y",
    "CensusAreasReportedClustersASCII": "y",
    "PrintAsciiColumnHeaders": "y",
    "LogRunToHistoryFile": "n",
}


class Found(NamedTuple):
    name: str
    seconds: float
    p_value: float
    inside: np.ndarray  # by person


def read_points(path: Path, columns: list[str], one_per_position: bool) -> tuple[pd.DataFrame, str]:
    """Whole metres, which both programs read alike, and their CRS."""
    table = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    if missing := [name for name in columns if name not in table]:
        raise SystemExit(f"{path} has no column {missing[0]!r}. Name its columns with --columns.")
    lon, lat, prediction = (table[name] for name in columns)
    if not (prediction.isin([0, 1]).all() and lon.between(-180, 180).all() and lat.between(-90, 90).all()):
        raise SystemExit(f"Every row of {path} needs a longitude, a latitude and a prediction of 0 or 1.")
    crs = f"EPSG:{(32601 if lat.median() >= 0 else 32701) + int((lon.median() + 180) // 6) % 60}"
    x_m, y_m = np.rint(Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)).astype(np.int64)
    points = pd.DataFrame({"id": np.arange(len(table)), "x": x_m, "y": y_m, "prediction": prediction.astype(int)})
    return points.drop_duplicates(["x", "y"]) if one_per_position else points, crs


def run_satscan(binary: Path, points: pd.DataFrame, permutations: int, folder: Path) -> Found:
    points = points.assign(position=points.groupby(["x", "y"]).ngroup())
    plain = {"sep": " ", "header": False}
    points.groupby("position")[["x", "y"]].first().to_csv(folder / "positions.txt", **plain)
    for name, value in (("cases.txt", 1), ("controls.txt", 0)):
        points[points.prediction == value].groupby("position").size().to_csv(folder / name, **plain)
    settings = SETTINGS | {"MonteCarloReps": permutations}
    command = [str(binary.resolve()), *(f"--{name}={value}" for name, value in settings.items())]
    began = time.perf_counter()
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - began
    if finished.returncode or not (folder / "found.gis.txt").exists():
        said = (finished.stdout + finished.stderr)[-2000:]
        raise SystemExit(f"{binary} reported no cluster. Is it SaTScan's batch program?\n{said}")
    clusters, members = (pd.read_csv(folder / f"found.{kind}.txt", sep=r"\s+") for kind in ("col", "gis"))
    inside = points.position.isin(members.LOC_ID[members.CLUSTER == 1]).to_numpy()
    if not np.isclose(ratio(points, inside), clusters.LLR[0], rtol=1e-5):
        raise SystemExit("The people of SaTScan's first cluster do not have the ratio that it reports.")
    return Found("SaTScan's first circle", seconds, clusters.P_VALUE[0], inside)


def run_gpufair(points: pd.DataFrame, crs: str, permutations: int, folder: Path) -> list[Found]:
    """Its strongest pattern, if that is significant, and its first hotspot, if there is one."""
    points.to_csv(source := folder / "points.csv", index=False)
    options = ("--crs", crs, "--kind", "points", "--search", "thorough", "--permutations", permutations)
    for out in (folder / "first", folder / "timed"):
        seconds, _ = gpufair("audit", source, *options, "--backend", "cpu", "-o", out)
    p_value = json.loads((out / "summary.json").read_bytes())["p_value"]
    people = pd.read_parquet(out / "people.parquet")
    groups = {
        "gpufair's strongest pattern": people.id[people.patterns.map(lambda numbers: 1 in numbers)],
        "gpufair's first hotspot": people.id[people.hotspot == 1],
    }
    found = [Found(name, seconds, p_value, points.id.isin(ids.astype(int)).to_numpy()) for name, ids in groups.items()]
    return [one for one in found if one.inside.any()] or [found[0]._replace(name="gpufair: nothing significant")]


def ratio(points: pd.DataFrame, inside: np.ndarray) -> float:
    def log_likelihood(labels: pd.Series) -> float:
        counts = np.bincount(labels, minlength=2)
        return float(xlogy(counts, counts / max(len(labels), 1)).sum())

    labels = points.prediction
    return log_likelihood(labels[inside]) + log_likelihood(labels[~inside]) - log_likelihood(labels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("points", type=Path)
    parser.add_argument("--columns", nargs=3, default=["lon", "lat", "prediction"], metavar=("LON", "LAT", "LABEL"))
    parser.add_argument("--one-per-position", action="store_true", help="keep the first person of each home")
    parser.add_argument("--permutations", type=int, default=999, help="SaTScan takes 999, 1999, ...")
    arguments = parser.parse_args()
    for path in (arguments.binary, arguments.points):
        if not path.is_file():
            parser.error(f"{path} is no file.")
    points, crs = read_points(arguments.points, arguments.columns, arguments.one_per_position)
    with tempfile.TemporaryDirectory() as folder:
        circle = run_satscan(arguments.binary, points, arguments.permutations, Path(folder))
        ours = run_gpufair(points, crs, arguments.permutations, Path(folder))

    print(f"{len(points):,} people, {points.prediction.mean():.1%} positive, {arguments.permutations:,} permutations")
    table_head("group", "seconds in all", "the test's p", "people", "positive", "ratio", "people in the circle")
    for name, seconds, p_value, inside in (circle, *ours):
        counts = (inside.sum(), points.prediction[inside].sum(), (inside & circle.inside).sum())
        people, positive, shared = (f"{count:,}" for count in counts)
        table_row(name, f"{seconds:.1f}", f"{p_value:.3f}", people, positive, f"{ratio(points, inside):.1f}", shared)


if __name__ == "__main__":
    main()
