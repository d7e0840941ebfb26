"""The folder or zip that files of zones lie in. What is too large is refused before it is held in memory."""

import gzip
import shutil
import zipfile
from pathlib import Path
from typing import IO, Any

from gpufair.inputs.formats.columnar import geo_metadata
from gpufair.runtime.errors import InputError

MAX_BYTES = 2 << 30
# Text and Parquet are unpacked in memory. Real zones pack to a third or a tenth of their size, never to a hundredth.
MAX_PACKING = 100
ANY_PACKING_BYTES = 64 << 20
CHUNK_BYTES = 1 << 20
CURE = "Keep only the zones around the data, or simplify their outlines."


def check_size(name: str, size_bytes: int, packed_bytes: int | None = None) -> None:
    if size_bytes > MAX_BYTES:
        raise InputError(f"{name} is larger than {MAX_BYTES >> 30} GiB. {CURE}")
    if packed_bytes is not None and size_bytes > max(ANY_PACKING_BYTES, MAX_PACKING * packed_bytes):
        raise InputError(
            f"{name} unpacks to over {ANY_PACKING_BYTES >> 20} MiB and over {MAX_PACKING} times its size, which "
            "real zones do not. Check the file; if it is sound, give it uncompressed."
        )


class Container:
    def __init__(self, place: Path | zipfile.ZipFile) -> None:
        self._place = place
        self.names = sorted(entry.name for entry in place.iterdir()) if isinstance(place, Path) else place.namelist()

    def head(self, name: str) -> bytes:
        with self._open(name) as stream:
            return stream.read(1024)

    def packed_bytes(self, name: str) -> int:
        return self._sizes(name)[1]

    def read(self, name: str) -> bytes:
        """Unpacked, if it is gzipped."""
        check_size(name, *self._sizes(name))
        if not self.head(name).startswith(b"\x1f\x8b"):
            with self._open(name) as stream:
                return stream.read()
        size_bytes, packed_bytes = 0, self.packed_bytes(name)
        with self._open(name) as stream, gzip.GzipFile(fileobj=stream) as unpacked:
            while chunk := unpacked.read(CHUNK_BYTES):  # gzip states no size that can be trusted
                check_size(name, size_bytes := size_bytes + len(chunk), packed_bytes)
            unpacked.rewind()
            return unpacked.read()

    def copy(self, targets: dict[str, Path]) -> None:
        for name in targets:
            check_size(name, self._sizes(name)[0])
        for name, target in targets.items():
            with self._open(name) as stream, target.open("wb") as file:
                shutil.copyfileobj(stream, file, CHUNK_BYTES)

    def _open(self, name: str) -> IO[bytes]:
        if isinstance(self._place, zipfile.ZipFile):
            return self._place.open(name)
        if not (self._place / name).is_file():  # a device or a pipe has no size, and may have no end
            raise InputError(f"{name} is no plain file. Give the zones as one.")
        return (self._place / name).open("rb")

    def _sizes(self, name: str) -> tuple[int, int]:
        """As it is read, and as it is stored. A zip gives no more than it states."""
        if isinstance(self._place, Path):
            return (size_bytes := (self._place / name).stat().st_size), size_bytes
        entry = self._place.getinfo(name)
        return entry.file_size, entry.compress_size


def read_parquet(content: bytes, name: str, packed_bytes: int) -> Any:
    """As an Arrow table. Parquet stores a repeated value once, so its sizes are added up before values are repeated."""
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(pa.BufferReader(content))
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    chunks = [group.column(number) for group in groups for number in range(group.num_columns)]
    # A column of one value, or of none, packs to nothing in any file: so this bound goes by size alone.
    check_size(name, sum(8 * chunk.num_values for chunk in chunks))
    check_size(name, sum(chunk.total_uncompressed_size for chunk in chunks), packed_bytes)
    texts = list({chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"})
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=texts, page_checksum_verification=True).read()
    coded = [chunk for column in table.columns if pa.types.is_dictionary(column.type) for chunk in column.chunks]
    lengths = [pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in coded]
    check_size(name, sum(pc.sum(each).as_py() or 0 for each in lengths), packed_bytes)
    return table.replace_schema_metadata(geo_metadata(metadata))
