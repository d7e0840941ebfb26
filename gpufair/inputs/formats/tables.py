"""What every file format and data frame is turned into: named columns that are read a chunk at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from gpufair.inputs.arrays import Mask, encode, from_texts, plain, take
from gpufair.runtime.errors import InputError

BATCH_ROWS = 1 << 20
SAMPLED_ROWS = 1 << 17


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of some columns."""

    columns: list[pa.Array]
    misaligned: Mask | None = None  # rows whose fields do not line up with the header
    short_rows: int = 0  # rows that ended early, and were filled up with empty fields


Job = Callable[[], Chunk]


class Table(ABC):
    """One file or frame. It holds no open file between reads, as a folder may have many thousands."""

    def __init__(self, name: str, columns: Sequence[str], estimated_rows: int) -> None:
        self.name = name  # for messages
        self.columns = list(columns)
        self.estimated_rows = estimated_rows
        self.has_header = True
        self.header_in_doubt = False  # if so, the names may be someone's data, and stay out of the log
        self.delimiter: str | None = None
        self.dated: list[int] = []  # the columns that appear to hold times
        self.geometry: dict[int, str | None] = {}  # declared geometry columns, the main one first, with their CRS
        self.path_values: dict[str, str] = {}  # what the file's path says of all its rows, by column name
        self.row_index: int | None = None  # a column that the format keeps apart, and that may just number the rows
        self.one_of_many = False  # whether the file's name may serve as an id

    @abstractmethod
    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        """Functions that each read one chunk of the distinct columns `wanted`. Any thread may call them."""

    def sample(self, wanted: Sequence[int]) -> dict[int, pa.Array]:
        """The first rows of some columns as text, to judge what they are. What has no text is null."""
        ordered = sorted(set(wanted))
        with reading(self.name):
            chunk = self._first_chunk(ordered)
            columns = [plain(column.slice(0, SAMPLED_ROWS)) for column in chunk.columns] if chunk else None
        return dict(zip(ordered, map(_as_text, columns or [from_texts([])] * len(ordered)), strict=True))

    def _first_chunk(self, wanted: Sequence[int]) -> Chunk | None:
        return next((job() for job in self.jobs(wanted)), None)


class Tables(NamedTuple):
    """An opened input."""

    name: str  # for messages
    tables: list[Table]


def _as_text(column: pa.Array) -> pa.Array:
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        if column.type != pa.binary() and not pa.types.is_fixed_size_binary(column.type):
            return pa.nulls(len(column), pa.string())
        distinct, codes = encode(column)
        return take(from_texts([(value or b"").decode("latin-1") for value in distinct.to_pylist()]), codes)


@contextmanager
def reading(name: str, *more: type[BaseException]) -> Iterator[None]:
    """Turn a library's complaint about a file into ours."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, EOFError, ValueError, *more) as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        raise InputError(f"{name} cannot be read ({reason}). If it is damaged or cut short, save it again.") from error
