"""Tables whose log says which of their files count. Read as plain folders, they would bring back deleted rows."""

from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog

# What each has in its top folder, and how its own library gives the current rows.
_KINDS = {
    "_delta_log": ("a Delta table", "deltalake.DeltaTable(path).to_pyarrow_table()"),
    "metadata/[v0-9]*.metadata.json*": ("an Iceberg table", "table.scan().to_arrow() in PyIceberg"),
    ".hoodie": ("a Hudi table", "spark.read.format('hudi').load(path)"),
    "manifest/manifest-list-*": ("a Paimon table", "spark.read.format('paimon').load(path)"),
}


def refuse_on_disk(files: Iterable[Path], name: str) -> None:
    """Also where only a partition, or a pattern within the table, was given."""
    if mark := _mark_above(files):
        raise _refusal(name, mark)


def refuse_in_archive(places: Iterable[PurePosixPath], name: str) -> None:
    entries = {entry for place in places for entry in (place, *place.parents[:-1])}
    for mark in _KINDS:
        if any(entry.match(mark) for entry in entries):
            raise _refusal(name, mark)


def doubt_one_file(file: Path, log: RunLog) -> None:
    if file.suffix == ".parquet" and (mark := _mark_above([file])):
        log.warn(f"An input is a single file of {_KINDS[mark][0]}. Its rows may be incomplete, or have been replaced.")


def _mark_above(files: Iterable[Path]) -> str | None:
    homes = {home.resolve() for home in {file.parent for file in files}}
    folders = sorted({folder for home in homes for folder in (home, *home.parents)})
    return next((mark for folder in folders for mark in _KINDS if any(folder.glob(mark))), None)


def _refusal(name: str, mark: str) -> InputError:
    kind, call = _KINDS[mark]
    return InputError(
        f"{name} holds files of {kind}, of which only its log can say which are current. Read it with its own library, "
        f"as in {call}. Then save that as plain Parquet in another folder, or pass an Arrow table to gpufair.audit."
    )
