"""The manual's lists are those of the code."""

from pathlib import Path

from gpufair.inputs.formats.delimited import LONGEST_LINE_BYTES
from gpufair.inputs.names import USUAL_NAMES
from gpufair.runtime import options

PAGE = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text(encoding="utf-8")


def test_every_recognised_name_is_listed():
    for role, groups in USUAL_NAMES.items():
        assert f"| `{role}` | {'; '.join(', '.join(group.split()) for group in groups)} |" in PAGE


def test_the_limits_are_listed():
    assert f"| a line of text | {LONGEST_LINE_BYTES >> 20} MiB |" in PAGE
    assert f"| `--top-cells` | {options.MAX_TOP_CELLS} |" in PAGE
    assert f"| `--permutations` | {options.MAX_PERMUTATIONS:,} |" in PAGE
    assert f"zone files) | {options.MAX_ZONINGS:,} |" in PAGE
    assert f"multi-class model | {options.MAX_CLASSES} |" in PAGE
