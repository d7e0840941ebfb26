"""The command line: argument parsing and printing, nothing else."""

import gc


def main() -> None:
    # The libraries make a great many objects that live to the end. Searching them for garbage, as they load and again
    # at exit, is a large share of a short audit.
    gc.set_threshold(200_000)
    from gpufair.cli.app import run

    try:
        run()
    finally:
        gc.freeze()
