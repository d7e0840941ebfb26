import errno
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

from gpufair.compute.kernels import IS_TESTED_NUMBA
from tests.test_layout import ROOT, SOURCE

own_cache = pytest.mark.skipif(not IS_TESTED_NUMBA, reason="this Numba is not in TESTED_NUMBA, and keeps its own cache")

OUTER = """
import borrowed
from borrowed import STEPS, inner
from gpufair.compute.kernels import kernel

@kernel
def outer(x):
    return inner(x) + STEPS[0] + borrowed.OFFSET + {own}
"""
BORROWED = """
from gpufair.compute.kernels import kernel
STEPS, OFFSET = ({step}, 0), {offset}

@kernel
def inner(x):
    return x + {inner}
"""


class Package:
    """Two files of kernels, which can be upgraded, and imported as a new process would."""

    def __init__(self, folder):
        self.folder = folder

    def install(self, own=0, step=0, offset=0, inner=0):
        (self.folder / "borrower.py").write_text(OUTER.format(own=own))
        (self.folder / "borrowed.py").write_text(BORROWED.format(step=step, offset=offset, inner=inner))

    def load(self):
        self.forget()
        importlib.invalidate_caches()
        return importlib.import_module("borrower").outer

    def forget(self):
        for name in ("borrower", "borrowed"):
            sys.modules.pop(name, None)

    def run(self):
        """The result, and whether its code came from the cache."""
        outer = self.load()
        return outer(0), bool(outer.stats.cache_hits.total())


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    made = Package(tmp_path)
    made.install()
    assert [made.run(), made.run()] == [(0, False), (0, True)]
    yield made
    made.forget()


@own_cache
def test_a_change_to_anything_that_is_compiled_in_is_noticed(package):
    changes = {}
    for part in ("own", "step", "offset", "inner"):
        changes[part] = 1
        package.install(**changes)
        assert package.run() == (len(changes), False)
    assert package.run() == (4, True)


@own_cache
def test_a_damaged_entry_is_compiled_again(package):
    for path in Path(package.load().stats.cache_path).glob("borrower.*"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    assert [package.run(), package.run()] == [(0, False), (0, True)]


@own_cache
def test_a_failed_write_neither_ends_the_run_nor_revives_old_code(package, monkeypatch, caplog):
    def disk_with_room_for_an_index_only(source, target, replace=os.replace):
        if os.path.getsize(source) > 3000:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    package.install(own=10)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", disk_with_room_for_an_index_only)
        patch.setattr("gpufair.compute.kernel_cache.KernelCache._warned", False)
        assert package.run() == (10, False)
    assert len(caplog.messages) == 1 and package.load().stats.cache_path in caplog.text
    assert [package.run(), package.run()] == [(10, False), (10, True)]


@own_cache
def test_a_process_that_outlives_an_upgrade_does_not_pass_its_code_on(package):
    package.install(inner=1)
    running = package.load()
    package.install(inner=2)
    assert running(0) == 1
    assert package.run() == (2, False)


@own_cache
def test_no_kernel_uses_a_global_that_is_known_only_by_its_address():
    """Such a kernel would be compiled again in every process."""
    from gpufair.compute import kernel_cache

    modules = [importlib.import_module(name) for name in SOURCE if not name.startswith("gpufair.gpu")]
    found = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
    assert len(found) > 20
    assert not [one for one in found if any(b" at 0x" in mark[:200] for mark in kernel_cache._marks(one, set()))]


LATER_NUMBA = """
import sys
import numba
import numpy as np

numba.__version__ = "9.0.0"
sys.modules["gpufair.compute.kernel_cache"] = None  # as if its imports of Numba's private parts failed
from gpufair.patterns.places import _list_cells, list_cells

keys, counts = list_cells(np.array([7, -1, 5, 7]), np.empty(4, np.int32))
print(keys[1:].tolist(), counts[1:].tolist(), _list_cells.stats.cache_hits.total(), "_nrt" in _list_cells.targetoptions)
"""


def test_an_untested_numba_uses_its_own_cache_and_still_notices_a_change_in_another_file(tmp_path):
    shutil.copytree(ROOT / "gpufair", tmp_path / "gpufair", ignore=shutil.ignore_patterns("__pycache__"))

    def run():
        variables = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
        return subprocess.check_output([sys.executable, "-c", LATER_NUMBA], cwd=tmp_path, env=variables, text=True)

    assert [run(), run()] == ["[7, 5] [2, 1] 0 False\n", "[7, 5] [2, 1] 1 False\n"]
    inlined = tmp_path / "gpufair/compute/hashing.py"
    inlined.write_text(inlined.read_text().replace("    keys[free] = key", "    key += 1\n    keys[free] = key"))
    assert run() == "[8, 0, 6] [2, 1, 1] 0 False\n"
