"""Small guards shared by the experiment commands."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpufair.errors import InputError


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Give another with -o.") from error


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Give a path to write to, which becomes `path` only once it is complete."""
    make_folder(path.parent)
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
