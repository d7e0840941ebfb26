"""Files that are still being written: private while they are, and not left behind by a run that is killed."""

import os
import re
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PRIVATE_FILE, PRIVATE_FOLDER = 0o600, 0o700
LOCK = "lock"
ACCESS_LIST = "system.posix_acl_access"
_DRAFT_NAME = re.compile(r"\.gpufair-[0-9a-f]{12}(\..*)?")


@contextmanager
def unnamed_file(folder: Path) -> Iterator[Path | None]:
    """A path to a file that the system removes however the process ends. None where there is no such thing."""
    descriptor = None
    with suppress(AttributeError, OSError):  # it takes Linux, and not every file system
        descriptor = os.open(folder, os.O_TMPFILE | os.O_RDWR, PRIVATE_FILE)
    try:
        path = Path(f"/proc/self/fd/{descriptor}")
        yield path if descriptor is not None and path.exists() else None
    finally:
        if descriptor is not None:
            os.close(descriptor)


def name_file(unnamed: Path, path: Path) -> None:
    descriptor = os.open(unnamed.parent, os.O_RDONLY)
    try:
        os.link(unnamed.name, path, src_dir_fd=descriptor)  # only in this form does Python follow the link in /proc
    except OSError:
        shutil.copy(unnamed, path)
    finally:
        os.close(descriptor)


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """A private folder. The lock in it ends with the process, which tells a later run that it may be removed."""
    folder = parent / f".gpufair-{os.urandom(6).hex()}"
    folder.mkdir(PRIVATE_FOLDER)
    try:
        with open(folder / "unlocked", "xb") as lock:
            if sys.platform != "win32":
                with suppress(OSError):
                    _lock(lock.fileno())
                os.replace(lock.name, folder / LOCK)  # so that no other run sees it before it is held
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def remove_abandoned(parent: Path) -> None:
    """Remove the drafts of runs that have ended. Those that cannot be told from a running one's are left."""
    with suppress(OSError):
        for path in [parent / name for name in os.listdir(parent) if _DRAFT_NAME.fullmatch(name)]:
            with suppress(OSError):
                _remove_if_abandoned(path)


def _remove_if_abandoned(path: Path) -> None:
    if not stat.S_ISDIR(path.lstat().st_mode):  # gpufair 0.1 wrote drafts as plain files
        path.unlink()
    elif sys.platform == "win32":
        (path / "unlocked").unlink()  # fails while it is open
        shutil.rmtree(path)
    else:
        with open(path / LOCK, "rb+") as lock:
            _lock(lock.fileno())
            shutil.rmtree(path)


def _lock(descriptor: int) -> None:
    import fcntl

    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def copy_access(model: Path, draft: Path) -> None:
    """Let those read the draft who may read the model, and nobody else."""
    status = model.stat()
    mode = stat.S_IMODE(status.st_mode) & 0o777
    if hasattr(os, "chown"):
        for owner in (-1, status.st_uid):
            with suppress(OSError):  # only root may give a file away, or to a group that it is not in
                os.chown(draft, owner, status.st_gid)
    same_group = draft.stat().st_gid == status.st_gid
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            os.removexattr(draft, ACCESS_LIST)  # one that came from the folder
        with suppress(OSError):
            if same_group:
                os.setxattr(draft, ACCESS_LIST, os.getxattr(model, ACCESS_LIST))
    with suppress(OSError):  # some file systems have no modes
        draft.chmod(mode if same_group else mode & ~stat.S_IRWXG)
