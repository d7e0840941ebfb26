"""Who a hotspot's people are, by the columns of --profile. A profile describes, and is no test.

No count of 1 to 4 people is given, or can be had by subtracting those that are. So a class that is too small on one
side is pooled with others, until the pool is large enough on every side.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.outcomes.classes import Column
from gpufair.report.head_counts import Riders, head_count, heads_by_class
from gpufair.report.own_results import OwnResults
from gpufair.report.words.figures import FEWEST_SHOWN

MOST_CODES = 12  # so few whole numbers may be codes, whose mean says nothing
COMPARED_SHARE = 0.02  # of everyone: the rate of a smaller class is too unsteady to set the gap
FEWEST_COMPARED = 10  # as weights, which are about the number of people on the smaller side

Record = dict[str, Any]
Mask = NDArray[np.bool_]


def kind_of(column: Column) -> str:
    if not column.numeric:
        return "category"
    distinct = np.asarray(column.distinct)
    if len(distinct) <= MOST_CODES and (distinct == distinct.round()).all():
        return "category"
    return "probability" if distinct[0] >= 0 and distinct[-1] <= 1 else "number"


def hotspot_profiles(column: Column, hotspots: Sequence[Mask], riders: Riders = None) -> list[Record]:
    """For each hotspot, its make-up beside everyone else's."""
    kind = kind_of(column)
    if kind != "category":
        return [{"kind": kind, **_averages(column, inside, riders)} for inside in hotspots]
    codes, names = _classes(column, riders)
    in_none = ~np.any(hotspots, axis=0)
    return [{"kind": kind, **_make_up(codes, names, inside, in_none, riders)} for inside in hotspots]


def class_gap(column: Column, results: OwnResults, hotspots: Sequence[Mask], riders: Riders = None) -> Record:
    """Each class's rate or mean, the gap from the highest to the lowest, and the part that the hotspots account for."""
    codes, names = _classes(column, riders)
    counted = results.counted
    people = np.bincount(codes[counted], minlength=len(names))
    means = np.bincount(codes[counted], results.values[counted], len(names)) / np.maximum(people, 1)
    heads = heads_by_class(codes, len(names), riders, counted)
    shown = np.flatnonzero(~_pooled(heads[None], np.zeros(len(names), bool)))
    record: Record = {
        "class": results.shown_class,
        "classes": [{"name": names[code], "people": people[code], "value": means[code]} for code in shown],
    }
    large = shown[people[shown] >= COMPARED_SHARE * people.sum()]
    # The pool is no class of its own, unless there is nothing else to compare with.
    named = [code for code in large if names[code] is not None]
    compared = sorted(named if len(named) > 1 else large, key=lambda code: means[code])
    if len(compared) < 2:
        return record | {"gap": None}
    lowest, highest = compared[0], compared[-1]
    first, second = counted & (codes == highest), counted & (codes == lowest)
    net_gap = results.net[first].mean() - results.net[second].mean()
    error = np.sqrt(sum(results.net[side].var() / np.count_nonzero(side) for side in (first, second)))
    left = _gap_within_hotspots(results.net, first, second, hotspots)
    return record | {
        "highest": names[highest],
        "lowest": names[lowest],
        "gap": means[highest] - means[lowest],
        "net_gap": net_gap if results.controlled else None,
        "gap_error": error,
        "gap_from_hotspots": None if left is None else net_gap - left,
    }


def _gap_within_hotspots(net: NDArray[np.float64], first: Mask, second: Mask, hotspots: Sequence[Mask]) -> float | None:
    """The gap when only people who are in the very same hotspots, or in none, are compared."""
    if not hotspots:
        return None
    kinds = np.zeros(len(net), np.int64)
    for inside in hotspots:
        kinds = np.unique(2 * kinds + inside, return_inverse=True)[1]
    sizes = np.array([np.bincount(kinds, side) for side in (first, second)])
    means = np.array([np.bincount(kinds, side * net) for side in (first, second)]) / np.maximum(sizes, 1)
    weights = sizes.prod(axis=0) / np.maximum(sizes.sum(axis=0), 1)  # as in the Mantel-Haenszel difference
    if weights.sum() < FEWEST_COMPARED:  # the hotspots part the two classes, or nearly
        return None
    return float(np.average(means[0] - means[1], weights=weights))


def _classes(column: Column, riders: Riders) -> tuple[NDArray[np.int64], list[str | None]]:
    """Everyone's class. A missing value is the class "", and None is the pool of those too rare to be named."""
    codes = np.where(column.codes < 0, len(column.distinct), column.codes)
    people = heads_by_class(codes, len(column.distinct) + 1, riders, np.ones(len(codes), bool))
    kept = np.flatnonzero(~_pooled(people[None], np.zeros(len(people), bool)) & (people > 0))
    renumbered = np.full(len(people), len(kept))
    renumbered[kept] = np.arange(len(kept))
    every_name = [*column.names, ""]
    return renumbered[codes], [*(every_name[code] for code in kept), None]


def _pooled(counts: NDArray[np.int64], pooled: Mask) -> Mask:
    """From (sides, classes) of people: these classes, and all others that must be pooled so that no count is small."""

    def small(people: NDArray[np.int64]) -> Any:
        return ((people > 0) & (people < FEWEST_SHOWN)).any(axis=0)

    pooled = pooled | small(counts) | ~counts.any(axis=0)
    for code in np.argsort(counts.sum(axis=0), kind="stable"):
        pool = counts[:, pooled].sum(axis=1)
        if not small(pool):
            break
        pooled[code] |= counts[(pool > 0) & (pool < FEWEST_SHOWN), code].any()
    return pooled


def _make_up(codes: NDArray[np.int64], names: list[str | None], inside: Mask, in_none: Mask, riders: Riders) -> Record:
    own, others = (np.bincount(codes[side], minlength=len(names)) for side in (inside, ~inside))
    # With several hotspots, those in none are everyone else less the other hotspots.
    heads = np.array([heads_by_class(codes, len(names), riders, side) for side in (inside, ~inside, in_none)])
    pooled = _pooled(heads, np.array([name is None for name in names]))
    rows = [(names[code], own[code], others[code]) for code in np.flatnonzero(~pooled)]
    if heads[:2].sum(axis=1).min() < FEWEST_SHOWN:
        rows = []
    if rows and (own + others)[pooled].any():
        rows.append((None, own[pooled].sum(), others[pooled].sum()))
    record: Record = {
        "classes": [
            {"name": name, "inside": one / own.sum(), "outside": rest / others.sum()} for name, one, rest in rows
        ]
    }
    commonest = own.argmax()
    if pooled[commonest] and names[commonest] is not None and own.sum() - own[commonest] < FEWEST_SHOWN <= own.max():
        record["nearly_all"] = names[commonest]
    return record


def _averages(column: Column, inside: Mask, riders: Riders) -> Record:
    """Over those who have a value. Their number is not given, as few may lack one."""
    known = (column.codes >= 0) & np.isfinite(column.numbers)
    sides = {"inside": column.numbers[known & inside], "outside": column.numbers[known & ~inside]}
    enough = min(head_count(riders, known & side) for side in (inside, ~inside)) >= FEWEST_SHOWN
    record: Record = {side: values.mean() if enough else None for side, values in sides.items()}
    for side, values in sides.items():  # rounded, as a median may be one person's own value
        record[f"median_{side}"] = float(f"{np.median(values):.3g}") if enough else None
    if enough and head_count(riders, inside & ~known) >= FEWEST_SHOWN:
        record["missing_inside"] = np.mean(~known[inside])
    return record
