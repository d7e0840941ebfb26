"""Columns of predictions or truths as numbered classes, and which class is the positive one."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.arrays import nulls, to_numpy
from gpufair.runtime.array_records import array_record
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog

# Each spelling of "yes" with its "no".
OPPOSITES = {"1": "0", "true": "false", "yes": "no", "t": "f", "y": "n"}
FAVOURABLE_WORDS = frozenset(
    {"accept", "accepted", "approve", "approved", "eligible", "good", "grant", "granted", "pass", "passed", "positive"}
)
NAMES_SHOWN = 8


@array_record
class Column:
    """Values as positions in the sorted distinct values. A missing value has the code -1."""

    title: str  # for messages
    codes: NDArray[np.int64]
    distinct: NDArray[np.float64] | list[str]

    @property
    def numeric(self) -> bool:
        return isinstance(self.distinct, np.ndarray)

    @property
    def numbers(self) -> NDArray[np.float64]:
        """The values of a numeric column in which none is missing."""
        return np.asarray(self.distinct, np.float64)[self.codes]

    @property
    def names(self) -> list[str]:
        if isinstance(self.distinct, list):
            return self.distinct
        return [number_name(number) for number in self.distinct.tolist()]

    def take(self, rows: NDArray[np.int64] | NDArray[np.bool_]) -> "Column":
        """These rows, with only the values that they hold."""
        codes = self.codes[rows]
        used = np.bincount(codes + 1, minlength=len(self.distinct) + 1)[1:] > 0
        renumbered = np.append(np.cumsum(used) - 1, -1)[codes]
        if isinstance(self.distinct, list):
            return Column(self.title, renumbered, [self.distinct[code] for code in np.flatnonzero(used)])
        return Column(self.title, renumbered, self.distinct[used])


def numbered(values: pa.Array, title: str) -> Column:
    """Number the values of a float64 or text array."""
    present, codes = ~nulls(values), np.full(len(values), -1)
    if pa.types.is_floating(values.type):
        distinct, codes[present] = np.unique(to_numpy(values, np.float64)[present], return_inverse=True)
        return Column(title, codes, distinct)
    encoded = values.dictionary_encode()
    texts = encoded.dictionary.to_pylist()
    order = sorted(range(len(texts)), key=lambda code: (texts[code].casefold(), texts[code]))
    codes[present] = np.argsort(order)[to_numpy(encoded.indices, np.int32)[present]]
    return Column(title, codes, [texts[code] for code in order])


def number_name(number: float) -> str:
    return repr(float(number) + 0.0).removesuffix(".0")


def as_number(name: str) -> float | None:
    try:
        return float(name)
    except ValueError:
        return None


def plain_spelling(name: str) -> str:
    """One spelling whatever the case, and for "2" and "2.0"."""
    number = as_number(name)
    return name.strip().casefold() if number is None else number_name(number)


def meaning(name: str) -> str:
    """One spelling for labels that mean the same: "Yes", "true" and "1.0" are all "1"."""
    text = plain_spelling(name)
    if text in OPPOSITES:
        return "1"
    return "0" if text in OPPOSITES.values() else text


def matching(names: list[str], wanted: str) -> list[str]:
    """The names that `wanted` refers to. The same text comes first, so that class "T" of many is not class "Y"."""
    same_text = [name for name in names if name.casefold() == wanted.strip().casefold()]
    return same_text or [name for name in names if meaning(name) == meaning(wanted)]


def listing(names: list[str]) -> str:
    """A few labels for a message. Many are only counted: a column with so many may identify people."""
    if len(names) > NAMES_SHOWN:
        return f"{len(names):,} different values"
    return ", ".join(f'"{name}"' for name in names)


def named_positive(names: list[str], wanted: str, title: str, flag: str = "--positive") -> str:
    """The label that --positive names. If all labels are the same, it may be one that nobody has."""
    found = matching(names, wanted)
    if found:
        return found[0]
    if len(names) == 1:
        return wanted
    raise InputError(f'{flag} "{wanted}" is no value of {title}, which holds {listing(names)}. Name one of them.')


def usual_positive(names: list[str], log: RunLog) -> str:
    """The positive one of one or two labels, when the user has named none."""
    meanings = [meaning(name) for name in names]
    if meanings == ["0"]:
        return next((yes for yes, no in OPPOSITES.items() if no == names[0].casefold()), "1")
    if len(names) == 1:
        return names[0]
    if sorted(meanings) == ["0", "1"]:
        return names[meanings.index("1")]
    favourable = [name for name, text in zip(names, meanings, strict=True) if text in FAVOURABLE_WORDS or text == "1"]
    if all(as_number(name) is not None for name in names):
        positive, reason = max(names, key=float), "it is the larger number"
    elif len(favourable) == 1:
        positive, reason = favourable[0], "it reads as favourable"
    else:
        positive, reason = max(names, key=str.casefold), "it comes last in the alphabet"
    log.notice(f'Of {listing(names)}, "{positive}" counts as positive, as {reason}. --positive changes that.')
    return positive
