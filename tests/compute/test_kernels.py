import importlib.util
import sys
from pathlib import Path


def test_a_kernel_comes_from_the_cache_unless_that_is_stale_or_damaged(tmp_path, monkeypatch):
    source = tmp_path / "doubling.py"
    source.write_text(
        "from gpufair.compute.kernels import kernel\nFACTOR = 2\n@kernel\ndef double(x):\n    return FACTOR * x\n"
    )

    def cache_hits(factor=2):
        specification = importlib.util.spec_from_file_location("doubling", source)
        module = importlib.util.module_from_spec(specification)
        monkeypatch.setitem(sys.modules, "doubling", module)
        specification.loader.exec_module(module)
        module.FACTOR = factor  # as if it came from another file
        assert module.double(21) == 21 * factor
        return module.double.stats.cache_hits.total()

    assert [cache_hits(), cache_hits()] == [0, 1]
    assert cache_hits(3) == 0
    next(Path(sys.modules["doubling"].double.stats.cache_path).glob("*.nbi")).write_bytes(b"")
    assert [cache_hits(), cache_hits()] == [0, 1]
