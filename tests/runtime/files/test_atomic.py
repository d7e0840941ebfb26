"""Who can read what is written, and what a run that is killed leaves behind."""

import os
import signal
import stat
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpufair
from gpufair.runtime.files.atomic import replacing_file, replacing_files
from tests.cities import CRS, QUICK, make_town

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs modes, signals and /proc")
STOPS, PREDICTIONS = make_town(200)
SMALL = {"resolutions": (300,), "shifts": 1, "crs": CRS}
# The command line, with a command that waits in the middle of writing. It loads no kernel, and so starts at once.
WRITER = """
import os, sys, time, types
from gpufair.cli import main
from gpufair.runtime.files.atomic import replacing_file

def run():
    with replacing_file(sys.argv[1]) as draft:
        draft.write_text("ids and stops")
        print(flush=True)
        sys.stdin.read()

if sys.argv[2] == "named":
    del os.O_TMPFILE
sys.modules["gpufair.cli.app"] = types.SimpleNamespace(run=run)
main()
"""


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def write(path):
    with replacing_file(path) as draft:
        draft.write_text("new")
        assert mode(draft) == 0o600


def writing(path, kind, *before):
    command = [*before, sys.executable, "-c", WRITER, path, kind]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2])
    assert process.stdout.readline()
    return process


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture(params=["unnamed", "named"])
def kind(request, tmp_path, monkeypatch):
    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE")
    else:
        try:
            os.close(os.open(tmp_path, os.O_TMPFILE | os.O_RDWR))
        except OSError:
            pytest.skip("this file system has no unnamed files")
    return request.param


def test_an_index_and_a_result_keep_their_modes(tmp_path):
    result = gpufair.audit(STOPS, PREDICTIONS, **QUICK)
    modes = {"index": 0o600, "people.parquet": 0o600, "summary.json": 0o640, "report.html": 0o644}
    for again in (False, True):
        gpufair.prepare(STOPS, tmp_path / "index", **SMALL)
        result.save(tmp_path)
        for name, wanted in modes.items():
            assert mode(tmp_path / name) == (wanted if again else 0o644)
            (tmp_path / name).chmod(wanted)


def test_a_new_file_follows_the_umask_and_a_replaced_one_its_forerunner(tmp_path, kind):
    os.umask(0o027)
    write(path := tmp_path / "file")
    assert mode(path) == 0o640
    for wanted in (0o600, 0o400, 0o664):
        path.chmod(wanted)
        write(path)
        assert (mode(path), os.listdir(tmp_path)) == (wanted, ["file"])


def test_no_other_group_gains_access(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    write(path := tmp_path / "file")
    groups = {1} if os.getuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not groups:
        pytest.skip("needs a second group")
    os.chown(path, -1, group := groups.pop())
    path.chmod(0o640)
    write(path)
    assert (mode(path), path.stat().st_gid) == (0o640, group)
    monkeypatch.setattr(os, "chown", refuse)
    write(path)
    assert mode(path) == 0o600


def test_an_access_list_is_kept(tmp_path):
    anyone = 2**32 - 1
    entries = [(1, 6, anyone), (2, 4, 12345), (4, 0, anyone), (16, 4, anyone), (32, 0, anyone)]  # one more reader
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    write(path := tmp_path / "file")
    try:
        os.setxattr(path, "system.posix_acl_access", access)
    except OSError:
        pytest.skip("this file system has no access lists")
    write(path)
    assert os.getxattr(path, "system.posix_acl_access") == access


def test_drafts_of_several_files_are_private(tmp_path):
    with replacing_files(tmp_path) as draft:
        assert mode(draft) == 0o700


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_run_that_is_ended_leaves_no_draft_for_long(tmp_path, kind, number):
    with writing(tmp_path / "index", kind) as process:
        process.send_signal(number)
        assert process.wait() == -number
    left = [mode(path) for path in tmp_path.iterdir()]
    assert left == ([0o700] if (kind, number) == ("named", signal.SIGKILL) else [])
    write(tmp_path / "other")
    assert os.listdir(tmp_path) == ["other"]


def test_a_running_draft_outlives_another_run_and_a_hang_up_under_nohup(tmp_path):
    with writing(tmp_path / "index", "named", "nohup") as process:
        write(tmp_path / "other")
        process.send_signal(signal.SIGHUP)
    assert process.returncode == 0 and (tmp_path / "index").read_text() == "ids and stops"


def test_a_draft_that_the_release_left_is_removed_and_nothing_else(tmp_path):
    for name in (".gpufair-0123456789ab.index", ".gpufair-notes"):
        (tmp_path / name).touch()
    gpufair.prepare(STOPS, tmp_path / "index", **SMALL)
    assert sorted(os.listdir(tmp_path)) == [".gpufair-notes", "index"]


def test_rows_that_spill_to_disk_are_private_and_have_no_name(tmp_path, monkeypatch):
    from gpufair.trajectories.spill import Spill

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    spill = Spill(memory_rows=0, threads=1)
    spill._write(np.arange(9))
    status = os.fstat(spill._file.fileno())
    assert (status.st_size, status.st_nlink, stat.S_IMODE(status.st_mode), os.listdir(tmp_path)) == (72, 0, 0o600, [])
    spill.close()
