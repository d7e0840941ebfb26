"""What a prepared index holds, and how it becomes a city again."""

import os
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.compute.backend import Backend, Membership, StopArrays
from gpufair.index.city import City
from gpufair.index.container import ContainerReader, ContainerWriter, damaged, is_index, narrowed
from gpufair.index.soundness import are_offsets, fitting_together, require
from gpufair.index.visit_kinds import with_kinds, write_kinds
from gpufair.index.visits import read_visits, write_visits
from gpufair.inputs.formats.files import source_name
from gpufair.inputs.values.missing import POSITION, missing_codes
from gpufair.patterns.mining import mine
from gpufair.patterns.packing import WIDEST_GAP, Groups, PackedGroups, pack
from gpufair.patterns.places import Places
from gpufair.patterns.stored import STORED_SMALLEST, StoredGroups, in_bands
from gpufair.runtime.declaration import flag
from gpufair.runtime.errors import InputError
from gpufair.runtime.files.atomic import replacing_file
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import MAX_TOP_CELLS, AuditOptions
from gpufair.runtime.threads import thread_map
from gpufair.trajectories.records import Stops
from gpufair.zonings.storage import zoning_from_arrays, zoning_to_arrays
from gpufair.zonings.zoning import Zoning

# The options that an index settles. The others for reading still apply, to the predictions.
SETTLED = (
    *("kind", "crs", "timezone", "stop_radius", "stop_minutes", "max_gap", "compress", "max_accuracy", "max_speed"),
    *("places", "resolutions", "shifts", "top_cells", "cells", "zones", "zone_name", "nested_zones"),
)
STOP_TYPES: tuple[type[np.generic], ...] = (np.int64, np.float64, np.float64, np.int32, np.int32, np.int64)
PACKED_TYPES: tuple[type[np.generic], ...] = (np.uint8, np.int32, np.uint8)


def check_target(path: Path) -> None:
    if path.exists() and not is_index(path):
        raise InputError(f"{path} exists and is not an index, so it was left alone. Give -o a new file name.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: {path.parent} is not a writable folder. Create it, or choose another.")


def write_index(path: Path, city: City, log: RunLog) -> None:
    stops = city.stops
    manifest: dict[str, Any] = {
        "options": _settled(city.options),
        "crs": stops.crs,
        "input_crs": stops.input_crs,
        "kind": stops.kind,
        "id_columns": stops.id_columns,
        "dropped": log.dropped,
        "warnings": log.warnings,
        "notices": log.notices,
    }
    with replacing_file(path) as draft, draft.open("wb") as file:
        writer = ContainerWriter(file)
        manifest["ids"] = writer.add(_ids_to_bytes(stops.ids))
        manifest["stops"] = [writer.add(getattr(stops.arrays, field.name)) for field in fields(StopArrays)]
        manifest["kinds"] = write_kinds(writer, stops)
        manifest["zonings"] = list(_write_zonings(writer, city, log))
        manifest["visits"] = write_visits(writer, city.visits, log)
        writer.finish(manifest)


def _write_zonings(writer: ContainerWriter, city: City, log: RunLog) -> Iterator[dict[str, Any]]:
    with log.stage("mining", len(city.places)) as advance:
        mined = thread_map(_packed_groups, city.places, city.options.backend.threads)
        for zoning, places, blocks in zip(city.zonings, city.places, mined, strict=True):
            layout, arrays = zoning_to_arrays(zoning)
            yield {
                "layout": layout,
                "layout_arrays": {name: writer.add(array) for name, array in arrays.items()},
                "keys": writer.add(places.keys),
                "top": writer.add(narrowed(places.top, len(places.keys))),
                "stops_outside": places.stops_outside,
                "most_people": places.most_people,
                "smallest_group": STORED_SMALLEST,
                "groups": [
                    [writer.add(part) for part in (block.content, block.sizes.astype(np.int32), block.widths)]
                    for block in blocks
                ],
            }
            advance(1)


def _packed_groups(places: Places) -> list[PackedGroups]:
    return list(map(pack, in_bands(mine(places, STORED_SMALLEST))))


def read_index(path: Path, backend: Backend, options: AuditOptions, log: RunLog) -> City:
    """Every byte is checked against its checksum, and shapes and positions against each other."""
    with fitting_together(path):
        reader = ContainerReader(path)
        manifest = reader.manifest
        reading = options.reading  # which may ask for more kinds of visit than the scan does
        options = _adopt(manifest["options"], options, path)
        with log.stage("index", len(manifest["zonings"])) as advance:
            stops = with_kinds(reader, _read_stops(reader), reading)
            visits = read_visits(reader, stops.people)
            zonings, places = [], []
            for zoning, one in thread_map(
                lambda record: _read_zoning(reader, record, stops.people), manifest["zonings"], options.backend.threads
            ):
                zonings.append(zoning)
                places.append(one)
                advance(1)
        require(len({one.table.shape for one in places}) == 1)
        for cause, count in manifest["dropped"].items():
            log.drop(cause, count)
        for notice in manifest["notices"]:
            log.notice(notice)
        for warning in manifest["warnings"]:
            log.warn(warning)
    log.notice(f"The stops, the {len(zonings):,} zonings and their options come from the index {path.name}.")
    return City(stops, zonings, places, backend, options, visits)


def count_people_and_zonings(path: Path) -> tuple[int, int]:
    reader = ContainerReader(path)
    return len(reader.array(reader.manifest["stops"][0])) - 1, len(reader.manifest["zonings"])


def indexed_id_columns(path: Path) -> list[str]:
    """Older indexes do not record them."""
    try:
        return [str(name) for name in ContainerReader(path).manifest.get("id_columns", [])]
    except (AttributeError, TypeError, ValueError, OSError):  # `read_index` says what is wrong
        return []


def _settled(options: AuditOptions) -> dict[str, Any]:
    values = {name: value for name, value in options.keywords().items() if name in SETTLED}
    values["zones"] = [Path(str(zone)).name for zone in options.zonings.zones]
    values["places"] = source_name(options.reading.places)
    values["missing"] = sorted(missing_codes(options.reading, POSITION, only_named=True))
    values["resolutions"] = options.zonings.resolutions and list(options.zonings.resolutions)
    return values


def _adopt(stored: dict[str, Any], options: AuditOptions, path: Path) -> AuditOptions:
    given, defaults = _settled(options), _settled(AuditOptions())
    stored = defaults | stored  # an index that is older than an option was made without it
    for name in (*SETTLED, "missing"):  # of the codes, only those for positions are settled
        if name == "zone_name" and options.report.names is not None:  # it then names the field of that file
            continue
        # Two files of one name can hold different zones, so naming any is refused.
        if given[name] != defaults[name] and (name in ("zones", "places") or given[name] != stored[name]):
            raise InputError(
                f"The index {path} was prepared with its own {flag(name)}. "
                f"Leave {flag(name)} out, or run gpufair prepare again with it."
            )
    return AuditOptions.pick(options.keywords() | {name: stored[name] for name in SETTLED})


def _read_stops(reader: ContainerReader) -> Stops:
    manifest = reader.manifest
    offsets, *columns = (reader.array(*pair) for pair in zip(manifest["stops"], STOP_TYPES, strict=True))
    ids = pa.ipc.open_stream(pa.py_buffer(reader.array(manifest["ids"], np.uint8))).read_next_batch().column(0)
    ids.validate(full=True)
    require(len(offsets) == len(ids) + 1 and are_offsets(offsets, len(columns[0]), 0))
    require(all(column.shape == (offsets[-1],) for column in columns))
    crs, kind, input_crs = str(manifest["crs"]), str(manifest["kind"]), manifest.get("input_crs")
    return Stops(ids, StopArrays(offsets, *columns), crs, kind, input_crs=input_crs and str(input_crs))


def _read_zoning(reader: ContainerReader, record: dict[str, Any], people: int) -> tuple[Zoning, Places]:
    arrays = {name: reader.array(number) for name, number in record["layout_arrays"].items()}
    keys, top = reader.array(record["keys"], np.int64), reader.array(record["top"])
    require(np.can_cast(top.dtype, np.int32))
    require(top.ndim == 2 and len(top) == people and top.shape[1] <= MAX_TOP_CELLS)
    require(keys.ndim == 1 and top.view(f"u{top.itemsize}").max() <= len(keys))
    blocks = [_read_groups(reader, numbers, people) for numbers in record["groups"]]
    stored = StoredGroups(int(record["smallest_group"]), blocks)
    places = Places(keys, top, int(record["stops_outside"]), int(record["most_people"]), stored)
    return zoning_from_arrays(record["layout"], arrays), places


def _read_groups(reader: ContainerReader, numbers: list[int], people: int) -> Groups:
    if reader.version == 1:
        block = Membership(reader.array(numbers[0], np.int64), reader.array(numbers[1], np.int32))
        require(block.members.view(np.uint32).max() < people and are_offsets(block.offsets, len(block.members), 1))
        require(block.sizes.max() <= people)
        return block
    content, sizes, widths = (reader.array(*pair) for pair in zip(numbers, PACKED_TYPES, strict=True))
    require(content.ndim == sizes.ndim == 1 and sizes.shape == widths.shape)
    require(1 <= sizes.min() <= sizes.max() <= people and widths.max() <= WIDEST_GAP)
    packed = PackedGroups.in_order(content, sizes.astype(np.int64), widths)
    return replace(packed, check=partial(_check_members, reader.path, people))


def _check_members(path: Path, people: int, highest: int) -> None:
    if highest >= people:
        raise damaged(path, "its parts do not fit together")


def _ids_to_bytes(ids: pa.Array) -> NDArray[np.uint8]:
    batch, sink = pa.RecordBatch.from_arrays([ids], ["id"]), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return np.frombuffer(sink.getvalue(), np.uint8)
