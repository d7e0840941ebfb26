"""Which id joins movement to predictions, where either has several."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from gpufair.inputs.columns import check_roles, find, given, headings
from gpufair.inputs.formats.files import open_tables
from gpufair.inputs.formats.frames import is_keyed_by_id
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.names import TIERS, simplified, without_unit
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_PERSON_TIERS = 2  # the later ones name devices and tracks
# A bare "id" is left out: it often numbers the rows of one table, and names the people of the other.
_TIER_OF = {name: number for number, tier in enumerate(TIERS["id"][:-1]) for name in tier}


def open_together(
    movement: Any, predictions: Any, options: ReadingOptions, log: RunLog, indexed_ids: Sequence[str] | None = None
) -> tuple[Any, Any, ReadingOptions]:
    """Both inputs, opened once for all later readers, and options that name the id that they share.

    `indexed_ids` is what `id_columns` gave when an index was prepared, if `movement` is one.
    """
    check_roles(options)
    if indexed_ids is None:
        movement = open_tables(movement, "the movement table", options, log)
    if predictions is None or is_keyed_by_id(predictions):
        return movement, predictions, options
    predictions = open_tables(predictions, "the predictions table", options, log)
    mine = indexed_ids
    if mine is None:
        mine = id_columns(movement.tables[0], options, "id", options.columns.get("prediction_id"))
    theirs = id_columns(predictions.tables[0], options, "prediction_id", mine[0] if mine else None)
    settled = indexed_ids is not None or "id" in options.columns
    shared = _shared_id(mine, theirs, settled, "prediction_id" in options.columns)
    if shared is None:
        return movement, predictions, options
    own, other = shared
    if settled and own != mine[0]:
        cure = "give" if indexed_ids is None else "run gpufair prepare again with"
        raise InputError(
            f"People are known by {mine[0]!r} in the movement data and by {theirs[0]!r} in {predictions.name}, though "
            f"both have {other!r}. To join on that, {cure} --columns id={own}. If the first two do hold the same ids, "
            f"confirm it with --columns prediction_id={theirs[0]}."
        )
    log.notice(f"The inputs are joined on {own!r}, the id that both have. Each of its values counts as one person.")
    return movement, predictions, replace(options, columns={"id": own, "prediction_id": other, **options.columns})


def id_columns(table: Table, options: ReadingOptions, role: str = "id", counterpart: str | None = None) -> list[str]:
    """The name of the column that would be the id, then those of the others that could be.

    Those have usual names, or the name of the other input's id: `counterpart`.
    """
    with suppress(InputError):  # which the table's own reader raises, with the cure that fits it
        unaided = replace(options, columns={})
        chosen = given(table, role, options) if role in options.columns else find(table, "id", unaided, {})
        if chosen is not None:
            names = headings(table)
            others = [name for at, name in enumerate(names) if at != chosen and without_unit(name) in _TIER_OF]
            others.sort(key=lambda name: _TIER_OF[without_unit(name)])
            alike = [name for name in table.columns if counterpart and simplified(name) == simplified(counterpart)]
            return list(dict.fromkeys([names[chosen], *alike, *others]))
    return []


def _shared_id(
    mine: Sequence[str], theirs: Sequence[str], mine_settled: bool, theirs_settled: bool
) -> tuple[str, str] | None:
    """A column of each input to join on in place of the first of each, if both have one of the same name."""
    if not mine or not theirs or without_unit(mine[0]) == without_unit(theirs[0]) or (mine_settled and theirs_settled):
        return None
    pairs = [
        (own, other)
        for own in mine
        for other in (theirs[:1] if theirs_settled else theirs)
        if without_unit(own) == without_unit(other) and without_unit(own) != "id"
    ]
    if with_a_first := [pair for pair in pairs if pair[0] == mine[0] or pair[1] == theirs[0]]:
        return with_a_first[0]
    # "user_id" and "person_id" are two names for people, and a person may have several devices.
    both_people = all(_TIER_OF.get(without_unit(name), 0) < _PERSON_TIERS for name in (mine[0], theirs[0]))
    return pairs[0] if pairs and not both_people else None
