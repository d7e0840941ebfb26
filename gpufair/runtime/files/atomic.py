"""Writing one file, or several in a shared folder, so that an interruption leaves all of the old or all of the new.

Several files cannot be renamed at once. So, for the moment of the change, each name becomes a symbolic link through
one more link, `current`, which is switched from the old files to the new ones. Where the file system has no links, the
new files are moved in one by one, and `committed_path` finds those that an interruption left on their way.
"""

import os
import shutil
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpufair.runtime.files.drafts import (
    PRIVATE_FILE,
    PRIVATE_FOLDER,
    copy_access,
    draft_folder,
    name_file,
    remove_abandoned,
    unnamed_file,
)

WORK_FOLDER = ".gpufair-saving"


@contextmanager
def replacing_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give the path of a private draft, which takes the place and the mode of `path` if the block ends well."""
    target = Path(path)
    remove_abandoned(target.parent)
    with unnamed_file(target.parent) as unnamed:
        if unnamed:
            yield unnamed
            _flush(unnamed)
        with draft_folder(target.parent) as folder:
            draft, blank = folder / "draft", folder / "blank"
            if unnamed:
                name_file(unnamed, draft)
            else:
                draft.touch(PRIVATE_FILE)
                yield draft
                _flush(draft)
            blank.touch()  # with the mode that a new file gets here
            copy_access(target if target.exists() else blank, draft)
            os.replace(draft, target)


@contextmanager
def replacing_files(folder: str | os.PathLike[str], stale: Collection[str] = ()) -> Iterator[Path]:
    """Give an empty folder whose files enter `folder` together if the block ends well, as the `stale` names leave.

    No other run changes the folder during the block, and `stale` is read only when the block ends. Nobody else can read
    the files until each has the mode of the one that it replaces.
    """
    home = Path(folder)
    home.mkdir(parents=True, exist_ok=True)
    work = home / WORK_FOLDER
    with _locked(home):
        _settle(home)
        remove_abandoned(home)
        try:
            (work / "new").mkdir(PRIVATE_FOLDER, parents=True)
            yield work / "new"
            _commit(home, stale)
        finally:
            _settle(home)


def committed_path(folder: Path, name: str) -> Path:
    """Where to read a file that `replacing_files` wrote, even if it was killed."""
    waiting = folder / WORK_FOLDER / "ready" / name
    return waiting if waiting.exists() else folder / name


def _commit(home: Path, stale: Collection[str]) -> None:
    work = home / WORK_FOLDER
    names = sorted(path.name for path in (work / "new").iterdir())
    for name in names:
        _flush(work / "new" / name)
        if (home / name).exists():
            copy_access(home / name, work / "new" / name)
    copy_access(work, work / "new")
    leaving = sorted(set(stale) - set(names))
    (work / "old").mkdir()
    if not _try_link(work / "current", "old"):
        (work / "stale").write_text("\n".join(leaving), encoding="utf-8")
        os.replace(work / "new", work / "ready")
        return
    for name in names + leaving:
        if (home / name).exists():
            _keep(home / name, work / "old" / name)
        _point(home / name, f"{WORK_FOLDER}/current/{name}", work)
    _point(work / "current", "new", work)


def _settle(home: Path) -> None:
    """Turn whichever version is current back into plain files. This may itself be interrupted and repeated."""
    work = home / WORK_FOLDER
    if not work.exists():
        return
    if (work / "ready").exists():
        for name in (work / "stale").read_text(encoding="utf-8").splitlines():
            (home / Path(name).name).unlink(missing_ok=True)
        for path in sorted((work / "ready").iterdir()):
            os.replace(path, home / path.name)
        (work / "ready").rmdir()
    for path in sorted(home.iterdir()):
        if path.is_symlink() and os.readlink(path) == f"{WORK_FOLDER}/current/{path.name}":
            if path.exists():
                os.replace(work / "current" / path.name, path)
            else:
                path.unlink()
    shutil.rmtree(work)


def _try_link(link: Path, target: str) -> bool:
    if sys.platform == "win32":  # links need a privilege there, and one to a folder cannot be replaced
        return False
    try:
        os.symlink(target, link)
    except OSError:
        return False
    return True


def _point(link: Path, target: str, work: Path) -> None:
    os.symlink(target, work / "link")
    os.replace(work / "link", link)


def _keep(path: Path, copy: Path) -> None:
    try:
        os.link(path.resolve(), copy)
    except OSError:
        copy.touch(PRIVATE_FILE)
        shutil.copyfile(path, copy)
        copy_access(path, copy)


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make two runs that write to one folder take turns. The lock ends with the process."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems cannot lock
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
