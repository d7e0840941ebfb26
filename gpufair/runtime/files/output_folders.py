"""Output folders, in which a command replaces only the files that it wrote before."""

import json
import tempfile
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from gpufair.runtime.errors import InputError, require


def make_folder(folder: Path) -> None:
    """Make the output folder, and find out before any long work whether it takes files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Give another with -o.") from error


def spare_others_files(folder: Path, names: Iterable[str], ours: Collection[str]) -> None:
    """Refuse to write `names` over any file but `ours`, which an earlier run of the same command wrote."""
    for name in names:
        path = folder / name
        require(
            not path.is_dir() and (name in ours or not path.exists()),
            f"{path} is not from an earlier run of this command, so it will not be replaced. "
            "Move it, or give another folder with -o.",
        )


def earlier_record(path: Path, keys: Collection[str]) -> dict[str, Any] | None:
    """What an earlier run wrote of itself, if the file is JSON with these keys."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) and all(key in record for key in keys) else None
