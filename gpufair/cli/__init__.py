"""The command line: argument parsing and printing, nothing else."""

import gc
import os
import signal
from types import FrameType


class _Ended(BaseException):
    """A signal to end. Like Ctrl-C it unwinds the run, which removes its drafts and stops its workers."""


def _end(number: int, frame: FrameType | None) -> None:
    signal.signal(number, signal.SIG_DFL)  # a second one does not wait
    raise _Ended(number)


def main() -> None:
    # The libraries make a great many objects that live to the end. Searching them for garbage, as they load and again
    # at exit, is a large share of a short audit.
    gc.set_threshold(700_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin beside ours
    from gpufair.cli.app import run

    for number in [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]:
        if signal.getsignal(number) == signal.SIG_DFL:  # and not ignored, as under nohup
            signal.signal(number, _end)
    try:
        run()
    except _Ended as ended:
        signal.raise_signal(ended.args[0])
        raise SystemExit(128 + ended.args[0]) from None  # a container's first process outlives that
    finally:
        gc.freeze()
