"""Delimited text. Arrow parses each block of lines; only a block that is untidy goes through Python."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from gpufair.inputs.arrays import encode, from_bytes, from_texts, matches, nulls, one_array, take, to_numpy
from gpufair.inputs.formats.layout import SAMPLE_ROWS, Header, find_layout, is_data, split_rows
from gpufair.inputs.formats.tables import Chunk, Job, Table
from gpufair.inputs.formats.text import Text
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

LONGEST_LINE_BYTES = 4 << 20
BLOCK_BYTES = 4 << 20
_SAMPLE_BYTES = 1 << 16


class HeadedTable(Table):
    """A table whose header had to be looked for."""

    def __init__(self, name: str, header: Header, estimated_rows: int, log: RunLog) -> None:
        if not header.names:
            raise InputError(f"{name} is empty. Check that it is the right file and was saved in full.")
        super().__init__(name, header.names, estimated_rows)
        self.has_header = header.present
        self.header_in_doubt = header.doubtful
        self.dated = header.dated
        if header.doubtful:
            log.warn(
                "The first row of a file was taken for its header, though it looks like the other rows. If it is "
                "data, add a header above it."
            )
        if header.title_rows:
            log.notice(f"Skipped {header.title_rows:,} title or blank rows at the top of a file.")


class DelimitedTable(HeadedTable):
    def __init__(self, text: Text, size_bytes: int, options: ReadingOptions, log: RunLog) -> None:
        self._text = text
        self.name = text.name
        csv.field_size_limit(max(csv.field_size_limit(), 4 * LONGEST_LINE_BYTES))
        lines = self._first_lines()
        self._layout = find_layout([text.decode(line, used=False) for line in lines], options)
        header = self._layout.header
        above = lines[: self._layout.first_data_line]
        self._skipped_bytes = sum(map(len, above))
        self._header_line = above[-1].strip().lstrip(b"\xef\xbb\xbf") if header.present else None
        super().__init__(text.name, header, size_bytes * len(lines) // max(1, sum(map(len, lines))), log)
        self.delimiter = self._layout.delimiter
        self._log = log

    def _first_lines(self) -> list[bytes]:
        lines: list[bytes] = []
        for block in self._whole_lines(_SAMPLE_BYTES):
            lines += io.BytesIO(block).readlines()
            if len(lines) >= SAMPLE_ROWS or sum(map(len, lines)) > 2 * LONGEST_LINE_BYTES:
                break
        if lines and b"\0" in lines[0]:
            raise InputError(f"{self.name} is not text, nor in a format that is known. Save it as CSV or Parquet.")
        return lines[:SAMPLE_ROWS]

    def _whole_lines(self, size_bytes: int) -> Iterator[bytes]:
        rest = b""
        for chunk in self._text.chunks(size_bytes):
            first_end, end = chunk.find(b"\n"), chunk.rfind(b"\n") + 1
            if len(rest) + (first_end if end else len(chunk)) > LONGEST_LINE_BYTES:
                raise InputError(
                    f"{self.name} has a line of more than {LONGEST_LINE_BYTES >> 20} MiB, which is the limit. Check "
                    "that it is a table with one row a line, and leave out columns of long text."
                )
            if end:
                yield b"".join((rest, memoryview(chunk)[:end]))
            rest = chunk[end:] if end else rest + chunk
        if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
            yield rest + b"\n"

    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        return (partial(self._parse, block, wanted) for block in self._whole_rows())

    def _first_chunk(self, wanted: Sequence[int]) -> Chunk | None:
        """Not decoded, as columns that are not used may hold any bytes."""
        block = next(self._whole_rows(), None)
        return None if block is None else self._parse_tidy(block, wanted) or self._parse_untidy(block, wanted)

    def _whole_rows(self) -> Iterator[bytes]:
        skip, rest = self._skipped_bytes, b""
        for block in self._whole_lines(BLOCK_BYTES):
            block, skip = rest + block[skip:], max(0, skip - len(block))
            end = self._last_row_end(block)
            block, rest = block[:end], block[end:]
            if len(rest) > LONGEST_LINE_BYTES:
                break
            if block:
                yield block
        if rest:
            raise self._bad_quotes()

    def _last_row_end(self, block: bytes) -> int:
        """Where the last row ends. That is not the last line if a quoted field goes on in the next block."""
        if b'"' not in block:
            return len(block)
        codes = np.frombuffer(block, np.uint8)
        quotes = np.flatnonzero(codes == ord('"'))
        # Quotes pair up, unless some stand for inches or seconds in the middle of a field.
        may_precede = np.frombuffer(f'\n" {self._layout.delimiter}'.encode(), np.uint8)
        if len(quotes) % 2 == 0 and np.isin(codes[quotes[::2] - 1], may_precede).all():
            return len(block)
        end = read = 0

        def lines() -> Iterator[str]:
            nonlocal read
            for line in io.BytesIO(block):
                read += len(line)
                yield line.decode("latin-1")
            read += 1
            yield "\n"  # a row of its own, unless a quote is still open

        for _ in split_rows(lines(), self._layout.delimiter, joins_clocks=False, strict=False):
            end = read if read <= len(block) else end
        return end

    def _bad_quotes(self) -> InputError:
        return InputError(
            f"{self.name} has a quotation mark that opens a field and does not close it, so its rows cannot be told "
            'apart. Remove it, or save the file again from a program that doubles quotes inside fields ("").'
        )

    def _parse(self, block: bytes, wanted: Sequence[int]) -> Chunk:
        chunk = self._parse_tidy(block, wanted) or self._parse_untidy(block, wanted)
        return Chunk([self._decoded(column) for column in chunk.columns], chunk.misaligned, chunk.short_rows)

    def _parse_tidy(self, block: bytes, wanted: Sequence[int]) -> Chunk | None:
        layout, width = self._layout, len(self.columns)
        delimiter = layout.delimiter.encode()
        quoted = b'"' in block
        if (
            layout.usual_fields < width
            or (self._header_line is not None and self._header_line in block)
            or (quoted and delimiter + b' "' in block)
            or (delimiter == b" " and (layout.joins_clocks or b"  " in block or b"\t" in block))
        ):
            return None
        names = [str(at) for at in range(layout.usual_fields)]
        included = [names[at] for at in wanted] + names[width:]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
                pyarrow.csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(included, pa.binary()),
                    include_columns=included,
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [one_array(column) for column in table.columns]
        columns, beyond_header = columns[: len(wanted)], columns[len(wanted) :]
        if (
            any(column.null_count < len(column) for column in beyond_header)
            or (quoted and table.num_rows != block.count(b"\n"))  # a stray quote may have swallowed rows
            or _may_have_blank_row(columns)
        ):
            return None
        return Chunk(columns)

    def _parse_untidy(self, block: bytes, wanted: Sequence[int]) -> Chunk:
        try:
            return self._gather(block, wanted, strict=True)
        except csv.Error as error:
            # Text after a closing quote does no harm, as long as no field took in a line break.
            chunk = self._gather(block, wanted, strict=False)
            if len(chunk.columns[0]) < sum(1 for line in io.BytesIO(block) if self._holds_data(line)):
                raise self._bad_quotes() from error
            return chunk

    def _holds_data(self, line: bytes) -> bool:
        return bool(line.strip(b' \t\n"' + self._layout.delimiter.encode())) and line.strip() != self._header_line

    def _gather(self, block: bytes, wanted: Sequence[int], *, strict: bool) -> Chunk:
        lines = (line.decode(errors="surrogateescape") for line in io.BytesIO(block) if not self._is_header(line))
        rows = split_rows(lines, self._layout.delimiter, joins_clocks=self._layout.joins_clocks, strict=strict)
        return gather_rows(
            map(self._watched, rows) if b'"' in block else rows,
            len(self.columns),
            wanted,
            may_be_short=self._layout.delimiter != " ",
        )

    def _watched(self, row: list[str]) -> list[str]:
        """Two stray quotes make one valid field of all the rows between them."""
        for parts in (
            field.replace("\n", self._layout.delimiter).split(self.delimiter) for field in row if "\n" in field
        ):
            if len(parts) > len(self.columns) and sum(map(is_data, parts)) >= min(2, len(self.columns) - 1):
                self._log.warn(
                    "A quoted field runs over several lines that look like rows of the table. If its quotation marks "
                    "are stray ones, those rows were missed: remove the marks."
                )
        return row

    def _is_header(self, line: bytes) -> bool:
        """Files that were joined end to end repeat their header."""
        return line.strip().lstrip(b"\xef\xbb\xbf") == self._header_line

    def _decoded(self, column: pa.Array) -> pa.Array:
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:
            distinct, codes = encode(column)
            return take(from_texts([self._text.decode(value or b"") for value in distinct.to_pylist()]), codes)


def _may_have_blank_row(columns: list[pa.Array]) -> bool:
    """Blank rows must be skipped whichever columns are read, or row numbers would differ from pass to pass."""
    blank = np.ones(len(columns[0]), np.bool_)
    for column in columns:
        if column.null_count < len(column):
            first_bytes = np.frombuffer(column.buffers()[2], np.uint8).take(to_numpy(column, np.int32), mode="clip")
            blank &= nulls(column) | (first_bytes <= ord(" "))
        if not blank.any():
            return False
    suspects = [take(column, np.flatnonzero(blank)) for column in columns]
    return bool(np.all([nulls(column) | matches(column, "[ \t]*") for column in suspects], axis=0).any())


def gather_rows(rows: Iterable[list[str]], width: int, wanted: Sequence[int], *, may_be_short: bool = True) -> Chunk:
    """Binary columns from rows of any length. Blank rows are no rows."""
    columns: list[list[bytes]] = [[] for _ in wanted]
    misaligned, short_rows = [], 0
    for row in rows:
        if not "".join(row).strip(" \t"):
            continue
        short = len(row) < width
        misaligned.append((short and not may_be_short) or bool("".join(row[width:]).strip()))
        if short:
            short_rows += may_be_short
            row += [""] * (width - len(row))
        for column, at in zip(columns, wanted, strict=True):
            column.append(row[at].encode(errors="surrogateescape"))
    return Chunk([from_bytes(column) for column in columns], np.array(misaligned, np.bool_), short_rows)
