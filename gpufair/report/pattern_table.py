"""patterns.csv: writing it without pandas, and reading it back unchanged."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import NO_CELL
from gpufair.patterns.packing import Groups
from gpufair.report.assessment import Assessment
from gpufair.scan.contrasts import contrast
from gpufair.zonings.visited import condition_texts
from gpufair.zonings.zoning import Regions

if TYPE_CHECKING:
    import pandas as pd

CELL_SEPARATOR = " & "
TEXT_COLUMNS = ("zoning", "cells", "class")
ROWS_AT_ONCE = 20_000
# A spreadsheet may run text that starts so. An apostrophe stops it, and is itself guarded so as to be reversible.
_FORMULA_START = re.compile(r"[\s'=+\-@＝＋－＠]")
# Opened with semicolons or tabs as the separator, quotes no longer hold a field together, and each piece is a cell.
_PIECE_START, _FORMULA_AHEAD = r"(?<=[;\t\r\n])", r"""(?=[\s"']*[=+\-@＝＋－＠])"""
_INNER_FORMULA = re.compile(_PIECE_START + _FORMULA_AHEAD)
_GUARD = re.compile(f"^'|{_PIECE_START}'{_FORMULA_AHEAD}")


def patterns_csv(assessment: Assessment) -> bytes:
    """The significant patterns, strongest first."""
    content = io.BytesIO()
    for number, columns in enumerate(_blocks(assessment)):
        text = io.StringIO()
        if number == 0:
            text.write(",".join(columns) + "\n")
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        for name in columns.keys() & TEXT_COLUMNS:
            columns[name] = list(map(spreadsheet_text, columns[name]))
        writer.writerows(zip(*columns.values(), strict=True))
        content.write(text.getvalue().encode(errors="replace"))
    return content.getvalue()


def spreadsheet_text(text: str) -> str:
    """The text as a CSV field that no spreadsheet takes for a formula, whichever separator it is opened with."""
    text = _INNER_FORMULA.sub("'", text)
    return "'" + text if _FORMULA_START.match(text) else text


def read_patterns(content: bytes) -> "pd.DataFrame":
    """The table, indexed by the pattern's number: its row in the file, from 1."""
    import pandas as pd
    import pyarrow as pa
    from pyarrow import csv as arrow_csv  # unlike pandas 2, it reads every float back exactly

    types = {"people": "int64", "within_tolerance": "bool", **dict.fromkeys(TEXT_COLUMNS, "string")}
    types |= dict.fromkeys(("inside", "outside", "expected", "statistic", "p_value", "log_likelihood_ratio"), "float64")
    table = arrow_csv.read_csv(
        pa.BufferReader(content),
        parse_options=arrow_csv.ParseOptions(newlines_in_values=True),
        convert_options=arrow_csv.ConvertOptions(column_types=types),
    ).to_pandas()
    for name in table.columns.intersection(TEXT_COLUMNS):
        table[name] = table[name].str.replace(_GUARD, "", regex=True)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="pattern"))


def group_columns(assessment: Assessment, groups: Groups) -> dict[str, list[Any]]:
    """Groups against everyone else; `class`, `expected` and `within_tolerance` appear only where they apply."""
    outcomes, tolerance = assessment.outcomes, assessment.options.scan.tolerance
    contrasts = contrast(outcomes, groups)
    columns = {
        "people": groups.sizes.tolist(),
        "inside": contrasts.inside.tolist(),
        "outside": contrasts.outside.tolist(),
    }
    if contrasts.shown_class is not None:
        columns["class"] = [outcomes.classes[number] for number in contrasts.shown_class.tolist()]
    if outcomes.equalized_odds:
        columns["people_inside_rate"] = contrasts.counted_inside.tolist()
        columns["people_outside_rate"] = contrasts.counted_outside.tolist()
    if contrasts.expected is not None:
        columns["expected"] = contrasts.expected.tolist()
    if tolerance is not None:
        columns["within_tolerance"] = (contrasts.disparity <= tolerance).tolist()
    return columns


def _blocks(assessment: Assessment) -> Iterator[dict[str, list[Any]]]:
    """The columns, a block of rows at a time; one empty block if nothing is significant."""
    patterns = assessment.findings.significant
    zonings, thorough = assessment.zonings, assessment.options.scan.search == "thorough"
    names = [zoning.name for zoning in zonings]
    for first in range(0, max(len(patterns), 1), ROWS_AT_ONCE):
        last = min(first + ROWS_AT_ONCE, len(patterns))
        positions = patterns.zoning[first:last].tolist()
        group = group_columns(assessment, patterns.groups.between(first, last))
        yield {
            "zoning": [names[position] for position in positions],
            "cells": _cells_texts(zonings, patterns.zoning[first:last], patterns.cells[first:last]),
            **{name: group.pop(name) for name in ("people", "inside", "outside")},
            "statistic": patterns.scores[first:last].tolist(),
            "p_value": assessment.findings.p_values[first:last].tolist(),
            **group,
            **({"log_likelihood_ratio": patterns.ratios[first:last].tolist()} if thorough else {}),
            **({"unit": ["trip"] * (last - first)} if assessment.options.scan.unit == "trip" else {}),
        }


def _cells_texts(zonings: Sequence[Regions], positions: NDArray[np.int32], cells: NDArray[np.int64]) -> list[str]:
    texts = np.full(cells.shape, None, object)
    for position in np.unique(positions):
        own = (positions == position)[:, None] & (cells != NO_CELL)
        distinct, places = np.unique(cells[own], return_inverse=True)
        texts[own] = np.array(condition_texts(zonings[position], distinct), object)[places]
    return [CELL_SEPARATOR.join([text for text in row if text is not None]) for row in texts.tolist()]
