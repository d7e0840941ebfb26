import pytest

from gpufair.inputs import movement
from gpufair.inputs.formats import columnar, delimited, frames


@pytest.fixture
def save(tmp_path):
    def write(content, name="input.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(params=["whole", "in_chunks"])
def any_batch_size(request, monkeypatch):
    if request.param == "in_chunks":
        monkeypatch.setattr(delimited, "BLOCK_BYTES", 333)
        for module in (columnar, frames, movement):
            monkeypatch.setattr(module, "BATCH_ROWS", 5)
