"""The accuracy that a phone reports with each fix: a radius in metres, so that larger is worse."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import Mask, nulls
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.values.faults import Fault, Screen
from gpufair.inputs.values.numbers import decimal_mark, floats, is_numeric, parse_numbers, plain_floats
from gpufair.runtime.options import ReadingOptions

POOR_ACCURACY_M = 100.0  # worse than GPS or Wi-Fi gives
_UNREADABLE = Fault(
    "rows_with_an_unreadable_accuracy",
    "an accuracy that is no number",
    "Name a column of metres with --columns accuracy=NAME, or drop --max-accuracy.",
)


class AccuracyReader:
    def __init__(self, dataset: Dataset, options: ReadingOptions) -> None:
        self._dataset, self._options = dataset, options

    def screen(self, columns: Columns, screen: Screen) -> NDArray[np.float32] | None:
        """Apply --max-accuracy, if it was given. The accuracies are then returned, with infinity for unknown ones."""
        limit_m = self._options.max_accuracy
        if limit_m is None:
            return None
        metres, unreadable = self._metres(columns["accuracy"])
        screen.reject(_UNREADABLE, unreadable, columns["accuracy"])
        symptom = f"an accuracy worse than {limit_m:g} m"
        poor = Fault("rows_with_poor_accuracy", symptom, "Give a larger --max-accuracy.", 1, asked_for=True)
        screen.reject(poor, (metres > limit_m) | (metres < 0))  # iOS marks an invalid position with a negative one
        return np.where(metres > 0, np.minimum(metres, limit_m), np.inf).astype(np.float32)

    def count_unheeded(self, columns: Columns) -> int:
        """The poor fixes that are kept for want of --max-accuracy."""
        if self._options.max_accuracy is not None or "accuracy" not in columns:
            return 0
        return int(np.count_nonzero(self._metres(columns["accuracy"])[0] > POOR_ACCURACY_M))

    def _metres(self, column: pa.Array) -> tuple[NDArray[np.float64], Mask]:
        readable = np.zeros(len(column), np.bool_)
        if is_numeric(column.type):
            return floats(column), readable
        if column.type != pa.string():
            return np.full(len(column), np.nan), ~nulls(column)
        if self._options.decimal != "," and (metres := plain_floats(column)) is not None:
            return metres, readable
        text = _without_unit(column)
        if self._options.max_accuracy is None:  # a column that is not used must raise no question
            return np.fmin(parse_numbers(text, ".")[0], parse_numbers(text, ",")[0]), readable
        return parse_numbers(text, self._dataset.once("decimal of accuracies", self._survey_decimal))

    def _survey_decimal(self) -> str:
        columns = (chunk["accuracy"] for chunk in self._dataset.scan("accuracy"))
        texts = (_without_unit(column) for column in columns if column.type == pa.string())
        return decimal_mark(texts, self._dataset.name, self._options.decimal)


def _without_unit(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, r"(\d) ?m\s*$", r"\1")
