"""The files that a folder or a pattern stands for, each once, and which of them are tables."""

import glob
import os
import re
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

from gpufair.inputs.formats.json_records import is_json, kind_of_json
from gpufair.inputs.formats.layout import find_layout, is_data, split_rows
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
LAYER_SUFFIXES = (".shp", ".gpkg", ".geojson")
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_TABLE_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".plt", ".gpx", *WORKBOOK_SUFFIXES}
_TABLE_SUFFIXES |= {".parquet", ".geoparquet", ".pq", ".feather", ".arrow", ".snappy", ".dta"}
_TABLE_SUFFIXES |= {".gz", ".bz2", ".xz", ".zst", ".zip", ".jsonl", ".ndjson"}
KNOWN_SUFFIXES = {*_TABLE_SUFFIXES, *LAYER_SUFFIXES, ".json"}
_BESIDE_A_SHAPEFILE = {*SHAPEFILE_PARTS[1:], ".qix", ".sbn", ".sbx", ".qmd", ".qpj"}
_LEFTOVER = re.compile(r"(?i).*(?:~|\.(?:bak|backup|old|orig|te?mp|swp|partial|crdownload|inprogress|_copying_|crc))")
_TABLE_MARKS = (b"PAR1", b"ARROW1", b"\xff\xff\xff\xff", b"\x1f\x8b", b"BZh", b"\xfd7zXZ\x00", b"\x28\xb5\x2f\xfd")
HEAD_BYTES = 1 << 14


def files_under(folder: Path, log: RunLog) -> list[Path]:
    found = (Path(entry.path) for parent in _folders_under(folder, log) for entry in _entries(parent))
    return _each_once([path for path in found if not is_hidden(path.name) and not path.is_dir()], log)


def files_matching(pattern: Path, log: RunLog) -> list[Path]:
    """As `glob` matches them, but for its "**", which goes round and round a loop of links."""
    found = [Path(pattern.anchor)]
    parts = pattern.parts[bool(pattern.anchor) :]
    for part in (*parts, "*") if parts[-1:] == ("**",) else parts:
        if part == "**":
            found = [folder for top in found if top.is_dir() for folder in _folders_under(top, log)]
        else:
            found = [folder / name for folder in found for name in glob.glob(part, root_dir=folder)]
    return _each_once([path for path in dict.fromkeys(found) if path.is_file()], log)


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        return sorted(entries, key=lambda entry: entry.name)


def _folders_under(top: Path, log: RunLog) -> Iterator[Path]:
    """Each once. Links are followed last, so that a folder goes by its own name where it has one."""
    home = top.resolve()
    seen, waiting = set(home.parents), deque([top])
    while waiting:
        folder = waiting.popleft()
        if (real := folder.resolve()) in seen:
            _say_once_only(log)
            continue
        seen.add(real)
        yield folder
        for entry in _entries(folder):
            if not is_hidden(entry.name) and os.path.isdir(entry):
                (waiting.append if entry.is_symlink() else waiting.appendleft)(folder / entry.name)


def _each_once(paths: list[Path], log: RunLog) -> list[Path]:
    homes = {folder: os.path.realpath(folder) for folder in {path.parent for path in paths}}
    chosen: dict[str, Path] = {}
    for path in sorted(paths, key=lambda path: (path.is_symlink() + path.parent.is_symlink(), path)):
        real = os.path.realpath(path) if path.is_symlink() else os.path.join(homes[path.parent], path.name)
        chosen.setdefault(real, path)
    if len(chosen) < len(paths):
        _say_once_only(log)
    return sorted(chosen.values(), key=str)


def _say_once_only(log: RunLog) -> None:
    log.notice("Links lead to some files or folders more than once. Each was read once.")


def is_hidden(name: str) -> bool:
    """What file managers, Office and Spark leave beside the data."""
    spark = ("_SUCCESS", "_metadata", "_common_metadata", "_committed", "_started", "_temporary", "_spark_metadata")
    return name.startswith((".", "~$", "__MACOSX", *spark))


def tables_among(
    places: list[PurePosixPath], head_of: Callable[[PurePosixPath], bytes], options: ReadingOptions, log: RunLog
) -> list[PurePosixPath]:
    """Map layers and JSON documents count only where there is nothing else: beside tables, they are zones or notes."""
    shown = without_shapefile_parts([place for place in places if not any(map(is_hidden, place.parts))])
    if len(shown) == 1:
        return shown
    kinds = {place: _kind(place, head_of, options) for place in shown}
    wanted = "table" if "table" in kinds.values() else "document"
    tables = [place for place in shown if kinds[place] == wanted]
    if len(tables) < len(shown):
        skipped = ", ".join(sorted({place.suffix or "no extension" for place in set(shown) - set(tables)})[:8])
        log.warn(f"Skipped {len(shown) - len(tables):,} of {len(shown):,} files, which are not tables ({skipped}).")
    return sorted(tables)


def without_shapefile_parts(places: list[PurePosixPath]) -> list[PurePosixPath]:
    shapefiles = {place.with_suffix("") for place in places if place.suffix.lower() == ".shp"}
    return [
        place
        for place in places
        if place.suffix.lower() not in _BESIDE_A_SHAPEFILE or place.with_suffix("") not in shapefiles
    ]


def _kind(place: PurePosixPath, head_of: Callable[[PurePosixPath], bytes], options: ReadingOptions) -> str | None:
    suffix = place.suffix.lower()
    if place.stem.lower() in ("readme", "license", "licence") or _LEFTOVER.fullmatch(place.name):
        return None
    if suffix in _TABLE_SUFFIXES or (place.name.startswith("part-") and suffix not in LAYER_SUFFIXES):
        return "table"
    if suffix in LAYER_SUFFIXES:
        return "document"
    head = head_of(place)
    no_type = not re.fullmatch(r"\.[a-z][a-z_]*\d?", suffix)  # none, or a serial number
    if head.startswith(_TABLE_MARKS) or (no_type and head.startswith(b"PK\x03\x04")):
        return "table"
    text = head.decode("utf-16" if head.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig", errors="replace")
    if is_json(head):
        return kind_of_json(text)
    return "table" if "<gpx" in text or _is_delimited(text, options, needs_header=not no_type) else None


def _is_delimited(text: str, options: ReadingOptions, *, needs_header: bool) -> bool:
    lines = [line + "\n" for line in text.splitlines()[: -1 if len(text) > HEAD_BYTES // 4 else None]]
    if not lines or "\0" in text:
        return False
    layout = find_layout(lines, options)
    below = lines[layout.first_data_line :]
    rows = [row for row in split_rows(below, layout.delimiter, joins_clocks=layout.joins_clocks, strict=False) if row]
    like_data = sum(len(row) == layout.usual_fields > 1 and any(map(is_data, row)) for row in rows)
    if layout.header.recognised > 1:
        return 2 * like_data > len(rows)
    return not needs_header and not layout.header.title_rows and like_data == len(rows) > 0
