"""people.parquet: who is in which pattern and hotspot. It is the only result file that holds ids."""

from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.inputs.arrays import from_numpy, plain, to_numpy
from gpufair.inputs.values.ids import are_row_ids
from gpufair.report.assessment import Assessment

if TYPE_CHECKING:
    import pandas as pd

MEMBERSHIPS_AT_ONCE = 4_000_000  # a row group: bounds the memory of writing and of reading


def people_parquet(assessment: Assessment) -> bytes:
    ids, groups = plain(assessment.outcomes.ids), assessment.findings.significant.groups
    hotspot = np.zeros(len(ids), np.int32)
    for found in assessment.hotspots:
        hotspot[found.members] = found.number
    if are_row_ids(assessment.outcomes.ids):  # back in the order of the user's rows
        order = np.argsort(to_numpy(ids, np.int64))
        ids, hotspot = ids.take(from_numpy(order)), hotspot[order]
        groups = Membership(groups.offsets, np.argsort(order).astype(np.int32)[groups.members])
    offsets, rows = _patterns_by_person(groups, len(ids))
    schema = pa.schema({"id": ids.type, "flagged": pa.bool_(), "hotspot": pa.int32(), "patterns": pa.list_(pa.int32())})
    cuts = np.searchsorted(offsets, np.arange(MEMBERSHIPS_AT_ONCE, offsets[-1], MEMBERSHIPS_AT_ONCE))
    edges = sorted({0, *cuts.tolist(), len(ids)})
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(sink, schema, use_dictionary=False, compression="zstd") as writer:
        for first, last in zip(edges, edges[1:], strict=False):
            ends = offsets[first : last + 1]
            numbers = np.add(rows[ends[0] : ends[-1]], 1, dtype=np.int32)
            columns = [
                ids[first:last],
                from_numpy(np.diff(ends) > 0),
                from_numpy(hotspot[first:last], missing=hotspot[first:last] == 0),
                pa.ListArray.from_arrays(from_numpy((ends - ends[0]).astype(np.int32)), from_numpy(numbers)),
            ]
            writer.write_batch(pa.RecordBatch.from_arrays(columns, schema=schema))
    return sink.getvalue().to_pybytes()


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


def _patterns_by_person(groups: Membership, people: int) -> tuple[NDArray[np.int64], NDArray[np.integer]]:
    """The transpose, as offsets and ascending rows."""
    if not len(groups):
        return np.zeros(people + 1, np.int64), np.zeros(0, np.int32)
    from scipy.sparse import csr_matrix

    ones = np.ones(len(groups.members), np.bool_)
    transpose = csr_matrix((ones, groups.members, groups.offsets), shape=(len(groups), people)).tocsc()
    return transpose.indptr.astype(np.int64), transpose.indices
