"""Small guards shared by the experiment commands."""

import tempfile
from pathlib import Path

from gpufair.errors import InputError


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def make_folder(folder: Path) -> None:
    """Make the output folder, and find out before any long work whether it takes files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Give another with -o.") from error
