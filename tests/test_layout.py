import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
STAGES = ["inputs", "trajectories", "zonings", "patterns", "scan", "hotspots", "report", "index", "experiment", "cli"]


def imported_by(folder):
    paths = list((ROOT / folder).rglob("*.py"))
    assert paths
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("stage", STAGES[:-1])
def test_no_stage_imports_a_later_one(stage):
    later = tuple(f"gpufair.{name}." for name in STAGES[STAGES.index(stage) + 1 :])
    assert not [name for name in imported_by(f"gpufair/{stage}") if f"{name}.".startswith(later)]


@pytest.mark.parametrize(
    ("folder", "forbidden"), [("cpu_fallback", ("gpufair",)), ("tests/oracles", ("gpufair", "cpu_fallback"))]
)
def test_independent_code_stays_independent(folder, forbidden):
    assert not [name for name in imported_by(folder) if name.startswith(forbidden)]
