import itertools
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

from gpufair.report.building import build_result
from gpufair.report.folder import ALL_FILES, check_writable
from gpufair.report.result import AuditResult
from gpufair.runtime.errors import GpufairError, InputError
from gpufair.runtime.files import atomic
from tests.report.audits import assessment, contents

NOTES = {"notes.txt": b"the user's own"}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Folders that hold three different results, and an empty one."""
    home = tmp_path_factory.mktemp("saved")
    (home / "nothing").mkdir()
    for name, options in {"unfair": {}, "quiet": {"unfair": False}, "verdict": {"verdict_only": True}}.items():
        audit = assessment(**options)
        brief = replace(audit.findings, null_maxima=audit.findings.null_maxima[:9])  # it is saved hundreds of times
        build_result(replace(audit, findings=brief)).save(home / name)
    return home


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(
    ("earlier", "new", "fault", "links"),
    [
        ("unfair", "quiet", "kill", "links"),
        ("unfair", "verdict", "kill", "links"),
        ("nothing", "unfair", "kill", "links"),
        ("verdict", "quiet", "interrupt", "links"),
        ("unfair", "verdict", "error", "links"),
        ("unfair", "verdict", "kill", "no-links"),
    ],
)
def test_a_save_stopped_at_any_step_leaves_one_whole_result(saved, tmp_path, monkeypatch, earlier, new, fault, links):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    command = [sys.executable, "-m", "tests.report.stop_every_step", saved / earlier, saved / new, tmp_path]
    subprocess.run([*command, fault, links], check=True, cwd=Path(__file__).parents[2])
    versions = [contents(saved / name) | NOTES for name in (earlier, new)]
    summaries = [None if earlier == "nothing" else AuditResult.load(saved / earlier).summary]
    result = AuditResult.load(saved / new)
    summaries.append(result.summary)
    outcomes = []
    for folder in sorted(tmp_path.iterdir()):
        loaded = AuditResult.load(folder).summary if contents(folder) != NOTES else None
        outcomes.append(summaries.index(loaded))
        if links == "links":
            assert contents(folder) == versions[outcomes[-1]], folder.name
        # The next save tidies up after the stopped one.
        result.save(folder)
        assert contents(folder) == versions[1]
        assert {path.name for path in folder.iterdir() if not path.is_symlink()} == set(versions[1])
    assert len(outcomes) > 15
    assert set(outcomes) == {0, 1}
    assert fault == "error" or outcomes == sorted(outcomes)


def test_a_full_disk_is_explained_and_keeps_the_earlier_result(saved, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    AuditResult.load(saved / "unfair").save(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(GpufairError, match="No space left"):
        AuditResult.load(saved / "quiet").save(tmp_path)
    assert contents(tmp_path) == contents(saved / "unfair")
    assert len(list(tmp_path.iterdir())) == len(ALL_FILES)


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_simultaneous_saves_take_turns(saved, tmp_path):
    names = ["unfair", "quiet", "verdict"]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda name: AuditResult.load(saved / name).save(tmp_path), names * 8))
    assert contents(tmp_path) in [contents(saved / name) for name in names]


@pytest.mark.parametrize("name", ALL_FILES)
def test_a_users_file_with_one_of_our_names_is_refused_and_kept(saved, tmp_path, name):
    (tmp_path / name).write_text('{"format_version": 1}')
    for attempt in (check_writable, AuditResult.load(saved / "unfair").save):
        with pytest.raises(InputError, match=f"{name} is not part of an earlier result"):
            attempt(tmp_path)
    assert contents(tmp_path) == {name: b'{"format_version": 1}'}


def test_a_verdict_does_not_come_to_own_the_users_file_beside_it(saved, tmp_path):
    (tmp_path / "people.parquet").write_bytes(b"mine")
    for _ in range(2):
        AuditResult.load(saved / "verdict").save(tmp_path)
    with pytest.raises(InputError, match="people.parquet"):
        AuditResult.load(saved / "unfair").save(tmp_path)
    assert (tmp_path / "people.parquet").read_bytes() == b"mine"


def test_a_users_file_put_in_place_of_ours_is_not_removed(saved, tmp_path):
    AuditResult.load(saved / "unfair").save(tmp_path)
    (tmp_path / "report.html").write_bytes(b"annotated by the user")
    AuditResult.load(saved / "verdict").save(tmp_path)
    assert contents(tmp_path) == contents(saved / "verdict") | {"report.html": b"annotated by the user"}


def test_checking_creates_nothing_and_refuses_a_file_as_a_folder(tmp_path):
    check_writable(tmp_path / "new" / "deep")
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(InputError, match="not a folder"):
            check_writable(folder)


@pytest.mark.parametrize(("name", "harm"), list(itertools.product(ALL_FILES, ["missing", "cut", "mixed"])))
def test_a_damaged_or_mixed_folder_is_refused(saved, tmp_path, name, harm):
    path = shutil.copytree(saved / "unfair", tmp_path / "copy") / name
    if harm == "missing":
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[:-20] if harm == "cut" else (saved / "quiet" / name).read_bytes())
    with pytest.raises(InputError, match=name):
        AuditResult.load(path.parent)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2, "parameters": None}, "format 2.*Upgrade"),
        ({"format_version": "1"}, "damaged"),
        ({"null_maxima": None}, "damaged"),
        ({"verdict": "no_evidence"}, "damaged"),
        ({"parameters": {"verdict_only": True, "checksums": {"../other.csv": ""}}}, "damaged"),
    ],
)
def test_a_newer_or_altered_summary_is_refused(saved, tmp_path, change, message):
    path = shutil.copytree(saved / "unfair", tmp_path / "copy") / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        AuditResult.load(path.parent)


def test_one_file_is_replaced_only_by_a_finished_draft(tmp_path):
    (tmp_path / "table.csv").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic.replacing_file(tmp_path / "table.csv") as draft:
        draft.write_bytes(b"half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"table.csv": b"old"}
    with atomic.replacing_file(tmp_path / "table.csv") as draft:
        draft.write_bytes(b"new")
    assert contents(tmp_path) == {"table.csv": b"new"}
