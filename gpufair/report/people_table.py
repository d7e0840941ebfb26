"""people.parquet: who is in which pattern and hotspot. It is the only result file that holds ids."""

import io
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
from gpufair.inputs.arrays import from_numpy, plain, to_numpy
from gpufair.inputs.values.ids import are_row_ids
from gpufair.patterns.packing import Groups, batches
from gpufair.report.assessment import Assessment

if TYPE_CHECKING:
    import pandas as pd

MEMBERSHIPS_AT_ONCE = 4_000_000  # a row group: bounds the memory of writing and of reading
FEWEST_A_PASS, MOST_PASSES = 6, 8  # row groups that one pass over the patterns fills, and passes


def people_parquet(assessment: Assessment) -> bytes:
    ids, groups = plain(assessment.outcomes.ids), assessment.findings.significant.groups
    hotspot, row_of = np.zeros(len(ids), np.int32), np.arange(len(ids), dtype=np.uint32)
    for found in reversed(assessment.hotspots):  # so that a person in several has the first
        hotspot[found.members] = found.number
    if are_row_ids(assessment.outcomes.ids):  # back in the order of the user's rows
        order = np.argsort(to_numpy(ids, np.int64))
        ids, hotspot, row_of = ids.take(from_numpy(order)), hotspot[order], np.argsort(order).astype(np.uint32)
    schema = pa.schema({"id": ids.type, "flagged": pa.bool_(), "hotspot": pa.int32(), "patterns": pa.list_(pa.int32())})
    sink = io.BytesIO()
    encodings = {"patterns.list.element": "DELTA_BINARY_PACKED"}  # a person's numbers ascend
    with pq.ParquetWriter(sink, schema, use_dictionary=False, compression="zstd", column_encoding=encodings) as writer:
        for rows, offsets, numbers in _patterns_by_person(groups, row_of):
            columns = [
                ids[rows],
                from_numpy(np.diff(offsets) > 0),
                from_numpy(hotspot[rows], missing=hotspot[rows] == 0),
                pa.ListArray.from_arrays(from_numpy(offsets.astype(np.int32)), from_numpy(numbers)),
            ]
            writer.write_batch(pa.RecordBatch.from_arrays(columns, schema=schema))
    return sink.getvalue()


def read_people(content: bytes, pattern: int | None = None) -> "pd.DataFrame":
    """Everyone, or the people in one pattern."""
    import pandas as pd

    file = pq.ParquetFile(pa.BufferReader(content))
    parts = []
    for number in range(file.num_row_groups):
        part = file.read_row_group(number)
        if pattern is not None:
            lists = part["patterns"].combine_chunks()
            part = part.take(pc.list_parent_indices(lists).filter(pc.equal(lists.flatten(), pattern)))
        parts.append(part)
    table = pa.concat_tables(parts).to_pandas()
    table["hotspot"] = table["hotspot"].astype(pd.Int32Dtype())
    return table


def _patterns_by_person(
    groups: Groups, row_of: NDArray[np.uint32]
) -> Iterator[tuple[slice, NDArray[np.int64], NDArray[np.int32]]]:
    """For each row group: its rows, and their patterns' ascending numbers with offsets. Only a part is ever held."""
    offsets = np.zeros(len(row_of) + 1, np.int64)
    for _, block in batches(groups):
        offsets[1 + row_of] += np.bincount(block.members, minlength=len(row_of))
    np.cumsum(offsets, out=offsets)
    cuts = np.searchsorted(offsets, np.arange(MEMBERSHIPS_AT_ONCE, offsets[-1], MEMBERSHIPS_AT_ONCE))
    edges = sorted({0, *cuts.tolist(), len(row_of)})
    step = max(FEWEST_A_PASS, len(edges) // MOST_PASSES)
    for own in (edges[at : at + step + 1] for at in range(0, len(edges) - 1, step)):
        starts = offsets[own[0] : own[-1] + 1] - offsets[own[0]]
        numbers, cursors = np.empty(starts[-1], np.int32), starts[:-1].copy()
        for rows, block in batches(groups):
            _deal_numbers(block.offsets, block.members, rows.start + 1, row_of, own[0], cursors, numbers)
        for first, last in pairwise(own):
            ends = starts[first - own[0] : last - own[0] + 1]
            yield slice(first, last), ends - ends[0], numbers[ends[0] : ends[-1]].copy()
        del numbers


@kernel
def _deal_numbers(
    offsets: NDArray,
    members: NDArray,
    first_number: int,
    row_of: NDArray,
    first_row: int,
    cursors: NDArray,
    numbers: NDArray,
) -> None:
    """Append each group's number to the lists of those of its members whose rows have cursors."""
    for group in range(len(offsets) - 1):
        for at in range(np.uint64(offsets[group]), np.uint64(offsets[group + 1])):
            row = np.uint64(row_of[np.uint32(members[at])] - first_row)
            if row < np.uint64(len(cursors)):
                numbers[np.uint64(cursors[row])] = first_number + group
                cursors[row] += 1
