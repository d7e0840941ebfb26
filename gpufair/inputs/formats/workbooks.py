"""Spreadsheets: xlsx, xls and ods."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from itertools import islice
from typing import Any
from xml.parsers import expat

import pyarrow as pa
from python_calamine import CalamineWorkbook

from gpufair.inputs.formats.delimited import HeadedTable, gather_rows
from gpufair.inputs.formats.layout import SAMPLE_ROWS, find_header
from gpufair.inputs.formats.tables import Chunk, Job
from gpufair.inputs.values.clocks import hours_and_minutes
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_EXACT_BELOW = 1e15  # spreadsheets keep 15 digits
_TOP_BYTES = 1 << 20  # of a sheet's XML
_TOP_SPAN_ROWS = 1_000
_ROW = re.compile(rb"<(?:\w+:)?row\b([^>]*?)(?:/>|>.*?</(?:\w+:)?row>)", re.DOTALL)
_FAR_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="[A-Z]{3}[^>]*?(?:/>|>.*?</(?:\w+:)?c>)', re.DOTALL)
Span = tuple[int, int, int]  # of a merged cell: the column, the first row and the last, from 0


class SheetTable(HeadedTable):
    def __init__(self, name: str, data: bytes, options: ReadingOptions, log: RunLog) -> None:
        self._decimal = options.decimal or "."
        title = self._choose_sheet(name, data, options, log)
        with _opened(name, data) as book:
            sheet = book.get_sheet_by_name(title)
            rows = sheet.to_python(nrows=SAMPLE_ROWS)
            header = find_header([self._texts(row) for row in rows], options)
            top, width = header.first_data_row, len(header.names)
            header_row = rows[top - 1][:width] if header.present else None
            # Unlike `to_python`, `iter_rows` begins at the sheet's first row, even if that is empty.
            first_row, first_column = sheet.start or (0, 0)
            below: Iterable[list[Any]] = islice(sheet.iter_rows(), first_row + top, None) if sheet.start else ()
            if spans := [span for span in _merged_spans(sheet, data) if span[1] >= first_row + top]:
                log.notice("A cell that is merged over several rows of a sheet counts for each of them.")
                below = _filled_down(below, spans, first_row + top, first_column)
            self._rows = [cells for row in below if (cells := row[:width]) != header_row and cells.count("") < width]
        super().__init__(name, header, len(self._rows), log)

    def _choose_sheet(self, name: str, data: bytes, options: ReadingOptions, log: RunLog) -> str:
        with _opened(name, data) as book:
            titles = book.sheet_names
        if len(titles) == 1 and options.sheet is None:
            return titles[0]
        if options.sheet in titles:
            return options.sheet
        with _opened(name, data, tops_only=True) as book:
            tops = {title: book.get_sheet_by_name(title).to_python(nrows=SAMPLE_ROWS) for title in titles}
        sheets = {title: [self._texts(row) for row in rows] for title, rows in tops.items() if rows}
        tables = [title for title, rows in sheets.items() if find_header(rows, options).recognised > 1] or list(sheets)
        if options.sheet is not None and len(sheets) > 1:
            tables = [title for title in sheets if title.casefold() == options.sheet.casefold()]
        if not sheets:
            raise InputError(f"{name} is empty. Check that it is the right file and was saved in full.")
        if len(tables) != 1:
            raise InputError(
                f"{name} has the sheets {', '.join(map(repr, sheets))}. Choose one with --sheet, or write it after "
                f"the file's name, as in '{name}:{next(iter(sheets))}'."
            )
        if len(sheets) > 1 or options.sheet is not None:
            log.notice(f"Read the sheet {tables[0]!r} of a workbook, and no other.")
        return tables[0]

    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        yield partial(self._read, wanted)

    def _read(self, wanted: Sequence[int]) -> Chunk:
        chunk = gather_rows(map(self._texts, self._rows), len(self.columns), wanted)
        return Chunk([column.cast(pa.string()) for column in chunk.columns])

    def _texts(self, row: list[Any]) -> list[str]:
        """Cells as text, since one column may hold numbers, dates and words."""
        return [cell if isinstance(cell, str) else self._text(cell) for cell in row]

    def _text(self, cell: Any) -> str:
        if isinstance(cell, float):
            if abs(cell) >= _EXACT_BELOW:
                return f"{cell:.16e}".replace(".", self._decimal)  # which no id is allowed to look like
            return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", self._decimal)
        if isinstance(cell, timedelta) and 0 < cell.days < 2:
            return hours_and_minutes(cell)
        return str(cell)


@contextmanager
def _opened(name: str, data: bytes, *, tops_only: bool = False) -> Iterator[CalamineWorkbook]:
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(_tops(data) if tops_only else data)) as book:
            yield book
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in the library's Rust is no Exception
        cure = "Save it again as xlsx or CSV, with no password."
        if "limit exceeded" in str(error):
            cure = "The sheet has a stray cell far from its table: find it with Ctrl+End, and delete it."
        raise InputError(f"{name} cannot be read as a workbook ({str(error)[:200]}). {cure}") from error


def _tops(data: bytes) -> bytes:
    """An xlsx file with each sheet cut down to its first rows. A sheet is loaded as a full grid to its last cell."""
    if not data.startswith(b"PK"):
        return data
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as book, zipfile.ZipFile(copy, "w") as cut:
        if not any(member.startswith("xl/") for member in book.namelist()):
            return data
        for member in book.namelist():
            with book.open(member) as file:
                is_sheet = re.fullmatch(r"xl/worksheets/[^/]+\.xml", member)
                cut.writestr(member, _top_of_sheet(file.read(_TOP_BYTES)) if is_sheet else file.read())
    return copy.getvalue()


def _top_of_sheet(xml: bytes) -> bytes:
    opening = re.search(rb"<(\w+:|)sheetData\s*>", xml)
    if opening is None:
        return xml
    rows, first = [], None
    for row in islice(_ROW.finditer(xml, opening.end()), SAMPLE_ROWS):
        number = re.search(rb'\br="(\d+)"', row[1])
        first = first or (int(number[1]) if number else None)
        if not number or not first or int(number[1]) < first + _TOP_SPAN_ROWS:
            rows.append(_FAR_CELL.sub(b"", row[0]))
    return b"%s%s</%ssheetData></%sworksheet>" % (xml[: opening.end()], b"".join(rows), opening[1], opening[1])


def _merged_spans(sheet: Any, data: bytes) -> list[Span]:
    ranges = sheet.merged_cell_ranges
    if ranges is None and data.startswith(b"PK"):
        return _in_open_document(data, sheet.name)
    return [(column, first, last) for (first, column), (last, _) in ranges or () if last > first]


def _filled_down(
    rows: Iterable[list[Any]], spans: list[Span], first_row: int, first_column: int
) -> Iterator[list[Any]]:
    """The rows, with each merged value in all its rows. A row that holds nothing else stays blank."""
    opening: dict[int, list[tuple[int, int]]] = {}
    for column, first, last in spans:
        opening.setdefault(first, []).append((column - first_column, last))
    held: dict[int, tuple[Any, int]] = {}  # by column: the value, and its last row
    for number, row in enumerate(rows, first_row):
        held = {at: (value, last) for at, (value, last) in held.items() if last >= number}
        if held and row.count("") < len(row):
            row = [held[at][0] if at in held else cell for at, cell in enumerate(row)]
        held |= {at: (row[at], last) for at, last in opening.get(number, ()) if 0 <= at < len(row)}
        yield row


def _in_open_document(data: bytes, title: str) -> list[Span]:
    """The library tells the merged cells of Excel's formats only."""
    spans: list[Span] = []
    wanted, row, next_row, column = False, 0, 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal wanted, row, next_row, column
        if tag == "table:table":
            wanted, next_row = attributes.get("table:name") == title, 0
        elif tag == "table:table-row":
            row, column = next_row, 0
            next_row += int(attributes.get("table:number-rows-repeated", 1))
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            if wanted and (rows := int(attributes.get("table:number-rows-spanned", 1))) > 1:
                spans.append((column, row, row + rows - 1))
            column += int(attributes.get("table:number-columns-repeated", 1))

    with zipfile.ZipFile(io.BytesIO(data)) as book:
        if "content.xml" in book.namelist():
            parser = expat.ParserCreate()
            parser.StartElementHandler = start
            with book.open("content.xml") as content:
                parser.ParseFile(content)
    return spans
