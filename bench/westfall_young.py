"""The permutation test on one grid's top cells, beside Westfall-Young light, each on one thread.

    python bench/westfall_young.py BINARY CITY

BINARY is `fim_closed` from the folder lcm_wy_fisher of github.com/fllinares/wylight, which you build yourself. It is
the method of Llinares-López and others (KDD 2015). Both programs mine the closed sets of the same cells and score them
under 999 permutations, but its statistic is Fisher's exact test and ours a likelihood ratio, so their results are not
compared. It finds the corrected threshold, where we find every permutation's maximum and the significant patterns.

It is timed as a process, which reads its input as text. We are timed from the numbered top cells to the findings, with
the kernels loaded. The two take turns, and the fastest of three runs of each counts.
"""

import argparse
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from processes import city_files, table_head, table_row

from gpufair.inputs.predictions import read_predictions
from gpufair.outcomes.choice import choose_outcomes
from gpufair.patterns.places import Places
from gpufair.pipeline.stages import open_city
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions, ScanOptions
from gpufair.scan.permutation_test import run_test

REPEATS = 3


def peer_seconds(binary: Path, places: Places, labels: np.ndarray, options: ScanOptions) -> float:
    """CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:
        rows = (" ".join(str(cell) for cell in row if cell < len(places.keys)) for row in places.top.tolist())
        Path(folder, "cells.txt").write_text("".join(f"{row}\n" for row in rows))
        Path(folder, "labels.txt").write_text("".join(f"{label}\n" for label in labels.tolist()))
        command = [binary, "out", options.permutations, options.alpha, "labels.txt", "cells.txt", 0]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        finished = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True, check=False)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        results = Path(folder, "out_results.txt")
        if finished.returncode or not results.exists() or "threshold" not in results.read_text():
            raise SystemExit(f"{binary} gave no threshold. Is it lcm_wy_fisher's?\n{finished.stdout}{finished.stderr}")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("city", type=Path)
    parser.add_argument("--resolutions", type=int, nargs="+", default=[50, 200, 1000], metavar="METRES")
    arguments = parser.parse_args()
    if not arguments.binary.is_file():
        parser.error(f"{arguments.binary} is no file. Give the fim_closed that you have built.")
    stops, predictions = city_files(arguments.city)
    options = AuditOptions.pick({"backend": "cpu", "threads": 1, "resolutions": arguments.resolutions, "shifts": 1})
    city, log = open_city(stops, options, RunLog()), RunLog()
    given = read_predictions(predictions, options.reading, log)
    outcomes, people = choose_outcomes(given, city.stops.ids, options.outcomes, log)
    if outcomes.model != "bernoulli":
        parser.error(f"{predictions} must hold two classes.")

    table_head("grid", "Westfall-Young light, CPU s", "gpufair, CPU s", "times as fast")
    for zoning, everyone in zip(city.zonings, city.places, strict=True):
        places, ours, theirs = everyone.of_people(people), [], []
        run_test([places], outcomes, city.backend, options.scan, log)  # loads the kernels
        for _ in range(REPEATS):
            began = time.process_time()
            run_test([places], outcomes, city.backend, options.scan, log)
            ours.append(time.process_time() - began)
            theirs.append(peer_seconds(arguments.binary.resolve(), places, outcomes.values, options.scan))
        table_row(zoning.scale, f"{min(theirs):.1f}", f"{min(ours):.2f}", f"{min(theirs) / min(ours):.1f}")


if __name__ == "__main__":
    main()
