import importlib.util
import sys

import numba


def test_a_kernel_comes_from_the_cache_and_survives_a_damaged_one(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    source = tmp_path / "doubling.py"
    source.write_text("from cpu_fallback.compiled import kernel\n@kernel\ndef double(value):\n    return 2 * value\n")

    def cache_hits():
        specification = importlib.util.spec_from_file_location("doubling", source)
        module = importlib.util.module_from_spec(specification)
        monkeypatch.setitem(sys.modules, "doubling", module)
        specification.loader.exec_module(module)
        assert module.double(21) == 42
        return module.double.stats.cache_hits.total()

    assert [cache_hits(), cache_hits()] == [0, 1]
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    assert [cache_hits(), cache_hits()] == [0, 1]
