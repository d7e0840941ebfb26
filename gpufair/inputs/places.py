"""A table of places, for movement data that names its stations, masts or venues by id."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import encode, from_numpy, nulls, take, to_numpy
from gpufair.inputs.columns import (
    Roles,
    contents,
    described,
    given,
    heading,
    place_roles,
    tie,
    time_roles,
    with_pair_as_geometry,
)
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.formats.files import open_tables
from gpufair.inputs.formats.tables import Chunk, Table
from gpufair.inputs.names import INDEX_NAMES, PAIR_ROLES, simplified, without_unit
from gpufair.inputs.trips import PLACE_NAME, place_id_columns, trip_times
from gpufair.inputs.values.faults import EMPTY_SHARE, Fault, Screen, Tally
from gpufair.inputs.values.ids import ChunkIds
from gpufair.inputs.values.positions import NO_POSITION, POSITION_ROLES, PositionReader, Values, describe_crs
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_AS_GOOD = 0.9  # of the best share of rows that are found


class PlaceTable:
    """Finds which columns join the two tables, and then gives the position of each id."""

    def __init__(self, movement: Table, options: ReadingOptions, log: RunLog) -> None:
        self._options = options
        self.name, tables = open_tables(options.places, "the table of places", options, log)
        own = {role: name for role, name in options.columns.items() if role in (*POSITION_ROLES, *PAIR_ROLES)}
        as_points = with_pair_as_geometry(replace(options, columns=own, kind="points"))
        projected = options.crs is not None and describe_crs(str(options.crs))[1]
        roles = [place_roles(table, as_points, projected=projected) for table in tables]
        self._ends, key = self._join(movement, tables[0], roles[0])
        asked = replace(options, columns={"place_id": tables[0].columns[key] or str(key + 1)})
        roles = [
            found | {"id": key if table is tables[0] else given(table, "place_id", asked)}
            for table, found in zip(tables, roles, strict=True)
        ]
        log.notice(f"Columns of {self.name}: {described(tables[0], roles[0]).replace('id=', 'place_id=')}.")
        self._read(Dataset(self.name, tables, roles, options), as_points, log)
        self._lacking: set[str] = set()
        self._unknown = Fault(
            "rows_at_an_unknown_place",
            f"a place that has no position in {self.name}",
            "Check that both tables spell the ids alike, and name their columns with --columns place=..,place_id=..",
            EMPTY_SHARE,
        )

    def roles(self, table: Table) -> Roles:
        """The columns of the places in a file of movement, and those of the times."""
        asked = replace(self._options, columns={**self._options.columns, **self._ends})
        roles = {role: given(table, role, asked) for role in self._ends}
        if "end_place" in roles:
            return roles | trip_times(table, self._options, roles)
        return roles if self._options.kind == "points" else roles | time_roles(table, self._options, roles)

    def read(self, columns: Columns, screen: Screen) -> tuple[Values, Values]:
        ids = columns["place"]
        names, codes = _names(ids, "The column of places")
        found = pc.index_in(names, value_set=self._ids)
        lacking = nulls(found) & ~nulls(names)
        self._lacking.update(names.filter(from_numpy(lacking)).to_pylist())
        screen.reject(NO_POSITION, nulls(names)[codes])
        screen.reject(self._unknown, lacking[codes], ids)
        rows = np.where(nulls(found), 0, to_numpy(found, np.int32))[codes]
        return self._x[rows], self._y[rows]

    def record(self, log: RunLog) -> None:
        """Once all the movement has been read."""
        if self._lacking:
            log.warn(f"{self.name} has no position for {len(self._lacking):,} of the place ids in the movement data.")

    def _join(self, movement: Table, places: Table, positions: Roles) -> tuple[dict[str, str], int]:
        """The movement's columns by role, and the column of the places in which their values are found."""
        if "place_id" in self._options.columns:
            keys = [given(places, "place_id", self._options)]
        else:
            keys = [
                at
                for at, name in enumerate(places.columns)
                if at not in positions.values() and not (places.has_header and without_unit(name) in INDEX_NAMES)
            ]
        candidates = place_id_columns(movement, self._options, [places.columns[at] for at in keys])
        if not candidates or not keys:
            table, role = (places, "place_id") if candidates else (movement, "place")
            raise InputError(
                f"{table.name} has no column of place ids that is recognised. {contents(table)} Use --columns "
                f"{role}=NAME{'' if candidates else ', and end_place=NAME too for trips'}."
            )
        visited = movement.sample([at for ends in candidates for at in ends.values()])
        listed = places.sample(keys)
        pairs = [(ends, key) for ends in candidates for key in keys]
        shares = [_share_found(visited[ends["place"]], listed[key]) for ends, key in pairs]
        likeness = [_likeness(movement.columns[ends["place"]], places.columns[key]) for ends, key in pairs]
        # Numbers are found in any column that counts from 1, so names come first, if the values bear them out.
        found = [at for at, share in enumerate(shares) if share > 0] or list(range(len(pairs)))
        found = [at for at in found if shares[at] >= _AS_GOOD * max(shares) or likeness[at] == 2]
        found = [at for at in found if likeness[at] == max(likeness[other] for other in found)]
        ends, key = pairs[max(found, key=lambda at: shares[at])]
        if len(rivals := [pairs[at][1] for at in found if pairs[at][0] == ends]) > 1:
            raise tie(places, "place_id", rivals)
        if len(rivals := [pairs[at][0]["place"] for at in found if pairs[at][1] == key]) > 1:
            raise tie(movement, "place", rivals)
        return {role: movement.columns[at] or str(at + 1) for role, at in ends.items()}, key

    def _read(self, dataset: Dataset, options: ReadingOptions, log: RunLog) -> None:
        reader, tally, parts = PositionReader(dataset, options, log), Tally(self.name), []
        self.crs, self.projected = reader.crs, reader.projected

        def check(columns: Columns, chunk: Chunk) -> tuple[Screen, pa.Array, NDArray[np.float64]]:
            screen = Screen(chunk)
            positions = np.stack(reader.read(columns, screen))
            names, codes = _names(columns["id"], f"The id column of {self.name}")
            kept = screen.kept() & ~nulls(names)[codes]
            return screen, take(names, codes[kept]), positions[:, kept]

        for table, (screen, *part) in dataset.map(check):
            tally.add(screen, table)
            parts.append(part)
        tally.check(gaps_are_fine=True)
        self._ids, codes = encode(pa.concat_arrays([names for names, _ in parts]))
        positions = np.concatenate([positions for _, positions in parts], axis=1)
        column = heading(dataset.tables[0], dataset.roles[0]["id"])
        if not len(codes):
            raise InputError(f"Column {column} of {self.name} is empty. Name the ids with --columns place_id=NAME.")
        each = np.empty((2, len(self._ids)))
        each[:, codes] = positions
        if len(differing := np.unique(codes[(each[:, codes] != positions).any(axis=0)])):
            raise InputError(
                f"In {self.name}, {len(differing):,} of the ids in column {column} have more than one position, such "
                f"as {self._ids[int(differing[0])].as_py()[:60]!r}. Keep one row for each, or name another column with "
                "--columns place_id=NAME. If it takes several columns to name a place, join them into one."
            )
        self._x, self._y = each


def _names(ids: pa.Array, where: str) -> tuple[pa.Array, NDArray[np.int64]]:
    """The distinct ids as text, whatever type each table has them in, and which of them each row has."""
    chunk = ChunkIds(ids, where, Screen(Chunk([ids])))
    names = pc.replace_substring_regex(chunk.distinct.cast(pa.string()), r"^(-?\d+)\.0+$", r"\1")
    return names, chunk.spread(np.arange(len(names)))


def _share_found(visited: pa.Array, listed: pa.Array) -> float:
    try:
        (names, codes), known = _names(visited, ""), _names(listed, "")[0]
    except InputError:  # they are no ids
        return 0.0
    return float((~nulls(pc.index_in(names, value_set=known.drop_null())))[codes].mean()) if len(codes) else 0.0


def _likeness(visited: str, listed: str) -> int:
    """2 as for start_station_id and station_id, 1 if the second is at least named like an id, or else 0."""
    own, other = simplified(visited), simplified(listed)
    if other and other != "id" and (own == other or (re.fullmatch(PLACE_NAME, other) and own.endswith(other))):
        return 2
    return int(bool(re.fullmatch(rf"id|code|{PLACE_NAME}", other)))
