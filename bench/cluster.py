"""The bytes, CPU seconds and memory of an audit on a cluster, stage by stage.

The workers have one thread each and run on this machine, so this shows costs, and no speed-up. Further flags go to the
audit. All that the client sends or receives passes through the scheduler, to or from one worker.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from distributed import Client, LocalCluster, SchedulerPlugin
from processes import city_files, table_head, table_row
from relay import Relay, relay_to

# Each but the first begins as the value that some tasks share is submitted, or is forgotten.
STAGES = ("start-up", "back ends", "reading", "top cells", "joining", "scan", "result")


class Meter(SchedulerPlugin):
    def __init__(self, relay: Relay, workers: list[psutil.Process]) -> None:
        self._relay, self._workers = relay, workers
        self.client: Any = None
        self.readings: list[list[float]] = []
        self._client_s = 0.0

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if key.startswith("gpufair_shared") and finish in ("waiting", "forgotten"):
            self.readings.append(self.read())

    def read(self) -> list[float]:
        if self.client:
            self._client_s = sum(self.client.cpu_times()[:2])
        workers_s = sum(sum(worker.cpu_times()[:2]) for worker in self._workers)
        return [self._relay.bytes["sent"] / 1e6, self._relay.bytes["received"] / 1e6, self._client_s, workers_s]


def measure(movement: Path, predictions: Path, count: int, flags: list[str]) -> None:
    local = LocalCluster(
        n_workers=count, threads_per_worker=1, memory_limit=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with (
        local,
        Client(local) as client,
        relay_to(local.scheduler_address) as relay,
        tempfile.TemporaryDirectory() as out,
    ):
        workers = [psutil.Process(nanny.pid) for nanny in local.workers.values()]
        local.scheduler.add_plugin(meter := Meter(relay, workers))
        meter.readings.append(last := meter.read())
        audit = ["audit", movement, predictions, "-o", out, "--verdict-only", "--backend", "cpu", "--threads", "1"]
        command = [sys.executable, "-m", "gpufair", *audit, "--scheduler", relay.address, *flags]
        meter.client = psutil.Popen(command, stdout=subprocess.DEVNULL)
        resident = np.zeros(2 + count)
        while meter.client.status() != psutil.STATUS_ZOMBIE:
            everyone = (meter.client, psutil.Process(), *workers)
            resident, last = np.maximum(resident, [one.memory_info().rss / 1e9 for one in everyone]), meter.read()
            time.sleep(0.05)
        if meter.client.wait():
            raise SystemExit("The audit failed.")
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
    copied_mb = sum(transfer["total"] for log in logs.values() for transfer in log) / 1e6
    readings = np.array([*meter.readings, last])
    table_head(f"{count} workers", "MB to workers", "MB from workers", "client's CPU s", "workers' CPU s")
    for stage, (before, after) in zip((*STAGES, "all"), (*pairwise(readings), readings[[0, -1]]), strict=True):
        table_row(stage, *(f"{value:,.1f}" for value in after - before))
    print(f"Between workers: {copied_mb:.1f} MB.")
    print(f"Peak GB: client {resident[0]:.2f}, scheduler {resident[1]:.2f}, a worker {resident[2:].max():.2f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("city", type=Path)
    parser.add_argument("--people", type=int, default=100_000)
    parser.add_argument("--workers", type=int, nargs="+", default=[2])
    arguments, flags = parser.parse_known_args()
    for count in arguments.workers:
        measure(*city_files(arguments.city, arguments.people), count, flags)


if __name__ == "__main__":
    main()
