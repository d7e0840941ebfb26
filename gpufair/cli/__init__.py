"""The command line: argument parsing and printing, nothing else."""


def main() -> None:
    from gpufair.cli.app import run

    run()
