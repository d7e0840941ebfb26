"""With real worker processes, on loopback. The tests share one cluster, so those that kill its workers come last."""

import os
import pickle
import shutil
import socket
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import geopandas
import pandas as pd
import psutil
import pytest
import shapely
from distributed import Client, LocalCluster, get_task_stream

import gpufair
from bench.relay import relay_to
from gpufair.runtime import cluster, version, worker
from gpufair.runtime.errors import GpufairError, InputError
from gpufair.runtime.options import BackendOptions
from gpufair.trajectories import blocks
from tests.cities import CRS, QUICK, QUICK_FLAGS, assert_same_result, command, make_town
from tests.pipeline.tasks import DyingOnce, die, filler, process_id, random_token, refuse, what_was_set_up
from tests.scan.test_visit_kinds import city_fixes

STOPS, PREDICTIONS = make_town()
ARRIVALS = STOPS.rename(columns={"start": "time"}).drop(columns="end")
FIXES = pd.concat([ARRIVALS, ARRIVALS.assign(time=STOPS["end"])]).sort_values(["id", "time"])
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def client():
    """Workers of several threads, on which Dask alone would use only one."""
    with cluster._local_cluster(BackendOptions(threads=8, backend="cpu")) as local, Client(local) as connected:
        assert isinstance(local, LocalCluster) and list(connected.nthreads().values()) == [4, 4]
        yield connected


@contextmanager
def another_worker(client, root):
    """Gives the function that starts it, with the gpufair in `root`."""
    started = []

    def start():
        flags = ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard", "--name", "another"]
        flags += ["--dashboard-address", "127.0.0.1:0"]
        program = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address, *flags]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (root, ROOT)))}
        started.append(subprocess.Popen(program, cwd=root, env=environment, stderr=subprocess.DEVNULL))
        client.wait_for_workers(3, timeout=60)
        return started[0].pid

    try:
        yield start
    finally:
        for process in started:
            process.kill()
            process.wait()
        while len(client.nthreads()) > 2:
            time.sleep(0.02)


def workers_by_stage(client, work):
    """The result of the work, and the workers that ran each kind of task."""
    with get_task_stream(client) as stream:
        result = work()
    used = defaultdict(set)
    for task in stream.data:
        used[task["key"].partition("-")[0].removeprefix("gpufair_")].add(task["worker"])
    del used["shared"], used["job"]
    return result, used


def test_every_worker_is_busy_in_every_stage(client, monkeypatch):
    monkeypatch.setattr(blocks, "BUDGET", replace(blocks.BUDGET, slice_rows=4000))
    options = {"kind": "fixes", **QUICK}
    result, used = workers_by_stage(client, lambda: gpufair.audit(FIXES, PREDICTIONS, scheduler=client, **options))
    del used["plan_passes"]  # a question to one worker
    assert used == dict.fromkeys(("backend_name", "segment_block", "rank", "scan"), set(client.nthreads()))
    assert result.verdict == "unfair"
    assert_same_result(result, gpufair.audit(FIXES, PREDICTIONS, **options))


def test_hours_and_routes_give_the_same_result(client, monkeypatch):
    monkeypatch.setattr(blocks, "BUDGET", replace(blocks.BUDGET, slice_rows=4000))
    fixes, options = city_fixes(), QUICK | {"hours": "22-06", "routes": True}
    predictions = gpufair.inject(fixes, crs=CRS, regions=1, people=80, magnitude=0.6, passing=True).predictions
    result = gpufair.audit(fixes, predictions, scheduler=client, **options)
    assert result.patterns["cells"].str.contains("a route").any()
    assert_same_result(result, gpufair.audit(fixes, predictions, **options))


@pytest.mark.filterwarnings("ignore:.*outside every zone")
@pytest.mark.parametrize("case", ["thorough", "one zoning", "two passes", "scores", "households", "matched"])
def test_other_audits_are_shared_too_and_give_the_same_result(client, case):
    corners = [(740_000 + 500 * column, 3_735_000 + 500 * row) for column in range(5) for row in range(6)]
    zones = geopandas.GeoSeries([shapely.box(x, y, x + 500, y + 500) for x, y in corners], crs=CRS)
    options = (
        QUICK
        | {
            "thorough": {"search": "thorough"},
            "one zoning": {"zones": zones, "resolutions": None},
            "two passes": {"permutations": 1100},
            "scores": {"model": "normal"},
            "households": {"columns": "household=family", "given": "activity"},
            "matched": {"given": "fair", "search": "thorough"},
        }[case]
    )
    predictions = PREDICTIONS.assign(family=PREDICTIONS.index // 2) if case == "households" else PREDICTIONS
    result, used = workers_by_stage(client, lambda: gpufair.audit(STOPS, predictions, scheduler=client, **options))
    assert used["rank"] == used["scan"] == set(client.nthreads())
    assert result.verdict == "unfair"
    assert_same_result(result, gpufair.audit(STOPS, predictions, **options))


def test_an_evaluation_by_address_is_shared_and_is_that_of_one_machine(client, tmp_path, monkeypatch):
    monkeypatch.setattr("gpufair.experiment.power.evaluation.draw_parameter", lambda rows, path: None)
    STOPS.to_parquet(stops := tmp_path / "stops.parquet")
    flags = [*QUICK_FLAGS, "--datasets", 12, "--refined", 2, "--people", 60, "--permutations", 99]
    assert command("evaluate", stops, "-o", tmp_path / "alone", *flags) == 0
    flags += ["--scheduler", client.scheduler.address]
    status, used = workers_by_stage(client, lambda: command("evaluate", stops, "-o", tmp_path / "spread", *flags))
    assert status == 0 and used["run_on_worker"] == set(client.nthreads())
    assert (tmp_path / "spread/results.csv").read_text() == (tmp_path / "alone/results.csv").read_text()


def test_stops_are_sent_once_and_ids_never(client, monkeypatch):
    sent = []
    monkeypatch.setattr(cluster, "seal", lambda value: (sent.append(worker.seal(value)), sent[-1])[1])
    copied = lambda dask_worker: dask_worker.transfer_outgoing_bytes_total  # noqa: E731
    before = sum(client.run(copied).values())
    gpufair.audit(STOPS, PREDICTIONS, scheduler=client, verdict_only=True, **QUICK)
    from_workers = sum(client.run(copied).values()) - before  # to the scheduler, and to each other
    stop_bytes = 32 * len(STOPS)
    assert stop_bytes < sum(map(len, sent)) < 1.4 * stop_bytes
    assert from_workers < stop_bytes / 2
    assert b"p0001" in pickle.dumps(PREDICTIONS) and not any(b"p0001" in message for message in sent)


def test_a_result_that_is_slow_to_download_comes_once(client):
    size_bytes = 3_000_000
    with relay_to(client.scheduler.address, size_bytes / 1.5) as relay:
        with cluster.open_cluster(relay.address, BackendOptions()) as distant:
            assert list(map(len, distant.map(filler, [size_bytes]))) == [size_bytes]
        assert size_bytes < relay.bytes["received"] < 1.1 * size_bytes


def test_the_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [one for process in processes for one in process.net_connections() if one.status == "LISTEN"]
    assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}


def test_a_worker_sets_up_once_though_dask_drops_copies_between_tasks(client):
    tokens = set()
    for token in cluster.Cluster(client).map(what_was_set_up, range(8), set_up=random_token):
        tokens.add(token)
        time.sleep(0.05)
        client.amm.run_once()  # as it does every two seconds
        time.sleep(0.05)
    assert len(tokens) == 2


def test_a_workers_input_error_reaches_the_user(client):
    with pytest.raises(InputError, match="bad row"):
        list(cluster.Cluster(client).map(refuse, ["row"], "bad"))


def test_a_late_worker_is_used(client):
    def items():
        yield 0
        late.append(start())
        for _ in range(2000):
            if late[0] not in seen:
                yield 0.02

    late, seen = [], set()
    with another_worker(client, ROOT) as start:
        for _, worker_process in cluster.Cluster(client).as_finished(process_id, items()):
            seen.add(worker_process)
    assert late[0] in seen


def test_a_worker_with_another_gpufair_is_refused_by_name(client, tmp_path):
    for package in version.PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    with (tmp_path / "gpufair/patterns/mining.py").open("a") as file:
        file.write("BLOCK_ROWS = 2\n")
    known = set(client.nthreads())
    running = cluster.Cluster(client)
    with another_worker(client, tmp_path) as start:
        start()
        (address,) = set(client.nthreads()) - known
        for attempt in (lambda: list(running.map(pow, [1], 2)), lambda: gpufair.audit(STOPS, {}, scheduler=client)):
            with pytest.raises(GpufairError, match=f"But {address} runs gpufair .*Install the same"):
                attempt()
        job = worker.Job(version.running_source(), worker.seal((pow, 2, None)), False)
        with pytest.raises(RuntimeError, match="another version"):  # as when Dask moves a task there
            client.submit(job, worker.seal(1), workers=[address]).result()
        shutil.copy(ROOT / "gpufair/patterns/mining.py", tmp_path / "gpufair/patterns")
        with pytest.raises(GpufairError, match="restart the worker"):
            cluster.Cluster(client)
    assert list(running.map(pow, [1], 2)) == [2]


def test_workers_killed_in_ranking_and_in_the_scan_change_nothing(client, tmp_path, monkeypatch):
    """The second death leaves no worker at all, until the first has been started again."""
    client.wait_for_workers(2, timeout=60)
    plain = cluster.Cluster.as_finished

    def deadly(self, function, *arguments, **how):
        if function.__name__ in ("rank", "scan"):
            function = DyingOnce(tmp_path / function.__name__, function)
        return plain(self, function, *arguments, **how)

    monkeypatch.setattr(cluster.Cluster, "as_finished", deadly)
    expected = gpufair.audit(STOPS, PREDICTIONS, **QUICK)
    assert_same_result(gpufair.audit(STOPS, PREDICTIONS, scheduler=client, **QUICK), expected)
    assert sorted(os.listdir(tmp_path)) == ["rank", "scan"]


def test_a_task_that_kills_every_worker_ends_the_run(client, monkeypatch):
    monkeypatch.setattr(cluster, "MOST_DEATHS", 0)
    with pytest.raises(GpufairError, match="ended several workers"):
        list(cluster.Cluster(client).map(die, [1]))


def test_a_cluster_with_no_worker_and_a_scheduler_that_ends(monkeypatch):
    monkeypatch.setattr(cluster, "WORKER_SECONDS", 0)
    empty = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with empty, Client(empty) as connected, pytest.raises(GpufairError, match="has had no worker"):
        cluster.Cluster(connected)
    with pytest.raises(GpufairError, match="scheduler was lost"):
        cluster.Cluster(connected)


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent, pytest.raises(InputError, match="No Dask scheduler answers"):
        silent.bind(("127.0.0.1", 0))
        gpufair.audit(STOPS, PREDICTIONS, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
