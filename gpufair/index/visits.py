"""The thorough search's counted visits in an index, from format 3 on."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.index.container import ContainerReader, ContainerWriter, narrowed
from gpufair.index.soundness import are_offsets, fitting_together, require
from gpufair.patterns.visits import LEAST_STOPS, PADDING, CountedVisits, PreparedVisits, VisitCounts, VisitPlan
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog

PLAN_ARRAYS = ("keys", "cells_a_person", "cells", "visit_levels", "bounded_people")


def write_visits(writer: ContainerWriter, prepared: PreparedVisits, log: RunLog) -> dict[str, Any]:
    """One kind at a time. An index is still of use without those that do not fit in memory."""
    records = {}
    for digest, count in prepared.items():
        try:
            records[digest] = _write_kind(writer, count())
        except InputError as error:
            log.notice(f"The index holds no visits for --search thorough, which will count them itself. {error}")
    return records


def _write_kind(writer: ContainerWriter, counted: CountedVisits) -> dict[str, Any]:
    def write_plan(plan: VisitPlan) -> dict[str, Any]:
        visits, held = plan.visits, np.diff(plan.visits.offsets)
        cells, bounded = visits.cells[: visits.offsets[-1]], np.flatnonzero(plan.bounded_people)
        arrays = (visits.keys, narrowed(held, held.max()), narrowed(cells, len(visits.keys)), visits.levels, bounded)
        numbers = dict(zip(PLAN_ARRAYS, map(writer.add, arrays), strict=True))
        return {"levels": plan.levels, "most_cells": plan.most_cells, **numbers}

    return {
        "order": writer.add(counted.order),
        "plans": [plan and write_plan(plan) for plan in counted.plans],
        "sample": writer.add(counted.sample),
    }


def read_visits(reader: ContainerReader, people: int) -> PreparedVisits:
    """The checksums are tested now. The rest waits for an audit that needs these visits."""

    def array(number: int) -> NDArray[Any]:
        checked = reader.array(number)
        reader.release(number)
        return checked

    def checksummed(record: dict[str, Any]) -> Callable[[], CountedVisits]:
        order, sample = reader.array(record["order"], np.int64), reader.array(record["sample"], np.int64)
        arrays = [plan and [array(plan[name]) for name in PLAN_ARRAYS] for plan in record["plans"]]

        def load() -> CountedVisits:
            with fitting_together(reader.path):
                require(np.array_equal(np.sort(order), np.arange(people)) and sample.min() >= 0)
                plans = [plan and _plan(plan, people, *own) for plan, own in zip(record["plans"], arrays, strict=True)]
                for plan in filter(None, record["plans"]):
                    reader.release(plan["cells"])  # they have been copied
            return CountedVisits(order, plans, sample)

        return load

    return {digest: checksummed(record) for digest, record in reader.manifest.get("visits", {}).items()}


def _plan(
    record: dict[str, Any],
    people: int,
    keys: NDArray[Any],
    cells_a_person: NDArray[Any],
    cells: NDArray[Any],
    visit_levels: NDArray[Any],
    bounded: NDArray[Any],
) -> VisitPlan:
    levels, most_cells = tuple(map(int, record["levels"])), tuple(map(int, record["most_cells"]))
    require(levels[0] == 0 and np.all(np.diff(levels) > 0) and levels[-1] < len(LEAST_STOPS) and min(most_cells) >= 0)
    offsets = np.append(0, np.cumsum(cells_a_person, dtype=np.int64))
    require(len(offsets) == people + 1 and are_offsets(offsets, len(cells), 0) and cells.shape == visit_levels.shape)
    require(keys.dtype == np.int64 and keys.ndim == 1 and visit_levels.dtype == np.uint8 and cells.dtype.kind in "iu")
    require(cells.min() >= 0 and cells.max() < len(keys) and visit_levels.max() < len(LEAST_STOPS))
    rises = np.append(True, np.append(cells[1:] > cells[:-1], True))
    rises[offsets] = True  # a person's first cell may be any
    require(rises.all())
    padded, is_bounded = np.zeros(len(cells) + PADDING, np.uint32), np.zeros(people, np.bool_)
    padded[: len(cells)], is_bounded[bounded] = cells, True
    return VisitPlan(VisitCounts(keys, offsets, padded, visit_levels), levels, most_cells, is_bounded)
