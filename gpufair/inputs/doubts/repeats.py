"""Rows that a join has repeated. With no id, each copy counts as a person, and copies agree as people do not."""

import numpy as np
from numpy.typing import NDArray

from gpufair.inputs.arrays import encode, nulls
from gpufair.inputs.columns import Roles
from gpufair.inputs.formats.tables import Table
from gpufair.inputs.names import INDEX_NAMES, without_unit
from gpufair.runtime.log import RunLog

_PLACE_ROLES = ("lon", "lat", "x", "y", "geometry", "place")
_MOST_COLUMNS = 40
_CONVINCING = 8  # rows or places that chance does not explain
_CHANCE_SHARE = 0.2  # of what is seen, at most
_REPEATED_SHARE = 0.02  # of the rows; fewer repeats do little harm
Codes = NDArray[np.int64]


def check_for_repeats(table: Table, roles: Roles, name: str, log: RunLog) -> None:
    """For points that carry their predictions, and are one person each. The first rows are judged."""
    place = [at for role, at in roles.items() if role in _PLACE_ROLES]
    others = [at for at in range(len(table.columns)) if at not in (*place, roles["prediction"], roles.get("id"))]
    if max(*place, roles["prediction"]) >= len(table.columns):
        return
    sample = table.sample([*place, roles["prediction"], *others[:_MOST_COLUMNS]])
    usable = ~np.logical_or.reduce([nulls(sample[at]) for at in (*place, roles["prediction"])])
    codes = {at: encode(column)[1][usable].astype(np.int64) for at, column in sample.items()}
    where, prediction = _combined([codes[at] for at in place]), _combined([codes[roles["prediction"]]])
    if _repeats(_combined([where, prediction])) < max(_CONVINCING, _REPEATED_SHARE * len(where)):
        return
    # What follows from the position alone, such as a district, repeats with it whoever the rows are.
    personal = [at for at in others[:_MOST_COLUMNS] if _repeats(_combined([where, codes[at]])) < _repeats(where)]
    index = [at for at in personal if without_unit(table.columns[at]) in INDEX_NAMES]
    rest = [at for at in personal if at not in index]
    values = [_combined([prediction, *(codes[at] for at in columns)]) for columns in (index, rest)]
    repeats = _where_all_agree(where, prediction) or max(
        _beyond_chance(where, own) or _in_multiples(_combined([where, own])) for own in values
    )
    if repeats >= max(_CONVINCING, _REPEATED_SHARE * len(where)):
        log.warn(
            f"Rows repeat in {name}: {repeats:,} of {len(where):,} have the position and prediction of another, far "
            "more than chance explains. Each counts as a person, so copies from a join can give a false finding. Keep "
            "one row for each person, or name them with --columns id=NAME. Distinct people repeat like this only if "
            "their position settles their prediction."
        )


def _combined(columns: list[Codes]) -> Codes:
    """A number from 0 for each distinct row."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = np.unique(codes * (column.max(initial=0) + 1) + column, return_inverse=True)[1]
    return codes


def _repeats(codes: Codes) -> int:
    return len(codes) - int(codes.max(initial=-1)) - 1


def _where_all_agree(where: Codes, prediction: Codes) -> int:
    """The repeats, if hardly any position has two different predictions although many would by chance."""
    both = _combined([where, prediction])
    mixed = np.count_nonzero(np.bincount(where[np.unique(both, return_index=True)[1]]) > 1)
    sizes, places = np.unique(np.bincount(where), return_counts=True)
    shares = np.bincount(prediction) / len(prediction)
    expected = sum(count * (1 - (shares**size).sum()) for size, count in zip(sizes, places, strict=True))
    return _repeats(both) if expected - mixed >= _CONVINCING and mixed <= _CHANCE_SHARE * expected else 0


def _beyond_chance(where: Codes, rest: Codes) -> int:
    """The rows that repeat whole, if few do once positions are dealt out at random."""
    seen = _repeats(_combined([where, rest]))
    order = np.lexsort((rest, where))  # so that the order of the file has no say
    by_chance = _repeats(_combined([np.random.default_rng(0).permutation(where[order]), rest[order]]))
    return seen if by_chance <= _CHANCE_SHARE * seen else 0


def _in_multiples(rows: Codes) -> int:
    """The repeats, if too many rows come exactly k times. This holds up where many people share each position.

    However the rates of rows differ, independent ones have n(k)^2 <= (k + 1) / k * n(k - 1) * n(k + 1) on average.
    """
    seen = np.append(np.bincount(np.bincount(rows)), 0).astype(np.float64)
    times = np.arange(2, len(seen) - 1)
    most = np.sqrt((times + 1) / times * (seen[times - 1] + 1) * (seen[times + 1] + 1))
    return _repeats(rows) if (seen[times] - 4 * np.sqrt(seen[times]) > 1.5 * most + _CONVINCING).any() else 0
