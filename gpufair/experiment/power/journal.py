"""Finished trials on disk, so that an interrupted evaluation goes on where it stopped."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from gpufair.experiment.options import Configuration
from gpufair.experiment.power.scoring import Trial
from gpufair.runtime.atomic import replacing_file
from gpufair.runtime.errors import InputError

JOURNAL = "trials.jsonl"
FORMAT_VERSION = 1


class Journal:
    """A line of JSON that says what is being evaluated, and then a line for each trial."""

    def __init__(self, folder: Path | None, identity: dict[str, Any]) -> None:
        """`identity` holds everything besides the configuration that a trial depends on. No folder, no file."""
        self._folder = folder
        self._trials: dict[tuple[Configuration, int], Trial] = {}
        header = json.dumps({"format_version": FORMAT_VERSION, **identity})
        if folder is None:
            return
        self._path = folder / JOURNAL
        if self._path.exists():
            self._resume(json.loads(header))
        else:
            with replacing_file(self._path) as draft:
                draft.write_text(header + "\n", encoding="ascii")

    def get(self, configuration: Configuration, number: int) -> Trial | None:
        return self._trials.get((configuration, number))

    def add(self, configuration: Configuration, trial: Trial) -> None:
        self._trials[configuration, trial.number] = trial
        if self._folder is None:
            return
        with self._path.open("a", encoding="ascii") as file:
            file.write(json.dumps({"configuration": asdict(configuration), **asdict(trial)}) + "\n")

    def _resume(self, header: dict[str, Any]) -> None:
        *lines, torn = self._path.read_bytes().split(b"\n")
        try:
            earlier = json.loads(lines[0])
            changed = [key for key in header | earlier if header.get(key) != earlier.get(key)]
            for line in lines[1:] if not changed else ():
                record = json.loads(line)
                tallies = {scope: (int(flagged), int(hits)) for scope, (flagged, hits) in record["tallies"].items()}
                trial = Trial(int(record["number"]), int(record["affected"]), tallies)
                self._trials[Configuration(**record["configuration"]), trial.number] = trial
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self._path} is damaged, or is not gpufair's. Move it to start again, or give another folder with -o."
            ) from error
        if changed:
            raise InputError(
                f"{self._path} holds an evaluation that differs in: {', '.join(changed).replace('_', ' ')}. "
                "Repeat the earlier command to go on with it, or give another folder with -o."
            )
        if torn:  # the line that was being written when the run was killed
            os.truncate(self._path, self._path.stat().st_size - len(torn))
