"""Ranking each person's cells with cuDF.

It counts the distinct days of a person's visits to a cell without a running maximum, which CuPy lacks. Sorting the
first days and the last days separately pairs them up anew but covers the same days, and then a visit can overlap only
what the one before it reached.
"""

from typing import Any, NamedTuple

from gpufair.compute.backend import NO_CELL
from gpufair.gpu.device import DeviceArray


class Visits(NamedTuple):
    """Stops that lie in a cell, as int64 columns. There is at least one."""

    person: DeviceArray
    cell: DeviceArray
    first_day: DeviceArray
    last_day: DeviceArray
    duration_us: DeviceArray


def order_with_cudf(cupy: Any, cudf: Any, visits: Visits) -> tuple[DeviceArray, DeviceArray]:
    """Each (person, cell) once, by person and then best first."""
    frame = cudf.DataFrame(visits._asdict())
    last_day = frame.sort_values(["person", "cell", "last_day"], ignore_index=True)["last_day"].to_cupy()
    frame = frame.sort_values(["person", "cell", "first_day"], ignore_index=True)
    person, cell = frame["person"].to_cupy(), frame["cell"].to_cupy()
    terms = {
        "days": _new_days(cupy, _opens_group(cupy, person, cell), frame["first_day"].to_cupy(), last_day),
        "duration_us": frame["duration_us"].to_cupy(),
        "stops": cupy.ones(len(person), dtype="int64"),
    }
    totals = cudf.DataFrame({"person": person, "cell": cell, **terms}).groupby(["person", "cell"]).sum().reset_index()
    # Groups come back in any order, and these keys leave no tie.
    ranked = totals.sort_values(
        ["person", "days", "duration_us", "stops", "cell"],
        ascending=[True, False, False, False, True],
        ignore_index=True,
    )
    return ranked["person"].to_cupy(), ranked["cell"].to_cupy()


def best_cells(cupy: Any, person: DeviceArray, cell: DeviceArray, people: int, count: int) -> DeviceArray:
    """The first `count` cells of each person, as a (people, count) table padded with NO_CELL."""
    rank = cupy.arange(len(person)) - cupy.searchsorted(person, person)
    kept = cupy.flatnonzero(rank < count)
    table = cupy.full((people, count), NO_CELL, dtype="int64")
    table[person[kept], rank[kept]] = cell[kept]
    return table


def _opens_group(cupy: Any, person: DeviceArray, cell: DeviceArray) -> DeviceArray:
    changed = (person[1:] != person[:-1]) | (cell[1:] != cell[:-1])
    return cupy.concatenate([cupy.ones(1, dtype="bool"), changed])


def _new_days(cupy: Any, opens: DeviceArray, first_day: DeviceArray, last_day: DeviceArray) -> DeviceArray:
    reached = cupy.concatenate([last_day[:1], last_day[:-1]])
    return last_day - cupy.where(opens, first_day - 1, cupy.maximum(first_day - 1, reached))
