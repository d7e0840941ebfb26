"""Which column holds the model's predictions, and not the truth or the model's confidence."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpufair.inputs.columns import Roles, find, free_columns, given, heading, headings, tie
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.names import INDEX_NAMES, KNOWN_NAMES, TIERS, without_unit, words
from gpufair.inputs.values.numbers import plain_floats, tidy
from gpufair.runtime.errors import InputError
from gpufair.runtime.options import MAX_CLASSES, ReadingOptions

_PREDICTIONS, _DECISIONS, _SCORES, _PROBABILITIES, _LABELS = TIERS["prediction"]
_TRUTHS = frozenset().union(*TIERS["truth"])
# Names that are the truth to one tool and the predicted class to another.
_EITHER = _LABELS | {"labels", "class", "category", "result", "response", "output"}

_PREDICTION_WORDS = frozenset({"pred", "preds", "predict", "predicted", "prediction", "predictions", "yhat"})
_SCORE_WORDS = frozenset({"score", "scores", "prob", "probs", "proba", "probability", "probabilities", "logit"})
_CONFIDENCE_WORDS = frozenset({"confidence", "conf", "certainty", "uncertainty"})
_TRUTH_WORDS = frozenset({"true", "truth", "actual", "observed", "gt"})
# What makes "prediction_date" or "rawPrediction" something other than the prediction.
_ABOUT_WORDS = frozenset(
    {"id", "date", "time", "timestamp", "at", "version", "raw", "error", "correct", "lower", "upper", "std", "var"}
)
_CONVINCING_SCORES = 20
MODEL_WORDS = _PREDICTION_WORDS | _SCORE_WORDS | _CONFIDENCE_WORDS | _TRUTH_WORDS | _EITHER


def find_prediction(table: Table, options: ReadingOptions, taken: Roles) -> int | None:
    """Predicted classes come before scores, and scores before a mere "label"."""
    if "prediction" in options.columns:
        return given(table, "prediction", options)
    free = free_columns(table, options, taken)

    def named(names: set[str]) -> list[int]:
        return [at for at, name in free.items() if without_unit(name) in names]

    marked = [at for at, name in free.items() if _says_predicted(set(words(name)))]
    scores = named(_SCORES) or named(_PROBABILITIES)
    either_order = (scores or marked) if options.wants_scores else (marked or scores)
    found = _spark_label(table, named(_PREDICTIONS)) or named(_DECISIONS) or either_order or named(_LABELS)
    if len(found) > 1:
        raise tie(table, "prediction", found)
    if found and found == scores and not options.wants_scores:
        truth = find(table, "truth", options, taken) if options.metric != "parity" else None
        if labels := [at for at in named(_EITHER) if at != truth]:
            raise InputError(
                f"In {table.name} either {heading(table, labels[0])} is the prediction and {heading(table, found[0])} "
                "the model's confidence in it, as PyCaret writes them, or the first is the truth and the second the "
                f"prediction. Say which: --columns prediction={free[labels[0]]} or --columns "
                f"prediction={free[found[0]]}."
            )
    return found[0] if found else None


def _says_predicted(name_words: set[str]) -> bool:
    others = _SCORE_WORDS | _CONFIDENCE_WORDS | _TRUTH_WORDS | _ABOUT_WORDS
    return bool(name_words & _PREDICTION_WORDS) and not name_words & others


def _spark_label(table: Table, found: list[int]) -> list[int]:
    """Spark ML numbers the classes in "prediction", and gives the same classes by name in "predictedLabel"."""
    names = [headings(table)[at] for at in found]
    if sorted(names) == ["predictedLabel", "prediction"] and "rawPrediction" in table.columns:
        return [found[names.index("predictedLabel")]]
    return found


def only_other(table: Table, options: ReadingOptions, taken: Roles) -> int | None:
    """The one column that is left for the prediction, unless it says that it is something else."""
    asked = {role: given(table, role, options) for role in options.columns}
    names = {at: name for at, name in _own_columns(table, options, taken | asked).items() if not _says_truth(name)}
    left = [at for at, name in names.items() if not _CONFIDENCE_WORDS.intersection(words(name))] or list(names)
    if len(left) != 1 or without_unit(names[left[0]]) in KNOWN_NAMES | {"stratum", "household", "householdid"}:
        return None
    return left[0]


def _own_columns(table: Table, options: ReadingOptions, taken: Roles) -> dict[int, str]:
    """The columns with no role that are neither row numbers nor part of the file's path."""
    return {
        at: name
        for at, name in free_columns(table, options, taken).items()
        if at < len(table.columns) and at != table.row_index and without_unit(name) not in INDEX_NAMES
    }


def _says_truth(name: str) -> bool:
    return without_unit(name) in _TRUTHS or bool(_TRUTH_WORDS.intersection(words(name)))


def check_for_rivals(table: Table, options: ReadingOptions, roles: Roles) -> None:
    """A "label" may be the truth and a "score" a confidence, if a column of an unknown name looks like predictions."""
    chosen = roles["prediction"]
    if "prediction" in options.columns or chosen >= len(table.columns):
        return
    others, name = _own_columns(table, options, roles), without_unit(table.columns[chosen])
    may_be_truth = name in _LABELS and "truth" not in roles and not any(map(_says_truth, others.values()))
    may_be_confidence = name in _SCORES | _PROBABILITIES and not options.wants_scores
    unknown = [
        at
        for at, other in others.items()
        if without_unit(other) not in KNOWN_NAMES
        and not (_CONFIDENCE_WORDS | _ABOUT_WORDS | _TRUTH_WORDS).intersection(words(other))
    ]
    if not unknown or not (may_be_truth or may_be_confidence):
        return
    values = {at: _distinct(column) for at, column in table.sample([chosen, *unknown]).items()}
    if may_be_truth:
        named = [at for at in unknown if MODEL_WORDS.intersection(words(others[at]))]
        rivals = [at for at in unknown if at in named or _could_predict(values[at], values[chosen])]
        remark = "often holds the truth"
    else:
        rivals = [at for at in unknown if 1 < len(values[at]) <= MAX_CLASSES and _is_confidence(values[chosen])]
        remark = "is never below 0.5, like a model's confidence in the class that it predicts"
    if rivals:
        raise tie(table, "prediction", [*rivals, chosen], f"{heading(table, chosen)} {remark}.")


def _is_confidence(values: pa.Array) -> bool:
    numbers = plain_floats(values) if len(values) >= _CONVINCING_SCORES else None
    return numbers is not None and bool(numbers.min() >= 0.5 and numbers.max() <= 1)


def _distinct(column: pa.Array) -> pa.Array:
    return pc.unique(tidy(column)).drop_null()


def _could_predict(values: pa.Array, labels: pa.Array) -> bool:
    """Whether these are the labels' own classes, two classes for their two, or probabilities."""
    numbers = plain_floats(values) if len(values) else None
    if numbers is not None and len(numbers) > 1 and numbers.min() >= 0 and numbers.max() <= 1:
        return True
    label_numbers = plain_floats(labels) if len(labels) else None
    if numbers is not None and label_numbers is not None:
        return len(numbers) > 1 and bool(np.isin(numbers, label_numbers).all())
    classes, label_classes = ({text.casefold() for text in column.to_pylist()} for column in (values, labels))
    return len(classes) > 1 and (classes <= label_classes or classes in ({"true", "false"}, {"yes", "no"}))
