"""Finding the people who have both movement and a prediction."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import encode, plain, take, to_mask
from gpufair.inputs.places import loosely
from gpufair.inputs.records import Predictions
from gpufair.inputs.values.ids import match_ids
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.text import people_text

WORRYING_SHARE = 0.1  # of people who are left out
Positions = NDArray[np.int64]


def _replacing(pattern: str, replacement: str) -> Callable[[pa.Array], pa.Array]:
    return partial(pc.replace_substring_regex, pattern=pattern, replacement=replacement)


# Each way in which two spellings of one id may differ, with what takes that difference away.
_SPELLINGS = {
    'a decimal point ("7.0" and "7")': _replacing(r"\.0+$", ""),
    "upper and lower case": pc.utf8_lower,
    "spaces or punctuation": _replacing(r"^(-\d)|[^\pL\pN]", r"\1"),  # a minus sign stays
    'leading zeros ("007" and "7")': _replacing(r"(\d)$|0+(\d+)|(\d+)", r"\1\2\3"),
}


def match_people(
    predictions: Predictions, movement_ids: pa.Array, log: RunLog, strictness: str | None = None
) -> tuple[Positions, Positions]:
    """Their ascending positions in `movement_ids`, and their rows in the predictions. `strictness` is --match-ids."""
    people, rows = match_ids(movement_ids, predictions.ids)
    if strictness != "exact" and len(people) < min(len(movement_ids), len(predictions.ids)):
        people, rows = _with_other_spellings(predictions, movement_ids, people, rows, strictness == "loose", log)
    if not len(people):
        role = "trip" if log.speaks_of_trips else "id"
        raise InputError(
            f"The movement data and {predictions.name} have no ids in common. Check that both describe the same "
            f"people, and name the id columns with --columns {role}=..,prediction_id=.."
        )
    if strictness != "exact" and len(people) < len(movement_ids):
        _doubt_split_people(movement_ids, people, log)
    unpredicted, unseen = len(movement_ids) - len(people), len(predictions.ids) - len(people)
    if predictions.empty_ids is not None and len(predictions.empty_ids):  # counted when they were read
        unpredicted -= len(match_ids(take(movement_ids, _others(movement_ids, people)), predictions.empty_ids)[0])
    log.drop("people_with_no_prediction", unpredicted)
    log.drop("people_with_no_movement", unseen)
    # People missing on one side only are a sample; on both sides, the ids may be spelt differently.
    if min(unpredicted, unseen) > WORRYING_SHARE * len(people):
        log.warn(
            f"Only {len(people):,} people are in both inputs: {unpredicted:,} have no prediction and {unseen:,} "
            "have no movement. Check that both inputs spell ids in the same way."
        )
    return np.ascontiguousarray(people, np.int64), rows


def _others(ids: pa.Array, positions: Positions) -> Positions:
    return np.delete(np.arange(len(ids)), positions)


def _doubt_split_people(movement_ids: pa.Array, people: Positions, log: RunLog) -> None:
    """Someone with two spellings in the movement data loses the rows of one, and still counts as placed."""
    if pa.types.is_integer(movement_ids.type):
        return
    loose = loosely(plain(movement_ids).cast(pa.string()))
    others = take(loose, _others(movement_ids, people))
    if twins := np.count_nonzero(to_mask(pc.is_in(others, value_set=take(loose, people)))):
        log.warn(
            f"In the movement data, {twins:,} of the ids with no prediction differ only in case or leading zeros from "
            "one that has a prediction. If those are the same people, part of their movement is left out, which can "
            "hide a bias: spell each id in one way. If not, confirm with --match-ids exact."
        )


def _with_other_spellings(
    predictions: Predictions, movement_ids: pa.Array, people: Positions, rows: Positions, join: bool, log: RunLog
) -> tuple[Positions, Positions]:
    """Also pairs those who are left over on both sides and whose ids are nearly the same, or refuses."""
    left, right = _others(movement_ids, people), _others(predictions.ids, rows)
    sides = [plain(take(movement_ids, left)), plain(take(predictions.ids, right))]
    if all(pa.types.is_integer(side.type) for side in sides):
        return people, rows
    texts = pa.concat_arrays([side.cast(pa.string()) for side in sides])

    def pairs(*ignored: str) -> tuple[Positions, Positions, int]:
        """One to one, and the number of spellings that are shared in any way."""
        distinct, codes = encode(reduce(lambda text, name: _SPELLINGS[name](text), ignored, texts))
        own, other = codes[: len(left)], codes[len(left) :]
        counts = np.stack([np.bincount(side, minlength=len(distinct)) for side in (own, other)])
        row_of = np.zeros(len(distinct), np.int64)
        row_of[other] = right
        single = (counts == 1).all(axis=0)[own]
        return left[single], row_of[own[single]], int(np.count_nonzero(counts.min(axis=0)))

    more_people, more_rows, shared = pairs(*_SPELLINGS)
    if not shared:
        return people, rows
    differences = " or ".join(name for name in _SPELLINGS if pairs(name)[2]) or "case, zeros or punctuation"
    if not join and len(more_people):
        have = f"have {len(people):,} ids" if len(people) else "have no ids"
        raise InputError(
            f"The movement data and {predictions.name} {have} in common, and {len(more_people):,} more that differ "
            f"only in {differences}. If those are the same people, give --match-ids loose; if not, --match-ids exact."
        )
    if len(more_people):
        log.notice(f"Joined the ids of {people_text(len(more_people))}, which differ only in {differences}.")
    if shared > len(more_people):
        log.warn(
            f"Some ids differ only in {differences}, but {shared - len(more_people):,} of them could each be paired in "
            "several ways, so those people are left out. Spell each person's id in one way in both inputs."
        )
    people, rows = np.concatenate((people, more_people)), np.concatenate((rows, more_rows))
    order = np.argsort(people)
    return people[order], rows[order]
