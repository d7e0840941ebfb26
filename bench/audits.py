"""Time whole audits of one city, stage by stage, on each back end and in the hard cases, against the paper's loop.

    python bench/audits.py CITY [--only CASE ...]

CITY is a folder with stops.parquet and predictions.parquet. If it has none, the default city is simulated there.
"""

import argparse
import tempfile
from pathlib import Path

import baseline
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from processes import Run, audit, city_files, gpufair, show_stages, table_head, table_row

from cpu_fallback.numba_backend import NumbaBackend
from gpufair.gpu.backend import open_gpu
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions

SAME_RESULT = ("report", "index", "numpy", "gpu")
REPEATED = ("usual", "report", "index", "gpu")  # the slower cases run once
CASES = (*SAME_RESULT, "rare", "top-12", "classes", "scores")


def write_variants(predictions: Path, path: Path) -> None:
    ids, rng = pq.read_table(predictions)["id"], np.random.default_rng(0)
    columns = {
        "rare": (rng.random(len(ids)) < 0.01).astype(np.int8),
        "classes": rng.choice(3, len(ids), p=[0.5, 0.3, 0.2]),
        "scores": rng.normal(size=len(ids)),
    }
    pq.write_table(pa.table({"id": ids, **columns}), path)


def why_no_gpu() -> str | None:
    try:
        open_gpu(BackendOptions(), NumbaBackend(), RunLog())
    except GpufairError as error:
        return str(error)
    return None


def time_cases(commands: dict[str, tuple[object, ...]], repeats: int) -> dict[str, Run]:
    """Each case's median run. They take turns, so that a busy spell of the machine costs them alike."""
    for case, command in commands.items():  # to warm the caches
        audit(*command, *(() if case in REPEATED else ("--resolutions", 400, "--shifts", 1)))
    runs: dict[str, list[Run]] = {case: [] for case in commands}
    for turn in range(repeats):
        for case, command in commands.items():
            if turn == 0 or case in REPEATED:
                runs[case].append(audit(*command))
    return {case: sorted(own, key=lambda run: run.seconds)[len(own) // 2] for case, own in runs.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("city", type=Path)
    parser.add_argument("--only", nargs="*", choices=CASES, default=CASES, metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--threads", type=int, default=BackendOptions().threads)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    stops, predictions = city_files(arguments.city)
    loop = baseline.measure(arguments.city, arguments.threads)
    print(loop)

    with tempfile.TemporaryDirectory(dir=arguments.city) as scratch:
        index, variants = Path(scratch, "city.index"), Path(scratch, "variants.parquet")
        write_variants(predictions, variants)
        quick = ("--verdict-only", "--backend", "cpu")
        commands = {
            "usual": (stops, predictions, *quick),
            "report": (stops, predictions, "--backend", "cpu"),
            "index": (index, predictions, *quick),
            "numpy": (stops, predictions, "--verdict-only", "--backend", "numpy"),
            "gpu": (stops, predictions, "--verdict-only", "--backend", "gpu"),
            "top-12": (stops, predictions, *quick, "--top-cells", 12),
            **{
                name: (stops, variants, *quick, "--columns", f"prediction={name}")
                for name in ("rare", "classes", "scores")
            },
        }
        cases = ["usual", *arguments.only]
        if "gpu" in cases and (reason := why_no_gpu()):
            print(f"Skipping gpu: {reason}")
            cases.remove("gpu")
        if "index" in cases:
            seconds, peak_gb = gpufair(
                "prepare", stops, "-o", index, "--backend", "cpu", "--threads", arguments.threads
            )
            print(f"gpufair prepare: {seconds:.1f} s and {peak_gb:.2f} GB, for {index.stat().st_size / 1e6:,.0f} MB.")

        runs = time_cases(
            {case: (*commands[case], "--threads", arguments.threads) for case in cases}, arguments.repeats
        )

    usual = runs["usual"]
    table_head("case", "seconds", "peak GB", "times the usual", "times as fast as the loop")
    for case, run in runs.items():
        same = case in ("usual", *SAME_RESULT)
        if same and any(run.summary[key] != usual.summary[key] for key in ("statistic", "null_maxima")):
            raise SystemExit(f"{case} gave another result than the usual audit.")
        speed = f"{loop.seconds / run.seconds:,.0f}" if same else ""
        table_row(case, f"{run.seconds:.1f}", f"{run.peak_gb:.2f}", f"{run.seconds / usual.seconds:.2f}", speed)
    show_stages({case: run for case, run in runs.items() if case in ("usual", *SAME_RESULT)})


if __name__ == "__main__":
    main()
