"""Save a result over copies of an earlier one, stopping the first save at its first step, the next at its second, ...

Usage: stop_every_step.py EARLIER NEW OUT kill|interrupt|error links|no-links
A step is any file operation that Python's audit hooks report. Each save runs in a forked child.
"""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

from gpufair.report.folder import read_folder, write_folder

STEPS = {"open", "os.mkdir", "os.rename", "os.symlink", "os.link", "os.remove", "os.rmdir"}
NEVER_STOPPED = 7


def save_until(last_step, folder, result, fault, links):
    steps = itertools.count()

    def hook(event, arguments):
        if event in STEPS and next(steps) == last_step:
            if fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise KeyboardInterrupt if fault == "interrupt" else OSError(5, "Input/output error")
        if links == "no-links" and event in ("os.symlink", "os.link"):
            raise PermissionError(1, "Operation not permitted")

    sys.addaudithook(hook)
    try:
        write_folder(folder, *result)
    finally:
        os._exit(NEVER_STOPPED if next(steps) <= last_step else 0)


def main(earlier, new, out, fault, links):
    os.fsync = lambda descriptor: None  # it is slow, and matters only if the power fails
    result = read_folder(new)
    for step in itertools.count():
        folder = shutil.copytree(earlier, Path(out, f"{step:03}"))
        (folder / "notes.txt").write_bytes(b"the user's own")
        if not (child := os.fork()):
            save_until(step, folder, result, fault, links)
        if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == NEVER_STOPPED:
            return


if __name__ == "__main__":
    main(*sys.argv[1:])
