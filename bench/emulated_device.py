"""What an audit asks of a GPU, counted on an emulated one. Nothing here is a measurement of a GPU.

    python bench/emulated_device.py CITY [--memory-gb 4] [--every 16] [--search thorough] [--predictions FILE]

The real back end runs over the stand-ins of tests/gpu, whose kernels are the CUDA text compiled by g++. The host's work
is its CPU time, on one thread, outside the stand-ins. The result must be the CPU's, bit for bit.
"""

import argparse
import ctypes
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from processes import city_files, table_head, table_row

from gpufair.pipeline.stages import run_audit
from gpufair.runtime.log import Advance, RunLog
from gpufair.runtime.options import AuditOptions

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.gpu import host, standins
from tests.gpu.standins.machine import Machine

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # of glibc's mallopt
STAGES = ("top cells", "mining and scan")
DEVICES = {"T4": (320, 16), "A100 40 GB": (1555, 32)}  # GB/s of memory, and of PCIe 3.0 or 4.0 x16 one way


class TrafficLog(RunLog):
    def __init__(self, machine: Machine | None = None) -> None:
        super().__init__()
        self._traffic = machine.traffic if machine else Counter()
        self.by_stage: dict[str, Counter[str]] = defaultdict(Counter)

    @contextmanager
    def stage(self, name: str, *details: Any, **named: Any) -> Iterator[Advance]:
        before, began = self._traffic.copy(), time.process_time()
        with super().stage(name, *details, **named) as advance:
            yield advance
        used = self._traffic - before
        self.by_stage[name].update(used, host_seconds=time.process_time() - began - used["seconds"])


def show_traffic(machine: Machine, log: TrafficLog, cpu_log: TrafficLog) -> None:
    table_head("stage", "MB uploaded", "MB returned", "waits", "calls", "host seconds", "the CPU back end's")
    for stage in (*STAGES, "permutations", "whole audit"):
        used = log.by_stage.get(stage) or machine.traffic
        seconds = [
            f"{one.by_stage[stage]['host_seconds']:.2f}" if stage in one.by_stage else "" for one in (log, cpu_log)
        ]
        sizes = [f"{used[what] / 1e6:.1f}" for what in ("uploaded", "returned")]
        table_row(stage, *sizes, used["waits"], f"{used['calls']:,}", *seconds)
    print(f"\nAt most {machine.peak_bytes / 1e9:.2f} GB of device memory were in use.")


def show_kernels(machine: Machine, counting: host.Counting) -> None:
    table_head("kernel", "launches", "GB read", "GB written", "GB read in sectors", "GB written in sectors")
    rows = sorted(counting.bytes.items(), key=lambda item: -item[1][:, 1].sum())
    total = np.sum([counted for _, counted in rows], axis=0)
    for name, counted in rows:
        table_row(name, machine.calls[name], *(f"{size / 1e9:.1f}" for size in counted.T.ravel()))
    table_row("all", machine.calls["cupy.RawKernel.__call__"], *(f"{size / 1e9:.1f}" for size in total.T.ravel()))
    library_gb = machine.traffic["library_bytes"] / 1e9
    print(f"\nCuPy's own kernels move {library_gb:.1f} GB more, going by the sizes of their arrays.")

    table_head("ESTIMATE for", "memory, GB/s", "seconds for sectors and CuPy", "PCIe, GB/s", "seconds for transfers")
    moved_gb = total[:, 1].sum() / 1e9 + library_gb
    sent_gb = (machine.traffic["uploaded"] + machine.traffic["returned"]) / 1e9
    for name, (memory, link) in DEVICES.items():
        table_row(name, f"{memory:,}", f"{moved_gb / memory:.2f}", link, f"{sent_gb / link:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("city", type=Path, help="a folder with stops.parquet and predictions.parquet, or for them")
    parser.add_argument("--predictions", type=Path, help="in place of the city's own")
    parser.add_argument("--memory-gb", type=float, default=4.0, help="that are free on the device")
    parser.add_argument("--every", type=int, default=16, help="count the bytes of one warp in so many; 1 is slow")
    parser.add_argument("--search", default="paper")
    arguments = parser.parse_args()
    stops, predictions = city_files(arguments.city)

    def audit(backend: str, log: RunLog) -> Any:
        options = AuditOptions.pick(
            {"backend": backend, "search": arguments.search, "threads": 1, "verdict_only": True}
        )
        return run_audit(stops, arguments.predictions or predictions, options, log)

    # As a pool does, keep freed memory: handing the emulated device's arrays back to Linux would count as host work.
    for setting, value in ((M_TRIM_THRESHOLD, 2**31 - 1), (M_MMAP_MAX, 0)):
        ctypes.CDLL(None).mallopt(setting, value)
    counting = host.Counting(arguments.every)
    with standins.installed((), memory_bytes=int(arguments.memory_gb * 1e9), launch=counting) as machine:
        ours = audit("gpu", log := TrafficLog(machine))
    theirs = audit("cpu", cpu_log := TrafficLog())
    if ours.summary["null_maxima"] != theirs.summary["null_maxima"] or not ours.patterns.equals(theirs.patterns):
        raise SystemExit("The result differs from the CPU's.")
    print(f"{ours.summary['people']:,} people and {len(ours.patterns):,} significant patterns, as on the CPU.")
    show_traffic(machine, log, cpu_log)
    show_kernels(machine, counting)


if __name__ == "__main__":
    main()
