"""From what the user gave to tables. A file's format is told by its contents, not by its name."""

import bz2
import glob
import gzip
import io
import lzma
import os
import posixpath
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa

from gpufair.inputs.columns import FILE_NAME, FOLDER
from gpufair.inputs.formats import table_logs
from gpufair.inputs.formats.columnar import ArrowTable, FeatherTable, ParquetTable, with_range_index
from gpufair.inputs.formats.delimited import DelimitedTable
from gpufair.inputs.formats.folders import (
    HEAD_BYTES,
    KNOWN_SUFFIXES,
    WORKBOOK_SUFFIXES,
    files_matching,
    files_under,
    tables_among,
    without_shapefile_parts,
)
from gpufair.inputs.formats.foreign import is_stata, open_stata, refuse_by_name
from gpufair.inputs.formats.frames import open_frame
from gpufair.inputs.formats.json_records import JsonTable, is_json
from gpufair.inputs.formats.tables import Table, Tables, reading
from gpufair.inputs.formats.text import Opener, Text
from gpufair.inputs.formats.timeline import is_export_name
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_UNPACKING_ERRORS = (zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)  # the last: encrypted members
_USUAL_PACKING_RATIO = 4
_MOST_LAYERS = 3


@dataclass(frozen=True)
class _File:
    name: str  # for messages
    place: PurePosixPath  # within the folder or archive that was given
    opener: Opener
    size_bytes: int
    path: Path | None = None  # if it lies on disk as it is
    beside: Callable[[str], Opener | None] = lambda suffix: None  # the file of this name with another suffix

    def whole(self) -> Path | pa.Buffer:
        return self.path or pa.py_buffer(self.read())

    def read(self, size_bytes: int = -1) -> bytes:
        with self.opener() as file:
            return file.read() if size_bytes < 0 else file.read(size_bytes)


def open_tables(source: Any, what: str, options: ReadingOptions, log: RunLog) -> Tables:
    """`what` stands for the name of a frame."""
    if isinstance(source, Tables):
        return source
    if not isinstance(source, str | os.PathLike):
        return Tables(what, [open_frame(source, what)])
    if not os.fspath(source):
        raise InputError(f"The path of {what} is empty. Give a file, or . for this folder.")
    path = Path(os.path.expanduser(source))
    with reading(str(path)):
        book, _, sheet = str(path).rpartition(":")
        if not path.exists() and os.path.isfile(book) and book.lower().endswith((*WORKBOOK_SUFFIXES, ".gpkg")):
            path, options = Path(book), replace(options, sheet=sheet)
        files = [inner for file in _on_disk(path, options, log) for inner in _unpacked(file, options, log)]
        filled = [file for file in files if file.read(1)] if len(files) > 1 else files
    if not filled:
        raise InputError(f"{path} holds no table. Give a file, or a folder of CSV, Parquet, GPX or other such files.")
    if len(filled) < len(files):
        log.warn(f"Skipped {len(files) - len(filled):,} of the {len(files):,} files, which are empty.")
    several = len(files) > 1 or not path.is_file()
    name = path.name or str(path)
    tables = [_open_file(file, options, log) for file in filled]
    for table, file, stem in zip(tables, filled, _stems([file.place for file in filled]), strict=True):
        folders = dict(part.split("=", 1) for part in file.place.parent.parts if "=" in part)  # as in user_id=12/
        values = {key: unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for key, value in folders.items()}
        values |= {FOLDER: file.place.parts[0]} if len(file.place.parts) > 1 else {}
        table.path_values = {key: value for key, value in values.items() if key not in table.columns}
        table.path_values[FILE_NAME] = stem
        table.one_of_many |= several
    return Tables(name, tables)


def source_name(source: Any) -> str | None:
    """What a record of the options calls a table that may be a frame."""
    if isinstance(source, str | os.PathLike):
        return Path(source).name
    return None if source is None else type(source).__name__


def _stems(places: list[PurePosixPath]) -> list[str]:
    """Names without their extensions, and with their folders if some are alike."""
    if all(is_export_name(place) and len(place.parts) > 1 for place in places):  # the first folder that differs
        shared = len(PurePosixPath(posixpath.commonpath([place.parent for place in places])).parts)
        return [place.parts[shared if shared < len(place.parts) - 1 else 0] for place in places]
    bare = []
    for place in places:
        while place.suffix.lower() in KNOWN_SUFFIXES:
            place = place.with_name(place.stem)
        bare.append(place)
    alike = len({place.name for place in bare}) < len(set(bare))
    return [str(place) if alike else place.name for place in bare]


def _on_disk(path: Path, options: ReadingOptions, log: RunLog) -> list[_File]:
    if path.is_file():
        table_logs.doubt_one_file(path, log)
        return [_disk_file(path, path.parent, path.name)]
    if path.is_dir():
        root, found = path, files_under(path, log)
    elif path.exists():
        raise InputError(f"{path} is a pipe or a device, but inputs are read more than once. Save it to a file.")
    elif found := files_matching(path, log):
        root = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
    else:
        raise InputError(f"There is no file or folder {path}. Check the path; addresses on a network are not read.")
    table_logs.refuse_on_disk(found, str(path))
    places = {PurePosixPath(file.relative_to(root).as_posix()): file for file in found}

    def head_of(place: PurePosixPath) -> bytes:
        return _disk_file(places[place], root, "").read(HEAD_BYTES) if os.path.isfile(places[place]) else b""

    chosen = tables_among(list(places), head_of, options, log) if root == path else without_shapefile_parts([*places])
    return [_disk_file(places[place], root, str(places[place])) for place in chosen]


def _disk_file(path: Path, root: Path, name: str) -> _File:
    def beside(suffix: str) -> Opener | None:
        others = (path.with_suffix(spelling) for spelling in (suffix, suffix.upper()))
        return next((_disk_file(other, root, name).opener for other in others if other.is_file()), None)

    place = PurePosixPath(path.relative_to(root).as_posix())
    return _File(name, place, lambda: open(path, "rb"), path.stat().st_size, path, beside)


@contextmanager
def _through(file: _File, unpack: Any) -> Iterator[IO[bytes]]:
    with reading(file.name, *_UNPACKING_ERRORS), file.opener() as packed, unpack(packed) as stream:
        yield stream


def _unpacked(file: _File, options: ReadingOptions, log: RunLog, layers: int = 0) -> Iterator[_File]:
    with reading(file.name):
        head = file.read(8)
    if layers > _MOST_LAYERS:
        raise InputError(f"{file.name} is packed many times over. Unpack it first.")
    for mark, unpack in _UNPACKERS.items():
        if head.startswith(mark):
            size_bytes = file.size_bytes * _USUAL_PACKING_RATIO
            inner = _File(file.name, file.place, partial(_through, file, unpack), size_bytes)
            yield from _unpacked(inner, options, log, layers + 1)
            return
    if not head.startswith(b"PK\x03\x04"):
        yield file
        return
    with reading(file.name, *_UNPACKING_ERRORS):
        archive = zipfile.ZipFile(_Reopening(file.path) if file.path else io.BytesIO(file.read()))
    members = {PurePosixPath(member.filename): member for member in archive.infolist() if not member.is_dir()}
    if members.keys() & {PurePosixPath("[Content_Types].xml"), PurePosixPath("mimetype")}:
        yield file  # a workbook
        return
    table_logs.refuse_in_archive(members, file.name)

    def member(place: PurePosixPath) -> _File:
        def beside(suffix: str) -> Opener | None:
            others = (place.with_suffix(spelling) for spelling in (suffix, suffix.upper()))
            return next((member(other).opener for other in others if other in members), None)

        opener, size_bytes = partial(_member, archive, members[place], file.name), members[place].file_size
        folder = file.place.with_suffix("") if is_export_name(place) else file.place.parent
        return _File(f"{place} in {file.name}", folder / place, opener, size_bytes, beside=beside)

    for place in tables_among(list(members), lambda place: member(place).read(HEAD_BYTES), options, log):
        yield from _unpacked(member(place), options, log, layers + 1)


@contextmanager
def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> Iterator[IO[bytes]]:
    with reading(name, *_UNPACKING_ERRORS), archive.open(member) as stream:
        yield stream


class _Reopening(io.RawIOBase):
    """A file that is open only while it is read, so that an archive's index can be kept with nothing to close."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._position = 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = (0, self._position)[whence] if whence != os.SEEK_END else self._path.stat().st_size
        self._position = max(0, origin + offset)
        return self._position

    def read(self, size: int = -1) -> bytes:
        with open(self._path, "rb") as file:
            file.seek(self._position)
            data = file.read(size)
        self._position += len(data)
        return data


def _open_file(file: _File, options: ReadingOptions, log: RunLog) -> Table:
    with reading(file.name):
        head = file.read(4096)
        if head.startswith(b"PAR1"):
            return with_range_index(ParquetTable(file.name, file.whole()))
        if head.startswith(b"ARROW1"):
            return with_range_index(FeatherTable(file.name, file.whole()))
        if head.startswith(b"\xff\xff\xff\xff"):
            table = pa.ipc.open_stream(file.read()).read_all()
            table.validate(full=True)
            return with_range_index(ArrowTable(file.name, table))
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            from gpufair.inputs.formats.workbooks import SheetTable

            return SheetTable(file.name, file.read(), options, log)
        if head.startswith((b"SQLite format 3", b"\0\0\x27\x0a")):
            from gpufair.inputs.formats.layers import open_geopackage, open_shapefile  # brings in GDAL

            if head.startswith(b"SQLite"):
                return open_geopackage(file.name, head, file.opener, file.beside, options.sheet, log)
            return open_shapefile(file.name, file.beside, log)
        refuse_by_name(file.name, head)
        if is_stata(head):
            return open_stata(file.name, file.read())
        if head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith((b"<?xml", b"<gpx", b"<!--")):
            from gpufair.inputs.formats.gpx import GpxTable

            return GpxTable(file.name, file.opener, file.size_bytes)
        text = Text(file.name, file.opener, options.encoding, log)
        return (
            JsonTable(text, file.size_bytes) if is_json(head) else DelimitedTable(text, file.size_bytes, options, log)
        )
