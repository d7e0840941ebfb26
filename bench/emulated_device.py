"""What an audit asks of a GPU, counted on an emulated one. Nothing here is a measurement of a GPU.

    python bench/emulated_device.py CITY [--memory-gb 4] [--every 16] [--search thorough] [--predictions FILE]

The real back end runs over the stand-ins of tests/gpu, whose kernels are the CUDA text compiled by g++. The host's work
is then timed on one thread of a fresh process, which is given the recorded answer to each call at once, as by a device
that takes no time. Both results must be the CPU's, bit for bit.
Seconds are CPU time, from reading the files to the result.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from processes import city_files, table_head, table_row

from gpufair.pipeline.stages import run_audit
from gpufair.runtime.log import Advance, RunLog
from gpufair.runtime.options import AuditOptions

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.gpu import host, standins
from tests.gpu.standins.arrays import ndarray

STAGES = ("top cells", "visits", "calibration", "permutations", "mining and scan", "whole audit")
DEVICES = {"T4": (320, 16), "A100 40 GB": (1555, 32)}  # GB/s of memory, and of PCIe 3.0 or 4.0 x16 one way

Stages = dict[str, Counter[str]]


class TrafficLog(RunLog):
    def __init__(self, traffic: Counter[str]) -> None:
        super().__init__()
        self._traffic = traffic
        self.by_stage: Stages = defaultdict(Counter)

    @contextmanager
    def stage(self, name: str, *details: Any, **named: Any) -> Iterator[Advance]:
        before, began = self._traffic.copy(), time.process_time()
        with super().stage(name, *details, **named) as advance:
            yield advance
        self.by_stage[name].update(self._traffic - before, seconds=time.process_time() - began)


@dataclass
class Emulated:
    result: Any
    stages: Stages
    answers: list[Any]  # to each call, in order
    launches: Counter[str]
    kernel_bytes: dict[str, np.ndarray]
    peak_bytes: int


def audit(arguments: argparse.Namespace, backend: str, traffic: Counter[str]) -> tuple[Any, Stages]:
    stops, predictions = city_files(arguments.city)
    options = AuditOptions.pick({"backend": backend, "search": arguments.search, "threads": 1, "verdict_only": True})
    with (log := TrafficLog(traffic)).stage("whole audit"):
        found = run_audit(stops, arguments.predictions or predictions, options, log)
    return (found.summary["null_maxima"], found.patterns.to_csv()), log.by_stage


def emulate(arguments: argparse.Namespace) -> Emulated:
    counting, answers = host.Counting(arguments.every), []
    launch = counting if arguments.every else host.launch_quickly

    def record(function: Callable[..., Any], *given: Any, **named: Any) -> Any:
        answers.append(without_contents(answer := function(*given, **named)))
        return answer

    with standins.installed((), memory_bytes=int(arguments.memory_gb * 1e9), launch=launch) as machine:
        machine.answer = record
        result, stages = audit(arguments, "gpu", machine.traffic)
    return Emulated(result, stages, answers, machine.calls, dict(counting.bytes), machine.peak_bytes)


def replay(arguments: argparse.Namespace, answers: list[Any]) -> tuple[Any, Stages]:
    with standins.installed(()) as machine:
        waiting = iter(answers)
        machine.answer = lambda *_, **__: next(waiting)
        return audit(arguments, "gpu", Counter())


def in_fresh_process(function: Callable[..., Any], *given: Any) -> Any:
    """So that each run pays for loading its own compiled kernels."""
    with ProcessPoolExecutor(1) as elsewhere:
        return elsewhere.submit(function, *given).result()


def without_contents(answer: Any) -> Any:
    """What the host can see of a device array without a further call."""
    if not isinstance(answer, ndarray):
        return answer
    hollow = ndarray.__new__(ndarray)
    flags = SimpleNamespace(c_contiguous=answer.flags.c_contiguous)
    vars(hollow).update(vars(answer), held=None, flags=flags)
    return hollow


def show_traffic(run: Emulated, host_stages: Stages, cpu_stages: Stages) -> None:
    table_head("stage", "MB uploaded", "MB returned", "waits", "calls", "host seconds", "the CPU back end's", "share")
    for stage in filter(run.stages.__contains__, STAGES):
        used, host_s, cpu_s = run.stages[stage], host_stages[stage]["seconds"], cpu_stages[stage]["seconds"]
        sizes = [f"{used[what] / 1e6:.1f}" for what in ("uploaded", "returned")]
        table_row(
            stage, *sizes, used["waits"], f"{used['calls']:,}", f"{host_s:.2f}", f"{cpu_s:.2f}", f"{host_s / cpu_s:.0%}"
        )
    print(f"\nAt most {run.peak_bytes / 1e9:.2f} GB of device memory were in use.")


def show_kernels(run: Emulated) -> None:
    table_head("kernel", "launches", "GB read", "GB written", "GB read in sectors", "GB written in sectors")
    rows = sorted(run.kernel_bytes.items(), key=lambda item: -item[1][:, 1].sum())
    total = np.sum([counted for _, counted in rows], axis=0)
    for name, counted in rows:
        table_row(name, run.launches[name], *(f"{size / 1e9:.1f}" for size in counted.T.ravel()))
    table_row("all", run.launches["cupy.RawKernel.__call__"], *(f"{size / 1e9:.1f}" for size in total.T.ravel()))
    traffic = run.stages["whole audit"]
    library_gb = traffic["library_bytes"] / 1e9
    print(f"\nCuPy's own kernels move {library_gb:.1f} GB more, going by the sizes of their arrays.")

    table_head("ESTIMATE for", "memory, GB/s", "seconds for sectors and CuPy", "PCIe, GB/s", "seconds for transfers")
    moved_gb = total[:, 1].sum() / 1e9 + library_gb
    sent_gb = (traffic["uploaded"] + traffic["returned"]) / 1e9
    for name, (memory, link) in DEVICES.items():
        table_row(name, f"{memory:,}", f"{moved_gb / memory:.2f}", link, f"{sent_gb / link:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("city", type=Path, help="a folder with stops.parquet and predictions.parquet, or for them")
    parser.add_argument("--predictions", type=Path, help="in place of the city's own")
    parser.add_argument("--memory-gb", type=float, default=4.0, help="that are free on the device")
    parser.add_argument("--every", type=int, default=16, help="count the bytes of one warp in so many, or 0 for none")
    parser.add_argument("--search", default="paper")
    arguments = parser.parse_args()

    run = in_fresh_process(emulate, arguments)
    replayed, host_stages = in_fresh_process(replay, arguments, run.answers)
    expected, cpu_stages = in_fresh_process(audit, arguments, "cpu", Counter())
    if not run.result == replayed == expected:
        raise SystemExit("The result differs from the CPU's.")
    show_traffic(run, host_stages, cpu_stages)
    if arguments.every:
        show_kernels(run)


if __name__ == "__main__":
    main()
