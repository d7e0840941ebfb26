"""Spreadsheets: xlsx, xls and ods."""

import io
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import pyarrow as pa
from python_calamine import CalamineWorkbook

from gpufair.inputs.formats.delimited import HeadedTable, gather_rows
from gpufair.inputs.formats.layout import SAMPLE_ROWS, find_header
from gpufair.inputs.formats.tables import Chunk, Job
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_EXACT_BELOW = 1e15  # spreadsheets keep 15 digits


class SheetTable(HeadedTable):
    def __init__(self, name: str, data: bytes, options: ReadingOptions, log: RunLog) -> None:
        self._decimal = options.decimal or "."
        sheets = _read_sheets(name, data)
        tops = {title: [self._texts(row) for row in rows[:SAMPLE_ROWS]] for title, rows in sheets.items()}
        headers = {title: find_header(rows, options) for title, rows in tops.items()}
        tables = [title for title, header in headers.items() if header.recognised > 1] or list(sheets)
        if options.sheet is not None and len(sheets) > 1:
            tables = [title for title in sheets if title.casefold() == str(options.sheet).casefold()]
        if not sheets:
            raise InputError(f"{name} is empty. Check that it is the right file and was saved in full.")
        if len(tables) != 1:
            raise InputError(
                f"{name} has the sheets {', '.join(map(repr, sheets))}. Choose one with --sheet, or write it after "
                f"the file's name, as in '{name}:{next(iter(sheets))}'."
            )
        title = tables[0]
        if title != options.sheet and (len(sheets) > 1 or options.sheet is not None):
            log.notice(f"Read the sheet {title!r} of a workbook, and no other.")
        top = headers[title].first_data_row
        header_row = sheets[title][top - 1] if headers[title].present else None
        self._rows = [row for row in sheets[title][top:] if row != header_row]
        super().__init__(name, headers[title], len(self._rows), log)

    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        yield partial(self._read, wanted)

    def _read(self, wanted: Sequence[int]) -> Chunk:
        width = len(self.columns)
        chunk = gather_rows((self._texts(row[:width]) for row in self._rows), width, wanted)
        return Chunk([column.cast(pa.string()) for column in chunk.columns])

    def _texts(self, row: list[Any]) -> list[str]:
        """Cells as text, since one column may hold numbers, dates and words."""
        return [cell if isinstance(cell, str) else self._text(cell) for cell in row]

    def _text(self, cell: Any) -> str:
        if isinstance(cell, float):
            if abs(cell) >= _EXACT_BELOW:
                return f"{cell:.16e}".replace(".", self._decimal)  # which no id is allowed to look like
            return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", self._decimal)
        if isinstance(cell, timedelta) and cell == timedelta(days=1):
            return "24:00"
        return str(cell)


def _read_sheets(name: str, data: bytes) -> dict[str, list[list[Any]]]:
    """The cells of each sheet that has any."""
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            sheets = {title: book.get_sheet_by_name(title).to_python() for title in book.sheet_names}
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in the library's Rust is no Exception
        raise InputError(
            f"{name} cannot be read as a workbook ({str(error)[:200]}). Save it again as xlsx or CSV, with no password."
        ) from error
    return {title: rows for title, rows in sheets.items() if rows}
