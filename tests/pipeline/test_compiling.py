"""A second process compiles the scan, if anything needs compiling, and never outlives the run."""

import subprocess
import sys

import numba

from gpufair.pipeline.compiling import PROGRAM, compiling_ahead


def test_a_process_is_started_only_by_a_compilation_and_is_ended(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *given, **more: started.append(start(*given, **more)) or started[-1]
    )
    with compiling_ahead(2):
        assert not started
        numba.njit(lambda: 1)()
        numba.njit(lambda: 2)()
    with compiling_ahead(1):
        numba.njit(lambda: 3)()
    assert len(started) == 1
    assert started[0].poll() is not None


def test_its_program_runs_from_any_folder(tmp_path):
    (tmp_path / "numpy.py").write_text("raise SystemExit(9)")
    assert subprocess.run([sys.executable, "-c", PROGRAM, *sys.path], cwd=tmp_path, check=False).returncode == 0
