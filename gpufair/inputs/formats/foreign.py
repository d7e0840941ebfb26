"""The files of other programs: Stata's are read through pandas, and the rest are refused by name."""

import io
import re
from typing import Any

from gpufair.inputs.formats.frames import open_frame
from gpufair.inputs.formats.tables import Table, reading
from gpufair.runtime.errors import InputError
from gpufair.runtime.library_warnings import ignoring_warnings

_STATA = rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"
_SAVE = "Save its table as CSV or Parquet."
_UNPACK = "Unpack it, and give the folder."
_NOT_READ = {  # by how they begin
    rb"RD[XAB][23]\n|[XB]\n[\0\x02\x03]\0\0|A\n[23]\n": ("an R data file", "In R, save its table with write.csv."),
    rb"\$FL[23]": ("an SPSS file", _SAVE),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", _SAVE),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _SAVE),
    rb"\x89HDF\r\n": ("an HDF5 or NetCDF file", _SAVE),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", _SAVE),
    rb"\x80[\x02-\x05][^\0]": ("a Python pickle, which can run code and so is never loaded", _SAVE),
    rb"\x93NUMPY": ("a NumPy array, which has no column names", _SAVE),
    rb"ORC[\0-\x08\x0a-\x1f]": ("an ORC file", _SAVE),
    rb"Obj\x01": ("an Avro file", _SAVE),
    rb"FEA1\0": ("a Feather file of version 1", _SAVE),
    rb".{8}DUCK[\0-\x7f]\0\0": ("a DuckDB database", _SAVE),
    rb"\0\x01\0\0Standard (?:Jet|ACE) DB": ("an Access database", _SAVE),
    rb"fgb\x03": ("a FlatGeobuf file", "Save it as a GeoPackage or GeoParquet."),
    rb"[\x0c\x0e].{7}\.FIT": ("a FIT activity file", "Export the track as GPX."),
    rb"%PDF-": ("a PDF document", "Get its table as CSV from whoever made it."),
    rb".{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"\x04\x22\x4d\x18": ("packed with LZ4", "Unpack it."),
}


def refuse_by_name(name: str, head: bytes) -> None:
    for mark, (what, cure) in _NOT_READ.items():
        if re.match(mark, head, re.DOTALL):
            raise InputError(f"{name} is {what}. That format is not read. {cure}")


def is_stata(head: bytes) -> bool:
    return bool(re.match(_STATA, head))


def open_stata(name: str, data: bytes) -> Table:
    import pandas as pd

    with (
        reading(name, Exception),  # pandas lets through whatever a damaged file causes
        ignoring_warnings(module=rf"pandas\b|{__name__}"),
        pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader,
    ):
        frame = reader.read()
        labels = reader.value_labels()
        label_sets = getattr(reader, "_lbllist", frame.columns)  # pandas has no public name for each column's
    for column, label_set in zip(list(frame.columns), label_sets, strict=True):
        frame[column] = _labelled(frame[column], labels.get(label_set, {}))
    return open_frame(frame, name)


def _labelled(codes: Any, labels: dict[Any, str]) -> Any:
    """Labels, if they tell all the codes apart. 0 and 1 say better than words which is the positive one."""
    used = set(codes.dropna().unique()) if labels else set()
    if used <= {0, 1} or not used <= labels.keys() or len({labels[code] for code in used}) < len(used):
        return codes
    return codes.map(labels).astype(object)
