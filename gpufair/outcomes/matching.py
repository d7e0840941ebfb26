"""Finding the people who have both movement and a prediction."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.inputs.arrays import take
from gpufair.inputs.records import Predictions
from gpufair.inputs.values.ids import match_ids
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog

WORRYING_SHARE = 0.1  # of people who are left out
IDS_SAMPLED = 200_000


def match_people(
    predictions: Predictions, movement_ids: pa.Array, log: RunLog
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Their positions in `movement_ids`, and their rows in the predictions."""
    people, rows = match_ids(movement_ids, predictions.ids)
    if not len(people):
        advice = _id_cure(movement_ids, predictions.ids) or (
            "Check that both describe the same people, and name the id columns with --columns id=..,prediction_id=.."
        )
        raise InputError(f"The movement data and {predictions.name} have no ids in common. {advice}")
    unpredicted, unseen = len(movement_ids) - len(people), len(predictions.ids) - len(people)
    if predictions.empty_ids is not None and len(predictions.empty_ids):  # counted when they were read
        unpredicted -= len(match_ids(movement_ids, predictions.empty_ids)[0])
    log.drop("people_with_no_prediction", unpredicted)
    log.drop("people_with_no_movement", unseen)
    # People missing on one side only are a sample; on both sides, the ids may be spelt differently.
    if unpredicted and unseen:
        cure = _id_cure(_without(movement_ids, people), _without(predictions.ids, rows))
        if cure or min(unpredicted, unseen) > WORRYING_SHARE * len(people):
            log.warn(
                f"Only {len(people):,} people are in both inputs: {unpredicted:,} have no prediction and {unseen:,} "
                f"have no movement. {cure or 'Check that both inputs spell ids in the same way.'}"
            )
    return np.ascontiguousarray(people, np.int64), rows


def _without(ids: pa.Array, positions: NDArray[np.int64]) -> pa.Array:
    return take(ids, np.delete(np.arange(len(ids)), positions))


def _id_cure(left: pa.Array, right: pa.Array) -> str | None:
    """How the two inputs seem to spell the same ids differently, if they do."""
    sides = [[str(value) for value in ids[:IDS_SAMPLED].to_pylist()] for ids in (left, right)]
    for difference, simplify in (
        ('leading zeros ("007" is not "7")', lambda text: text.lstrip("0")),
        ('a decimal point ("7.0" is not "7")', lambda text: text.removesuffix(".0")),
        ("upper and lower case", str.casefold),
        ("spaces or punctuation", lambda text: "".join(filter(str.isalnum, text))),
    ):
        if not set(map(simplify, sides[0])).isdisjoint(map(simplify, sides[1])):
            return f"Some ids differ only in {difference}: save both inputs with ids as text, spelt in the same way."
    return None
