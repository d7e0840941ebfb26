"""Numbers that seem to be codes for "missing": far from all others, and shared by many."""

import re

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.values.numbers import floats
from gpufair.runtime.log import RunLog

_USUAL_CODE = re.compile(r"9|-?(?:9{2,}(?:\.9+)?|8{2,}|7{2,}|9+[5-8]|2147483647)|-[1-9]|-1{2,}|-3276[78]|-2147483648")
_MOST_CODES = 4  # at each end, as in 7777, 8888 and 9999
_MANY_VALUES = 10  # with fewer, a column holds classes or counts, and gaps are ordinary
_FEWEST_PEOPLE = 3
_FEWEST_IF_UNUSUAL, _SHARE_IF_UNUSUAL = 5, 0.005


def doubt_codes(values: pa.Array, where: str, scope: str, log: RunLog) -> None:
    """`values` has one for each person, and `scope` is what --missing calls the column."""
    if values.type != pa.float64():
        return
    numbers = floats(values)
    distinct, people = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    # The low end is the high end of the negated values. Each is judged without the other's possible codes.
    found = [*_codes_on_top(distinct, people, 1), *_codes_on_top(-distinct[::-1], people[::-1], -1)]
    if found:
        rest = distinct[~np.isin(distinct, found)]
        names = [_name(code) for code in sorted(found)]
        log.warn(
            f"{where} is {' or '.join(names)} for {people[np.isin(distinct, found)].sum():,} people, apart from all "
            f"its other {len(rest):,} values. If that is a code for a missing value, it distorts the audit: give "
            f"--missing {','.join(f'{scope}={name}' for name in names)}."
        )


def _name(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def _codes_on_top(distinct: NDArray[np.float64], people: NDArray[np.int64], sign: int) -> list[float]:
    """The shared values above the lowest gap that sets all those above it apart."""
    usual = {at: bool(_USUAL_CODE.fullmatch(_name(sign * distinct[at]))) for at in _ends(len(distinct))}
    lowest = next((at for at in range(min(_MOST_CODES, len(distinct))) if not usual[at]), 0)
    for first in range(max(lowest + 2, len(distinct) - _MOST_CODES), len(distinct)):
        top, others = range(first, len(distinct)), first - lowest
        gap, width = distinct[first] - distinct[first - 1], distinct[first - 1] - distinct[lowest]
        if any(sign * distinct[at] in (0, 1) for at in top):
            continue
        if all(usual[at] for at in top):
            spacing = (distinct[first - 1] - distinct[max(lowest, first - 6)]) / min(5, others - 1)
            only_negatives = sign < 0 and distinct[first - 1] <= 0 < distinct[first] and gap >= spacing
            apart = gap > width or (others > _MANY_VALUES and (gap > max(width / 10, 10 * spacing) or only_negatives))
            fewest: float = _FEWEST_PEOPLE
            if apart and people[first:].sum() >= fewest:
                return [sign * distinct[at] for at in top]
        elif others > _MANY_VALUES and gap > 2 * width:
            fewest = max(_FEWEST_IF_UNUSUAL, _SHARE_IF_UNUSUAL * people.sum())
            if shared := [sign * distinct[at] for at in top if people[at] >= fewest]:
                return shared
    return []


def _ends(size: int) -> set[int]:
    return {*range(min(_MOST_CODES, size)), *range(max(0, size - _MOST_CODES), size)}
