"""JSON Lines, GeoJSON and JSON lists of records. Numbers stay text until they are checked, so no id is rounded."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from gpufair.inputs.arrays import from_texts
from gpufair.inputs.formats.columnar import LON_LAT
from gpufair.inputs.formats.layout import holds_time
from gpufair.inputs.formats.tables import Chunk, Job, Table
from gpufair.inputs.formats.text import Text
from gpufair.inputs.formats.timeline import COLUMNS, timeline_visits
from gpufair.inputs.names import KNOWN_NAMES, TIERS, without_unit
from gpufair.runtime.errors import InputError
from gpufair.runtime.memory import check_memory

BLOCK_BYTES = 1 << 20
_BYTES_IN_MEMORY = 20  # for each byte of a document
_OPENING = re.compile(rb'[\s\x1e]*(?:\[\s*)?\{\s*"')
_TWO_LINES = re.compile(r"[\s\x1e]*\{[^\n]*\}\s*\n[\s\x1e]*\{")
_GEOMETRY = "geometry"
_INNER_NAMES = KNOWN_NAMES.difference(*TIERS["id"])  # "venue.id" is no person
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode

Record = dict[str, str]  # by the path to each value, as in "location.lat"


def is_json(head: bytes) -> bool:
    return bool(_OPENING.match(head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")))


def kind_of_json(head: str) -> str | None:
    """For a folder: lines of records are a "table", other records a "document", and settings neither."""
    if len(KNOWN_NAMES.intersection(map(without_unit, re.findall(r'"([^"\n]+)"\s*:', head)))) < 2:
        return "document" if re.search('"(?:FeatureCollection|semanticSegments|timelineObjects)"', head) else None
    return "table" if _TWO_LINES.match(head) else "document"


class JsonTable(Table):
    """Lines are streamed, and their columns are the keys in the first block. A document is held whole."""

    def __init__(self, text: Text, size_bytes: int) -> None:
        self.name, self._text = text.name, text
        self._document: list[Record] | None = None
        self._is_timeline = False
        head = next(text.chunks(BLOCK_BYTES))
        if _TWO_LINES.match(head.decode(errors="replace")):
            block, _ = next(self._blocks())
            crs, objects = LON_LAT, self._parse_lines(block, 1)
            rows = len(objects) * max(size_bytes, len(block)) // len(block)
            first = list(map(_record, objects))
        else:
            cure = "Save it as JSON Lines, CSV or Parquet, which are streamed."
            check_memory(size_bytes * _BYTES_IN_MEMORY, f"Reading {self.name} whole", cure)
            crs, objects = self._parse_document(b"".join(text.chunks(BLOCK_BYTES)))
            first = self._document = list(map(_record, objects))
            rows = len(first)
        self._paths = list(dict.fromkeys(path for record in first for path in record))
        self._paths = list(COLUMNS) if self._is_timeline else self._paths  # someone may have no visit
        if not self._paths:
            raise InputError(f"{self.name} has no rows of data. Check that it is the right file and was saved in full.")
        super().__init__(text.name, _column_names(self._paths), rows)
        self.dated = [at for at, path in enumerate(self._paths) if first and holds_time(first[0].get(path, ""))]
        self.one_of_many = self._is_timeline
        if any(_is_feature(each) and each.get(_GEOMETRY) for each in objects):
            self.geometry = {self._paths.index(_GEOMETRY): crs}

    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        paths = [self._paths[at] for at in wanted]
        if self._document is not None:
            yield partial(_chunk, self._document, paths)
            return
        for block, first_line in self._blocks():
            yield partial(self._read, block, first_line, paths)

    def _read(self, block: bytes, first_line: int, paths: list[str]) -> Chunk:
        return _chunk(list(map(_record, self._parse_lines(block, first_line))), paths)

    def _blocks(self) -> Iterator[tuple[bytes, int]]:
        """Whole lines, with the number of the first."""
        rest, line = b"", 1
        for chunk in self._text.chunks(BLOCK_BYTES):
            block, _, rest = (rest + chunk).rpartition(b"\n")
            if block:
                yield block, line
            line += chunk.count(b"\n")
        if rest:
            yield rest, line

    def _parse_lines(self, block: bytes, first_line: int) -> list[dict[str, Any]]:
        objects = []
        for number, line in enumerate(block.split(b"\n"), first_line):
            if line := line.strip(b"\x1e \t"):
                objects.append(self._parse(line, f"Line {number:,} of {self.name}"))
                if not isinstance(objects[-1], dict):
                    raise InputError(f"Line {number:,} of {self.name} is no JSON object. Write one record a line.")
        return objects

    def _parse(self, content: bytes, where: str) -> Any:
        try:
            return _decode(self._text.decode(content))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"{where} is not valid JSON ({error}). If it is cut short, save it again.") from None

    def _parse_document(self, content: bytes) -> tuple[str, list[dict[str, Any]]]:
        document = self._parse(content.strip(b"\x1e \t\n"), self.name)
        if (visits := timeline_visits(document)) is not None:
            self._is_timeline = True
            return LON_LAT, visits
        crs, objects = LON_LAT, document
        if isinstance(document, dict):
            crs = self._stated_crs(document.get("crs"))
            lists = [value for value in document.values() if isinstance(value, list) and _are_objects(value)]
            is_record = _is_feature(document) or not all(isinstance(value, dict | list) for value in document.values())
            objects = document.get("features", lists[0] if len(lists) == 1 else [document] if is_record else None)
        if not isinstance(objects, list) or not _are_objects(objects):
            raise InputError(
                f"{self.name} is JSON, but no list of records or GeoJSON features. From pandas, save it with "
                "to_json(orient='records'), or as CSV or Parquet."
            )
        return crs, objects

    def _stated_crs(self, member: Any) -> str:
        stated = member.get("properties") if isinstance(member, dict) else None
        if not member or isinstance(member, str):
            return member or LON_LAT
        if not isinstance(stated, dict) or not stated.keys() & {"name", "code"}:
            raise InputError(f'The "crs" of {self.name} is no name, and links are not followed. Save it in WGS 84.')
        return str(stated["name"]) if "name" in stated else f"EPSG:{stated['code']}"


def _are_objects(values: list[Any]) -> bool:
    return all(isinstance(value, dict) for value in values)


def _is_feature(value: dict[str, Any]) -> bool:
    return value.get("type") == "Feature"


def _record(value: dict[str, Any]) -> Record:
    if _is_feature(value):
        properties = value["properties"] if isinstance(value.get("properties"), dict) else {}
        value = {"id": value.get("id"), **properties, _GEOMETRY: value.get(_GEOMETRY)}
        if value["id"] is None and "id" not in properties:
            del value["id"]
    record: Record = {}
    _flatten(value, "", record)
    return record


def _flatten(value: dict[str, Any], prefix: str, record: Record) -> None:
    for key, item in value.items():
        if item is None or isinstance(item, str):
            record[prefix + key] = item or ""
        elif isinstance(item, dict) and "type" in item and item.keys() & {"coordinates", "geometries"}:
            record[prefix + key] = _wkt(item)
        elif isinstance(item, dict) and prefix.count(".") < 4:
            _flatten(item, f"{prefix}{key}.", record)
        else:
            record[prefix + key] = json.dumps(item).replace('"', "") if _are_numbers(item) else json.dumps(item)


def _are_numbers(item: Any) -> bool:
    return isinstance(item, list) and all(isinstance(each, str) and each[-1:].isdigit() for each in item)


def _wkt(geometry: dict[str, Any]) -> str:
    """Anything but a point gives the name of its type, which no reader of points accepts."""
    position = geometry.get("coordinates")
    if geometry["type"] == "MultiPoint" and isinstance(position, list) and len(position) == 1:
        position = position[0]
    elif geometry["type"] != "Point" or not isinstance(position, list):
        return str(geometry["type"])
    return f"POINT ({position[0]} {position[1]})" if isinstance(position, list) and len(position) > 1 else ""


def _column_names(paths: list[str]) -> list[str]:
    """A nested value goes by its last key where only that is a usual name: "location.lat" is "lat"."""
    last_keys = [path.rpartition(".")[2] for path in paths]
    uses = Counter(map(without_unit, last_keys))
    return [
        key
        if uses[without_unit(key)] == 1 and without_unit(key) in _INNER_NAMES and without_unit(path) not in KNOWN_NAMES
        else path
        for path, key in zip(paths, last_keys, strict=True)
    ]


def _chunk(records: list[Record], paths: list[str]) -> Chunk:
    return Chunk([from_texts([record.get(path, "") for record in records]) for path in paths])
