import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# From the ground up. Folders on one line are peers, and do not import each other.
LAYERS = [
    *(
        f"gpufair.{name}"
        for name in ["runtime", "compute", "inputs", "trajectories", "outcomes", "zonings", "patterns", "index", "scan"]
    ),
    "gpufair.gpu cpu_fallback",
    *(
        f"gpufair.{name}"
        for name in ["hotspots", "checks", "gaps", "report", "confirmation", "pipeline", "experiment", "api", "cli"]
    ),
]
LEVELS = {folder: level for level, peers in enumerate(LAYERS) for folder in peers.split()}
CHOOSE_A_BACK_END = {"gpufair.pipeline.backends", "gpufair.pipeline.comparison", "gpufair.cli.doctor"}
MOST_FILES = 15


def imports(*folders):
    """Each module, and the modules that it imports, also inside functions."""
    paths = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    names = {path: ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in paths}
    found = {name: set() for name in names.values()}
    assert found
    for path, name in names.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                whole = {f"{node.module}.{alias.name}" for alias in node.names}
                found[name] |= {one if one in found else node.module for one in whole}
            elif isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
    return found


SOURCE = {name: used for name, used in imports("gpufair", "cpu_fallback").items() if name != "gpufair.__main__"}


def folder_of(module):
    return next((folder for folder in LEVELS if f"{module}.".startswith(f"{folder}.")), None)


def test_every_module_lies_in_a_layer():
    assert [name for name in SOURCE if not folder_of(name)] == ["gpufair"]


@pytest.mark.parametrize("folder", LEVELS)
def test_a_folder_imports_only_those_below_it(folder):
    used = {other for name in SOURCE if folder_of(name) == folder for other in SOURCE[name]}
    assert not [
        name for name in used if folder_of(name) != folder and LEVELS.get(folder_of(name), -1) >= LEVELS[folder]
    ]
    assert "gpufair" not in used or folder == "gpufair.cli"


def test_only_the_choice_of_back_end_and_doctor_know_the_back_ends():
    back_ends = {"gpufair.gpu", "cpu_fallback"}
    users = {
        name for name in SOURCE if folder_of(name) not in back_ends and back_ends & set(map(folder_of, SOURCE[name]))
    }
    assert users and users <= CHOOSE_A_BACK_END


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(SOURCE).static_order()) >= set(SOURCE)


def test_no_folder_is_crowded():
    folders = [path.parent for top in ("gpufair", "cpu_fallback") for path in (ROOT / top).rglob("__init__.py")]
    assert not [folder.name for folder in folders if len(list(folder.glob("[!_]*.py"))) > MOST_FILES]


def test_the_oracles_import_nothing_from_the_package():
    used = set().union(*imports("tests/oracles").values())
    assert not [name for name in used if name.startswith(("gpufair", "cpu_fallback"))]
