"""Keeping out of a result the labels that very few people have, as one may be an id in the wrong column."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpufair.outcomes.classes import FAVOURABLE_WORDS, Column, as_number, matching, meaning
from gpufair.runtime.log import RunLog

FEWEST_HOLDERS = 5
RARE_SHARE = 0.05
SMALLEST_ID = 100  # smaller numbers are ratings and the like


def withhold_rare_labels(
    columns: Sequence[Column], classes: tuple[str, ...], measure: str, positive: str | None, log: RunLog
) -> tuple[tuple[str, ...], str]:
    """The names of the classes and of the measure, as they may be handed on. No outcome changes."""
    if not classes:
        return classes, measure
    # Numbers that a threshold has turned into classes are quoted nowhere.
    quoted = [column for column in columns if not column.numeric or len(column.distinct) <= len(classes)]
    rare = list(dict.fromkeys(name for column in quoted for name in _rare(column)))
    said = " ".join([measure, *log.warnings, *log.notices])
    named = [] if positive is None else matching(rare, positive)
    rare = [name for name in rare if name not in named and (name in classes or f'"{name}"' in said)]
    stand_ins = {name: f"rare label {number}" for number, name in enumerate(rare, 1)}
    for name, stand_in in stand_ins.items():
        log.show(f'"{name}" is called "{stand_in}" in the result.', warning=False)
        log.reword(f'"{name}"', f'"{stand_in}"')
        measure = measure.replace(f'"{name}"', f'"{stand_in}"')
    if stand_ins:
        log.notice(
            f"Labels that fewer than {FEWEST_HOLDERS} people have are numbered, not named, in case they are ids."
        )
    return tuple(stand_ins.get(name, name) for name in classes), measure


def _rare(column: Column) -> Iterator[str]:
    holders = np.bincount(column.codes, minlength=len(column.distinct))
    for name, count in zip(column.names, holders.tolist(), strict=True):
        if count < FEWEST_HOLDERS and count <= RARE_SHARE * len(column.codes) and _may_be_an_id(name):
            yield name


def _may_be_an_id(name: str) -> bool:
    if (number := as_number(name)) is not None:
        return number.is_integer() and abs(number) >= SMALLEST_ID
    return meaning(name) not in ("0", "1", *FAVOURABLE_WORDS)
