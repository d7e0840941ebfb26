"""Finding the separator and the header of a table that a person or a spreadsheet saved."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from gpufair.inputs.names import KNOWN_NAMES, without_unit
from gpufair.runtime.errors import InputError
from gpufair.runtime.options import ReadingOptions

SAMPLE_ROWS = 200
_MOST_TITLE_ROWS = 100
_DELIMITERS = "\t;|,"  # a comma comes last: it may be a decimal mark in a file that uses any of the others
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}"
_DATE_AND_CLOCK = re.compile(rf"(?<![^ ])({_DATE} \d{{1,2}}:[\d:.,+Z-]+(?: [AaPp][Mm]| [+-]\d\d:?\d\d)?)(?![^ \r\n])")
_HOLDS_TIME = re.compile(rf"{_DATE}[T ,]+\d{{1,2}}:\d\d|[AP]M$")
_HOLDS_DATA = re.compile(rf"[+-]?[\d.,]*\d(?:[eE][+-]?\d+)?$|{_DATE}|\d{{1,2}}:\d\d|POINT ?\(|\d+\.\d+ ?[°NSEW]")
_NUMBER = re.compile(r"[+-]?\d+(?:,\d+)?\n?")
_CLASS_NUMBER = re.compile(r"-?\d{1,3}(?:\.0)?")
_ROW_NAME = re.compile(r'"\d+"')
_LABEL = re.compile(r"(?i)true|false|yes|no|na|nan|null")

Row = Sequence[str]


@dataclass(frozen=True)
class Header:
    names: list[str]  # empty names if the table has no header
    present: bool
    title_rows: int  # rows above the header, or above the data if there is none
    recognised: int  # how many of the names are usual ones, or given in --columns
    dated: list[int]
    doubtful: bool  # whether the header is so like the rows below that it may be one of them

    @property
    def first_data_row(self) -> int:
        return self.title_rows + self.present


@dataclass(frozen=True)
class Layout:
    delimiter: str
    joins_clocks: bool  # whether a date and a time with a separating space between them are one field
    header: Header
    first_data_line: int
    usual_fields: int  # in a row of data, trailing separators included


def split_rows(lines: Iterable[str], delimiter: str, *, joins_clocks: bool, strict: bool) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        if joins_clocks:
            lines = map(_with_quoted_times, lines)
    elif strict:  # spaces that pad a quoted field are no fault
        padding = re.compile(f'(?<=[^"{re.escape(delimiter)}]") +(?=[{re.escape(delimiter)}\r\n]|$)')
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _with_quoted_times(line: str) -> str:
    parts = line.split('"')
    parts[::2] = [_DATE_AND_CLOCK.sub(r'"\1"', unquoted) for unquoted in parts[::2]]
    return '"'.join(parts)


def find_layout(lines: list[str], options: ReadingOptions) -> Layout:
    """The reading of a file's first lines under which most column names are recognised."""
    if options.delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(options.delimiter.lower(), options.delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '"\r\n\0':
            raise InputError(f"--delimiter must be one punctuation mark, tab or space, not {options.delimiter!r}.")
        if len((asked := _layout(lines, delimiter, options)).header.names) > 1:
            return asked  # if it splits nothing, it was meant for the other input
    text = "".join(lines)
    layouts = [_layout(lines, delimiter, options) for delimiter in _DELIMITERS if delimiter in text]
    layouts = [layout for layout in layouts if layout.usual_fields > 1 or layout.header.recognised > 1]
    best = max(layouts, key=lambda layout: layout.header.recognised, default=None)
    if best is not None and best.header.recognised > 1:
        return best
    spaced = _layout(lines, " ", options)
    last_fields = lines[-1].split(" ") if lines else []  # in "7 0,5" the comma separates nothing
    if spaced.header.recognised > 1 or (len(last_fields) > 1 and all(map(_NUMBER.fullmatch, last_fields))):
        return spaced
    unsplit = _layout(lines, ",", options)
    return best or (spaced if len(spaced.header.names) > 1 and not unsplit.header.recognised else unsplit)


def _layout(lines: list[str], delimiter: str, options: ReadingOptions, joins_clocks: bool = False) -> Layout:
    rows, ends, read = [], [0], 0

    def counted() -> Iterator[str]:
        nonlocal read
        for line in lines:
            read += 1
            yield line

    for row in islice(split_rows(counted(), delimiter, joins_clocks=joins_clocks, strict=False), SAMPLE_ROWS):
        rows.append(row)
        ends.append(read)
    if delimiter == " ":  # NumPy and gnuplot write the header as a comment
        rows = [row[1:] if row[:1] == ["#"] else row for row in rows]
    if _has_row_names(lines, delimiter):
        if delimiter == " " and not joins_clocks and _joined_width(lines, 1) < _usual_width(rows[1:]):
            return _layout(lines, delimiter, options, joins_clocks=True)
        rows[0] = ["", *rows[0]]
    header = find_header(rows, options)
    fields = _usual_width(rows[header.first_data_row :]) or len(header.names)
    if (
        delimiter == " "
        and not joins_clocks
        and _joined_width(lines, ends[header.first_data_row]) == len(header.names) < fields
    ):
        return _layout(lines, delimiter, options, joins_clocks=True)
    return Layout(delimiter, joins_clocks, header, ends[header.first_data_row], fields)


def _has_row_names(lines: list[str], delimiter: str) -> bool:
    """R's write.table begins each row with its quoted number, and gives that column no field in the header."""
    if len(lines) < 2 or not lines[0].startswith('"') or not all(map(_ROW_NAME.match, lines[1:])):
        return False
    if delimiter == "," and not all(line.partition(",")[2].startswith('"') for line in lines[1:]):
        return False  # the extra field may come from a decimal comma
    rows = list(split_rows(lines, delimiter, joins_clocks=True, strict=False))
    one_longer = all(len(row) == len(rows[0]) + 1 for row in rows[1:]) and any(row[-1] for row in rows[1:])
    return one_longer and len({row[0] for row in rows[1:]}) == len(rows) - 1


def _joined_width(lines: list[str], first_line: int) -> int:
    return _usual_width(list(split_rows(lines[first_line:SAMPLE_ROWS], " ", joins_clocks=True, strict=False)))


def _usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(row) for row in rows if "".join(row).strip())
    return max(widths, key=lambda width: (widths[width] * width, width), default=0)


def _filled(row: Row) -> int:
    return sum(1 for field in row if field.strip())


def is_data(field: str) -> bool:
    return bool(_HOLDS_DATA.match(field.strip()))


def holds_time(field: str) -> bool:
    return bool(_HOLDS_TIME.match(field.strip()))


def _is_value(field: str) -> bool:
    return is_data(field) or bool(_LABEL.fullmatch(field.strip()))


def find_header(rows: Sequence[Row], options: ReadingOptions) -> Header:
    width = _usual_width(rows)
    numbers = {str(number + 1) for number in range(width)}
    known = KNOWN_NAMES | ({without_unit(str(name)) for name in options.columns.values()} - numbers - {""})
    best, best_score = None, (0, False)
    for number, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        if any(map(is_data, row)) and best_score[0] > 1 and best_score[1]:
            break
        recognised = len({without_unit(field) for field in row} & known)
        whole = len(row) >= width - 1 and _filled(row) >= min(2, width)
        whole = whole and (not any(map(is_data, row)) or _heads_classes(row, rows[number + 1 :]))
        if (recognised > 1 or (recognised and whole)) and (recognised, whole) > best_score:
            best, best_score = number, (recognised, whole)
    if best is None and _heads_a_series(rows, known):
        best = 0
    present = best is not None
    if best is None:
        whole_rows = (at for at, row in enumerate(rows) if len(row) == width and _filled(row) >= min(2, width))
        best = next(whole_rows, 0)
        present = bool(rows) and _heads(rows[best], rows[best + 1 :])
    names = [field.strip() for field in rows[best]] if present else [""] * width
    while present and names and not names[-1] and not any(_filled(row[len(names) - 1 :]) for row in rows[best:]):
        names.pop()
    data = next((row for row in rows[best + present :] if _filled(row)), ())
    dated = [at for at, field in enumerate(data[: len(names)]) if holds_time(field)]
    doubtful = present and not best_score[0] and not any(map(_is_value, data))
    return Header(names, present, best, best_score[0], dated, doubtful)


def _heads_classes(row: Row, below: Sequence[Row]) -> bool:
    """Whether the numbers in a row name classes, as in "user_id,0,1" above the probability of each."""
    numbers = [field.strip() for field in row if is_data(field)]
    if len(set(numbers)) < max(2, len(numbers)) or not all(map(_CLASS_NUMBER.fullmatch, numbers)):
        return False
    return not any(field == other for line in below for field, other in zip(row, line, strict=False) if _is_name(field))


def _is_name(field: str) -> bool:
    return bool(field.strip()) and not is_data(field)


def _heads_a_series(rows: Sequence[Row], known: frozenset[str]) -> bool:
    """Whether the first row is the header of an index and one column, either of which may have no name.

    Without its header, such a table would pass its row numbers off as ids.
    """
    if len(rows) < 2 or len(rows[0]) != 2:
        return False
    index, values = rows[0]
    if index:
        return values == "0" and without_unit(index) in known
    return bool(values) and all(row[0].isdecimal() for row in rows[1:] if _filled(row))


def _heads(first: Row, others: Sequence[Row]) -> bool:
    """Whether a row with no name that we know is a header all the same."""
    if len(first) > 2 and list(first) == [str(number) for number in range(len(first))]:
        return True  # pandas numbers the columns that have no names
    if any(map(_is_value, first)):
        return False
    return not any(field.strip() and field == other for row in others for field, other in zip(first, row, strict=False))
