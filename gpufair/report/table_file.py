"""Writing one table, in the format that its name asks for."""

import os
from glob import glob
from pathlib import Path

import pyarrow as pa

from gpufair.runtime.errors import InputError
from gpufair.runtime.files.atomic import replacing_file

DELIMITERS = {".csv": ",", ".tsv": "\t"}
# Spreadsheets run text that starts so, unless it is a plain number. With another separator, a cell starts there too.
FORMULA, NUMBER = r"""^[=+\-@\t\r]|[;,\t\r\n][\s"]*[=+\-@]""", r"^[+-]?\d+([;,] ?[+-]?\d+)*$"


def check_table_target(path: Path, source: str) -> None:
    if _format(path) not in DELIMITERS and path.suffix.lower() != ".parquet":
        raise InputError(f"Cannot tell the format of {path}. End its name in .parquet, .csv, .tsv or .csv.gz.")
    inputs = [source] if os.path.exists(source) else glob(os.path.expanduser(source), recursive=True)
    if any(path.resolve().is_relative_to(Path(name).resolve()) for name in inputs):
        raise InputError(f"{path} is, or would become, part of the input. Give -o a name outside it.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}. Give -o a file name in a folder that exists and is writable.")


def write_table(table: pa.Table, path: Path) -> None:
    from pyarrow import csv, parquet

    with replacing_file(path) as draft:
        if _format(path) in DELIMITERS:
            _check_ids_stay_text(table["id"], path)
            with pa.output_stream(draft, "gzip" if path.suffix.lower() == ".gz" else None) as stream:
                csv.write_csv(table, stream, csv.WriteOptions(delimiter=DELIMITERS[_format(path)]))
        else:
            parquet.write_table(table, draft)


def _format(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _check_ids_stay_text(ids: pa.ChunkedArray, path: Path) -> None:
    """An escaped id would no longer match the predictions, so such ids are not written as text at all."""
    import pyarrow.compute as pc

    texts = ids.unique().cast(pa.string())
    risky = pc.and_not(pc.match_substring_regex(texts, FORMULA), pc.match_substring_regex(texts, NUMBER))
    if risky.true_count:
        raise InputError(
            f"{risky.true_count:,} ids start with =, +, - or @, or have one after a separator, which a spreadsheet "
            f"that opens {path.name} would run as a formula. Give -o a name that ends in .parquet."
        )
