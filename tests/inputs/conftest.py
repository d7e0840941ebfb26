import pytest

from gpufair.inputs import columnar, delimited, frames, movement


@pytest.fixture
def save(tmp_path):
    def write(content, name="input.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(params=["whole", "in_pieces"])
def any_batch_size(request, monkeypatch):
    if request.param == "in_pieces":
        monkeypatch.setattr(delimited, "BLOCK_BYTES", 333)
        for module in (columnar, frames, movement):
            monkeypatch.setattr(module, "BATCH_ROWS", 5)
