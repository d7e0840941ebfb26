"""Running gpufair as a whole process, and the cities that it runs on."""

import json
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
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - began, peak * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_gb: float
    summary: dict[str, Any]


def gpufair(*arguments: object) -> tuple[float, float]:
    """Wall seconds and peak resident GB."""
    command = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "gpufair", *map(str, arguments)]
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    if finished.returncode:
        raise SystemExit(finished.stderr)
    seconds, peak_bytes = map(float, finished.stdout.split())
    return seconds, peak_bytes / 1e9


def audit(*arguments: object) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak_gb = gpufair("audit", *arguments, "-o", folder)
        return Run(seconds, peak_gb, json.loads(Path(folder, "summary.json").read_text(encoding="utf-8")))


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
