"""The command line: argument parsing and printing, nothing else."""

import gc
import os


def main() -> None:
    # The libraries make a great many objects that live to the end. Searching them for garbage, as they load and again
    # at exit, is a large share of a short audit.
    gc.set_threshold(200_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin beside ours
    from gpufair.cli.app import run

    try:
        run()
    finally:
        gc.freeze()
