"""Audit a small city here and on 64-bit ARM, and check that the results have the same bits.

    python tools/check_arm.py ARM_PYTHON

ARM_PYTHON runs Python on that processor; `make check-arm` makes one that runs under QEMU.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ROOT = Path(__file__).resolve().parents[1]
PEOPLE = 1500
FLAGS = ("--resolutions", "100,400", "--shifts", "1", "--backend", "cpu", "--verdict-only")
AUDITS = {
    "two classes": ("two", "paper"),
    "ten classes": ("ten", "paper"),
    "scores": ("score", "paper"),
    "the thorough search": ("two", "thorough"),
}
COMPARED = ("statistic", "p_value", "critical_value", "null_maxima", "significant_patterns")


def run(python: str, *arguments: object) -> str:
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    if python == sys.executable:  # NumPy's own logarithms for AVX-512 differ from the C library's in the last bit
        variables["NPY_DISABLE_CPU_FEATURES"] = " ".join(np.show_config("dicts")["SIMD Extensions"].get("found", ()))
    finished = subprocess.run([python, *map(str, arguments)], env=variables, capture_output=True, text=True)
    if finished.returncode:
        raise SystemExit(f"{python} ended with status {finished.returncode}.\n{finished.stderr}")
    return finished.stdout.strip()


def write_city(folder: Path) -> None:
    """The tenth of the people whose first stops lie furthest west are treated better."""
    run(sys.executable, "-m", "gpufair", "simulate", "-o", folder, "--people", PEOPLE)
    stops = pq.read_table(folder / "stops.parquet")
    ids, first = np.unique(stops["id"].to_numpy(), return_index=True)
    lon = stops["lon"].to_numpy()[first]
    scores = np.random.default_rng(0).normal(size=len(ids)) + 3 * (lon < np.quantile(lon, 0.1))
    tenths = np.digitize(scores, np.quantile(scores, np.arange(1, 10) / 10))
    columns = {"two": (scores > 1).astype(np.int8), "ten": np.array(list("abcdefghij"))[tenths], "score": scores}
    for name, values in columns.items():
        pq.write_table(pa.table({"id": ids, "prediction": values}), folder / f"{name}.parquet")


def audit(python: str, city: Path, predictions: str, search: str) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        files = (city / "stops.parquet", city / f"{predictions}.parquet")
        run(python, "-m", "gpufair", "audit", *files, *FLAGS, "--search", search, "-o", folder)
        summary = json.loads(Path(folder, "summary.json").read_bytes())
        return {key: summary[key] for key in COMPARED} | {"patterns.csv": Path(folder, "patterns.csv").read_bytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("arm_python")
    arm_python = parser.parse_args().arm_python
    machine = run(arm_python, "-c", "import platform; print(platform.machine())")
    if machine not in ("aarch64", "arm64") or machine == platform.machine():
        raise SystemExit(f"This Python runs on {platform.machine()} and that one on {machine}: nothing to compare.")
    alike = True
    with tempfile.TemporaryDirectory() as folder:
        write_city(Path(folder))
        for title, case in AUDITS.items():
            here, there = (audit(python, Path(folder), *case) for python in (sys.executable, arm_python))
            different = [key for key in here if here[key] != there[key]]
            verdict = f"DIFFERENT in {', '.join(different)}" if different else "the same bits"
            print(f"{title}, {here['significant_patterns']:,} significant patterns: {verdict}", flush=True)
            alike &= not different
    sys.exit(0 if alike else 1)


if __name__ == "__main__":
    main()
