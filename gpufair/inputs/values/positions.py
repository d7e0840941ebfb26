"""Coordinates: their reference system, their order and their range."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.inputs.arrays import Mask, extremes, from_numpy, matches
from gpufair.inputs.columns import PLACES_ADVICE, SIDE_ROLES, heading, headings
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.formats.columnar import LON_LAT
from gpufair.inputs.names import PAIR_ROLES, simplified
from gpufair.inputs.values.faults import EMPTY_SHARE, WRONG_SHARE, Fault, Screen
from gpufair.inputs.values.geometry import Points, read_points, stated_srids
from gpufair.inputs.values.missing import POSITION, code_numbers, missing_codes
from gpufair.inputs.values.numbers import decimal_mark, floats, is_numeric, parse_numbers, plain_floats
from gpufair.inputs.values.pairs import as_pairs, latitude_comes_first, read_pairs
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

POSITION_ROLES = ("lon", "lat", "x", "y", "geometry")
_HEMISPHERES = {"lon": ("EW", "west"), "lat": ("NS", "south")}
Values = NDArray[np.float64]
_LARGEST_PROJECTED = 2e8  # beyond the equator's length in feet
_LARGEST_IN_METRES = 2.1e7  # beyond the edge of Web Mercator
_CONVINCING_ROWS = 100  # more rows than this that make sense as written settle that they are meant so

_CHECK_COLUMNS = "Check that --columns names the right ones."
NO_POSITION = Fault("rows_with_no_position", "no position", _CHECK_COLUMNS, EMPTY_SHARE)
_PLACEHOLDER = Fault(
    "rows_at_zero_zero", "the position (0, 0), which stands for none", "Remove those rows.", EMPTY_SHARE
)
_UNREADABLE = Fault(
    "rows_with_an_unreadable_position",
    "a position that is not a pair of numbers or a point",
    f"Write decimal numbers (no minutes or seconds) or POINT (x y), and check --decimal. {_CHECK_COLUMNS} "
    f"{PLACES_ADVICE}",
)
_NOT_DEGREES = Fault(
    "rows_with_an_impossible_position",
    "coordinates that are no longitude and latitude",
    "If they are projected (metres or feet), name their system, as in --crs EPSG:32616. If longitude and latitude "
    "are the wrong way round, exchange them with --columns lon=NAME,lat=NAME. If they stand for no position, "
    "say so, as in --missing position=-999.",
)
_OFF_THE_EARTH = Fault(_NOT_DEGREES.cause, "coordinates that are not on the Earth", "Check --crs and --decimal.")
_SCALED_DEGREES = Fault(
    _NOT_DEGREES.cause,
    "coordinates that seem to be in units of 1e-7 degrees, as Google's exports and many GPS receivers write them",
    "Divide them by 10,000,000 (or by 1,000,000, if they are millionths of a degree).",
)


@lru_cache(maxsize=64)
def describe_crs(text: str) -> tuple[str, bool]:
    """A reference system's shortest name, and whether it is projected."""
    if text.upper() in (LON_LAT, "4326", "OGC:CRS84"):
        return LON_LAT, False
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"The CRS {text[:80]!r} is not known. Give --crs a code such as EPSG:32616.") from error
    if not (crs.is_projected or crs.is_geographic):
        raise InputError(f"The CRS {text[:80]!r} is not one of a map. Give --crs a code such as EPSG:32616.")
    authority = crs.to_authority(min_confidence=100)
    name = ":".join(authority) if authority else crs.to_wkt()
    return LON_LAT if name == "OGC:CRS84" else name, bool(crs.is_projected)


class PositionReader:
    def __init__(
        self, dataset: Dataset, options: ReadingOptions, log: RunLog, *, role_prefix: str = "", any_system: bool = False
    ) -> None:
        """`role_prefix` is how --columns knows these columns. With `any_system`, all numbers that fit one are fine."""
        self._dataset, self._options, self._log = dataset, options, log
        stated = self._stated_crs()
        self.crs, self.projected = describe_crs(stated or LON_LAT)
        self._assumed = stated is None and not any_system and any("lon" not in roles for roles in dataset.roles)
        self._any_system = any_system
        self._missing = code_numbers(missing_codes(options, POSITION))
        self.projected |= any_system
        self._not_degrees = _NOT_DEGREES
        if role_prefix:
            cure = f"If they are in the movement's projected system, give --columns {role_prefix}x=,{role_prefix}y=."
            self._not_degrees = replace(_NOT_DEGREES, cure=cure)

    def _stated_crs(self) -> str | None:
        dataset, stated = self._dataset, set()
        for table, roles in zip(dataset.tables, dataset.roles, strict=True):
            if crs := table.geometry.get(roles.get("geometry", -1)):
                stated.add(describe_crs(crs)[0])
        if not stated and all("geometry" in roles for roles in dataset.roles):
            columns = next(dataset.scan("geometry"), None)
            codes = stated_srids(columns["geometry"].slice(0, 1000)) if columns else ()
            stated = {describe_crs(f"EPSG:{code}")[0] for code in codes}
        if len(stated) > 1:
            raise InputError(f"{dataset.name} mixes coordinate systems. Convert it all to one of them.")
        if self._options.crs is None:
            return stated.pop() if stated else None
        asked = describe_crs(str(self._options.crs))[0]
        if stated and stated != {asked}:
            self._log.warn(f"{dataset.name} states a CRS that is not the one in --crs. That of --crs was used.")
        return asked

    def read(self, columns: Columns, screen: Screen) -> tuple[Values, Values]:
        x, y, unreadable = self.as_written(columns)
        if self._assumed and ("geometry" not in columns or as_pairs(columns["geometry"].slice(0, 64)) is None):
            self._log.notice(f"{self._dataset.name} names no CRS, so x and y were read as longitude and latitude.")
        if self.projected and not self._any_system and np.count_nonzero(np.abs(x[:1000]) > 360) <= _CONVINCING_ROWS:
            self._dataset.once("degrees", self._doubt_degrees)
        if len(x) > _CONVINCING_ROWS and self._all_in_range(x, y):
            return x, y
        if not self.projected and np.count_nonzero(_in_degrees(x, y)) <= _CONVINCING_ROWS:
            swapped = self._dataset.once("swap", self._swapped)
            x, y = (y, x) if swapped else (x, y)
        screen.reject(_UNREADABLE, unreadable, *(columns[role] for role in POSITION_ROLES if role in columns))
        screen.reject(NO_POSITION, np.isnan(x) | np.isnan(y))
        screen.reject(_PLACEHOLDER, (x == 0) & (y == 0))
        if self.projected:
            far = np.maximum(np.abs(x), np.abs(y)) > _LARGEST_PROJECTED
            screen.reject(
                _SCALED_DEGREES if _are_scaled(x[far], y[far]) else _OFF_THE_EARTH, far, from_numpy(x), from_numpy(y)
            )
            return x, y
        possible = _in_degrees(x, y)
        if self._assumed:  # small numbers in metres would pass for longitudes counted to 360
            possible &= x <= 180
        fault = _SCALED_DEGREES if _are_scaled(x[~possible], y[~possible]) else self._not_degrees
        screen.reject(fault, ~possible, from_numpy(x), from_numpy(y))
        if (possible & (x > 180)).any():
            self._log.warn(f"Longitudes above 180 in {self._dataset.name} were read as counted from 0 to 360.")
        return np.where(x > 180, x - 360, x), y

    def _all_in_range(self, x: Values, y: Values) -> bool:
        """The fast path. A NaN fails every comparison."""
        most_x, most_y = (_LARGEST_PROJECTED, _LARGEST_PROJECTED) if self.projected else (180, 90)
        (west, east), (south, north) = extremes(x), extremes(y)
        if not (west >= -most_x and east <= most_x and south >= -most_y and north <= most_y):
            return False
        return not (west <= 0 <= east and south <= 0 <= north and ((x == 0) & (y == 0)).any())

    def as_written(self, columns: Columns) -> Points:
        if "geometry" not in columns:
            (x, bad_x), (y, bad_y) = (self._axis(columns, role) for role in POSITION_ROLES if role in columns)
            unreadable = bad_x | bad_y
        elif (pairs := as_pairs(columns["geometry"])) is None:
            x, y, unreadable = read_points(columns["geometry"])
        else:
            x, y, unreadable = read_pairs(pairs)
            x, y = (y, x) if self._dataset.once("order of pairs", self._latitude_comes_first) else (x, y)
        if len(self._missing):
            codes = np.isin(x, self._missing).astype(np.int8) + np.isin(y, self._missing)
            missing = (codes == 2) | ((codes == 1) & ~(_in_degrees(x, y) | self.projected))
            x, y = np.where(missing, np.nan, x), np.where(missing, np.nan, y)
        return x, y, unreadable

    def _latitude_comes_first(self) -> bool:
        dataset = self._dataset
        table, at = dataset.tables[0], dataset.roles[0].get("geometry", 0)
        name = headings(table)[at]
        stated = [role for role in PAIR_ROLES if role in self._options.columns]
        if order := re.search("(lat)(?:itude)?l[on]|l(?:on|ng)[a-z]*lat", simplified(stated[0] if stated else name)):
            return bool(order[1])
        columns = (columns["geometry"] for columns in dataset.scan("geometry") if "geometry" in columns)
        first = False if self.projected else latitude_comes_first(columns)
        if first is None:
            column = name or at + 1
            raise InputError(
                f"Column {heading(table, at)} of {dataset.name} holds pairs of numbers that do not show which is the "
                f"latitude. Give --columns latlon={column} if it comes first, or --columns lonlat={column} if last."
            )
        if not self.projected:
            self._log.notice(f"The positions in {dataset.name} have the {'latitude' if first else 'longitude'} first.")
        return first

    def _axis(self, columns: Columns, role: str) -> tuple[Values, Mask]:
        """One coordinate, with the sign that a hemisphere's letter gives it, in its own column or in another."""
        column = columns[role]
        values, unreadable = self._numbers(column)
        if role not in _HEMISPHERES:
            return values, unreadable
        letters, negative = _HEMISPHERES[role]
        if unreadable.any():
            values, unreadable = self._numbers(_without_letters(column, letters))
            values = np.where(matches(column, f".*{letters[1]}.*"), -np.abs(values), values)
        if (side := columns.get(f"{role}_side")) is not None and side.type == pa.string():
            values = np.where(matches(side, rf"(?i)\s*(?:{letters[1]}|{negative})\s*"), -np.abs(values), values)
        return values, unreadable

    def _numbers(self, column: pa.Array) -> tuple[Values, Mask]:
        if is_numeric(column.type):
            return floats(column), np.zeros(len(column), np.bool_)
        if column.type != pa.string():
            raise InputError(
                f"A coordinate column of {self._dataset.name} holds {column.type} values. {_CHECK_COLUMNS}"
            )
        if self._options.decimal != ",":
            if (values := plain_floats(column)) is not None:
                return values, np.zeros(len(column), np.bool_)
            if not matches(column, r".*(?:,|\..*\.).*").any():
                return parse_numbers(column, ".")
        return parse_numbers(column, self._dataset.once("decimal", self._survey_decimal))

    def _survey_decimal(self) -> str:
        chunks = self._dataset.scan("lon", "lat", "x", "y")
        texts = (
            _without_letters(column, "NSEW")
            for columns in chunks
            for column in columns.values()
            if column.type == pa.string()
        )
        degrees = not self.projected and not self._assumed
        mark = decimal_mark(texts, self._dataset.name, self._options.decimal, under_a_thousand=degrees)
        if mark == ",":
            self._log.notice(f"The coordinates in {self._dataset.name} were read with decimal commas.")
        return mark

    def _every_position(self) -> Iterator[tuple[Values, Values]]:
        for columns in self._dataset.scan(*POSITION_ROLES, *SIDE_ROLES):
            x, y, _ = self.as_written(columns)
            present = ~np.isnan(x) & ~np.isnan(y) & ((x != 0) | (y != 0))
            yield x[present], y[present]

    def _swapped(self) -> bool:
        """Whether nearly all rows make sense only with their axes exchanged. It stops early if they do not."""
        rows = as_written = exchanged = 0
        for x, y in self._every_position():
            rows += len(x)
            as_written += int(np.count_nonzero(_in_degrees(x, y)))
            exchanged += int(np.count_nonzero(_in_degrees(y, x) & (np.abs(y) <= 180) & (np.abs(y) > 90)))
            if as_written > _CONVINCING_ROWS:
                return False
        # Plain x and y may be small numbers of metres, so only named longitudes and latitudes are exchanged.
        if self._assumed and any("x" in roles for roles in self._dataset.roles):
            return False
        if rows == 0 or exchanged < (1 - WRONG_SHARE) * rows:
            return False
        self._log.warn(
            f"The latitudes in {self._dataset.name} are beyond 90 degrees and its longitudes are not, so the two "
            "were exchanged. Check that the area of the audit is where you expect it."
        )
        return True

    def _doubt_degrees(self) -> None:
        rows = large = 0
        for x, y in self._every_position():
            rows += len(x)
            large += int(np.count_nonzero((np.abs(x) > 360) | (np.abs(y) > 360)))
            if large > _CONVINCING_ROWS:
                return
        if large < WRONG_SHARE * rows:
            message = (
                f"The coordinates in {self._dataset.name} look like degrees, but their CRS is a projected one. "
                "--crs names the system that the input is in: leave it out for longitude and latitude."
            )
            if any("lon" in roles for roles in self._dataset.roles):
                raise InputError(message)
            self._log.warn(message)


def _without_letters(text: pa.Array, letters: str) -> pa.Array:
    """Decimal degrees without their degree sign, and without one of `letters` before or after them."""
    degrees = r"(-?[\d.,]+) ?°?"
    return pc.replace_substring_regex(text, rf"^\s*(?:[{letters}] ?{degrees}|{degrees} ?[{letters}]?)\s*$", r"\1\2")


def _are_scaled(x: Values, y: Values) -> bool:
    """Whether most are whole numbers that fit as 1e-7 degrees, and are too large for a projection in metres."""
    present = np.isfinite(x) & np.isfinite(y) & ((x != 0) | (y != 0))
    x, y = np.abs(x[present]), np.abs(y[present])
    scaled = (x % 1 == 0) & (y % 1 == 0) & _in_degrees(x / 1e7, y / 1e7) & (np.maximum(x, y) > _LARGEST_IN_METRES)
    return 2 * int(np.count_nonzero(scaled)) > len(x)


def _in_degrees(lon: Values, lat: Values) -> Mask:
    """Longitudes may be counted from -180 to 180 or from 0 to 360."""
    return (lon >= -180) & (lon <= 360) & (np.abs(lat) <= 90) & ((lon != 0) | (lat != 0))
