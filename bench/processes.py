"""Running gpufair as a whole process, and the cities that it runs on."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# A child's peak memory starts from its parent's, so a small process does the launching.
LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak_bytes = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - began, used.ru_utime + used.ru_stime, peak_bytes / 1e9)
sys.exit(status)
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    peak_gb: float
    summary: dict[str, Any]
    patterns: bytes  # patterns.csv
    people_bytes: int  # the size of people.parquet


@dataclass(frozen=True)
class Checkout:
    """The source that is run, and where it keeps its compiled kernels."""

    folder: Path
    kernels: Path | None = None  # by default, beside the source


def gpufair(*arguments: object, checkout: Checkout | None = None) -> tuple[float, float]:
    """Wall seconds and peak resident GB."""
    seconds, _, peak_gb = _launch(arguments, checkout)
    return seconds, peak_gb


def _launch(arguments: tuple[object, ...], checkout: Checkout | None) -> list[float]:
    place: dict[str, Any] = {}
    if checkout:
        variables = {"PYTHONPATH": str(checkout.folder)}
        if checkout.kernels:
            variables["NUMBA_CACHE_DIR"] = str(checkout.kernels)
        place = {"cwd": checkout.folder, "env": os.environ | variables}
    command = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "gpufair", *map(str, arguments)]
    finished = subprocess.run(command, capture_output=True, text=True, check=False, **place)
    if finished.returncode:
        raise SystemExit(finished.stderr)
    return list(map(float, finished.stdout.split()))


def audit(*arguments: object, checkout: Checkout | None = None) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        seconds, cpu_seconds, peak_gb = _launch(("audit", *arguments, "-o", folder), checkout)
        summary, people = json.loads(Path(folder, "summary.json").read_bytes()), Path(folder, "people.parquet")
        patterns = Path(folder, "patterns.csv").read_bytes()
        return Run(seconds, cpu_seconds, peak_gb, summary, patterns, people.stat().st_size if people.exists() else 0)


def city_files(folder: Path, people: int = 100_000, *, fixes: bool = False) -> tuple[Path, Path]:
    """The movement and the predictions in `folder`. What is missing is simulated, with the default bias planted."""
    stops, predictions = folder / "stops.parquet", folder / "predictions.parquet"
    movement = folder / "fixes.parquet" if fixes else stops
    if not movement.exists():
        gpufair("simulate", "-o", folder, "--people", people, *["--fixes"] * fixes)
    if not predictions.exists():
        gpufair("inject", stops, "-o", folder)
    return movement, predictions


def table_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table_head(*titles: str) -> None:
    print()
    table_row(*titles)
    table_row(*["---"] * len(titles))


def show_stages(runs: dict[str, Run]) -> None:
    table_head("stage", *runs)
    stages = list(dict.fromkeys(stage for run in runs.values() for stage in run.summary["timings"]))
    for stage in [*stages, "start-up and the rest"]:
        cells = []
        for run in runs.values():
            timings = run.summary["timings"]
            seconds = timings.get(stage, 0) if stage in stages else run.seconds - sum(timings.values())
            cells.append(f"{seconds:.2f} s ({seconds / run.seconds:.0%})" if seconds else "")
        table_row(stage, *cells)
