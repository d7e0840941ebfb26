"""With real worker processes, on loopback."""

import os
import signal
import socket
from functools import partial

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import gpufair
from gpufair.pipeline import on_cluster
from gpufair.runtime import cluster
from gpufair.runtime.errors import InputError
from gpufair.runtime.options import BackendOptions
from tests.cities import QUICK, QUICK_FLAGS, assert_same_result, command, make_town

STOPS, PREDICTIONS = make_town()
ARRIVALS = STOPS.rename(columns={"start": "time"}).drop(columns="end")
FIXES = pd.concat([ARRIVALS, ARRIVALS.assign(time=STOPS["end"])]).sort_values("time")


@pytest.fixture(scope="module")
def client():
    with cluster._local_cluster(BackendOptions(threads=2, backend="cpu")) as local, Client(local) as connected:
        assert isinstance(local, LocalCluster)
        yield connected


def die_once(marker, work, shared, item):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return work(shared, item)
    os.kill(os.getpid(), signal.SIGKILL)


def refuse(shared, item):
    raise InputError(f"{shared} {item}")


def test_a_worker_killed_in_the_scan_changes_nothing(client, tmp_path, monkeypatch):
    expected = gpufair.audit(FIXES, PREDICTIONS, kind="fixes", **QUICK)
    assert expected.verdict == "unfair"
    before = set(client.run(os.getpid).values())
    plain_map = cluster.Cluster.map

    def deadly_map(self, function, *arguments):
        if function is on_cluster._scan:
            function = partial(die_once, tmp_path / "died", function)
        return plain_map(self, function, *arguments)

    monkeypatch.setattr(cluster.Cluster, "map", deadly_map)
    assert_same_result(gpufair.audit(FIXES, PREDICTIONS, kind="fixes", scheduler=client, **QUICK), expected)
    assert before - set(client.run(os.getpid).values())


def test_an_evaluation_by_address_is_that_of_one_machine(client, tmp_path):
    STOPS.to_parquet(stops := tmp_path / "stops.parquet")
    flags = [*QUICK_FLAGS, "--datasets", 12, "--refined", 2, "--people", 60, "--permutations", 99]
    assert command("evaluate", stops, "-o", tmp_path / "alone", *flags) == 0
    assert command("evaluate", stops, "-o", tmp_path / "spread", *flags, "--scheduler", client.scheduler.address) == 0
    assert (tmp_path / "spread/results.csv").read_text() == (tmp_path / "alone/results.csv").read_text()


def test_a_workers_input_error_reaches_the_user(client):
    with pytest.raises(InputError, match="bad row"):
        list(cluster.Cluster(client).map(refuse, ["row"], "bad"))


def test_the_local_cluster_listens_on_loopback_only():
    import psutil

    with cluster.open_cluster("local", BackendOptions(threads=1, backend="cpu")) as local:
        assert list(local.map(pow, range(5), 2)) == [1, 2, 4, 8, 16]
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [one for process in processes for one in process.net_connections() if one.status == "LISTEN"]
        assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent, pytest.raises(InputError, match="No Dask scheduler answers"):
        silent.bind(("127.0.0.1", 0))
        gpufair.audit(STOPS, PREDICTIONS, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
