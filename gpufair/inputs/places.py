"""A table of places, for movement data that names its stations, masts or venues by id."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import Mask, blank_out, encode, from_numpy, nulls, take, to_numpy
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
from gpufair.inputs.names import INDEX_NAMES, KNOWN_NAMES, PAIR_ROLES, simplified, without_unit
from gpufair.inputs.trips import PLACE_NAME, place_id_columns, trip_times
from gpufair.inputs.values.distances import distances_m
from gpufair.inputs.values.faults import EMPTY_SHARE, WRONG_SHARE, Fault, Screen, Tally
from gpufair.inputs.values.ids import ChunkIds
from gpufair.inputs.values.positions import NO_POSITION, POSITION_ROLES, PositionReader, Values, describe_crs
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_AS_GOOD = 0.9  # of the best share of rows that are found
SAME_PLACE_M = 200.0  # from their middle: the platforms of a station, or a venue whose pin was moved


class PlaceTable:
    """Finds which columns join the two tables, and then gives the position of each id."""

    def __init__(self, movement: Table, options: ReadingOptions, log: RunLog) -> None:
        self._options = options
        self.name, tables = open_tables(options.places, "the table of places", options, log)
        own = {role: name for role, name in options.columns.items() if role in (*POSITION_ROLES, *PAIR_ROLES)}
        own = own or _position_columns(tables[0])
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
        self._loose_ids = _unless_shared(loosely(self._ids))
        self._lacking: set[str] = set()
        self._respelled: set[str] = set()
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
        rows = _positions_in(names, self._ids)
        if (inexact := (rows < 0) & ~nulls(names)).any():
            rows = np.where(inexact, _positions_in(loosely(names), self._loose_ids), rows)
            self._respelled.update(names.filter(from_numpy(inexact & (rows >= 0))).to_pylist())
        lacking = ((rows < 0) | self._scattered[rows]) & ~nulls(names)
        self._lacking.update(names.filter(from_numpy(lacking)).to_pylist())
        screen.reject(NO_POSITION, nulls(names)[codes])
        screen.reject(self._unknown, lacking[codes], ids)
        rows = rows[codes]
        return self._x[rows], self._y[rows]

    def record(self, log: RunLog) -> None:
        """Once all the movement has been read."""
        if self._respelled:
            log.warn(
                f"Of the place ids in the movement data, {len(self._respelled):,} were found in {self.name} only by "
                "ignoring case and leading zeros. If those are other places, add them to it."
            )
        if self._lacking:
            log.warn(f"There is no position for {len(self._lacking):,} of the place ids in the movement data.")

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
        self._settle(positions, codes, f"ids in column {column} of {self.name}", log)

    def _settle(self, positions: NDArray[np.float64], codes: NDArray[np.int32], what: str, log: RunLog) -> None:
        """One position for each id. Where it has several, that is their middle, or none if they lie far apart."""
        by_id, sizes = positions[:, np.argsort(codes)], np.bincount(codes)
        low, high = (extreme.reduceat(by_id, np.cumsum(sizes) - sizes, axis=1) for extreme in (np.minimum, np.maximum))
        self._x, self._y = (low + high) / 2
        reach_m = distances_m(self._x + 1j * self._y, low[0] + 1j * low[1], degrees=not self.projected)
        self._scattered: Mask = reach_m > SAME_PLACE_M
        several = f"of the {len(sizes):,} {what} have more than one position"
        if (scattered := np.count_nonzero(self._scattered)) > WRONG_SHARE * len(sizes):
            raise InputError(
                f"{scattered:,} {several}, far apart, such as {self._ids[int(reach_m.argmax())].as_py()[:60]!r}. Keep "
                "one row for each, or name another column with --columns place_id=NAME. If it takes several columns "
                "to name a place, join them into one."
            )
        if scattered:
            log.warn(f"{scattered:,} {several}, far apart, and so count as having none. Keep one row for each.")
        if near := np.count_nonzero(reach_m) - scattered:
            log.warn(f"{near:,} {several}, all within {SAME_PLACE_M:g} m of their middle, which was used.")


def _position_columns(table: Table) -> dict[str, str]:
    """As in GTFS's stop_lon and stop_lat. A table of places has one position, so such a prefix means nothing."""
    names = [name for name in table.columns if name]
    found = {
        role: [name for name in names if re.fullmatch(rf"(?:{PLACE_NAME})?(?:{pattern})", without_unit(name))]
        for role, pattern in (("lon", "lon|lng|long|longitude"), ("lat", "lat|latitude"))
    }
    if table.geometry or any(len(own) != 1 or without_unit(own[0]) in KNOWN_NAMES for own in found.values()):
        return {}
    return {role: own[0] for role, own in found.items()}


def _names(ids: pa.Array, where: str) -> tuple[pa.Array, NDArray[np.int64]]:
    """The distinct ids as text, whatever type each table has them in, and which of them each row has."""
    chunk = ChunkIds(ids, where, Screen(Chunk([ids])))
    names = pc.replace_substring_regex(chunk.distinct.cast(pa.string()), r"^(-?\d+)\.0+$", r"\1")
    return names, chunk.spread(np.arange(len(names)))


def loosely(names: pa.Array) -> pa.Array:
    """Ids without their case and leading zeros, which spreadsheets and databases change."""
    return pc.utf8_ltrim(pc.utf8_lower(names), "0")


def _unless_shared(names: pa.Array) -> pa.Array:
    codes = encode(names)[1]
    return blank_out(names, np.bincount(codes)[codes] > 1)


def _positions_in(names: pa.Array, known: pa.Array) -> NDArray[np.int32]:
    """-1 for those that are not there."""
    found = pc.index_in(names, value_set=known, skip_nulls=True)
    return np.where(nulls(found), -1, to_numpy(found, np.int32))


def _share_found(visited: pa.Array, listed: pa.Array) -> float:
    try:
        (names, codes), known = _names(visited, ""), _names(listed, "")[0]
    except InputError:  # they are no ids
        return 0.0
    return float((_positions_in(loosely(names), loosely(known)) >= 0)[codes].mean()) if len(codes) else 0.0


def _likeness(visited: str, listed: str) -> int:
    """2 as for start_station_id and station_id, 1 if the second is at least named like an id, or else 0."""
    own, other = simplified(visited), simplified(listed)
    if other and other != "id" and (own == other or (re.fullmatch(PLACE_NAME, other) and own.endswith(other))):
        return 2
    return int(bool(re.fullmatch(rf"id|code|{PLACE_NAME}", other)))
